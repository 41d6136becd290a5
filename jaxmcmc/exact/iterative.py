"""The random scan's gap, for a batch of one, from products with its generator and no matrix.

SciPy's LOBPCG, with a preconditioner that knows the wells, needs a few dozen however slow the chain
is. It is slow to tell close eigenvalues apart, as a hot chain has, so there Lanczos's method runs.
"""

import warnings
from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, UInt32
from scipy.linalg import eigh_tridiagonal
from scipy.sparse import linalg

from ..engine.lanes import put
from ..engine.programs import program
from .chains import SiteChain
from .wells import Wells

TOLERANCE = 1e-6
_LEAST_GAP = 1e-12  # below it, a product's rounding exceeds the residual that TOLERANCE asks for
_SLOW = 1e-4  # below this gap, Lanczos's method would take thousands of products
_HOT = 0.8  # against 1/N: wells that are left this quickly do not hold the chain back
_ROUNDS, _STEPS = 5, 50
_MOST_LANCZOS_STEPS = 2000


def resolved_gap(chain: SiteChain, on_product: Callable[[], None]) -> float:
    """The gap if its residual proves a relative error within `TOLERANCE`, and NaN otherwise."""
    size, parts = chain.space.size, _generator(chain)
    wells = Wells.of(np.asarray(chain.potential[0]), chain.space, np.asarray(parts.across))
    if wells.gap < _LEAST_GAP:
        return np.nan

    def apply(v: np.ndarray) -> np.ndarray:
        on_product()
        return np.array(_product(parts, v.ravel()))

    diagonal = np.asarray(parts.diagonal) + np.asarray(parts.ground) ** 2
    operator, guess = (
        linalg.LinearOperator((size, size), function, dtype=float)
        for function in (apply, lambda r: r.ravel() / diagonal + wells.solve(r.ravel()))
    )
    # A random start has a share of every eigenvector, so neither method settles on the wrong one.
    gap, v = wells.gap / 4, guess @ np.random.default_rng(0).standard_normal(size)
    is_hot = wells.gap > _HOT / chain.space.sites
    for _ in range(0 if is_hot else _ROUNDS):
        options = {"M": guess, "tol": TOLERANCE * gap / 2, "maxiter": _STEPS, "largest": False}
        with warnings.catch_warnings(action="ignore"):  # the residual has the last word
            v = linalg.lobpcg(operator, v[:, None], **options)[1].ravel()
        v /= np.linalg.norm(v)
        gap = float(v @ (image := apply(v)))
        # Some eigenvalue lies within the residual's length of the Rayleigh quotient.
        if np.linalg.norm(image - gap * v) <= TOLERANCE * gap:
            return gap
        if gap > _SLOW:
            break
    return _lanczos(apply, v) if gap > _SLOW else np.nan


def _lanczos(apply: Callable[[np.ndarray], np.ndarray], start: np.ndarray) -> float:
    """The bare recurrence. ARPACK would spend most of its time on keeping a basis orthogonal.

    One eigenvalue needs no basis: rounding only repeats those that have converged (Paige, 1980).
    """
    v, before = start / np.linalg.norm(start), np.zeros_like(start)
    diagonal, beside = [], [0.0]
    for _ in range(_MOST_LANCZOS_STEPS):
        image = apply(v) - beside[-1] * before
        diagonal.append(v @ image)
        image -= diagonal[-1] * v
        length = float(np.linalg.norm(image))
        (gap,), vector = eigh_tridiagonal(diagonal, beside[1:], select="i", select_range=(0, 0))
        if 3 * length * abs(vector[-1, 0]) <= TOLERANCE * gap:
            return float(gap)
        beside.append(length)
        v, before = image / length, v
    return np.nan


class _Generator(NamedTuple):
    """π^½ (I − P) π^−½, which is symmetric."""

    diagonal: Float[Array, " states"]
    across: Float[Array, "edges states"]  # minus its entries: √(P(s, t)·P(t, s))
    neighbours: UInt32[Array, "edges states"]  # shifts in their place would run more slowly
    ground: Float[Array, " states"]  # √π


@program
def _generator(chain: SiteChain) -> _Generator:
    space, potential = chain.space, chain.potential
    pairs = zip(chain.log_edge_rates(), space.neighbours(potential), strict=True)
    across = _rows(
        [jnp.exp(rate + (other - potential) / 2)[0] / space.sites for rate, other in pairs]
    )
    neighbours = _rows(list(space.neighbours(jnp.arange(space.size, dtype=jnp.uint32))))
    return _Generator(chain.escape()[0], across, neighbours, jnp.sqrt(chain.stationary[0]))


def _rows(rows: list[Array]) -> Array:
    """`jnp.stack` in place, where that would hold every row twice."""
    table = jnp.zeros((len(rows), *rows[0].shape), rows[0].dtype)
    for index, row in enumerate(rows):
        table = put(table, jnp.int32(index), row)
    return table


@program
def _product(generator: _Generator, v: Float[Array, " states"]) -> Float[Array, " states"]:
    """√π's eigenvalue is moved from zero to one, so that the gap is the least."""
    diagonal, across, neighbours, ground = generator

    def add(image: Array, edge: Array) -> tuple[Array, None]:
        return image - across[edge] * v.at[neighbours[edge]].get(mode="promise_in_bounds"), None

    own = diagonal * v + ground * jnp.sum(ground * v)
    return lax.scan(add, own, jnp.arange(len(across), dtype=jnp.uint32), unroll=4)[0]
