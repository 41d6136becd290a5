"""The transition matrix and its spectrum."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.scipy.linalg import eigh_tridiagonal
from jaxtyping import Array, Float, Int

from ..engine.regroup import per_matrix
from ..exact import enumeration, green
from ..support.checks import whole_number
from .batching import MATRICES, VECTORS, Landscape, analyse


def states(n: int) -> Int[np.ndarray, "states n"]:
    """The ±1 vectors in the order that all results use: counting in bits, from all +1."""
    n = whole_number("n", n, 1, 22)
    return np.asarray(enumeration.symbols_of(jnp.arange(2**n), n))


def transition_matrix(
    y: Any, h: Any, noise_var: Any, alpha: Any, *, energy: str = "squared"
) -> Float[np.ndarray, "... states states"]:
    """P[i, j], the chance that one update takes state i to state j."""
    return analyse(transitions, MATRICES, y, h, noise_var, alpha, energy)


def stationary_distribution(
    y: Any, h: Any, noise_var: Any, alpha: Any, *, energy: str = "squared"
) -> Float[np.ndarray, "... states"]:
    """π, proportional to exp(−‖y − hx‖²/2α²σ²), or to exp(−‖y − hx‖/2α²σ) for "norm2"."""
    return analyse(stationary, VECTORS, y, h, noise_var, alpha, energy)


def spectrum(
    y: Any, h: Any, noise_var: Any, alpha: Any, *, energy: str = "squared"
) -> Float[np.ndarray, "... states"]:
    """P's eigenvalues, descending, to about 1e-15. For 1 − λ₂, use `spectral_gap`."""
    return analyse(_spectrum, MATRICES, y, h, noise_var, alpha, energy)


def spectral_gap(
    y: Any, h: Any, noise_var: Any, alpha: Any, *, energy: str = "squared"
) -> Float[np.ndarray, "..."]:
    """1 − λ₂, with a small *relative* error. A gap below about 1e-300 comes back as 0.

    >>> round(float(spectral_gap([0.3, -1.0], [[1.0, 0.0], [0.0, 2.0]], 0.1, alpha=1)), 9)
    0.5
    """
    return 1 / relaxation_time(y, h, noise_var, alpha, energy=energy)


def relaxation_time(
    y: Any, h: Any, noise_var: Any, alpha: Any, *, energy: str = "squared"
) -> Float[np.ndarray, "..."]:
    """1 / `spectral_gap`."""
    return analyse(_relaxation_time, MATRICES, y, h, noise_var, alpha, energy)


def stationary(landscape: Landscape) -> Float[Array, "batch states"]:
    return jax.nn.softmax(-landscape.level)


def transitions(landscape: Landscape) -> Float[Array, "batch states states"]:
    level = landscape.level
    stays = enumeration.escape_probability(-level)  # the complement, without subtracting
    return enumeration.move_matrix(level) + jax.vmap(jnp.diag)(stays)


def _spectrum(landscape: Landscape) -> Array:
    return 1 - per_matrix(jnp.linalg.eigvalsh, enumeration.symmetric_generator(landscape.level))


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
