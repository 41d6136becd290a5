"""Soft output from a list of candidates `x[sites, k, *lanes]`, and symbol-by-symbol decisions.

The derivatives keep the candidates as they are, and let their posterior weights move.
"""

import functools
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Inexact, Int

from ..engine import costs
from ..engine.autodiff import LOG_ZERO, differentiated_as, saved_for_backward, with_jvp
from ..engine.lanes import (
    at,
    diagonal,
    iota,
    materialized,
    materialized_parts,
    materialized_tangent,
    take,
)
from ..engine.selection import approx_argmax, approx_argmin
from ..engine.sums import (
    dot,
    least_sum,
    log_softmax,
    logsumexp,
    logsumexp_by,
    matmul,
    maximum,
    minimum,
    squared_norm,
    tangent_times,
    total,
    total_of,
)
from ..model.alphabet import Points
from ..model.problem import Problem
from ..support.complex_numbers import abs_squared, divided, real_part, real_product

MAX_CANDIDATES = 2**16  # every pair of them is compared


class WeightedList(NamedTuple):
    """Candidates, their weights, and the log-marginals that follow from them."""

    x: Inexact[Array, "sites k *lanes"]
    log_weights: Float[Array, "k *lanes"]
    logits: Float[Array, "levels sites *lanes"]

    def differentiable_logits(self, problem: Problem) -> Float[Array, "levels sites *lanes"]:
        """`logits`, with derivatives in `problem`."""
        x, log_weights, logits = saved_for_backward(self)
        problem = costs.with_products(problem)
        return differentiated_as(logits, _reweighted, problem, x, log_weights, logits)


def list_workspace(k: int, sites: int, levels: int) -> int:
    if k > MAX_CANDIDATES:
        raise ValueError(
            f"weighing {k:,} candidates would need {k**2:.1e} comparisons a problem; the limit is "
            f"{MAX_CANDIDATES:,} candidates, so lower the effort, k, chains or samples"
        )
    return k * (2 * sites * levels + 4)


def distinct_cost(
    problem: Problem, x: Inexact[Array, "sites k *lanes"]
) -> Float[Array, "k *lanes"]:
    """Each candidate's cost, but infinite where it repeats an earlier one."""
    salt = np.random.default_rng(0).integers(2**32, size=len(x), dtype=np.uint32) | 1
    indices = problem.levels.nearest(x).astype(jnp.uint32)
    digest = dot(indices, jnp.asarray(salt).reshape(-1, *[1] * (x.ndim - 1)))
    place = iota(len(digest), digest.ndim)

    def is_repeat(other: Array) -> Array:
        return ((at(digest, other)[None] == digest) & (other < place)).astype(jnp.int32)

    repeats = total_of(len(digest), is_repeat, jnp.zeros(digest.shape, jnp.int32))
    return jnp.where(repeats > 0, jnp.inf, costs.cost(problem, x))


def log_weights(problem: Problem, cost: Float[Array, "k *lanes"]) -> Float[Array, "k *lanes"]:
    """Log-posteriors, normalized over the list."""
    # The minimum goes first, since its rounding error over a tiny variance would be huge.
    cost = materialized(cost)
    logits = -(cost - materialized(minimum(cost))[None]) / (2 * problem.variance[None])
    return logits - jnp.log(total(jnp.exp(logits)))[None]


def rao_blackwellize(
    problem: Problem, x: Inexact[Array, "sites k *lanes"], log_weights: Float[Array, "k *lanes"]
) -> tuple[WeightedList, Float[Array, "*lanes"]]:
    """P(x_j = a) ≈ Σ_k weight_k · P(x_j = a | the other sites of candidate k).

    Every level gets a probability, even one that no candidate holds, so no LLR needs clipping.
    Farhang-Boroujeny, Zhu and Shi (2006) use this estimate for MIMO detection.

    Beside it comes the candidates' mean freedom, −Σ_j ln max_a P(x_j = a | the other sites). That
    is zero for a vector whose every neighbour is unlikely.
    """
    change, n0 = materialized(_cost_changes(problem, x)), 2 * problem.variance[None, None]
    least, slope = materialized(least_sum(change)), materialized(-1 / n0)
    log_odds = (change - least[None]) * slope[None]
    odds = materialized(jnp.exp(log_odds))
    log_sums = jnp.log(total(odds))
    log_shares = materialized(log_weights[None] - log_sums)
    freedom = dot(jnp.exp(log_weights), total(log_sums))
    if problem.penalty is not None:  # a decoder subtracts the prior, so even tiny values count
        return WeightedList(x, log_weights, logsumexp(log_shares[None] + log_odds, axis=2)), freedom
    # This spares a second exp. Where the sum underflows, its greatest term stands for it.
    summed = materialized(dot(odds, materialized(jnp.exp(log_shares))[None], axis=2))
    offset = materialized(-least - n0 * log_shares)[None]
    greatest = slope * materialized(least_sum(change, offset, axis=2))
    logits = jnp.maximum(jnp.log(summed), jnp.minimum(greatest, 0))
    return WeightedList(x, log_weights, logits), freedom


