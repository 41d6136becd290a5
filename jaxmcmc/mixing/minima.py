"""Local minima, and the bounds that they and their barriers put on mixing.

As in the paper, a local minimum is a state that is not optimal and that every change of a single
site makes strictly worse. Its barrier is the least that such a change adds to its cost.
"""

import dataclasses
import functools
from typing import Any, Unpack

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, Shaped

from ..chain.site import RULES, log_rates
from ..detectors.diagnostics import UNKNOWN
from ..engine import platform
from ..engine.chunks import fill_in_chunks
from ..model.inputs import check_inputs
from ..support.arrays import as_numbers
from ..support.checks import fraction, positive, whole_number
from . import exact
from .analysis import MATRICES, MOVES, VECTORS, Analysis, ChainOptions, analyse, exact_analysis
from .exact import Chain, SiteChain, Space


@dataclasses.dataclass(frozen=True)
class LocalMinima:
    """The k local minima of a batch, ordered by problem and then by state.

    Attributes:
        problem: Each one's position in the flattened batch, `[k]`.
        symbols: The states, `[k, tx]`.
        cost: ‖y − h @ symbols‖² in the units of |y|², with any prior's term, `[k]`.
        barrier: The least that changing one site adds to the cost, `[k]`.
    """

    problem: Int[np.ndarray, " k"]
    symbols: Shaped[np.ndarray, "k tx"]
    cost: Float[np.ndarray, " k"]
    barrier: Float[np.ndarray, " k"]


def count_local_minima(
    y: Any, h: Any, *, constellation: Any = None, prior: Any = None, noise_var: Any = None
) -> Int[np.ndarray, "..."]:
    """Count the local minima besides the optimum, for up to 2²⁶ states.

    Args:
        y: Received vectors, `[..., rx]`.
        h: Channels, `[..., rx, tx]`.
        constellation: As for `jm.detect`. The default is BPSK.
        prior: The bits' prior LLRs, `[..., tx, bits]`.
        noise_var: E|n|² per receive antenna. It is needed only with a prior.

    Returns:
        The counts, `[...]`. A problem with a bad value gets −1.

    Examples:
        >>> int(count_local_minima(*many_minima_problem(6)))
        7
    """
    return analyse(_count, VECTORS, _landscape(y, h, noise_var, constellation, prior))


def local_minima(
    y: Any, h: Any, *, constellation: Any = None, prior: Any = None, noise_var: Any = None
) -> LocalMinima:
    """List the local minima besides the optimum, for up to 2²⁶ states.

    Args:
        y: Received vectors, `[..., rx]`.
        h: Channels, `[..., rx, tx]`.
        constellation: As for `jm.detect`. The default is BPSK.
        prior: The bits' prior LLRs, `[..., tx, bits]`.
        noise_var: E|n|² per receive antenna. It is needed only with a prior.

    Returns:
        A `LocalMinima`, with one row for each minimum of each problem.
    """
    analysis = _landscape(y, h, noise_var, constellation, prior)
    inputs, space = analysis.inputs, analysis.space
    VECTORS.check(space)
    status = np.zeros(inputs.size, np.int32)
    found: list[tuple] = [(np.zeros(0, int), np.zeros(0, int), np.zeros(0), np.zeros(0))]

    def list_minima(places: np.ndarray, count: int) -> Array:
        table, own_status = jax.device_get(analysis.apply(_costs_and_barriers, 0, places))
        problem, state = table[:count, 1].nonzero()
        found.append((places[problem], state, *table[problem, :, state].T))
        bar.update(count)
        return own_status

    with platform.with_true_float64(), VECTORS.progress_bar(analysis) as bar:
        fill_in_chunks(status, np.arange(inputs.size), VECTORS.chunk(analysis), list_minima)
        problem, state, cost, barrier = map(np.concatenate, zip(*found, strict=True))
        symbols = np.asarray(inputs.constellation.symbols(space.indices(jnp.asarray(state)), float))
    analysis.warn_about(status)
    symbols = symbols.astype(int) if constellation is None else symbols
    return LocalMinima(problem, symbols, cost, barrier)


