"""LLL reduction: a whitened, reduced and triangular basis for each matrix, and its rank."""

import math
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Inexact, Int, Num

from ..model.status import Status
from ..search.lll import DELTA
from ..support.checks import check_result
from .inputs import check_size, concrete, is_rounded, warn_about
from .nearest import Group, Solve, run_blocks, unimodular_for
from .precision import accurate_product, power_of_two, whitener_of

LARGEST_INTEGER = 2.0**52
_PASSES = 12  # of LLL. Each mends what rounding spoiled in the one before
_SLACK = 0.01  # in LLL's two conditions, for rounding
_PRIME = 2**31 - 1  # the product of two residues fits an int64


class Reduction(NamedTuple):
    """A reduced basis from `reduce`.

    Attributes:
        basis: `h @ unimodular`, `[..., rx, n]`.
        unimodular: A matrix of integers with |det| = 1, `[..., n, n]`.
    """

    basis: Inexact[np.ndarray, "*batch rx n"]
    unimodular: Num[np.ndarray, "*batch n n"]


def reduce(h: Any) -> Reduction:
    """Find an LLL-reduced basis of the lattice that the columns of h span.

    Args:
        h: `[..., rx, n]`, real, or complex for a lattice over the Gaussian integers.

    Returns:
        A `Reduction`, with `basis[..., rx, n]` and `unimodular[..., n, n]`. With r the triangle of
        the basis's QR, each part of `r[i, j] / r[i, i]` is at most 0.51 in size for i < j, and
        `|r[i, i+1]|² + |r[i+1, i+1]|² ≥ 0.98·|r[i, i]|²`. A bad `h` gives NaN and the identity.

    Examples:
        >>> reduce([[1.0, 100.0], [0.0, 2.0]]).basis.tolist()
        [[1.0, 0.0], [0.0, 2.0]]
    """
    h = concrete("h", h, 2, "[..., rx, n]")
    (*batch, rx, n), is_complex = h.shape, np.iscomplexobj(h)
    check_size(rx, n, is_complex)
    check_result(8.0 * (1 + is_complex) * (count := math.prod(batch)) * (rx + n) * n)
    flat = h.reshape(count, rx, n).astype(complex if is_complex else float)
    unimodular = np.empty((count, n, n), complex if is_complex else np.int64)
    status = np.empty(count, np.int32)

    def prepare(matrices: slice) -> Solve:
        found = reduced_basis(flat[matrices], None)
        unimodular[matrices], status[matrices] = found.unimodular, found.status
        flat[matrices] = accurate_product(flat[matrices], found.unimodular)
        return lambda uses: None

    run_blocks([Group(count, 1, prepare)], rx * n, 1)
    is_lost = is_rounded(h.reshape(count, rx, n))
    unimodular[is_lost], status[is_lost] = np.eye(n), Status.INSUFFICIENT_PRECISION
    flat[status != Status.OK] = np.nan
    warn_about(status)
    return Reduction(flat.reshape(h.shape), unimodular.reshape(*batch, n, n))


class Basis(NamedTuple):
    """whitener @ h @ unimodular = q @ upper, with entries near one. Unknowns that are not integers
    come first, and the reduction leaves them alone. A bad matrix gives way to the identity.
    """

    h: Inexact[np.ndarray, "count rx n"] | None  # None is the identity
    whitener: Float[np.ndarray, "count rx rx"] | None
    unit: Float[np.ndarray, " count"]  # a whitened distance over that in `upper`
    unimodular: Inexact[np.ndarray, "count n n"]
    q: Inexact[np.ndarray, "count rx n"]
    upper: Inexact[np.ndarray, "count n n"]
    status: Int[np.ndarray, " count"]


