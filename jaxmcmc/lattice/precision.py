"""Products and whitening that keep their digits where the terms cancel."""

import numpy as np
from jaxtyping import Float, Inexact, Num

from ..model.covariance import inverse_roots

_HIGH_BITS = 20  # two such factors and a sum of 2¹² terms fit float64's 53 bits
SPLIT_ERROR = 2.0**-68  # of `split_product`, over the sum of its terms' sizes
_MILD = 2.0**8  # a whitener with no larger entry is good to ten digits as it is


def split_product(
    a: Inexact[np.ndarray, "... i j"], b: Inexact[np.ndarray, "... j k"]
) -> tuple[Inexact[np.ndarray, "... i k"], Inexact[np.ndarray, "... i k"]]:
    """`a @ b` as an exact part and a rest that is a millionth of the terms (Ozaki et al., 2012)."""
    high_a, high_b = _high_part(a, -1), _high_part(b, -2)
    return high_a @ high_b, high_a @ (b - high_b) + (a - high_a) @ b


def accurate_product(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    return np.add(*split_product(a, b))


def compensated_residual(
    y: Float[np.ndarray, "count rx"], h: Float[np.ndarray, "rx n"], x: Float[np.ndarray, "count n"]
) -> Float[np.ndarray, "count rx"]:
    """y − h @ x as if in twice the precision, by the Dot2 of Ogita, Rump and Oishi (2005)."""
    lost = np.zeros_like(y)
    for column, factor in zip(h.T, -x.T[..., None], strict=True):
        (a_high, a_low), (b_high, b_low), term = _halves(column), _halves(factor), column * factor
        lost += a_low * b_low - (term - a_high * b_high - a_low * b_high - a_high * b_low)
        total = y + term
        from_term = total - y
        lost += (y - (total - from_term)) + (term - from_term)
        y = total
    return y + lost


def lost_by_float64(x: Num[np.ndarray, "*shape"]) -> Float[np.ndarray, "*shape"] | None:
    """What `x.astype(float)` rounds off integers beyond 2⁵³, or None if that is nothing."""
    if x.dtype.kind not in "iu" or x.dtype.itemsize < 8:
        return None
    low = x & 2**32 - 1
    lost = ((x - low).astype(float) - x.astype(float)) + low
    return lost if lost.any() else None


def whitener_of(covariance: Float[np.ndarray, "count rx rx"]) -> Float[np.ndarray, "count rx rx"]:
    """W with W @ covariance @ Wᵀ = I, or NaN if there is none.

    A Cholesky factor loses as many digits as the condition number has. Whitening once more what it
    leaves wins half of them back.
    """
    units = 1 / power_of_two(np.sqrt(np.abs(np.linalg.diagonal(covariance))))
    balanced = covariance * units[:, None] * units[..., None]
    whitener = inverse_roots(balanced)
    if (is_rough := np.abs(whitener).max((1, 2)) > _MILD).any():
        rough, given = whitener[is_rough], balanced[is_rough]
        left = accurate_product(rough, (given + given.mT) / 2) @ rough.mT
        whitener[is_rough] = inverse_roots(left) @ rough
    return whitener * units[:, None]


def power_of_two(x: Float[np.ndarray, "..."]) -> Float[np.ndarray, "..."]:
    """One between x/2 and x. Scaling by it rounds nothing."""
    return np.ldexp(0.5, np.frexp(x)[1])


def _halves(x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Two numbers of 26 bits that add up to x, so that their products are exact."""
    fraction, exponent = np.frexp(x)
    high = np.ldexp(np.round(fraction * 2**26), exponent - 26)
    return high, x - high


def _high_part(x: np.ndarray, axis: int) -> np.ndarray:
    """Rounded to a grid that all entries along `axis` share."""
    # The sum is as good as the greatest entry here, and BLAS finds it faster.
    ones = np.ones((x.shape[axis], 1))
    size = np.abs(x) @ ones if axis == -1 else ones.T @ np.abs(x)
    unit = np.maximum(power_of_two(size) * 2.0 ** (1 - _HIGH_BITS), np.finfo(float).tiny)
    return np.round(x / unit) * unit
