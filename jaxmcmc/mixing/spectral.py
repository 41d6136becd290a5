"""The transition matrix, its spectrum, and the spectral gap.

A small chain's gap comes from the whole matrix, and a large one's from `iterative.py`.
"""

import warnings
from collections.abc import Callable
from typing import Any, Unpack

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.scipy.linalg import eigh_tridiagonal
from jaxtyping import Array, Float, Inexact

from ..engine import platform
from ..engine.programs import program
from ..engine.regroup import per_matrix
from ..model.modulation import as_modulation, on_grid_if_possible, shape_of
from ..support.arrays import precise
from ..support.checks import whole_number
from . import exact, iterative
from .analysis import (
    MATRICES,
    MOVES,
    VECTORS,
    Analysis,
    ChainOptions,
    Size,
    analyse,
    exact_analysis,
)
from .exact import Chain, SiteChain, Space

_PRODUCTS = Size(axes=1, copies=80, limit=2**22)
_MOST_DENSE = 2**9  # states. Beyond, products with a vector are faster than the matrix
_MOST_LISTED = 2**22  # states
_MOST_SHOWN = 3  # unresolved gaps in a warning


def states(n: int, constellation: Any = None) -> np.ndarray:
    """All vectors, in the order that the other functions use.

    Args:
        n: The number of streams. There may be up to 2²² vectors.
        constellation: As for `jm.detect`. The default is BPSK.

    Returns:
        The symbols, `[states, n]`. For BPSK they are ±1, and count in bits from all +1.
    """
    n = whole_number("n", n, 1, 22)
    with platform.with_true_float64():
        points = as_modulation("bpsk" if constellation is None else constellation)
        points = on_grid_if_possible(points, False)
        space = Space(shape_of(points, 1, n, points.is_complex).choices)
        if space.size > _MOST_LISTED:
            raise ValueError(f"n = {n} gives {space.size:,} states; the limit is {_MOST_LISTED:,}")
        symbols = np.asarray(points.symbols(space.indices(jnp.arange(space.size)), float))
    return symbols.astype(np.int32) if constellation is None else symbols


def transition_matrix(
    y: Any, h: Any, noise_var: Any, alpha: Any, **options: Unpack[ChainOptions]
) -> Float[np.ndarray, "... states states"]:
    """The transition matrix, for up to 8,192 states.

    Args:
        y: Received vectors, `[..., rx]`.
        h: Channels, `[..., rx, tx]`.
        noise_var: E|n|² per receive antenna, a scalar or `[...]`.
        alpha: The temperature. A 1-D array adds a leading axis to the result.
        options: The chain's keywords, which `help(jm.mixing)` describes.

    Returns:
        P, `[..., states, states]`. One step takes state i of `states` to state j with the
        probability `P[i, j]`.
    """
    return analyse(_matrix, MATRICES, exact_analysis(y, h, noise_var, alpha, options))


def stationary_distribution(
    y: Any, h: Any, noise_var: Any, alpha: Any, **options: Unpack[ChainOptions]
) -> Float[np.ndarray, "... states"]:
    """The distribution that the chain converges to, for up to 2²⁶ states.

    Args:
        y: Received vectors, `[..., rx]`.
        h: Channels, `[..., rx, tx]`.
        noise_var: E|n|² per receive antenna, a scalar or `[...]`.
        alpha: The temperature. A 1-D array adds a leading axis to the result.
        options: `constellation`, `prior` and `energy`, which `help(jm.mixing)` describes.

    Returns:
        π in the order of `states`, `[..., states]`. It is proportional to exp(−‖y − hx‖²/2α²σ²),
        or to exp(−‖y − hx‖/2α²σ) for "norm2". A prior adds its term to the cost ‖y − hx‖².
    """
    analysis = exact_analysis(y, h, noise_var, alpha, options, without=MOVES)
    return analyse(_stationary, VECTORS, analysis)