def column_condition(h: Any, noise: Any, symbols: Any) -> Bool[np.ndarray, "..."]:
    """The paper's test for a local minimum, on the columns of h (its Section VIII).

    It assumes that all −1 was sent, so y = noise − h @ 1. With K the places where `symbols` is +1
    and v = Σ_{j ∈ K} h_j − noise/2, it asks that h_iᵀv < ‖h_i‖²/2 for i in K, and h_iᵀv > −‖h_i‖²/2
    elsewhere.

    Args:
        h: Channels for BPSK, `[..., rx, N]`.
        noise: The noise vectors, `[..., rx]`.
        symbols: The states to test, as ±1, `[..., N]`.

    Returns:
        Booleans, `[...]`, which are true for exactly the local minima and a strict optimum.
    """
    h, noise = np.asarray(as_numbers("h", h)), np.asarray(as_numbers("noise", noise))
    symbols = np.asarray(as_numbers("symbols", symbols))
    check_inputs(noise, h, 1.0, "bpsk", symbols=symbols)
    if not np.isin(symbols, (-1, 1)).all():
        raise ValueError("symbols must hold only +1 and −1")
    v = np.einsum("...ij,...j->...i", h, (symbols + 1) / 2) - noise / 2
    projection = np.einsum("...ij,...i->...j", h.conj(), v).real
    return np.all(symbols * projection < np.sum(np.abs(h) ** 2, -2) / 2, -1)


