"""A test that a kernel's two functions describe the same proposal."""

import itertools
from typing import Any

import jax
import numpy as np
from jaxtyping import Array, Int
from scipy.stats import binom, chi2

from ..chain.hastings import checked_kernel
from ..chain.kernel import Kernel
from ..chain.own_code import own_trace
from ..channels import Gaussian, transmit
from ..engine.programs import for_own_code
from ..model.inputs import Inputs, check_inputs
from ..model.modulation import as_modulation, shape_of, stream_count
from ..support.arrays import as_key, as_positive
from ..support.checks import whole_number
from .density import log_proposals, prepared_for, proposals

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
