"""A smooth relaxation of the chain, which plain backpropagation can go through."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..chain.site import Site
from ..chain.state import begin
from ..chain.temperature import cooling, log_alpha_knots
from ..detectors.gibbs import Gibbs
from ..engine import random
from ..engine.autodiff import warns_if_differentiated
from ..engine.lanes import at, put
from ..engine.loops import scan
from ..model.grid import Grid
from ..model.inputs import Inputs
from ..model.mixed import Mixed
from ..model.problem import Problem
from ..support.arrays import as_key
from ..support.checks import positive
from .objective import as_temperature, evaluate, inputs_for_loss

_ADVICE = (
    "relaxed_loss is biased in alpha, and its gradient can have the wrong sign: its soft draws "
    "blur the answer as alpha grows, and backpropagation misses each change of the best state. "
    "Tune alpha with jm.tuning.sampled_loss, which is unbiased"
)


def relaxed_loss(
    y: Any,
    h: Any,
    noise_var: Any,
    alpha: Any,
    *,
    sweeps: int,
    key: Any,
    loss: str = "cost",
    sent: Any = None,
    constellation: Any = "bpsk",
    softness: float = 0.5,
    energy: str = "squared",
) -> Float[Array, "*batch"]:
    """A smooth, **biased** relaxation of `sampled_loss`. Differentiating it in α warns.

    Each draw of a sequential chain from a random start becomes a Gumbel-softmax over the levels.
    Its memory grows with the number of sweeps. For gradients in y and h, prefer `detect`'s LLRs.

    Args:
        y: Received vectors, `[..., rx]`.
        h: Channels, `[..., rx, tx]`.
        noise_var: E|n|² per receive antenna, a scalar or `[...]`.
        alpha: The temperature: a number, a learnable one, or None for the formula.
        sweeps: The length of the chain.
        key: A JAX key or an integer seed.
        loss: "cost" for the least ‖y − hx‖² seen, or the decision's "bit_errors" or
            "vector_errors".
        sent: The transmitted symbols `[..., tx]`, to count errors against. The chain never sees
            them.
        constellation: Real levels, or a named PAM or QAM.
        softness: The softmax's temperature. As it falls to zero, the value becomes the real chain's
            and the gradient grows noisy.
        energy: "squared", or "norm2" for the norm-2 sampler.

    Returns:
        Each problem's loss, `[...]`, with gradients in y, h and α.
    """
    gibbs = Gibbs(warns_if_differentiated(as_temperature(alpha), _ADVICE), sweeps, energy=energy)
    inputs = inputs_for_loss(y, h, noise_var, constellation, loss, sent)
    if not isinstance(inputs.constellation, Grid | Mixed):
        raise ValueError(
            "relaxed_loss takes only real levels and named PAM or QAM; for PSK or a Constellation, "
            "use sampled_loss"
        )
    options = np.array(positive("softness", softness)), loss.lower()
    return evaluate(_relaxed, inputs, gibbs, as_key(key), *options)


def _relaxed(
    problem: Problem, inputs: Inputs, gibbs: Gibbs, key: Array, softness: Array, loss: str
) -> Array:
    x, seed = gibbs.starts(problem, random.problem_seeds(key, jnp.arange(inputs.size)), 1)
    model, state = begin(problem, x[:, 0], seed[:, 0], gibbs.scheme, with_cost=True)
    knots = log_alpha_knots(gibbs.alpha, problem, gibbs.sweeps, gibbs.energy)
    beta_at = cooling(knots, problem.variance, gibbs.sweeps, gibbs.energy)
    levels, softness = jnp.asarray(problem.levels.values, x.dtype), softness.astype(x.dtype)
    is_barred = jnp.asarray(problem.shape.is_barred.T)

    def update(carry: tuple, step: Array) -> tuple[tuple, None]:
        shares, field, cost, best, least = carry
        index, j = jnp.divmod(step, problem.sites)
        words = random.words(state.seed, random.GUMBEL, step * len(levels), len(levels))
        gumbel = -jnp.log(-jnp.log(random.uniform(words, levels.dtype)))
        site = Site(model, at(shares, j) @ levels, at(field, j), at(model.norms, j), None, cost)
        logits = (site.logits(beta_at(index)) + gumbel).T / softness
        share = jax.nn.softmax(jnp.where(at(is_barred, j)[None], -jnp.inf, logits))
        value, shares = share @ levels, put(shares, j, share)
        field, cost = (
            field - (value - site.x)[None] * at(model.columns, j),
            cost + site.cost_change(value),
        )
        # A mixture of levels must not look better than the levels in it.
        mixed = cost + jnp.sum(model.norms * _variance(shares, levels), 0)
        best = jnp.where((mixed < least)[None, :, None], shares, best)
        return (shares, field, cost, best, jnp.minimum(mixed, least)), None

    shares = jax.nn.one_hot(problem.levels.nearest(state.x), len(levels), dtype=levels.dtype)
    first = shares, state.cache, state.cost, shares, state.cost
    best = scan(update, first, jnp.arange(gibbs.sweeps * problem.sites))[0][3]
    return _expected_loss(inputs, best[: problem.sites].swapaxes(0, 1), loss)


def _variance(shares: Float[Array, "*batch levels"], levels: Array) -> Float[Array, "*batch"]:
    return shares @ levels**2 - (shares @ levels) ** 2


def _expected_loss(inputs: Inputs, shares: Float[Array, "batch sites levels"], loss: str) -> Array:
    """The mean loss if each site drew its level from its shares."""
    points = inputs.constellation
    assert isinstance(points, Grid | Mixed)
    if loss == "cost":
        levels, h = jnp.asarray(points.levels, shares.dtype), inputs.arrays["h"]
        gains = jnp.abs(points.from_sites(jnp.eye(shares.shape[1], dtype=levels.dtype)))
        norms = jnp.sum(h.real**2 + h.imag**2, 1) @ gains.T**2
        mean = points.from_sites(shares @ levels)
        return inputs.cost(mean) + inputs.in_callers_units(
            jnp.vecdot(norms, _variance(shares, levels))
        )
    sent = points.indices(inputs.arrays["sent"])
    distance = np.sum(points.labels[:, None] != points.labels, -1)
    wrong = jnp.asarray(distance if loss == "bit_errors" else distance > 0, shares.dtype)[sent]
    by_site = jnp.sum(shares * wrong, -1)
    return by_site.sum(1) if loss == "bit_errors" else 1 - jnp.prod(1 - by_site, 1)
