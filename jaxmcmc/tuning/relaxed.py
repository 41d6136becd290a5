"""A smooth stand-in for the chain, which plain backpropagation can go through."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from ..arrays import as_key
from ..chain import random, site
from ..chain.layout import Layout
from ..chain.state import inverse_temperature
from ..chain.temperature import alpha_at, log_alpha_knots
from ..checks import positive
from ..constellation import nearest
from ..detectors.gibbs import Gibbs
from ..problem import Inputs, Problem
from .objective import as_temperature, evaluate, inputs_for_loss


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
    """A **biased** estimate of `sampled_loss`, with pathwise gradients for α, y and h.

    Each draw of a sequential chain from a random start becomes a Gumbel-softmax over the levels.
    As `softness` falls to zero the value becomes the real chain's, and the gradient grows noisy.
    Its memory grows with the number of sweeps.
    """
    gibbs = Gibbs(as_temperature(alpha), sweeps, energy=energy)
    inputs = inputs_for_loss(y, h, noise_var, constellation, loss, sent, None)
    options = np.array(positive("softness", softness)), loss.lower()
    return evaluate(_relaxed, inputs, gibbs, as_key(key), *options)


def _relaxed(
    problem: Problem, inputs: Inputs, gibbs: Gibbs, key: Array, softness: Array, loss: str
) -> Array:
    seeds = random.problem_seeds(key, jnp.arange(inputs.size))
    model, state = gibbs.begin(problem, seeds, Layout.WIDE)
    state = jax.tree.map(lambda x: x[..., 0], state)
    knots = log_alpha_knots(gibbs.alpha, problem, gibbs.sweeps, gibbs.energy)
    levels, softness = problem.level_array, softness.astype(problem.y.dtype)

    def chain(model: Any, state: Any, knots: Array, variance: Array) -> Array:
        def update(carry: tuple[Any, ...], step: Array) -> tuple[tuple[Any, ...], None]:
            state, shares, best, least = carry
            index, at = jnp.divmod(step, problem.sites)
            beta = inverse_temperature(alpha_at(knots, index, gibbs.sweeps), variance, gibbs.energy)
            words = random.words(state.seed, random.LEVEL, step * len(levels), len(levels))
            gumbel = -jnp.log(-jnp.log(random.uniform(words, levels.dtype)))
            share = jax.nn.softmax((site.level_logits(model, state, at, beta) + gumbel) / softness)
            view, value = site.Site.at(model, state, at), share @ levels
            state = site.apply(model, state, site.Move(at, value, value - view.x, view.gain(value)))
            shares = shares.at[at].set(share)
            # A mixture of levels must not look better than the levels in it.
            cost = state.cost + model.norms @ _spread(shares, levels)
            best = jnp.where(cost < least, shares, best)
            return (state, shares, best, jnp.minimum(cost, least)), None

        shares = jax.nn.one_hot(nearest(problem.levels, state.x), len(levels), dtype=levels.dtype)
        steps = jnp.arange(gibbs.sweeps * problem.sites)
        return lax.scan(update, (state, shares, shares, state.cost), steps)[0][2]

    return _expected_loss(inputs, jax.vmap(chain)(model, state, knots, problem.variance), loss)


def _spread(shares: Float[Array, "*batch levels"], levels: Array) -> Float[Array, "*batch"]:
    return shares @ levels**2 - (shares @ levels) ** 2


def _expected_loss(inputs: Inputs, shares: Float[Array, "batch sites levels"], loss: str) -> Array:
    """The mean loss if each site drew its level from its shares."""
    points = inputs.constellation
    if loss == "cost":
        levels, h = jnp.asarray(points.levels, shares.dtype), inputs.arrays["h"]
        norms = jnp.tile(jnp.sum(h.real**2 + h.imag**2, 1), (1, points.parts))
        mean = points.from_sites(shares @ levels)
        return inputs.cost(mean) + jnp.vecdot(norms, _spread(shares, levels))
    sent = nearest(points.levels, points.to_sites(inputs.arrays["sent"]))
    distance = np.sum(points.labels[:, None] != points.labels, -1)
    wrong = jnp.asarray(distance if loss == "bit_errors" else distance > 0, shares.dtype)[sent]
    by_site = jnp.sum(shares * wrong, -1)
    return by_site.sum(1) if loss == "bit_errors" else 1 - jnp.prod(1 - by_site, 1)
