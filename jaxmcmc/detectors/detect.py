"""`detect`: check the input, run a detector in bounded memory, and dress the answer."""

from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import chex
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Inexact, Int, Key

from ..arrays import as_key, float64, has_float64, is_traced, precise
from ..chain import layout as layouts
from ..chain.layout import Layout
from ..chain.random import problem_seeds
from ..checks import in_bytes
from ..problem import Inputs, check_inputs, whiten
from ..status import Status, warn_about
from ..threads import host_threads, serial_blas
from .base import Detector
from .beam_gibbs import BeamGibbs

MAX_BYTES_PER_PROBLEM = 2**33


class Detection(eqx.Module):
    """What `detect` found. A vector of α adds a leading axis to every field."""

    symbols: Inexact[Array, "... tx"]
    bits: Int[Array, "... tx bits"]
    cost: Float[Array, "..."]  # ‖y − h @ symbols‖², in the caller's units
    status: Int[Array, "..."]  # values of `Status`
    llr: Float[Array, "... tx bits"] | None = None  # ln P(1)/P(0), the prior included
    history: "Detection | None" = None  # by recorded sweep, on an axis after the batch's
    samples: Inexact[Array, "... samples tx"] | None = None  # from `ParallelTempering`


def detect(
    y: Any,
    h: Any,
    noise_var: Any = None,
    *,
    constellation: Any = "bpsk",
    detector: Detector | None = None,
    key: Any = 0,
    soft: bool = False,
    prior: Any = None,
    noise_cov: Any = None,
) -> Detection:
    """Find the symbols x in `y = h @ x + noise`. It works eagerly and under `jit` and `vmap`.

    Args:
        y: `[..., rx]`. The leading axes of all arrays broadcast.
        h: `[..., rx, tx]`.
        noise_var: E|n|² per receive antenna; a scalar or one value per problem.
        constellation: a name such as "16qam", or an array of real levels.
        detector: None is the most accurate general one, which may improve between releases.
        key: a JAX key or an integer.
        soft: whether to give `llr`, the a-posteriori LLRs. Subtract `prior` for extrinsic ones.
        prior: a-priori LLRs, `[..., tx, bits per symbol]`.
        noise_cov: `[..., rx, rx]`. The noise's covariance is `noise_var * noise_cov`, so leave
            `noise_var` out if this is the whole of it.

    >>> detect([0.4, -1.6], [[1.0, 0.5], [0.2, 2.0]], 0.1).symbols.tolist()
    [1.0, -1.0]
    """
    detector = BeamGibbs() if detector is None else detector
    if not isinstance(detector, Detector):
        raise ValueError(f"detector must be an instance such as jm.Gibbs(); got {detector!r}")
    if noise_var is None and noise_cov is None:
        raise ValueError("noise_var is missing: give the noise power per antenna, or noise_cov")
    inputs = check_inputs(
        y,
        h,
        1.0 if noise_var is None else noise_var,
        constellation,
        prior=prior,
        noise_cov=noise_cov,
        init=detector.given_start,
    )
    key, soft = as_key(key), bool(soft)
    bytes_each = bytes_per_problem(detector, *inputs.real_shape, inputs.constellation.levels, soft)
    # Inside a jit, even a constant's first operation is traced.
    is_eager = not is_traced((inputs, detector, key, jnp.negative(0)))
    if not inputs.size:
        one = eqx.filter_eval_shape(_inner_share, detector, inputs.blank(), key, soft, 0, 1)
        parts = [jax.tree.map(lambda x: jnp.zeros((0, *x.shape[1:]), x.dtype), one)]
    elif is_eager:
        parts = _in_threads(detector, inputs, key, soft, _thread_count(inputs, bytes_each))
    else:
        parts = [_inner_share(detector, inputs, key, soft, 0, inputs.size)]
    result = _assemble(parts, inputs.batch_shape, detector.variants is not None)
    if not is_traced(result):
        warn_about(result.status)
    return result


def bytes_per_problem(
    detector: Detector, rows: int, sites: int, levels: tuple[float, ...], soft: bool = False
) -> int:
    workspace = detector.workspace(rows, sites, len(levels), soft)
    needed = 4 * (4 * (rows + sites) * sites + workspace)
    if needed > MAX_BYTES_PER_PROBLEM:
        raise ValueError(
            f"{type(detector).__name__} with these options would need {in_bytes(needed)} for one "
            f"problem; the limit is {in_bytes(MAX_BYTES_PER_PROBLEM)}"
        )
    return needed


