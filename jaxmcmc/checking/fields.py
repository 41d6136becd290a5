"""What must hold for every problem and every field of a `Detection`, whatever the detector.

Its arrays are on the host, and start with the axes `copies count`.
"""

from collections.abc import Iterator
from typing import Any

import numpy as np
from jaxtyping import Bool

from ..model.status import Status
from .outcome import Finding, relative_error
from .truth import NEAR_TIE, Problems

BAD = [1, -2]  # the problems that get a NaN in y and an infinity in h
_FIRM = 2.0  # an LLR that the decided bit should hardly ever contradict


def is_good(problems: Problems) -> Bool[np.ndarray, " count"]:
    return ~np.isin(np.arange(len(problems.y)), np.mod(BAD, len(problems.y)))


def spoiled(problems: Problems) -> tuple[np.ndarray, np.ndarray]:
    y, h = problems.y.copy(), problems.h.copy()
    y[BAD[0], 0], h[BAD[1], -1, -1] = np.nan, np.inf
    return y, h


def findings(problems: Problems, found: Any) -> Iterator[Finding]:
    good, status = is_good(problems), np.asarray(found.status)
    expected = np.where(good, Status.OK.value, Status.NONFINITE_INPUT.value)
    yield Finding("problems with the wrong status", np.sum(status != expected))
    for name, is_wrong in _faults(problems, found):
        yield Finding(f"problems with {name}", np.sum(_any(is_wrong) & good))
    claims = [found.llr, found.proved, found.implausible, *found.stats.values()]
    has_answer = [~np.isnan(found.cost), *(_any(x != 0) for x in claims if x is not None)]
    yield Finding("bad problems with an answer", np.sum(np.any(has_answer, 0) & ~good))


def _faults(problems: Problems, found: Any) -> Iterator[tuple[str, np.ndarray]]:
    x = problems.indices(found.bits)
    yield "bits other than 0 and 1", found.bits != problems.labels[x]
    yield "symbols that are not their bits'", ~_is_near(found.symbols, problems.points[x])
    yield "a cost that is not their symbols'", _has_wrong_cost(problems, x, found.cost)
    low, high = (problems.is_implausible(x, factor) for factor in (0.99, 1.01))
    yield "the wrong χ² verdict", np.where(found.implausible, ~low, high)
    rival = problems.best_two[0] if problems.is_enumerable else problems.sent
    yield "a false proof", found.proved & (problems.excess(x, rival) > NEAR_TIE)
    for name, counts in found.stats.items():
        most = 1 if name == "acceptance" else np.finfo(np.float32).max
        yield f"impossible {name}", ~((counts >= 0) & (counts <= most))
    if found.llr is not None:
        yield "LLRs that are not finite", ~np.isfinite(found.llr)
        against = np.mean((1 - 2 * found.bits) * found.llr > _FIRM, (-2, -1))
        yield "LLRs that contradict their bits", against > 0.25
    if found.samples is not None:
        yield "samples off the points", ~_is_near(found.samples[..., None], problems.points).any(-1)
    if found.history is not None:
        past = np.moveaxis(problems.indices(found.history.bits), 2, 0)
        costs = np.moveaxis(found.history.cost, 2, 0)
        rises = np.diff(costs, axis=0) > NEAR_TIE * costs[1:]
        is_wrong = _has_wrong_cost(problems, past, costs).any(0) | rises.any(0)
        yield "a wrong history", is_wrong | _any(past[-1] != x)


def differs(found: Any, other: Any) -> Bool[np.ndarray, "copies count"]:
    """Beyond rounding, in the decision, the status or an LLR."""
    is_other = _any(found.bits != other.bits) | (found.status != other.status)
    if found.llr is None:
        return is_other
    return is_other | _any(relative_error(found.llr, other.llr) > 0.02)


def _has_wrong_cost(problems: Problems, indices: np.ndarray, cost: np.ndarray) -> np.ndarray:
    right = problems.cost(indices)
    return ~(np.abs(cost - right) <= NEAR_TIE * (right + problems.n0))


def _is_near(symbols: np.ndarray, points: np.ndarray) -> np.ndarray:
    return np.abs(symbols - points) < 1e-5


def _any(x: Any) -> Bool[np.ndarray, "copies count"]:
    return np.reshape(x, (*x.shape[:2], -1)).any(-1)