def spectrum(
    y: Any, h: Any, noise_var: Any, alpha: Any, **options: Unpack[ChainOptions]
) -> Inexact[np.ndarray, "... states"]:
    """All eigenvalues of the transition matrix, for up to 8,192 states.

    Args:
        y: Received vectors, `[..., rx]`.
        h: Channels, `[..., rx, tx]`.
        noise_var: E|n|² per receive antenna, a scalar or `[...]`.
        alpha: The temperature. A 1-D array adds a leading axis to the result.
        options: The chain's keywords, which `help(jm.mixing)` describes.

    Returns:
        The eigenvalues in descending order, `[..., states]`, to an absolute error of about 1e-15.
        Those of the sequential scan are complex and less accurate, and descend in modulus. For the
        gap, use `spectral_gap`.
    """
    return analyse(_spectrum, MATRICES, exact_analysis(y, h, noise_var, alpha, options))


def spectral_gap(
    y: Any, h: Any, noise_var: Any, alpha: Any, **options: Unpack[ChainOptions]
) -> Float[np.ndarray, "..."]:
    """The spectral gap, for up to 2²² states, or 8,192 with a kernel.

    Args:
        y: Received vectors, `[..., rx]`.
        h: Channels, `[..., rx, tx]`.
        noise_var: E|n|² per receive antenna, a scalar or `[...]`.
        alpha: The temperature. A 1-D array adds a leading axis to the result.
        options: The chain's keywords, which `help(jm.mixing)` describes.

    Returns:
        1 − λ₂ to a *relative* error of 1e-6, `[...]`. For the sequential scan it is one less the
        second largest modulus. Up to 8,192 states, only a gap below about 1e-300 is lost, and comes
        back as 0. Beyond, one below about 1e-10 is NaN, with a warning, and `spectral_gap_bounds`
        brackets it.

    Examples:
        >>> round(float(spectral_gap([0.3, -1.0], [[1.0, 0.0], [0.0, 2.0]], 0.1, alpha=1)), 9)
        0.5
    """
    return _if_resolved(*_gap_bounds(exact_analysis(y, h, noise_var, alpha, options)))


def relaxation_time(
    y: Any, h: Any, noise_var: Any, alpha: Any, **options: Unpack[ChainOptions]
) -> Float[np.ndarray, "..."]:
    """The relaxation time, for up to 2²² states, or 8,192 with a kernel.

    Args:
        y: Received vectors, `[..., rx]`.
        h: Channels, `[..., rx, tx]`.
        noise_var: E|n|² per receive antenna, a scalar or `[...]`.
        alpha: The temperature. A 1-D array adds a leading axis to the result.
        options: The chain's keywords, which `help(jm.mixing)` describes.

    Returns:
        1 / `spectral_gap`, in the chain's steps, `[...]`.
    """
    analysis = exact_analysis(y, h, noise_var, alpha, options)
    with np.errstate(divide="ignore"):
        return 1 / _if_resolved(*_gap_bounds(analysis))


def spectral_gap_bounds(
    y: Any, h: Any, noise_var: Any, alpha: Any, **options: Unpack[ChainOptions]
) -> tuple[Float[np.ndarray, "..."], Float[np.ndarray, "..."]]:
    """Bounds on the spectral gap that hold however small it is, for up to 2²² states.

    Args:
        y: Received vectors, `[..., rx]`.
        h: Channels, `[..., rx, tx]`.
        noise_var: E|n|² per receive antenna, a scalar or `[...]`.
        alpha: The temperature. A 1-D array adds a leading axis to the result.
        options: The chain's keywords, which `help(jm.mixing)` describes.

    Returns:
        A lower and an upper bound, each `[...]`. Both are `spectral_gap` where that is a number.
        Where the sequential scan's is not, they are 0 and 1.
    """
    return _gap_bounds(exact_analysis(y, h, noise_var, alpha, options))


def _matrix(chain: Chain) -> Float[Array, "batch states states"]:
    return chain.matrix()


def _stationary(chain: Chain) -> Float[Array, "batch states"]:
    return chain.stationary


def _spectrum(chain: Chain) -> Inexact[Array, "batch states"]:
    if chain.is_reversible:  # then this is π^½ P π^−½
        root = jnp.sqrt(chain.matrix())
        return per_matrix(jnp.linalg.eigvalsh, root * root.mT)[:, ::-1]
    values = per_matrix(jnp.linalg.eigvals, chain.matrix())
    return jnp.take_along_axis(values, jnp.argsort(-jnp.abs(values)), 1)


