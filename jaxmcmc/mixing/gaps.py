"""The spectral gap: from the whole matrix for a small chain, and from products for a large one.

An edge conducts π(s)·P(s, t). With R(s) the resistance of the best path from the likeliest state,
1/gap ≤ Σ π(s)·R(s), by Cauchy and Schwarz along those paths. Any function's Rayleigh quotient
bounds the gap from above, and R itself, cut off at the slowest state's, is a good one.
"""

import functools
import warnings
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.scipy.linalg import eigh_tridiagonal
from jaxtyping import Array, Float

from ..chain.hastings import Dynamics
from ..chain.kernel import Kernel
from ..chain.state import Scheme
from ..engine.programs import program
from ..engine.regroup import per_matrix
from ..support.arrays import precise
from . import green, iterative
from .batching import MATRICES, Finish, Given, Size, analyse, checked
from .exact import Chain, SiteChain, Space


@program
def gap_bounds(chain: SiteChain) -> Float[Array, " 2"]:
    """The lower and the upper one, for a batch of one. Everything on the way is a logarithm."""
    space, potential = chain.space, chain.potential[0]
    stationary = jax.nn.log_softmax(-potential)
    edges = [jnp.log(space.sites) - stationary - rate[0] for rate in chain.log_edge_rates()]

    def shorten(carry: tuple[Array, Array]) -> tuple[Array, Array]:
        path = carry[0]
        longer = map(jnp.logaddexp, space.neighbours(path), edges)
        shorter = functools.reduce(jnp.minimum, longer, path)
        # Any path gives a bound, so a slight gain is not worth another pass.
        return shorter, jnp.any(shorter < path - 0.01)

    first = jnp.full_like(potential, jnp.inf).at[potential.argmin()].set(-jnp.inf)
    path = lax.while_loop(lambda carry: carry[1], shorten, (first, jnp.array(True)))[0]

    trial = jnp.minimum(2 * jnp.exp(path - path[jnp.argmax(stationary + path)]), 1)
    spread = _log_squares(stationary, trial - jnp.vdot(jnp.exp(stationary), trial))
    steps = [
        _log_squares(-r, trial - x) for r, x in zip(edges, space.neighbours(trial), strict=True)
    ]
    upper = jnp.exp(jax.nn.logsumexp(jnp.stack(steps)) - spread) / 2
    most = (1 if chain.scheme.rule == "gibbs" else 2) / space.sites  # by a function of one site
    return jnp.stack([jnp.exp(-jax.nn.logsumexp(stationary + path)), jnp.minimum(upper, most)])


def _log_squares(log_weights: Array, x: Array) -> Array:
    return jax.nn.logsumexp(log_weights + 2 * jnp.log(jnp.abs(x)))


PRODUCTS = Size(axes=1, copies=80, limit=2**22)
_MOST_DENSE = 2**9  # states. Beyond, products are faster
_SHOWN = 3


def spectral_gap(
    y: Any,
    h: Any,
    noise_var: Any,
    alpha: Any,
    *,
    energy: str = "squared",
    constellation: Any = None,
    prior: Any = None,
    scan: str = "random",
    rule: str = "gibbs",
    kernel: Kernel | None = None,
) -> Float[np.ndarray, "..."]:
    """The spectral gap, for up to 2²² states, or 8,192 with a kernel.

    Args:
        y: Received vectors, `[..., rx]`.
        h: Channels, `[..., rx, tx]`.
        noise_var: E|n|² per receive antenna, a scalar or `[...]`.
        alpha: The temperature. A 1-D array adds a leading axis to the result.
        energy: "squared", or "norm2" for the norm-2 sampler.
        constellation: As for `jm.detect`. The default is BPSK.
        prior: The bits' prior LLRs, `[..., tx, bits]`.
        scan: "random", or "sequential", whose step is a whole sweep.
        rule: "gibbs" or "metropolis", as for `jm.Gibbs`.
        kernel: A kernel as for `jm.MCMC`, in place of the Gibbs updates.

    Returns:
        1 − λ₂ to a *relative* error of 1e-6, `[...]`. For the sequential scan it is one less the
        second largest modulus. Up to 8,192 states, only a gap below about 1e-300 is lost, and comes
        back as 0. Beyond, one below about 1e-10 is NaN, with a warning, and `spectral_gap_bounds`
        brackets it.

    Examples:
        >>> round(float(spectral_gap([0.3, -1.0], [[1.0, 0.0], [0.0, 2.0]], 0.1, alpha=1)), 9)
        0.5
    """
    given = checked(y, h, noise_var, alpha, constellation, prior)
    return _if_resolved(*_gap_bounds(given, Dynamics(energy, scan, rule, kernel)))


