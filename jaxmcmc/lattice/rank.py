"""Whether a basis's columns depend on each other, or only look so in float64."""

import numpy as np
from jaxtyping import Bool, Inexact, Int

_PRIME = 2**31 - 1  # the product of two residues fits an int64


def is_singular(upper: Inexact[np.ndarray, "count n n"]) -> Bool[np.ndarray, " count"]:
    """Whether rounding could make the columns dependent, whatever their lengths."""
    n, epsilon = upper.shape[1], np.finfo(float).eps
    unit_columns = upper / np.abs(upper).max(1, keepdims=True)
    has_pivots = (np.abs(np.linalg.diagonal(unit_columns)) > epsilon).all(1)
    inverse = np.linalg.inv(np.where(has_pivots[:, None, None], unit_columns, np.eye(n)))
    return ~(has_pivots & (np.linalg.matrix_norm(inverse) * epsilon < 1 / (8 * np.sqrt(n))))


def has_full_rank(h: Inexact[np.ndarray, "rx n"]) -> bool:
    """For a matrix that `is_singular`. That may come from rows of very different sizes, and
    integers have not been rounded at all.
    """
    if not np.isfinite(h).all():
        return False
    sizes = np.abs(h).max(1, keepdims=True)
    if not is_singular(np.linalg.qr(h / np.where(sizes > 0, sizes, 1), mode="r")[None])[0]:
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