def _cost_changes(
    problem: Problem, x: Inexact[Array, "sites k *lanes"]
) -> Float[Array, "levels sites k *lanes"]:
    """What it adds to a candidate's cost, up to a constant, to move one site to each level."""
    norms = costs.norms(problem)[None, :, None]

    def of_part(levels: Array, x: Array, field: Array) -> Array:
        change = levels[:, :, None] - x[None]
        return change * (change * norms - 2 * field[None])

    parts = map(materialized_parts, (problem.level_array, x, costs.field(problem, x)))
    cost_change = functools.reduce(jnp.add, map(of_part, *parts))
    return cost_change if problem.penalty is None else cost_change + problem.penalty[:, :, None]


def bit_llrs(
    labels: Int[np.ndarray, "levels bits"], logits: Float[Array, "levels sites *lanes"]
) -> Float[Array, "sites bits *lanes"]:
    """ln P(1)/P(0) from each site's unnormalized log-probabilities, without max-log."""
    zero, one = logsumexp_by(labels, 2, logits)
    return materialized(one - zero).swapaxes(0, 1)


def symbolwise_map(
    streams: tuple[int, ...],
    listed: Int[Array, "sites k *lanes"],
    weights: Float[Array, "k *lanes"],
    unlisted: tuple[Float[Array, "*lanes"], Float[Array, "levels sites *lanes"]] | None = None,
) -> Int[Array, "sites *lanes"]:
    """For each stream, the symbol with the most weight in a list of level indices.

    A symbol's two parts are decided together, since the likeliest of each may belong to different
    vectors. `unlisted` is the weight of all other vectors, and their log-marginals.
    """
    stream = np.array(streams, np.int32)
    sites_of = [np.flatnonzero(stream == each) for each in range(max(streams) + 1)]
    first, last = np.array([sites[[0, -1]] for sites in sites_of], np.int32).T
    held, weights = listed, materialized(weights)
    if unlisted is not None:
        held = jnp.concatenate([listed, approx_argmin(unlisted[1])[:, None]], 1)
    held = materialized(held)
    symbols = materialized(held[first] << 16 | held[last])

    shares = jnp.zeros(symbols.shape, weights.dtype)
    if unlisted is not None:
        by_site = materialized(take(unlisted[1], held.swapaxes(0, 1))).swapaxes(0, 1)
        has_two = (first != last).reshape(-1, *[1] * weights.ndim)
        shares = unlisted[0][None, None] * jnp.exp(
            by_site[first] + jnp.where(has_two, by_site[last], 0)
        )

    def share_from(place: Array) -> Array:
        is_same = symbols == at(symbols, place, axis=1)[:, None]
        return jnp.where(is_same, at(weights, place)[None, None], 0)

    shares = total_of(len(weights), share_from, shares)
    winner = materialized(approx_argmax(shares.swapaxes(0, 1)))
    return jnp.take_along_axis(held, winner[stream][:, None], 1, mode="promise_in_bounds")[:, 0]


def log_weight_change(
    problem: Problem, x: Inexact[Array, "sites k *lanes"]
) -> Float[Array, "k *lanes"]:
    """Zero, with the derivatives of each vector's log-weight, up to a part that all share."""
    return _moving(costs.with_products(problem), x)[0]


