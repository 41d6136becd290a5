"""Which problems are worth more work. Each test reads one problem's own data alone."""

import math

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int
from scipy.special import chdtri

from ..engine import costs
from ..engine.sums import dot, log_softmax, peak, squares, total
from ..model.problem import Problem
from .evidence import log_weights
from .gaussians import Belief
from .shortlist import Shortlist

MOST_ROUNDS = 256
_FALSE_ALARMS = 0.01


def ep_suffices(problem: Problem, belief: Belief, length: int) -> Bool[Array, "*lanes"]:
    """The streams hardly interfere, and EP is sure, or too unsure for a list to help."""
    spared = belief.cavity.precision * problem.variance[None] / costs.norms(problem)
    logits = log_softmax(belief.logits)
    entropy = -total(dot(jnp.exp(logits), jnp.maximum(logits, -100)))
    return (-peak(-spared) > 0.6) & ((entropy < 1e-3) | (entropy > math.log(length)))


def is_lacking(problem: Problem, found: Shortlist, least: float) -> Bool[Array, "*lanes"]:
    """The list lacks more than `least`, and a notable part of the chance that its best is wrong."""
    rivals = 1 - jnp.exp(peak(log_weights(problem, found.cost)))
    return found.missed > least + 0.1 * rivals


def has_failed(
    problem: Problem, found: Shortlist, rounds: Int[Array, ""] | int = 0
) -> Bool[Array, "*lanes"]:
    """The list has likely missed the sent vector. Each fruitless round of chains raises the bar."""
    is_likely = found.missed > 0.02 * (rounds + 1) * (1 - found.missed)
    return is_likely & misfits(problem, found.least_cost, 0.5) & (rounds < MOST_ROUNDS)


def misfits(
    problem: Problem, cost: Float[Array, "*lanes"], deviations: float
) -> Bool[Array, "*lanes"]:
    """Whether `cost` is this far above the noise's mean energy.

    At a low SNR every list lacks much, but few leave room for a vector that fits far better.
    """
    return cost > (problem.rows + deviations * math.sqrt(2 * problem.rows)) * problem.variance


def is_implausible(problem: Problem, energy: Float[Array, "*lanes"]) -> Bool[Array, "*lanes"]:
    """The χ² test of a residual's energy, with room for rounding where there is no noise."""
    rounding = (32 * float(jnp.finfo(energy.dtype).eps)) ** 2 * (squares(problem.y) + problem.sites)
    return energy > float(chdtri(problem.rows, _FALSE_ALARMS)) * problem.variance + rounding
