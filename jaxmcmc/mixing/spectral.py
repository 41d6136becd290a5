"""The transition matrix and its spectrum."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from ..engine.regroup import per_matrix
from ..exact import enumeration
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


def stationary(landscape: Landscape) -> Float[Array, "batch states"]:
    return jax.nn.softmax(-landscape.level)


def transitions(landscape: Landscape) -> Float[Array, "batch states states"]:
    level = landscape.level
    stays = enumeration.escape_probability(-level)  # the complement, without subtracting
    return enumeration.move_matrix(level) + jax.vmap(jnp.diag)(stays)


def _spectrum(landscape: Landscape) -> Array:
    return 1 - per_matrix(jnp.linalg.eigvalsh, enumeration.symmetric_generator(landscape.level))
