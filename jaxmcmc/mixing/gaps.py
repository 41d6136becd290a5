"""The spectral gap: from the whole matrix for a small chain, and from products for a large one."""

import warnings
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.scipy.linalg import eigh_tridiagonal
from jaxtyping import Array, Float

from ..engine.programs import program
from ..engine.regroup import per_matrix
from ..exact import enumeration, green, resistance
from ..exact.iterative import TOLERANCE, resolved_gap
from ..model.inputs import check_inputs
from ..support.arrays import precise
from .batching import MATRICES, Finish, Landscape, Size, analyse
from .spectral import stationary

PRODUCTS = Size(base=2, copies=70, limit=22)
_MOST_DENSE = 9  # beyond it, products are faster
_SHOWN = 3


def spectral_gap(
    y: Any, h: Any, noise_var: Any, alpha: Any, *, energy: str = "squared"
) -> Float[np.ndarray, "..."]:
    """The spectral gap of the random-scan chain, for N ≤ 22.

    Args:
        y: Received vectors, `[..., rx]`.
        h: Channels for BPSK, `[..., rx, N]`.
        noise_var: E|n|² per receive antenna, a scalar or `[...]`.
        alpha: The temperature. A 1-D array adds a leading axis to the result.
        energy: "squared", or "norm2" for the norm-2 sampler.

    Returns:
        1 − λ₂ to a *relative* error of 1e-6, `[...]`. Up to N = 13, only a gap below about 1e-300
        is lost, and comes back as 0. Beyond, one below about 1e-10 is NaN, with a warning, and
        `spectral_gap_bounds` brackets it.

    Examples:
        >>> round(float(spectral_gap([0.3, -1.0], [[1.0, 0.0], [0.0, 2.0]], 0.1, alpha=1)), 9)
        0.5
    """
    return _if_resolved(*spectral_gap_bounds(y, h, noise_var, alpha, energy=energy))


def relaxation_time(
    y: Any, h: Any, noise_var: Any, alpha: Any, *, energy: str = "squared"
) -> Float[np.ndarray, "..."]:
    """The relaxation time of the random-scan chain, for N ≤ 22.

    Args:
        y: Received vectors, `[..., rx]`.
        h: Channels for BPSK, `[..., rx, N]`.
        noise_var: E|n|² per receive antenna, a scalar or `[...]`.
        alpha: The temperature. A 1-D array adds a leading axis to the result.
        energy: "squared", or "norm2" for the norm-2 sampler.

    Returns:
        1 / `spectral_gap`, in single-site updates, `[...]`.
    """
    with np.errstate(divide="ignore"):
        return 1 / _if_resolved(*spectral_gap_bounds(y, h, noise_var, alpha, energy=energy))


def spectral_gap_bounds(
    y: Any, h: Any, noise_var: Any, alpha: Any, *, energy: str = "squared"
) -> tuple[Float[np.ndarray, "..."], Float[np.ndarray, "..."]]:
    """Bounds on the spectral gap that hold however small it is, for N ≤ 22.

    Args:
        y: Received vectors, `[..., rx]`.
        h: Channels for BPSK, `[..., rx, N]`.
        noise_var: E|n|² per receive antenna, a scalar or `[...]`.
        alpha: The temperature. A 1-D array adds a leading axis to the result.
        energy: "squared", or "norm2" for the norm-2 sampler.

    Returns:
        A lower and an upper bound, each `[...]`. Both are `spectral_gap` where that is a number.
    """
    problem = y, h, noise_var, alpha, energy
    if check_inputs(y, h, noise_var, "bpsk").real_shape.sites <= _MOST_DENSE:
        gap = 1 / analyse(_relaxation_time, MATRICES, *problem)
        return gap, gap.copy()
    low, high = np.moveaxis(analyse(_level, PRODUCTS, *problem, finish=Finish(_bounds, 2)), -1, 0)
    return low, high


def _if_resolved(low: np.ndarray, high: np.ndarray) -> np.ndarray:
    is_open = (low != high) & ~np.isnan(high)
    if is_open.any():
        places = [tuple(place.tolist()) for place in np.argwhere(is_open)[:_SHOWN]]
        listed = "; ".join(
            f"{low[at]:.3g} to {high[at]:.3g}" + f" at {list(at)}" * bool(at) for at in places
        )
        warnings.warn(
            f"{is_open.sum()} of {is_open.size} gaps are NaN. Beyond N = {MATRICES.limit} only an "
            f"iterative eigensolver fits in memory, and it could not resolve them to {TOLERANCE:g},"
            f" as happens below about 1e-10. The bounds are {listed}. "
            "jm.mixing.spectral_gap_bounds gives them all",
            RuntimeWarning,
            stacklevel=3,
        )
    return np.where(is_open, np.nan, high)[()]


def _level(landscape: Landscape) -> Array:
    return landscape.level


def _bounds(level: Float[np.ndarray, " states"], on_product: Callable[[], None]) -> Any:
    gap = resolved_gap(level, on_product)
    if not np.isnan(gap):
        return gap
    if enumeration.sites_of(level) > MATRICES.limit:
        return resistance.gap_bounds(level)
    return 1 / np.asarray(_relaxation_time(Landscape(level[None], level[None])))  # type: ignore[arg-type]


@program
@precise
def _relaxation_time(landscape: Landscape) -> Array:
    inverse = green.projected_inverse(
        green.visits_before_mode(landscape.level), stationary(landscape)
    )
    scale = jnp.abs(inverse).max((1, 2))
    overflowed = ~jnp.isfinite(inverse).all((1, 2))
    scaled = jnp.where(overflowed[:, None, None], 0, inverse / scale[:, None, None])
    return jnp.where(overflowed, jnp.inf, scale * _largest_eigenvalue(scaled))


def _largest_eigenvalue(matrices: Float[Array, "batch n n"]) -> Float[Array, " batch"]:
    """By bisection on the tridiagonal form, since `eigvalsh` would compute the vectors too."""
    last = matrices.shape[-1] - 1
    if last < 16:
        return per_matrix(jnp.linalg.eigvalsh, matrices)[:, -1]
    bands = per_matrix(lambda matrix: lax.linalg.tridiagonal(matrix)[1:3], matrices)
    return jax.vmap(
        lambda d, e: eigh_tridiagonal(
            d, e, eigvals_only=True, select="i", select_range=(last, last)
        )
    )(*bands)[:, 0]
