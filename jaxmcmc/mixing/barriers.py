"""The bounds that local minima and their barriers put on mixing."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..chain import rules
from ..chain.dynamics import Dynamics
from ..chain.kernel import Kernel
from ..exact.chains import Chain, SiteChain
from ..support.checks import fraction, positive
from .batching import MATRICES, VECTORS, Given, analyse, checked
from .minima import is_local_minimum, least_rise


def gap_upper_bound(
    y: Any,
    h: Any,
    noise_var: Any,
    alpha: Any,
    *,
    energy: str = "squared",
    constellation: Any = None,
    prior: Any = None,
    rule: str = "gibbs",
    kernel: Kernel | None = None,
) -> Float[np.ndarray, "..."]:
    """The paper's upper bound γ on the spectral gap (its Section VII), for up to 2²⁶ states.

    Args:
        y: Received vectors, `[..., rx]`.
        h: Channels, `[..., rx, tx]`.
        noise_var: E|n|² per receive antenna, a scalar or `[...]`.
        alpha: The temperature. A 1-D array adds a leading axis to the result.
        energy: "squared", or "norm2" for the norm-2 sampler.
        constellation: As for `jm.detect`. The default is BPSK.
        prior: The bits' prior LLRs, `[..., tx, bits]`.
        rule: "gibbs" or "metropolis", as for `jm.Gibbs`.
        kernel: A kernel as for `jm.MCMC`, in place of the Gibbs updates.

    Returns:
        Twice the least chance of leaving a local minimum in one step of the random scan or the
        kernel, `[...]`. It is 1 if there is no local minimum. With a kernel, the limit is 8,192
        states.
    """
    given = checked(y, h, noise_var, alpha, constellation, prior)
    return _from_minima(given, Dynamics(energy, "random", rule, kernel))


def barrier_gap_bound(
    y: Any,
    h: Any,
    noise_var: Any,
    alpha: Any,
    *,
    energy: str = "squared",
    constellation: Any = None,
    prior: Any = None,
    rule: str = "gibbs",
) -> Float[np.ndarray, "..."]:
    """A looser bound on the gap, from the highest barrier alone, for up to 2²⁶ states.

    Args:
        y: Received vectors, `[..., rx]`.
        h: Channels, `[..., rx, tx]`.
        noise_var: E|n|² per receive antenna, a scalar or `[...]`.
        alpha: The temperature. A 1-D array adds a leading axis to the result.
        energy: "squared", or "norm2" for the norm-2 sampler.
        constellation: As for `jm.detect`. The default is BPSK.
        prior: The bits' prior LLRs, `[..., tx, bits]`.
        rule: "gibbs" or "metropolis", as for `jm.Gibbs`.

    Returns:
        Twice the chance that an update leaves a level if all others lie that much higher, `[...]`.
        For BPSK and Gibbs's rule, that is 2/(1 + exp(barrier/2α²σ²)). It is at most 1.
    """
    given = checked(y, h, noise_var, alpha, constellation, prior)
    return analyse(_barrier_bound, VECTORS, given, Dynamics(energy, rule=rule))


def mixing_time_lower_bound(
    y: Any,
    h: Any,
    noise_var: Any,
    alpha: Any,
    epsilon: float = 0.25,
    *,
    energy: str = "squared",
    constellation: Any = None,
    prior: Any = None,
    rule: str = "gibbs",
    kernel: Kernel | None = None,
) -> Float[np.ndarray, "..."]:
    """The lower bound that local minima put on the mixing time, for ε < ½.

    Args:
        y: Received vectors, `[..., rx]`.
        h: Channels, `[..., rx, tx]`.
        noise_var: E|n|² per receive antenna, a scalar or `[...]`.
        alpha: The temperature. A 1-D array adds a leading axis to the result.
        epsilon: The total variation distance that counts as mixed.
        energy: "squared", or "norm2" for the norm-2 sampler.
        constellation: As for `jm.detect`. The default is BPSK.
        prior: The bits' prior LLRs, `[..., tx, bits]`.
        rule: "gibbs" or "metropolis", as for `jm.Gibbs`.
        kernel: A kernel as for `jm.MCMC`, in place of the Gibbs updates.

    Returns:
        (1/γ − 1)·ln(1/2ε) steps, where γ is `gap_upper_bound`, `[...]`.
    """
    epsilon = fraction("epsilon", epsilon, most=0.5)
    given = checked(y, h, noise_var, alpha, constellation, prior)
    bound = _from_minima(given, Dynamics(energy, "random", rule, kernel))
    with np.errstate(divide="ignore"):
        return (1 / bound - 1) * -np.log(2 * epsilon)


def fast_mixing_alpha(
    y: Any,
    h: Any,
    noise_var: Any,
    c: float = 1.0,
    *,
    energy: str = "squared",
    constellation: Any = None,
    prior: Any = None,
) -> Float[np.ndarray, "..."]:
    """The α of the paper's criterion for fast mixing (its Section IX), for up to 2²⁶ states.

    Args:
        y: Received vectors, `[..., rx]`.
        h: Channels, `[..., rx, tx]`.
        noise_var: E|n|² per receive antenna, a scalar or `[...]`.
        c: The largest barrier/2α²σ² that is allowed.
        energy: "squared", or "norm2" for the norm-2 sampler.
        constellation: As for `jm.detect`. The default is BPSK.
        prior: The bits' prior LLRs, `[..., tx, bits]`.

    Returns:
        The least such α, `[...]`. It is 0 if there is no local minimum.
    """
    c, given = positive("c", c), checked(y, h, noise_var, 1.0, constellation, prior)
    return np.sqrt(analyse(_highest_barrier, VECTORS, given, Dynamics(energy)) / c)


def _from_minima(given: Given, dynamics: Dynamics) -> Float[np.ndarray, "..."]:
    size = VECTORS if dynamics.kernel is None else MATRICES
    return analyse(_gap_bound, size, given, dynamics, stacklevel=5)


def _gap_bound(chain: Chain) -> Array:
    return jnp.where(is_local_minimum(chain), 2 * chain.escape(), 1).min(1)


def _highest_barrier(chain: Chain) -> Array:
    return jnp.where(is_local_minimum(chain), least_rise(chain.space, chain.potential), 0).max(1)


def _barrier_bound(chain: SiteChain) -> Array:
    others = max(chain.space.choices) - 1
    rates = rules.log_rates(rules.BY_NAME[chain.scheme.rule], [-_highest_barrier(chain)] * others)
    return jnp.minimum(2 * others * jnp.exp(rates[1]), 1)