def _moving(problem: Problem, x: Inexact[Array, "sites k *lanes"]) -> tuple[Array, ...]:
    """`log_weight_change`, the vectors, their local fields and the columns' norms, as functions of
    hᴴh, hᴴy, the variance, the prior and any points.
    """
    fixed, x = lax.stop_gradient((problem, x))
    # The values come from the residual, where rounding hurts least.
    fit = squared_norm(costs.residual(fixed, x)), costs.field(fixed, x), costs.norms(fixed)
    cost, field, norms = with_jvp(fit, _fit_jvp, problem.gram, problem.matched, x)
    is_held = fixed.level_array[:, :, None] == x[None]
    if isinstance(problem.levels, Points):  # the vectors keep their indices, and so move along
        assert problem.gram is not None
        is_held = iota(len(problem.levels), x.ndim + 1) == (held := fixed.levels.nearest(x))[None]
        move = problem.levels.at(held, x.dtype) - fixed.levels.at(held, x.dtype)
        gram_move = matmul(problem.gram, move)
        cost += jnp.sum(real_product(move, gram_move - 2 * field), 0)
        x, field = x + move, field - gram_move

    variance = problem.variance[None]
    log_joint = -(cost - minimum(lax.stop_gradient(cost))[None]) / (2 * variance)
    if problem.penalty is not None:
        log_prior = jnp.maximum(problem.log_prior, LOG_ZERO)[:, :, None]
        log_joint += jnp.sum(jnp.where(is_held, log_prior, 0), (0, 1))
    return log_joint - lax.stop_gradient(log_joint), x, field, norms


def _reweighted(
    problem: Problem,
    x: Inexact[Array, "sites k *lanes"],
    log_weights: Float[Array, "k *lanes"],
    logits: Float[Array, "levels sites *lanes"],
) -> Float[Array, "levels sites *lanes"]:
    """`logits`, as a function of what `_moving` reads."""
    change, x, field, norms = _moving(problem, x)
    weights = log_softmax(jnp.maximum(lax.stop_gradient(log_weights), LOG_ZERO) + change)
    variance, log_prior = problem.variance[None], None
    if problem.penalty is not None:
        log_prior = jnp.maximum(problem.log_prior, LOG_ZERO)[:, :, None]
    # Given a vector's other sites, a site is a Gaussian on the levels.
    shift = divided(field + norms[:, None] * x, variance[None])
    precision = (norms / variance)[:, None]
    inputs = problem.levels, weights, shift, precision, log_prior
    return with_jvp(logits, _average_jvp, *inputs)


def _fit_jvp(_: Any, args: tuple, tangents: tuple) -> tuple[Array, Array, Array]:
    """The costs' tangent leaves out that of ‖y‖², which all vectors share."""
    x, (d_gram, d_matched, _) = args[-1], tangents
    d_field = d_matched[:, None] - tangent_times(d_gram, x)
    d_cost = -jnp.sum(real_product(x, d_matched[:, None] + d_field), 0)
    return d_cost, d_field, real_part(diagonal(d_gram))


def _average_jvp(logits: Array, args: tuple, tangents: tuple) -> Array:
    """Each candidate's tangent, weighted by its share of a level's probability."""
    levels, weights, shift, precision, log_prior = args
    d_levels, d_weights, d_shift, d_precision, d_prior = tangents
    levels = levels.table(shift)

    def score(shift: Array, precision: Array, log_prior: Array | None) -> Array:
        gaussian = real_product(levels, shift[None] - levels * precision[None] * 0.5)
        return gaussian if log_prior is None else gaussian + log_prior

    scores = materialized(score(shift, precision, log_prior))
    scores = scores - materialized(maximum(lax.stop_gradient(scores)))[None]
    odds = materialized(jnp.exp(scores))
    mass = materialized(total(odds))
    # At a huge SNR, rounding could make a part far larger or smaller than its whole.
    excess = scores + materialized(weights[None] - jnp.log(mass))[None] - logits[:, :, None]
    shares = materialized(jnp.exp(jnp.clip(excess, -60, 60)))
    shares = shares / materialized(total(shares, axis=2))[:, :, None]
    mean, square = (
        materialized(divided(dot(odds, x), mass)) for x in (levels, abs_squared(levels))
    )

    d_shift = materialized_tangent(d_shift)
    d_common = d_weights[None] - real_product(mean, d_shift) + square * d_precision / 2
    if d_prior is not None:
        d_common -= jnp.sum(odds * d_prior, 0) / mass
    d_by_level = score(jnp.zeros_like(precision), d_precision, d_prior)[:, :, 0]
    if isinstance(d_levels, Points):
        d_each = real_product(d_levels.table(shift), shift[None] - levels * precision[None])
        d_each -= (jnp.sum(odds * d_each, 0) / mass)[None]
        d_each += d_common[None] + real_product(levels, d_shift[None])
        return jnp.sum(shares * d_each, 2) + d_by_level
    d_common = materialized_tangent(d_common)
    averages = [
        jnp.sum(s * (d_common + x * d_shift), 1) for s, x in zip(shares, levels, strict=True)
    ]
    return materialized_tangent(jnp.stack(averages)) + d_by_level
