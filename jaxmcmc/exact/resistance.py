"""Bounds on the gap from the chain as an electrical network. They hold however small it is.

An edge conducts π(s)·P(s, t). With R(s) the resistance of the best path from the likeliest state,
1/gap ≤ Σ π(s)·R(s), by Cauchy and Schwarz along those paths. Any function's Rayleigh quotient
bounds the gap from above, and R itself, cut off at the slowest state's, is a good one.
"""

import functools

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from ..engine.programs import program
from .chains import SiteChain


@program
def gap_bounds(chain: SiteChain) -> Float[Array, " 2"]:
    """The lower and the upper one, for a batch of one. Everything on the way is a logarithm."""
    space, potential = chain.space, chain.potential[0]
    stationary = jax.nn.log_softmax(-potential)
    edges = [jnp.log(space.sites) - stationary - rate[0] for rate in chain.log_edge_rates()]

    def shorten(carry: tuple[Array, Array]) -> tuple[Array, Array]:
        path = carry[0]
        longer = map(jnp.logaddexp, space.neighbours(path), edges)
        shorter = functools.reduce(jnp.minimum, longer, path)
        # Any path gives a bound, so a slight gain is not worth another pass.
        return shorter, jnp.any(shorter < path - 0.01)

    first = jnp.full_like(potential, jnp.inf).at[potential.argmin()].set(-jnp.inf)
    path = lax.while_loop(lambda carry: carry[1], shorten, (first, jnp.array(True)))[0]

    trial = jnp.minimum(2 * jnp.exp(path - path[jnp.argmax(stationary + path)]), 1)
    spread = _log_squares(stationary, trial - jnp.vdot(jnp.exp(stationary), trial))
    steps = [
        _log_squares(-r, trial - x) for r, x in zip(edges, space.neighbours(trial), strict=True)
    ]
    upper = jnp.exp(jax.nn.logsumexp(jnp.stack(steps)) - spread) / 2
    most = (1 if chain.scheme.rule == "gibbs" else 2) / space.sites  # by a function of one site
    return jnp.stack([jnp.exp(-jax.nn.logsumexp(stationary + path)), jnp.minimum(upper, most)])


def _log_squares(log_weights: Array, x: Array) -> Array:
    return jax.nn.logsumexp(log_weights + 2 * jnp.log(jnp.abs(x)))
