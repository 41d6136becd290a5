"""LLL reduction of a batch of bases."""

import math
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Inexact, Num

from ..model.status import Status
from ..support.checks import check_result
from .basis import reduced_basis
from .inputs import check_size, concrete, is_rounded, warn_about
from .nearest import Group, Solve, run_blocks
from .precision import accurate_product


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