@precise
def detect_range(
    detector: Detector,
    inputs: Inputs,
    key: Key[Array, ""],
    soft: bool,
    first: Array | int,
    size: int,
    layout: Layout,
    summarize: Callable[[Detection, Array], Any] = lambda found, positions: found,
) -> Any:
    """Detect `size` problems of the flattened batch. A variants axis comes second.

    `summarize` can shrink each chunk's answer before the chunks are joined.
    """
    bytes_each = bytes_per_problem(detector, *inputs.real_shape, inputs.constellation.levels, soft)
    if layout is Layout.WIDE:
        bytes_each *= detector.variants or 1

    def run(positions: Array) -> Any:
        chunk, seeds = inputs.take(positions), problem_seeds(key, positions)

        def solve(detector: Detector) -> Any:
            return summarize(_solve(detector, chunk, seeds, soft, layout), positions)

        if detector.variants is None:
            return solve(detector)
        indices = jnp.arange(detector.variants)
        stacked = layouts.map_variants(lambda i: solve(detector.variant(i)), layout, indices)
        return jax.tree.map(lambda x: x.swapaxes(0, 1), stacked)

    return layouts.map_chunks(run, size, layouts.chunk_size(layout.value, bytes_each), first)


def _solve(
    detector: Detector, inputs: Inputs, seeds: Array, soft: bool, layout: Layout
) -> Detection:
    points = inputs.constellation
    problem, status = whiten(jax.lax.stop_gradient(inputs))
    solution = detector.solve(problem, seeds, layout, soft)
    chex.assert_shape(solution.indices, (inputs.size, problem.sites))
    is_valid = status == Status.OK.value
    if solution.status is not None:
        status = jnp.where(is_valid, solution.status, status)

    def dress(indices: Array) -> Detection:
        symbols = points.symbols(indices, problem.y.dtype)
        cost = jnp.where(is_valid, inputs.cost(symbols), jnp.nan)
        return Detection(symbols, points.bits(indices), cost, status)

    found, llr, history, samples = dress(solution.indices), None, None, None
    if soft:
        assert solution.logits is not None
        llr = jnp.where(is_valid[:, None, None], points.llr(solution.logits), 0)
    if solution.history is not None:
        history = jax.vmap(dress, 1, 1)(solution.history)
    if solution.samples is not None:
        samples = points.symbols(solution.samples, problem.y.dtype)
    return Detection(found.symbols, found.bits, found.cost, status, llr, history, samples)


def _share(
    detector: Detector, inputs: Inputs, key: Array, soft: bool, first: Any, size: int
) -> Detection:
    return layouts.for_platform(
        lambda layout: detect_range(detector, inputs, key, soft, first, size, layout)
    )


_inner_share = eqx.filter_jit(_share)
_outer_share = eqx.filter_jit(_share, compiler_options=layouts.COMPILER_OPTIONS)  # type: ignore[call-overload]


def _thread_count(inputs: Inputs, bytes_each: int) -> int:
    """How many host threads should share an eager call."""
    devices = inputs.arrays["h"].devices() | inputs.arrays["y"].devices()
    if len(devices) > 1 or next(iter(devices)).platform != "cpu":
        return 1
    least = max(layouts.chunk_size(Layout.CPU.value, bytes_each) // 4, 1)
    return max(min(host_threads(), inputs.size // least), 1)


def _in_threads(
    detector: Detector, inputs: Inputs, key: Array, soft: bool, threads: int
) -> list[Detection]:
    size = -(-inputs.size // threads)
    is_x64 = has_float64()  # a thread does not inherit the caller's `with` block

    def run(first: int) -> Detection:
        with float64(is_x64):
            result = _outer_share(detector, inputs, key, soft, np.array(first, np.int32), size)
        return result if threads == 1 else jax.block_until_ready(result)

    if threads == 1:
        return [run(0)]
    with serial_blas(), ThreadPoolExecutor(threads) as pool:
        return list(pool.map(run, range(0, inputs.size, size)))


@eqx.filter_jit
def _assemble(parts: list[Detection], batch_shape: tuple[int, ...], stacked: bool) -> Detection:
    def join(*rows: Array) -> Array:
        flat = jnp.concatenate(rows)[: int(np.prod(batch_shape))]
        shaped = flat.reshape(batch_shape + flat.shape[1:])
        return jnp.moveaxis(shaped, len(batch_shape), 0) if stacked else shaped

    return jax.tree.map(join, *parts)
