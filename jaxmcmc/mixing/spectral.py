"""The transition matrix and its spectrum."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Inexact

from ..chain.hastings import Dynamics
from ..chain.kernel import Kernel
from ..engine import platform
from ..engine.regroup import per_matrix
from ..model.modulation import as_modulation, on_grid_if_possible, shape_of
from ..support.checks import whole_number
from .batching import MATRICES, VECTORS, analyse, checked
from .exact import Chain, Space

_MOST_LISTED = 2**22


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
        points = on_grid_if_possible(
            as_modulation("bpsk" if constellation is None else constellation), False
        )
        space = Space(shape_of(points, 1, n, points.is_complex).choices)
        if space.size > _MOST_LISTED:
            raise ValueError(f"n = {n} gives {space.size:,} states; the limit is {_MOST_LISTED:,}")
        symbols = np.asarray(points.symbols(space.indices(jnp.arange(space.size)), float))
    return symbols.astype(np.int32) if constellation is None else symbols


def transition_matrix(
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
) -> Float[np.ndarray, "... states states"]:
    """The transition matrix, for up to 8,192 states.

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
        P, `[..., states, states]`. One step takes state i of `states` to state j with the
        probability `P[i, j]`.
    """
    given = checked(y, h, noise_var, alpha, constellation, prior)
    return analyse(_matrix, MATRICES, given, Dynamics(energy, scan, rule, kernel))


def stationary_distribution(
    y: Any,
    h: Any,
    noise_var: Any,
    alpha: Any,
    *,
    energy: str = "squared",
    constellation: Any = None,
    prior: Any = None,
) -> Float[np.ndarray, "... states"]:
    """The distribution that the chain converges to, for up to 2²⁶ states.

    Args:
        y: Received vectors, `[..., rx]`.
        h: Channels, `[..., rx, tx]`.
        noise_var: E|n|² per receive antenna, a scalar or `[...]`.
        alpha: The temperature. A 1-D array adds a leading axis to the result.
        energy: "squared", or "norm2" for the norm-2 sampler.
        constellation: As for `jm.detect`. The default is BPSK.
        prior: The bits' prior LLRs, `[..., tx, bits]`.

    Returns:
        π in the order of `states`, `[..., states]`. It is proportional to exp(−‖y − hx‖²/2α²σ²),
        or to exp(−‖y − hx‖/2α²σ) for "norm2". A prior adds its term to the cost ‖y − hx‖².
    """
    given = checked(y, h, noise_var, alpha, constellation, prior)
    return analyse(_stationary, VECTORS, given, Dynamics(energy))


def spectrum(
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
) -> Inexact[np.ndarray, "... states"]:
    """All eigenvalues of the transition matrix, for up to 8,192 states.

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
        The eigenvalues in descending order, `[..., states]`, to an absolute error of about 1e-15.
        Those of the sequential scan are complex and less accurate, and descend in modulus. For the
        gap, use `spectral_gap`.
    """
    given = checked(y, h, noise_var, alpha, constellation, prior)
    return analyse(_spectrum, MATRICES, given, Dynamics(energy, scan, rule, kernel))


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
