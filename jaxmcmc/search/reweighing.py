"""The derivatives of a list's soft output: its vectors stay, and their weights move."""

from typing import Any

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from ..engine import costs
from ..engine.lanes import diagonal, stored, stored_tangent
from ..engine.slopes import NEVER, with_slope
from ..engine.sums import dot, log_softmax, peak, squares, tangent_times, total
from ..model.problem import Problem


def reweighed(
    problem: Problem,
    x: Float[Array, "sites k *lanes"],
    log_weights: Float[Array, "k *lanes"],
    logits: Float[Array, "levels sites *lanes"],
    alpha: Float[Array, "*#lanes"] | None,
) -> Float[Array, "levels sites *lanes"]:
    """The `logits` of `evidence.weigh`, as a function of the products, variance and prior."""
    fixed, x, log_weights = lax.stop_gradient((problem, x, log_weights))
    # The values come from the residual, where rounding hurts least.
    fit = squares(costs.residual(fixed, x)), costs.field(fixed, x), costs.norms(fixed)
    cost, field, norms = with_slope(fit, _slope_of_fit, problem.gram, problem.matched, x)

    levels, variance = problem.level_array, problem.variance[None]
    whole, log_prior = -(cost + peak(-lax.stop_gradient(cost))[None]) / (2 * variance), None
    if problem.penalty is not None:
        log_prior = jnp.maximum(problem.log_prior, NEVER)[:, :, None]
        whole += jnp.sum(jnp.where(levels[:, None] == x[None], log_prior, 0), (0, 1))
    moved = (whole - lax.stop_gradient(whole)) / (1 if alpha is None else alpha[None] ** 2)
    weights = log_softmax(jnp.maximum(log_weights, NEVER) + moved)

    # Given a vector's other sites, a site is a Gaussian on the levels.
    shift = (field + norms[:, None] * x) / variance[None]
    precision = (norms / variance)[:, None]
    return with_slope(logits, _slope_of_average, levels, weights, shift, precision, log_prior)


def _slope_of_fit(_: Any, args: tuple, tangents: tuple) -> tuple[Array, Array, Array]:
    """That of the costs leaves out ‖y‖², which all vectors share."""
    x, (d_gram, d_matched, _) = args[-1], tangents
    d_field = d_matched[:, None] - tangent_times(d_gram, x)
    return -jnp.sum(x * (d_matched[:, None] + d_field), 0), d_field, diagonal(d_gram)


def _slope_of_average(logits: Array, args: tuple, tangents: tuple) -> Array:
    """Each vector's own slope, in proportion to what it adds to a level's probability."""
    levels, weights, shift, precision, log_prior = args
    _, d_weights, d_shift, d_precision, d_prior = tangents
    levels = levels[:, None]

    def score(shift: Array, precision: Array, log_prior: Array | None) -> Array:
        own = levels * (shift[None] - levels * precision[None] / 2)
        return own if log_prior is None else own + log_prior

    scores = stored(score(shift, precision, log_prior))
    scores = scores - stored(peak(lax.stop_gradient(scores)))[None]
    odds = stored(jnp.exp(scores))
    mass = stored(total(odds))
    # At a huge SNR, rounding could make a part far larger or smaller than its whole.
    excess = scores + stored(weights[None] - jnp.log(mass))[None] - logits[:, :, None]
    shares = stored(jnp.exp(jnp.clip(excess, -60, 60)))
    shares = shares / stored(total(shares, axis=2))[:, :, None]

    mean, square = (stored(dot(odds, levels**power) / mass) for power in (1, 2))
    d_shift = stored_tangent(d_shift)
    shared = d_weights[None] - mean * d_shift + square * d_precision / 2
    if d_prior is not None:
        shared -= jnp.sum(odds * d_prior, 0) / mass
    shared = stored_tangent(shared)
    by_level = [jnp.sum(s * (shared + x * d_shift), 1) for s, x in zip(shares, levels, strict=True)]
    return (
        stored_tangent(jnp.stack(by_level))
        + score(jnp.zeros_like(precision), d_precision, d_prior)[:, :, 0]
    )
