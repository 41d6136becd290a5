"""A test that a kernel's two functions describe the same proposal.

`check` lists all states of a small problem. This takes the caller's own, and lists none.
"""

import functools
import itertools
import math
from typing import Any

import jax
import numpy as np
from jaxtyping import Array, Bool, Float, Int
from scipy.special import expit
from scipy.stats import binom, chi2

from ..chain.hastings import Sampler, checked_kernel, log_proposal, propose
from ..chain.kernel import Kernel, targets
from ..chain.own_code import own_trace
from ..channels import Gaussian, transmit
from ..engine import platform
from ..engine.programs import for_own_code, program
from ..engine.tracing import first_of, over_batch, own_modules
from ..engine.whitening import whiten
from ..model.inputs import Inputs, check_inputs
from ..model.modulation import as_modulation, shape_of, stream_count
from ..support.arrays import as_key, as_positive, precise
from ..support.checks import whole_number

_PROBLEMS, _GUARD_STARTS = 3, 2
_MOST_DRAWS, _MOST_NUMBERS = 2**14, 2**21
_GUARD_FALSE_ALARMS = 1e-10  # of each test
_GUARD_ROUNDING = 0.02  # of a probability, in float32 at a high SNR


def refuse_false_density(kernel: Kernel | None, inputs: Inputs, alphas: Any) -> None:
    """A NaN or an index out of range passes here, since it sets its problem's status."""
    if not (kernel is not None and own_modules(kernel) and inputs.size):
        return
    rng = np.random.default_rng(0)
    places = np.linspace(0, inputs.size - 1, _PROBLEMS).astype(int)
    with for_own_code(own_trace(kernel, inputs)):
        for place, alpha in dict.fromkeys(zip(places, np.resize(alphas, _PROBLEMS), strict=True)):
            sampler, status = prepared_for(kernel, inputs.take(place[None]), np.array(alpha))
            for _ in range(0 if status.any() else _GUARD_STARTS):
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
    by_chance = math.sqrt(math.log(2 / _GUARD_FALSE_ALARMS) / count) + _GUARD_ROUNDING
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
    if stated.sum() > 1 + _GUARD_ROUNDING:
        return f"exp(log_proposal) sums to {stated.sum():.3g} over the moves that were drawn"
    low, high = (
        stated.clip(max=1) * (1 - _GUARD_ROUNDING),
        (stated * (1 + _GUARD_ROUNDING)).clip(max=1),
    )
    tails = np.minimum(binom.cdf(times, count, low), binom.sf(times - 1, count, high))
    # Each state gets its own probability's share of the false alarms.
    if (is_off := tails < _GUARD_FALSE_ALARMS * stated).any():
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
        if binom.cdf(min(up, down), up + down, (1 - _GUARD_ROUNDING) / 2) < _GUARD_FALSE_ALARMS:
            return True
    return False


_MOST_STATES = 2**12
_STARTS = 16
_FALSE_ALARMS = 1e-6
_ROUNDING = 1e-3


def check(
    kernel: Kernel,
    constellation: Any = "4pam",
    *,
    tx: int | None = None,
    rx: int | None = None,
    snr_db: float = 6,
    alpha: float = 1.5,
    draws: int = 50_000,
    key: Any = 0,
) -> None:
    """Test that `propose` draws what `log_proposal` says. It returns nothing if so.

    It draws one small problem with a prior. From up to 16 states, it compares the proposals with
    `log_proposal` at every state. A right kernel fails about once in a million calls.

    Args:
        kernel: The kernel to test.
        constellation: As for `jm.detect`.
        tx: The streams. By default there are as many as give at most 256 states, or one. The limit
            is 4,096 states.
        rx: The receive antennas, by default as many as `tx`.
        snr_db: The SNR in dB. A low one spreads the proposals over many states.
        alpha: The temperature.
        draws: The proposals from each state, up to 2²⁰. More of them find a smaller mismatch.
        key: A JAX key or an integer seed.

    Raises:
        ValueError: If the two disagree. It names the state and the move.

    Examples:
        >>> import jaxmcmc as jm
        >>> jm.kernels.check(jm.kernels.Metropolis())
    """
    kernel, draws = checked_kernel(kernel), whole_number("draws", draws, 100, 2**20)
    problem_key, start_key, key = jax.random.split(as_key(key), 3)
    inputs = _small_problem(constellation, tx, rx, snr_db, problem_key)
    with for_own_code(own_trace(kernel, inputs)):
        sampler = prepared_for(kernel, inputs, as_positive("alpha", alpha))[0]
        allowed = [np.flatnonzero(row > -np.inf) for row in np.asarray(sampler.target.log_prior[0])]
        states = np.array(list(itertools.product(*allowed)), np.int32)
        starts = states[np.asarray(jax.random.permutation(start_key, len(states)))[:_STARTS]]
        for x, own in zip(starts, jax.random.split(key, len(starts)), strict=True):
            drawn = np.asarray(proposals(sampler, x, own, draws))
            log_q = np.asarray(log_proposals(sampler, x, states), float)
            if fault := _mismatch(states, sampler.target.levels.size, drawn, log_q):
                raise ValueError(
                    f"{type(kernel).__name__} is inconsistent at x = {x.tolist()}: {fault}"
                )


