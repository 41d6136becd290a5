"""Chains' paths in the layout that ArviZ takes, for R-hat and effective sample sizes."""

import warnings
from typing import Any

import jax
import numpy as np
from jaxtyping import Array, Float, Inexact

from ..chain import stepwise
from ..chain.hastings import Dynamics
from ..chain.kernel import Kernel
from ..chain.own_code import own_trace
from ..detectors.diagnostics import with_constellation
from ..engine import random
from ..engine.loops import loop
from ..engine.programs import for_own_code, program
from ..model.status import warn_about
from ..support.arrays import as_alpha, as_numbers
from ..support.checks import check_result, whole_number
from .batching import BROKEN_KERNEL, refuse_traced


def trace(
    y: Any,
    h: Any,
    noise_var: Any,
    alpha: Any,
    *,
    chains: int = 4,
    draws: int = 1000,
    warmup: int = 100,
    key: Any = 0,
    energy: str = "squared",
    constellation: Any = None,
    prior: Any = None,
    scan: str = "random",
    rule: str = "gibbs",
    kernel: Kernel | None = None,
) -> dict[str, Float[np.ndarray, "chain draw ..."]]:
    """The states of independent chains from uniform starts, as ArviZ takes them.

    Args:
        y: Received vectors, `[..., rx]`.
        h: Channels, `[..., rx, tx]`.
        noise_var: E|n|² per receive antenna, a scalar or `[...]`.
        alpha: The temperature, a number.
        chains: The chains for each problem.
        draws: The states to keep of each. One is kept after every sweep, in either scan, or after
            every proposal of a kernel.
        warmup: The sweeps or proposals to drop before those.
        key: A JAX key or an integer seed.
        energy: "squared", or "norm2" for the norm-2 sampler.
        constellation: As for `jm.detect`. The default is BPSK.
        prior: The bits' prior LLRs, `[..., tx, bits]`.
        scan: "random" or "sequential".
        rule: "gibbs" or "metropolis", as for `jm.Gibbs`.
        kernel: A kernel as for `jm.MCMC`, in place of the Gibbs updates.

    Returns:
        A dict of real arrays. "cost" is ‖y − h @ symbols‖², `[chain, draw, ...]`. "real" and, for
        complex symbols, "imag" are their parts, `[chain, draw, ..., tx]`. A bad problem has NaN.
        It warns of chains that never moved.

    Examples:
        >>> trace([0.4, -1.6], [[1.0, 0.5], [0.2, 2.0]], 0.1, alpha=3, draws=50)["real"].shape
        (4, 50, 2)
    """
    dynamics, alpha = Dynamics(energy, scan, rule, kernel), as_alpha(alpha, max_rank=0)
    refuse_traced(y, h, noise_var, alpha, constellation, prior, dynamics, key)
    inputs = with_constellation(y, h, noise_var, constellation, prior=prior)
    chains, draws = whole_number("chains", chains, 1, 2**16), whole_number("draws", draws)
    warmup = whole_number("warmup", warmup, 0, random.MAX_UPDATES - draws)
    (rx, tx), count = inputs.arrays["h"].shape[-2:], chains * inputs.size
    check_result(16 * count * (draws * (tx + 1) + rx * tx), "chains, draws or problems")

    each = np.broadcast_to(np.asarray(as_numbers("y", y)), (chains, *inputs.batch_shape, rx))
    options: dict[str, Any] = {"constellation": inputs.constellation, "key": key, "prior": prior}
    options |= (
        {"kernel": kernel} if kernel is not None else {"scan": scan, "energy": energy, "rule": rule}
    )
    first = stepwise.init(each, h, noise_var, **options)
    with for_own_code(own_trace(kernel, inputs)):
        symbols, cost, status = map(np.array, _walk(first, alpha, warmup, draws))
    status = status.max(0)
    warn_about(status, advice=None if kernel is None else BROKEN_KERNEL)
    _warn_if_still(symbols[:, :, status == 0])
    parts = {"cost": cost, "real": symbols.real}
    parts |= {"imag": symbols.imag} if np.iscomplexobj(symbols) else {}
    for part in parts.values():
        part[:, :, status != 0] = np.nan
    return {name: np.ascontiguousarray(part.swapaxes(0, 1)) for name, part in parts.items()}


def _warn_if_still(symbols: Inexact[np.ndarray, "draw chain problems tx"]) -> None:
    is_still = (symbols == symbols[:1]).all((0, -1))
    if len(symbols) > 1 and is_still.any():
        warnings.warn(
            f"{is_still.sum():,} of {is_still.size:,} chains never moved in their {len(symbols):,} "
            "draws, so each is worth one draw, though ArviZ may count them all. They are trapped, "
            "unless one state holds nearly all the mass; jm.mixing.couple tells which",
            RuntimeWarning,
            stacklevel=3,
        )


@program
def _walk(state: stepwise.ChainState, alpha: Array, warmup: int, draws: int) -> tuple[Array, ...]:
    def keep(state: stepwise.ChainState, _: None) -> tuple[stepwise.ChainState, Any]:
        state = stepwise.step(state, alpha)
        return state, (state.symbols, state.cost)

    state = loop(warmup, lambda _, state: stepwise.step(state, alpha), state)
    state, (symbols, cost) = jax.lax.scan(keep, state, length=draws)
    return symbols, cost, state.status
