"""Checks and limits, complex problems as real ones, shared matrices, and what a status means."""

import math
from typing import Any

import numpy as np
from jaxtyping import Bool, Float, Inexact, Int, Num

from ..model import status as statuses
from ..model.status import Status
from ..support.arrays import as_numbers, is_traced
from .precision import lost_by_float64

MAX_UNKNOWNS = 256  # real ones; a complex one counts twice
MAX_ROWS = 4096
MAX_CANDIDATES = 512
MAX_NODES = 10**7
_ADVICE = {
    Status.NONFINITE_INPUT: "y or h holds a NaN or an infinity; mend the input",
    Status.INVALID_NOISE: (
        "noise_cov is not Hermitian positive definite, to within rounding; mend the input"
    ),
    Status.BUDGET_EXHAUSTED: (
        "the search ran out of nodes, so its candidates are not proved the best; raise max_nodes"
    ),
    Status.INSUFFICIENT_PRECISION: (
        "the precision of float64 does not suffice, as h or the answer needs integers beyond 2⁵², "
        "or the rows of h differ too much in size; subtract h @ guess from y, or mark the unknowns "
        "with very short columns or huge variances as real"
    ),
}


def concrete(name: str, value: Any, rank: int, shape: str) -> np.ndarray:
    if is_traced(value):
        raise ValueError(
            f"jm.lattice needs concrete arrays, but {name} is traced; call it outside jit"
        )
    if isinstance(value, list | tuple):
        _check_integers(name, value)
    array = np.asarray(as_numbers(name, value))
    if array.ndim < rank or 0 in array.shape[-rank:]:
        raise ValueError(f"{name} must have the shape {shape}; got {array.shape}")
    return array


def _check_integers(name: str, value: list | tuple) -> None:
    """NumPy rounds a list's integers if it also holds floats, and has no type for huge ones."""
    try:
        array = np.asarray(value)
    except (TypeError, ValueError):
        return  # `as_numbers` names the fault
    if array.dtype == object or (array.dtype.kind in "fc" and (np.abs(array) >= 2**53).any()):
        whole = (int(x) for x in np.array(value, object).flat if isinstance(x, int | np.integer))
        if any(abs(x) >= 2**64 or float(x) != x for x in whole):
            raise ValueError(
                f"{name} holds integers beyond the precision of float64; pass it as an int64 "
                "array, or subtract h @ guess from y"
            )


def is_rounded(matrices: Num[np.ndarray, "count rx n"]) -> Bool[np.ndarray, " count"]:
    """Whether each holds an integer that float64 does not."""
    lost = lost_by_float64(matrices)
    return np.zeros(len(matrices), bool) if lost is None else lost.any((1, 2))


def as_covariance(value: Any, rx: int | None = None) -> np.ndarray:
    array = concrete("noise_cov", value, 2, "[..., rx, rx]")
    if array.shape[-2:] != (rx or array.shape[-1],) * 2:
        expected = f"[..., {rx}, {rx}], to fit y" if rx else "[..., n, n]"
        raise ValueError(f"noise_cov must have the shape {expected}; got {array.shape}")
    return array


def check_size(rx: int, n: int, is_complex: bool) -> None:
    if n > rx:
        raise ValueError(
            f"h has {n} columns and only {rx} rows, so it is no basis of a lattice; add rows that "
            "say what is known of the unknowns, or give detect their levels"
        )
    kind, limit = ("complex ", MAX_UNKNOWNS // 2) if is_complex else ("", MAX_UNKNOWNS)
    if n > limit:
        raise ValueError(f"there are {n:,} {kind}unknowns; the limit is {limit}")
    if rx > MAX_ROWS:
        raise ValueError(f"h has {rx:,} rows; the limit is {MAX_ROWS:,}")


def real_mask(real: Any, n: int) -> Bool[np.ndarray, " n"]:
    """Which unknowns are not integers, from a mask or from indices."""
    given, mask = np.asarray(as_numbers("real", [] if real is None else real)), np.zeros(n, bool)
    is_mask = given.dtype == bool and given.shape == (n,)
    are_indices = (
        given.dtype.kind in "iu" and given.ndim < 2 and np.all((-n <= given) & (given < n))
    )
    if given.size and not (is_mask or are_indices):
        raise ValueError(f"real must be {n} booleans, or indices below {n}; got {real!r:.60}")
    mask[given if given.size else []] = True
    if not is_mask and mask.sum() < given.size:
        raise ValueError(f"real repeats an index; a mask must be of booleans. Got {real!r:.60}")
    if mask.all():
        raise ValueError("real marks every unknown, so no integer is left; use numpy.linalg.lstsq")
    return mask


def distinct(
    matrices: Inexact[np.ndarray, "*batch rows columns"],
) -> tuple[Inexact[np.ndarray, "count rows columns"], Int[np.ndarray, "*#batch"]]:
    """Each different matrix once, and the place of each given one among those."""
    own = matrices[tuple(slice(None if stride else 1) for stride in matrices.strides[:-2])]
    flat = np.ascontiguousarray(own).reshape(math.prod(own.shape[:-2]), *own.shape[-2:])
    records = flat.reshape(len(flat), -1).view(f"V{flat[0].nbytes}")[:, 0]
    # Sorting copies all that it sorts, so the last few numbers go first: they seldom agree.
    tails = np.ascontiguousarray(flat[:, -1]).view(f"V{flat[0, -1].nbytes}")
    if len(np.unique(tails)) == len(flat):
        return flat, np.arange(len(flat)).reshape(own.shape[:-2])
    _, first, place = np.unique(records, return_index=True, return_inverse=True)
    return flat[first], place.reshape(own.shape[:-2])


def real_matrices(
    a: Inexact[np.ndarray, "count i j"], is_complex: bool
) -> Float[np.ndarray, "..."]:
    """In float64. A complex entry becomes a 2×2 block, as each real part precedes its imaginary."""
    if not is_complex:
        return a.astype(float, copy=False)
    a, (count, rows, columns) = a.astype(complex, copy=False), a.shape
    blocks = np.stack([np.stack([a.real, -a.imag], -1), np.stack([a.imag, a.real], -1)], 2)
    return blocks.reshape(count, 2 * rows, 2 * columns)


def warn_about(status: np.ndarray) -> None:
    statuses.warn_about(status, stacklevel=4, advice=_ADVICE)