def _small_problem(
    constellation: Any, tx: int | None, rx: int | None, snr_db: float, key: Array
) -> Inputs:
    points = as_modulation(constellation)
    if tx is None:
        tx = stream_count(points) or max(8 // points.bits_per_symbol, 1)
    tx = whole_number("tx", tx, 1, _MOST_STATES.bit_length() - 1)
    rx = tx if rx is None else whole_number("rx", rx, 1, 256)
    if (count := shape_of(points, rx, tx, points.is_complex).vectors) > _MOST_STATES:
        raise ValueError(f"check would list {count:,} states; the limit is {_MOST_STATES:,}")
    sent = transmit(Gaussian(rx, tx, points.is_complex), snr_db, 1, points, key)
    prior = jax.random.normal(jax.random.fold_in(key, 2**30), sent.bits.shape)
    return check_inputs(sent.y, sent.h, sent.noise_var, points, prior=prior)


def _mismatch(
    states: Int[np.ndarray, "states sites"], size: int, drawn: np.ndarray, log_q: np.ndarray
) -> str | None:
    if np.isnan(log_q).any():
        return f"log_proposal is NaN for new = {states[np.isnan(log_q).argmax()].tolist()}"
    is_outside = ((drawn < 0) | (drawn >= size)).any(1)
    if is_outside.any():
        return f"propose drew {drawn[is_outside.argmax()].tolist()}, which is no state"

    # A level that a site may not take is simply refused, so all such states count as one.
    names, seen = (np.ravel_multi_index(x.T, [size] * x.shape[1]) for x in (states, drawn))
    place = np.minimum(np.searchsorted(names, seen), len(names) - 1)
    counts = np.bincount(
        np.where(names[place] == seen, place, len(names)), minlength=len(names) + 1
    )
    with np.errstate(over="ignore"):
        stated = np.exp(log_q)
    if stated.sum() > 1 + _ROUNDING or (stated.sum() < 1 - _ROUNDING and not counts[-1]):
        return f"exp(log_proposal) sums to {stated.sum():.4g} over all states, and not to 1"
    stated = np.append(stated, max(1 - stated.sum(), 1e-6)).clip(max=1)

    draws, level = len(drawn), _FALSE_ALARMS / (2 * _STARTS)
    low, high = stated * (1 - _ROUNDING), np.minimum(stated * (1 + _ROUNDING), 1)
    tails = np.minimum(binom.cdf(counts, draws, low), binom.sf(counts - 1, draws, high))
    is_common = draws * stated > 50
    misses = (counts - draws * stated)[is_common] ** 2 / (draws * stated[is_common])
    if 2 * len(counts) * tails.min() > level and misses.sum() <= chi2.isf(level, len(misses) or 1):
        return None
    worst = tails.argmin()
    move = (
        f"new = {states[worst].tolist()}" if worst < len(states) else "levels that are not allowed"
    )
    return (
        f"propose drew {move} with the frequency {counts[worst] / draws:.4g} in {draws:,} draws, "
        f"but log_proposal gives the probability {stated[worst]:.4g}"
    )
