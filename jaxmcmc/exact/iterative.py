"""The spectral gap from products with the generator, which need no matrix.

LOBPCG, with a preconditioner that knows the wells, needs a few dozen however slow the chain is.
It is slow to tell close eigenvalues apart, as a hot chain has, so there Lanczos's method takes
over. Both are SciPy's.
"""

import warnings
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float
from scipy.sparse import linalg

from . import enumeration
from .wells import Wells

TOLERANCE = 1e-6
_LEAST_GAP = 1e-12  # below it, a product's rounding exceeds the residual that TOLERANCE asks for
_HOT = 1e-4  # below this gap, Lanczos's method would take thousands of products
_ROUNDS, _STEPS = 5, 50
_BASIS, _RESTARTS = 24, 60


def resolved_gap(level: Float[np.ndarray, " states"], on_product: Callable[[], None]) -> float:
    """The gap if its residual proves a relative error within `TOLERANCE`, and NaN otherwise."""
    size, wells = len(level), Wells.of(level)
    if wells.gap < _LEAST_GAP:
        return np.nan
    parts = _generator(level)

    def apply(v: np.ndarray) -> np.ndarray:
        on_product()
        return np.array(_product(*parts, v.ravel()))

    def judge(v: np.ndarray) -> tuple[float, bool]:
        """Some eigenvalue lies within the residual's length of the Rayleigh quotient."""
        v = v.ravel() / np.linalg.norm(v)
        gap = float(v @ (image := apply(v)))
        return gap, bool(np.linalg.norm(image - gap * v) <= TOLERANCE * gap)

    diagonal = np.asarray(parts[0]) + np.asarray(parts[2]) ** 2
    operator, guess = (
        linalg.LinearOperator((size, size), function, dtype=float)
        for function in (apply, lambda r: r.ravel() / diagonal + wells.solve(r.ravel()))
    )
    # A random start has a share of every eigenvector, so neither method settles on the wrong one.
    gap, v = wells.gap / 4, guess @ np.random.default_rng(0).standard_normal(size)
    for _ in range(_ROUNDS):
        options = {"M": guess, "tol": TOLERANCE * gap / 2, "maxiter": _STEPS, "largest": False}
        with warnings.catch_warnings(action="ignore"):  # `judge` has the last word
            v = linalg.lobpcg(operator, v[:, None], **options)[1].ravel()
        gap, is_resolved = judge(v)
        if not is_resolved and gap > _HOT:
            options = {"v0": v, "ncv": _BASIS, "maxiter": _RESTARTS, "tol": TOLERANCE / 2}
            try:
                gap, is_resolved = judge(linalg.eigsh(operator, 1, which="SA", **options)[1])
            except linalg.ArpackError:
                break
        if is_resolved:
            return gap
    return np.nan


@jax.jit
def _generator(level: Float[Array, " states"]) -> tuple[Array, Array, Array]:
    """The symmetric generator's diagonal, its entries across each site, and √π."""
    sites = enumeration.sites_of(level)

    def add(escape: Array, bit: Array) -> tuple[Array, Array]:
        rise = _neighbours(level, bit) - level
        return escape + jax.nn.sigmoid(-rise) / sites, enumeration.coupling(rise) / sites

    diagonal, across = lax.scan(add, jnp.zeros_like(level), jnp.arange(sites, dtype=jnp.uint32))
    return diagonal, across, jnp.sqrt(jax.nn.softmax(-level))


@jax.jit
def _product(diagonal: Array, across: Array, ground: Array, v: Array) -> Array:
    """√π's eigenvalue is moved from zero to one, so that the gap is the least."""

    def add(image: Array, bit: Array) -> tuple[Array, None]:
        return image - across[bit] * _neighbours(v, bit), None

    own = diagonal * v + ground * jnp.sum(ground * v)
    return lax.scan(add, own, jnp.arange(len(across), dtype=jnp.uint32))[0]


def _neighbours(x: Float[Array, " states"], bit: Array) -> Array:
    """`enumeration.flipped` for a loop's counter. Unrolled, it runs and compiles more slowly."""
    return x.at[jnp.arange(len(x), dtype=jnp.uint32) ^ 1 << bit].get(mode="promise_in_bounds")
