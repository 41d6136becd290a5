"""Refusing a user's kernel whose `log_proposal` is not the density of its draws, at any size.

`check` lists all states of a small problem. This takes the caller's own, and lists none.
"""

import functools
import math
from typing import Any

import jax
import numpy as np
from jaxtyping import Array, Bool, Float, Int
from scipy.special import expit
from scipy.stats import binom

from ..chain.hastings import Sampler, log_proposal, propose
from ..chain.kernel import Kernel
from ..chain.own_code import own_trace
from ..chain.targets import targets
from ..engine import platform
from ..engine.programs import for_own_code, program
from ..engine.tracing import first_of, over_batch
from ..engine.whitening import whiten
from ..model.inputs import Inputs
from ..support.arrays import precise
from ..support.modules import own_modules

_PROBLEMS, _STARTS = 3, 2
_MOST_DRAWS, _MOST_NUMBERS = 2**14, 2**21
_FALSE_ALARMS = 1e-10  # of each test
_ROUNDING = 0.02  # of a probability, in float32 at a high SNR


def refuse_false_density(kernel: Kernel | None, inputs: Inputs, alphas: Any) -> None:
    """A NaN or an index out of range passes here, since it sets its problem's status."""
    if not (kernel is not None and own_modules(kernel) and inputs.size):
        return
    rng = np.random.default_rng(0)
    places = np.linspace(0, inputs.size - 1, _PROBLEMS).astype(int)
    with for_own_code(own_trace(kernel, inputs)):
        for place, alpha in dict.fromkeys(zip(places, np.resize(alphas, _PROBLEMS), strict=True)):
            sampler, status = prepared_for(kernel, inputs.take(place[None]), np.array(alpha))
            for _ in range(0 if status.any() else _STARTS):
                if fault := _fault(sampler, rng):
                    raise ValueError(
                        f"{type(kernel).__name__}.log_proposal is not the density of its propose: "
                        f"{fault}. It must be normalized, even for a symmetric proposal, and "
                        "jm.kernels.check locates a mismatch"
                    )


@program
@precise
def prepared_for(kernel: Kernel, inputs: Inputs, alpha: Float[Array, ""]) -> tuple[Sampler, Array]:
    """With the problems' status."""

    def build() -> tuple[Sampler, Array]:
        problem, status = whiten(inputs.flat())
        return Sampler.of(kernel, targets(problem, alpha.astype(problem.real_dtype)[None])), status

    return platform.for_each(build)


@program
@precise
def proposals(sampler: Sampler, x: Array, key: Array, count: int) -> Int[Array, "count sites"]:
    """From `x`, on the sampler's first problem."""
    given = *first_of((sampler.target, sampler.prepared)), x
    return over_batch(
        lambda key: propose(sampler.kernel, key, *given), jax.random.split(key, count)
    )


@program
@precise
def log_proposals(sampler: Sampler, x: Array, states: Array) -> Float[Array, " states"]:
    given = *first_of((sampler.target, sampler.prepared)), x
    return over_batch(functools.partial(log_proposal, sampler.kernel, *given), states)


def _fault(sampler: Sampler, rng: np.random.Generator) -> str | None:
    """At a random state, and at a neighbour of it."""
    is_allowed = np.asarray(sampler.target.log_prior[0]) > -np.inf
    sites, levels = is_allowed.shape
    count = min(_MOST_DRAWS, _MOST_NUMBERS // sites)
    x = (rng.random(is_allowed.shape) * is_allowed).argmax(1).astype(np.int32)
    starts = x, _neighbours(x[None], is_allowed, rng)[0]

    def stated(start: np.ndarray, states: np.ndarray) -> Float[np.ndarray, " states"]:
        return np.asarray(log_proposals(sampler, start, states), float)

    overlaps = []
    for start, other in (starts, starts[::-1]):
        drawn = np.asarray(proposals(sampler, start, jax.random.key(rng.integers(2**31)), count))
        if drawn.min() < 0 or drawn.max() >= levels:
            return None
        moved = _neighbours(drawn, is_allowed, rng)
        all_stated = stated(start, drawn), stated(start, moved), stated(other, drawn)
        # A level that a site may not take is refused whatever its density.
        is_state = is_allowed[np.arange(sites), drawn].all(1)
        drawn, moved, log_q, log_q_moved, log_q_other = (
            each[is_state] for each in (drawn, moved, *all_stated)
        )
        if np.isnan(np.stack([log_q, log_q_moved, log_q_other])).any():
            return None
        if fault := _by_frequencies(drawn, log_q, count):
            return fault
        farther = (moved != start).sum(1) - (drawn != start).sum(1)
        if _drifts(log_q_moved - log_q, farther, rng):
            return "its draws do not spread over the states as it says"
        overlaps.append(np.exp(np.minimum(log_q_other - log_q, 0)).sum() / count)
    # Both estimate what the two densities have in common, if each is normalized.
    by_chance = math.sqrt(math.log(2 / _FALSE_ALARMS) / count) + _ROUNDING
    return "its sum depends on the state" if np.ptp(overlaps) > by_chance else None


def _neighbours(
    states: Int[np.ndarray, "count sites"],
    is_allowed: Bool[np.ndarray, "sites levels"],
    rng: np.random.Generator,
) -> Int[np.ndarray, "count sites"]:
    """Each with any other level at one random site."""
    moved, rows = states.copy(), np.arange(len(states))
    site = rng.integers(len(is_allowed), size=len(states))
    chances = rng.random((len(states), is_allowed.shape[1])) * is_allowed[site]
    chances[rows, states[rows, site]] = -1
    moved[rows, site] = chances.argmax(1)
    return moved


def _by_frequencies(
    drawn: Int[np.ndarray, "drawn sites"], log_q: Float[np.ndarray, " drawn"], count: int
) -> str | None:
    _, firsts, times = np.unique(drawn, return_index=True, return_counts=True, axis=0)
    if np.isinf(log_q).any():
        return f"it is {log_q[np.isinf(log_q)][0]} for a move that was drawn"
    stated = np.exp(log_q[firsts].clip(-600, 600))
    if stated.sum() > 1 + _ROUNDING:
        return f"exp(log_proposal) sums to {stated.sum():.3g} over the moves that were drawn"
    low, high = stated.clip(max=1) * (1 - _ROUNDING), (stated * (1 + _ROUNDING)).clip(max=1)
    tails = np.minimum(binom.cdf(times, count, low), binom.sf(times - 1, count, high))
    # Each state gets its own probability's share of the false alarms.
    if (is_off := tails < _FALSE_ALARMS * stated).any():
        worst = np.where(is_off, times, 0).argmax()
        return (
            f"a move with the probability {stated[worst]:.3g} was drawn with the frequency "
            f"{times[worst] / count:.3g}"
        )
    return None


def _drifts(
    log_odds: Float[np.ndarray, " drawn"], farther: Int[np.ndarray, " drawn"], rng: Any
) -> bool:
    """Barker's step to a neighbour keeps the stated density. If the draws have it, they then move
    away from the start as often as towards it, and to likelier states as often as to others.
    """
    is_taken = rng.random(len(log_odds)) < expit(log_odds)
    for change in (farther[is_taken], log_odds[is_taken]):
        up, down = np.sum(change > 0), np.sum(change < 0)
        if binom.cdf(min(up, down), up + down, (1 - _ROUNDING) / 2) < _FALSE_ALARMS:
            return True
    return False