def many_minima_problem(
    n: int, epsilon: float = 0.1
) -> tuple[Float[np.ndarray, " n"], Float[np.ndarray, "n n"]]:
    """The paper's problem with 2^(n/2) − 1 local minima: pairs of nearly opposite columns.

    Args:
        n: The number of dimensions, which must be even.
        epsilon: How much longer the second column of each pair is, between 0 and 1.

    Returns:
        `y[n]`, without noise, and `h[n, n]`.
    """
    if whole_number("n", n, 2, 4096) % 2:
        raise ValueError(f"n must be even; got {n}")
    half = np.eye(n, n // 2)
    h = np.hstack([half, -(1 + fraction("epsilon", epsilon)) * half])
    return -h.sum(1), h


def gap_upper_bound(
    y: Any, h: Any, noise_var: Any, alpha: Any, **options: Unpack[ChainOptions]
) -> Float[np.ndarray, "..."]:
    """The paper's upper bound γ on the spectral gap (its Section VII), for up to 2²⁶ states.

    Args:
        y: Received vectors, `[..., rx]`.
        h: Channels, `[..., rx, tx]`.
        noise_var: E|n|² per receive antenna, a scalar or `[...]`.
        alpha: The temperature. A 1-D array adds a leading axis to the result.
        options: The chain's keywords but `scan`, which is random; see `help(jm.mixing)`.

    Returns:
        Twice the least chance of leaving a local minimum in one step of the random scan or the
        kernel, `[...]`. It is 1 if there is no local minimum. With a kernel, the limit is 8,192
        states.
    """
    analysis = exact_analysis(y, h, noise_var, alpha, options, without=("scan",))
    return _gap_upper_bound(analysis)


def barrier_gap_bound(
    y: Any, h: Any, noise_var: Any, alpha: Any, **options: Unpack[ChainOptions]
) -> Float[np.ndarray, "..."]:
    """A looser bound on the gap, from the highest barrier alone, for up to 2²⁶ states.

    Args:
        y: Received vectors, `[..., rx]`.
        h: Channels, `[..., rx, tx]`.
        noise_var: E|n|² per receive antenna, a scalar or `[...]`.
        alpha: The temperature. A 1-D array adds a leading axis to the result.
        options: The chain's keywords but `scan` and `kernel`; see `help(jm.mixing)`.

    Returns:
        Twice the chance that an update leaves a level if all others lie that much higher, `[...]`.
        For BPSK and Gibbs's rule, that is 2/(1 + exp(barrier/2α²σ²)). It is at most 1.
    """
    analysis = exact_analysis(y, h, noise_var, alpha, options, without=("scan", "kernel"))
    return analyse(_barrier_bound, VECTORS, analysis)


def mixing_time_lower_bound(
    y: Any,
    h: Any,
    noise_var: Any,
    alpha: Any,
    epsilon: float = 0.25,
    **options: Unpack[ChainOptions],
) -> Float[np.ndarray, "..."]:
    """The lower bound that local minima put on the mixing time, for ε < ½.

    Args:
        y: Received vectors, `[..., rx]`.
        h: Channels, `[..., rx, tx]`.
        noise_var: E|n|² per receive antenna, a scalar or `[...]`.
        alpha: The temperature. A 1-D array adds a leading axis to the result.
        epsilon: The total variation distance that counts as mixed.
        options: The chain's keywords but `scan`, which is random; see `help(jm.mixing)`.

    Returns:
        (1/γ − 1)·ln(1/2ε) steps, where γ is `gap_upper_bound`, `[...]`.
    """
    epsilon = fraction("epsilon", epsilon, most=0.5)
    bound = _gap_upper_bound(exact_analysis(y, h, noise_var, alpha, options, without=("scan",)))
    with np.errstate(divide="ignore"):
        return (1 / bound - 1) * -np.log(2 * epsilon)


def fast_mixing_alpha(
    y: Any, h: Any, noise_var: Any, c: float = 1.0, **options: Unpack[ChainOptions]
) -> Float[np.ndarray, "..."]:
    """The α of the paper's criterion for fast mixing (its Section IX), for up to 2²⁶ states.

    Args:
        y: Received vectors, `[..., rx]`.
        h: Channels, `[..., rx, tx]`.
        noise_var: E|n|² per receive antenna, a scalar or `[...]`.
        c: The largest barrier/2α²σ² that is allowed.
        options: `constellation`, `prior` and `energy`, which `help(jm.mixing)` describes.

    Returns:
        The least such α, `[...]`. It is 0 if there is no local minimum.
    """
    c, analysis = positive("c", c), exact_analysis(y, h, noise_var, 1.0, options, without=MOVES)
    return np.sqrt(analyse(_highest_barrier, VECTORS, analysis) / c)


def _landscape(y: Any, h: Any, noise_var: Any, constellation: Any, prior: Any) -> Analysis:
    """For what depends on the costs alone, and so neither on α nor on the chain's moves."""
    if prior is not None and noise_var is None:
        raise ValueError("prior needs noise_var, which weighs it against the residual")
    noise_var = UNKNOWN if noise_var is None else noise_var
    options = {"constellation": constellation, "prior": prior}
    return exact_analysis(y, h, noise_var, 1.0, options, stacklevel=6)


def _gap_upper_bound(analysis: Analysis) -> Float[np.ndarray, "..."]:
    size = VECTORS if analysis.dynamics.kernel is None else MATRICES
    return analyse(_gap_bound, size, analysis, stacklevel=6)


def _least_rise(space: Space, height: Float[Array, "batch states"]) -> Array:
    return functools.reduce(jnp.minimum, space.neighbours(height)) - height


def _is_local_minimum(chain: Chain) -> Bool[Array, "batch states"]:
    is_lowest = _least_rise(chain.space, chain.cost) > exact.tie_tolerance(chain.cost)
    return is_lowest & ~exact.is_optimal(chain.cost)


def _count(chain: Chain) -> Array:
    return _is_local_minimum(chain).sum(1)


def _costs_and_barriers(chain: Chain) -> Array:
    """In the caller's units. A state that is no local minimum has a barrier of zero."""
    assert chain.unit is not None
    barrier = jnp.where(_is_local_minimum(chain), _least_rise(chain.space, chain.cost), 0)
    return jnp.stack([chain.cost, barrier], 1) * chain.unit[:, None, None] ** 2


def _gap_bound(chain: Chain) -> Array:
    return jnp.where(_is_local_minimum(chain), 2 * chain.escape(), 1).min(1)


def _highest_barrier(chain: Chain) -> Array:
    return jnp.where(_is_local_minimum(chain), _least_rise(chain.space, chain.potential), 0).max(1)


def _barrier_bound(chain: SiteChain) -> Array:
    others = max(chain.space.choices) - 1
    rates = log_rates(RULES[chain.scheme.rule], [-_highest_barrier(chain)] * others)
    return jnp.minimum(2 * others * jnp.exp(rates[1]), 1)