def reduced_basis(
    h: Inexact[np.ndarray, "count rx n"] | None,
    covariance: Float[np.ndarray, "count rx rx"] | None,
    reals: int = 0,
) -> Basis:
    """LLL only proposes a unimodular matrix. The triangle is always made anew from `h` itself, so
    the rounding inside LLL never reaches an answer.
    """
    whitener = None if covariance is None else whitener_of(covariance)
    given = _times(whitener, h)
    unit = power_of_two(np.abs(given).max((1, 2)))
    (count, rx, n), given = given.shape, given / unit[:, None, None]
    unimodular, q = np.empty((count, n, n), given.dtype), np.zeros((count, rx, n), given.dtype)
    if h is None:  # a whitener is triangular already, if it is read backwards
        upper, unimodular[:] = given[:, ::-1, ::-1].copy(), np.eye(n)[::-1]
    else:
        upper, unimodular[:] = np.linalg.qr(given, mode="r"), np.eye(n)
    status = _status(h, whitener, upper)

    is_due = status == Status.OK
    for _ in range(_PASSES):
        if not is_due.any():
            break
        due = slice(None) if is_due.all() else np.flatnonzero(is_due)  # a slice copies nothing
        moves, volume = unimodular[due], _log_volume(upper[due])
        moves[..., reals:] = moves[..., reals:] @ unimodular_for(upper[due, reals:, reals:])
        columns = moves if h is None else accurate_product(h[due], moves)
        columns = _times(None if whitener is None else whitener[due], columns)
        scaled: np.ndarray = columns / unit[due, None, None]
        q[due], upper[due] = np.linalg.qr(scaled)
        unimodular[due] = moves
        # A matrix of integers that hardly changes the volume is unimodular.
        is_sound = np.abs(_log_volume(upper[due]) - volume) < 0.25
        is_sound &= np.abs(moves).max((1, 2)) < LARGEST_INTEGER
        status[due] = np.where(is_sound, Status.OK, Status.INSUFFICIENT_PRECISION)
        is_due[due] = is_sound & ~_is_reduced(upper[due, reals:, reals:])
    upper[status != Status.OK] = unimodular[status != Status.OK] = np.eye(n)
    return Basis(h, whitener, unit, unimodular, q, upper, status)


def _times(a: np.ndarray | None, b: np.ndarray | None) -> np.ndarray:
    """`a @ b`, where one of them may be None for the identity."""
    return b if a is None else a if b is None else a @ b  # type: ignore[return-value]


def _status(h: np.ndarray | None, whitener: np.ndarray | None, upper: np.ndarray) -> np.ndarray:
    status = np.zeros(len(upper), np.int32)
    if h is not None:
        for each in np.flatnonzero(_is_singular(upper)):
            is_basis = _has_full_rank(h[each])
            status[each] = Status.INSUFFICIENT_PRECISION if is_basis else Status.RANK_DEFICIENT
    status[~np.isfinite(upper).all((1, 2))] = Status.NONFINITE_INPUT
    if whitener is not None:
        status[~np.isfinite(whitener).all((1, 2))] = Status.INVALID_NOISE
    return status


def _log_volume(upper: Inexact[np.ndarray, "count n n"]) -> Float[np.ndarray, " count"]:
    return np.log(np.abs(np.linalg.diagonal(upper))).sum(1)


def _is_reduced(upper: Inexact[np.ndarray, "count n n"]) -> Bool[np.ndarray, " count"]:
    """Whether both of LLL's conditions hold, to within rounding."""
    pivots, beside = np.linalg.diagonal(upper), np.linalg.diagonal(upper, offset=1)
    multiples = (upper / pivots[..., None] - np.eye(upper.shape[1])).view(float)
    above, below = np.abs(beside), np.abs(pivots[:, 1:])
    swapped = np.hypot(above, below)
    holds_order = (swapped**2 >= (DELTA - _SLACK) * np.abs(pivots[:, :-1]) ** 2).all(1)
    return holds_order & (np.abs(multiples).max((1, 2)) <= 0.5 + _SLACK)


def _is_singular(upper: Inexact[np.ndarray, "count n n"]) -> Bool[np.ndarray, " count"]:
    """Whether rounding could make the columns dependent, whatever their lengths."""
    n, epsilon = upper.shape[1], np.finfo(float).eps
    unit_columns = upper / np.abs(upper).max(1, keepdims=True)
    has_pivots = (np.abs(np.linalg.diagonal(unit_columns)) > epsilon).all(1)
    inverse = np.linalg.inv(np.where(has_pivots[:, None, None], unit_columns, np.eye(n)))
    return ~(has_pivots & (np.linalg.matrix_norm(inverse) * epsilon < 1 / (8 * np.sqrt(n))))


def _has_full_rank(h: Inexact[np.ndarray, "rx n"]) -> bool:
    """Whether a matrix that `_is_singular` only looks so in float64: because its rows differ
    widely in size, or because it holds integers, whose rank can be found exactly.
    """
    if not np.isfinite(h).all():
        return False
    sizes = np.abs(h).max(1, keepdims=True)
    if not _is_singular(np.linalg.qr(h / np.where(sizes > 0, sizes, 1), mode="r")[None])[0]:
        return True
    if not (np.all(h == np.round(h)) and sizes.max() <= 2**53):
        return False
    real = np.block([[h.real, -h.imag], [h.imag, h.real]]) if np.iscomplexobj(h) else h
    return _has_full_rank_modulo(real.astype(np.int64) % _PRIME)


def _has_full_rank_modulo(rest: Int[np.ndarray, "rows columns"]) -> bool:
    """By Gaussian elimination. Full rank modulo a prime proves full rank."""
    while rest.shape[1]:
        row = rest[rest[:, 0].argmax()]
        if not row[0]:
            return False
        rest = (rest[:, 1:] * row[0] - rest[:, :1] * row[1:]) % _PRIME
    return True
