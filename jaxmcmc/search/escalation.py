"""Which problems go on to a costlier stage. Each test reads one problem's own data alone."""

import math

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from ..engine import costs
from ..engine.autodiff import LOG_ZERO
from ..engine.sums import dot, log_softmax, maximum, minimum, total
from ..model.problem import Problem
from ..support.complex_numbers import abs_squared
from .candidates import CandidateList
from .counter_hypotheses import are_searched
from .ep import EPState
from .soft_output import log_weights
from .thresholds import Thresholds
from .tree import Tree


def may_be_proved(problem: Problem, thresholds: Thresholds) -> Bool[Array, "*#lanes"]:
    """Whether a short proof can be expected.

    In a large tree, that needs the energy of the smallest error to exceed the noise of all sites.
    """
    return (problem.snr > problem.dimensions) | (problem.dimensions <= thresholds.few_sites)


def ep_suffices(
    problem: Problem, lmmse: EPState, ep: EPState, length: int, thresholds: Thresholds
) -> Bool[Array, "*lanes"]:
    """Whether the streams hardly interfere, and a list could add nothing to EP's marginals.

    That is so if their entropy is near zero, or too high for a list of this `length` to cover. The
    interference is judged by LMMSE's multiuser efficiency, since an EP that is sure of wrong
    symbols sees none.
    """
    efficiency = lmmse.cavity.precision * problem.variance[None] / costs.norms(problem)
    logits = log_softmax(ep.tilted_logits)
    entropy = -total(dot(jnp.exp(logits), jnp.maximum(logits, -100)))
    is_decided = (entropy < thresholds.sure_entropy) | (entropy > math.log(length))
    if are_searched(problem.shape, thresholds):
        is_decided &= _needs_no_counter_hypotheses(problem, ep, thresholds)
    return (minimum(efficiency) > thresholds.least_efficiency) & is_decided


def _needs_no_counter_hypotheses(
    problem: Problem, ep: EPState, thresholds: Thresholds
) -> Bool[Array, "*lanes"]:
    """A firm prior hides interference from EP, and a wrong one leads it astray but leaves it sure.

    So the columns themselves must hardly overlap, and y must not contradict the prior.
    """
    assert problem.gram is not None
    norms = costs.norms(problem)
    overlap = dot(abs_squared(problem.gram), 1 / norms[:, None]) / norms - 1
    conflict = maximum(maximum(ep.cavity.logits(problem)) - maximum(ep.tilted_logits))
    return (maximum(overlap) < thresholds.most_overlap) & (conflict < thresholds.most_conflict)


def is_worth_widening(
    problem: Problem,
    found: CandidateList,
    round_index: Int[Array, ""] | int,
    least_gain: Float[Array, "*lanes"] | float,
    thresholds: Thresholds,
) -> Bool[Array, "*lanes"]:
    """Whether the search may have missed the sent vector, and ML would choose it if it were found.

    To be chosen, it must cost less than the list's best, and than all other vectors that were not
    reached. If those lie evenly in space, their total weight gives the expected cost of the
    cheapest. The sent vector's cost is χ²-distributed. The chance that it is so low counts twice,
    since a path that was dropped has already had a bad start.
    """
    rows, missing_mass = problem.rows, found.missing_mass
    log_volume = found.unreached_cost / found.n0 + math.lgamma(rows / 2 + 1)
    cost_to_beat = jnp.minimum(found.least_cost / found.n0, jnp.exp(log_volume * (2 / rows)))
    log_share = jnp.minimum(found.unlisted_cost - found.unreached_cost, 0) / found.n0
    chance_unreached = missing_mass * jnp.exp(log_share)
    gain = chance_unreached * _chi_square_cdf(2 * cost_to_beat, rows) ** 2
    best_is_sent = (1 - missing_mass) * jnp.exp(maximum(log_weights(problem, found.cost)))
    ml_errs = 1 - best_is_sent - gain
    growth = thresholds.gain_growth ** jnp.asarray(round_index, gain.dtype)
    p_value = 1 - _chi_square_cdf(2 * found.least_cost / found.n0, rows)
    is_suspect = (round_index == 0) & (p_value < thresholds.suspect_p_value) & ~found.has_best
    return is_suspect | (gain > growth * (least_gain + thresholds.relative_gain * ml_errs))


def affordable_loss(
    problem: Problem, tree: Tree, n0: Float[Array, "*lanes"], thresholds: Thresholds
) -> Float[Array, "*lanes"] | float:
    """The chance of a vector error that is small beside ML's own on this channel.

    With many levels and no prior, the vectors form a lattice. ML then errs about as often as the
    noise leaves a ball that has the volume of the lattice's cell, which is the sphere bound.
    """
    if tree.parabola is None or len(tree.levels) < thresholds.many_levels:
        return thresholds.least_gain
    sites = problem.sites
    log_cell = total(jnp.log(2 * tree.levels.half_spacing * tree.pivots))
    squared_radius = jnp.exp((log_cell + math.lgamma(sites / 2 + 1)) * (2 / sites)) / math.pi
    ml_errs = 1 - _chi_square_cdf(2 * thresholds.ball_share * squared_radius / n0, sites)
    return thresholds.least_gain + thresholds.relative_gain * ml_errs


def has_failed(
    problem: Problem, found: CandidateList, thresholds: Thresholds, rounds: Int[Array, ""] | int = 0
) -> Bool[Array, "*lanes"]:
    """Whether the list has likely missed the sent vector.

    Each round of chains that finds nothing raises the threshold.
    """
    missing_mass, rows = found.missing_mass, problem.rows
    is_likely = missing_mass > thresholds.failure_odds * (rounds + 1) * (1 - missing_mass)
    usual = (rows + thresholds.failure_misfit * math.sqrt(2 * rows)) * problem.variance
    if problem.has_prior:
        usual = usual + _usual_penalty(problem, thresholds.prior_misfit)
    return is_likely & (found.least_cost > usual) & (rounds < thresholds.most_rounds)


def _usual_penalty(problem: Problem, deviations: float) -> Float[Array, "*#lanes"]:
    """What the prior adds to the sent vector's cost. A weak one adds about as much as the noise."""
    log_prior = jnp.maximum(problem.log_prior, LOG_ZERO)
    shares = jnp.exp(log_softmax(log_prior))
    surprisal = jnp.where(shares > 0, -log_prior, 0)
    mean = dot(shares, surprisal)
    variance = dot(shares, (surprisal - mean[None]) ** 2)
    return 2 * problem.variance * (total(mean) + deviations * jnp.sqrt(total(variance)))


def _chi_square_cdf(x: Float[Array, "*lanes"], degrees: int) -> Float[Array, "*lanes"]:
    """The Wilson–Hilferty approximation: the cube root of a χ² variable is nearly normal."""
    spread = 2 / (9 * degrees)
    root = jnp.exp(jnp.log(x / degrees) / 3)  # a CPU does not vectorize `cbrt`
    return (1 + lax.erf((root - 1 + spread) / math.sqrt(2 * spread))) / 2