def _gap_bounds(analysis: Analysis) -> tuple[np.ndarray, np.ndarray]:
    if analysis.dynamics.kernel is not None or analysis.space.size <= _MOST_DENSE:
        gap = 1 / analyse(_relaxation_time, MATRICES, analysis, stacklevel=6)
        return gap, gap.copy()
    _PRODUCTS.check(analysis.space)
    bounds = analysis.empty_result(2)

    def solve(index: int, places: np.ndarray, count: int) -> tuple[np.ndarray, Array]:
        chain, status = analysis.apply(_itself, index, places)
        found = _large_gap_bounds(chain, on_product=lambda: bar.update(0))
        bar.update()
        return np.array([found]), status

    with platform.with_true_float64(), _PRODUCTS.progress_bar(analysis) as bar:
        bar.miniters = 0  # or tqdm would wait for a whole problem before it draws again
        status = analysis.fill(bounds, 1, solve)
    analysis.warn_about(status, stacklevel=5)
    return bounds[..., 0][()], bounds[..., 1][()]


def _itself(chain: Chain) -> Chain:
    return chain


def _large_gap_bounds(chain: SiteChain, on_product: Callable[[], None]) -> Any:
    """The lower and the upper one, for a batch of one."""
    solver = iterative.reversible_gap if chain.is_reversible else iterative.arnoldi_gap
    gap = solver(chain, on_product)
    if not np.isnan(gap):
        return gap, gap
    if chain.space.size <= MATRICES.limit:
        return np.repeat(1 / np.asarray(_relaxation_time(chain)), 2)
    return iterative.resistance_bounds(chain) if chain.is_reversible else (0, 1)


def _if_resolved(low: np.ndarray, high: np.ndarray) -> np.ndarray:
    is_open = (low != high) & ~np.isnan(high)
    if is_open.any():
        places = np.argwhere(is_open)[:_MOST_SHOWN].tolist()
        listed = "; ".join(
            f"{low[*at]:.3g} to {high[*at]:.3g}" + (f" at {at}" if at else "") for at in places
        )
        warnings.warn(
            f"{is_open.sum()} of {is_open.size} gaps are NaN. Beyond {MATRICES.limit:,} states "
            "only an iterative eigensolver fits in memory, and it could not resolve them to "
            f"{iterative.TOLERANCE:g}, as happens below about 1e-10. The bounds are {listed}. "
            "jm.mixing.spectral_gap_bounds gives them all",
            RuntimeWarning,
            stacklevel=3,
        )
    return np.where(is_open, np.nan, high)[()]


@program
@precise
def _relaxation_time(chain: Chain) -> Array:
    inverse = exact.projected_inverse(chain)
    scale = jnp.abs(inverse).max((1, 2))
    overflowed = ~jnp.isfinite(inverse).all((1, 2))
    scaled = jnp.where(overflowed[:, None, None], 0, inverse / scale[:, None, None])
    if chain.is_reversible:
        time = scale * _largest_eigenvalue(scaled)
    else:
        values = scale[:, None] * per_matrix(jnp.linalg.eigvals, scaled)
        time = exact.modulus_times(jnp.take_along_axis(values, exact.slowest(values), 1))[:, 0]
    return jnp.where(overflowed, jnp.inf, time)


def _largest_eigenvalue(matrices: Float[Array, "batch n n"]) -> Float[Array, " batch"]:
    """By bisection on the tridiagonal form, since `eigvalsh` would compute the vectors too."""
    last = matrices.shape[-1] - 1
    if last < 16:
        return per_matrix(jnp.linalg.eigvalsh, matrices)[:, -1]
    bands = per_matrix(lambda matrix: lax.linalg.tridiagonal(matrix)[1:3], matrices)
    options: dict[str, Any] = {"eigvals_only": True, "select": "i", "select_range": (last, last)}
    return jax.vmap(lambda d, e: eigh_tridiagonal(d, e, **options))(*bands)[:, 0]