def relaxation_time(
    y: Any,
    h: Any,
    noise_var: Any,
    alpha: Any,
    *,
    energy: str = "squared",
    constellation: Any = None,
    prior: Any = None,
    scan: str = "random",
    rule: str = "gibbs",
    kernel: Kernel | None = None,
) -> Float[np.ndarray, "..."]:
    """The relaxation time, for up to 2²² states, or 8,192 with a kernel.

    Args:
        y: Received vectors, `[..., rx]`.
        h: Channels, `[..., rx, tx]`.
        noise_var: E|n|² per receive antenna, a scalar or `[...]`.
        alpha: The temperature. A 1-D array adds a leading axis to the result.
        energy: "squared", or "norm2" for the norm-2 sampler.
        constellation: As for `jm.detect`. The default is BPSK.
        prior: The bits' prior LLRs, `[..., tx, bits]`.
        scan: "random", or "sequential", whose step is a whole sweep.
        rule: "gibbs" or "metropolis", as for `jm.Gibbs`.
        kernel: A kernel as for `jm.MCMC`, in place of the Gibbs updates.

    Returns:
        1 / `spectral_gap`, in the chain's steps, `[...]`.
    """
    given = checked(y, h, noise_var, alpha, constellation, prior)
    with np.errstate(divide="ignore"):
        return 1 / _if_resolved(*_gap_bounds(given, Dynamics(energy, scan, rule, kernel)))


def spectral_gap_bounds(
    y: Any,
    h: Any,
    noise_var: Any,
    alpha: Any,
    *,
    energy: str = "squared",
    constellation: Any = None,
    prior: Any = None,
    scan: str = "random",
    rule: str = "gibbs",
    kernel: Kernel | None = None,
) -> tuple[Float[np.ndarray, "..."], Float[np.ndarray, "..."]]:
    """Bounds on the spectral gap that hold however small it is, for up to 2²² states.

    Args:
        y: Received vectors, `[..., rx]`.
        h: Channels, `[..., rx, tx]`.
        noise_var: E|n|² per receive antenna, a scalar or `[...]`.
        alpha: The temperature. A 1-D array adds a leading axis to the result.
        energy: "squared", or "norm2" for the norm-2 sampler.
        constellation: As for `jm.detect`. The default is BPSK.
        prior: The bits' prior LLRs, `[..., tx, bits]`.
        scan: "random", or "sequential", whose step is a whole sweep.
        rule: "gibbs" or "metropolis", as for `jm.Gibbs`.
        kernel: A kernel as for `jm.MCMC`, in place of the Gibbs updates.

    Returns:
        A lower and an upper bound, each `[...]`. Both are `spectral_gap` where that is a number.
        Where the sequential scan's is not, they are 0 and 1.
    """
    given = checked(y, h, noise_var, alpha, constellation, prior)
    return _gap_bounds(given, Dynamics(energy, scan, rule, kernel))


def _gap_bounds(given: Given, dynamics: Dynamics) -> tuple[np.ndarray, np.ndarray]:
    space = given.space
    if dynamics.kernel is not None or space.size <= _MOST_DENSE:
        gap = 1 / analyse(_relaxation_time, MATRICES, given, dynamics, stacklevel=5)
        return gap, gap.copy()
    finish = Finish(functools.partial(_bounds, space, dynamics.scheme), 2)
    both = analyse(_potential, PRODUCTS, given, dynamics, finish=finish, stacklevel=5)
    return both[..., 0][()], both[..., 1][()]


def _if_resolved(low: np.ndarray, high: np.ndarray) -> np.ndarray:
    is_open = (low != high) & ~np.isnan(high)
    if is_open.any():
        places = [tuple(place.tolist()) for place in np.argwhere(is_open)[:_SHOWN]]
        listed = "; ".join(
            f"{low[at]:.3g} to {high[at]:.3g}" + f" at {list(at)}" * bool(at) for at in places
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


def _potential(chain: Chain) -> Array:
    return chain.potential


def _bounds(
    space: Space,
    scheme: Scheme,
    potential: Float[np.ndarray, " states"],
    on_product: Callable[[], None],
) -> Any:
    of_one = jnp.asarray(potential[None])
    chain = SiteChain(of_one, of_one, space, scheme)
    gap = (iterative.reversible_gap if chain.is_reversible else iterative.arnoldi_gap)(
        chain, on_product
    )
    if not np.isnan(gap):
        return gap
    if space.size <= MATRICES.limit:
        return 1 / np.asarray(_relaxation_time(chain))
    return gap_bounds(chain) if chain.is_reversible else (0, 1)


@program
@precise
def _relaxation_time(chain: Chain) -> Array:
    inverse = green.projected_inverse(chain)
    scale = jnp.abs(inverse).max((1, 2))
    overflowed = ~jnp.isfinite(inverse).all((1, 2))
    scaled = jnp.where(overflowed[:, None, None], 0, inverse / scale[:, None, None])
    if chain.is_reversible:
        time = scale * _largest_eigenvalue(scaled)
    else:
        values = scale[:, None] * per_matrix(jnp.linalg.eigvals, scaled)
        time = green.modulus_times(jnp.take_along_axis(values, green.slowest(values), 1))[:, 0]
    return jnp.where(overflowed, jnp.inf, time)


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
