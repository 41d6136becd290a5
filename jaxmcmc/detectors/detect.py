"""`detect`: check the input, run a detector in bounded memory, and warn of any trouble."""

import contextlib
import functools
import warnings
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array

from ..chain.own_code import own_trace
from ..engine import platform
from ..engine.autodiff import warns_if_differentiated
from ..engine.programs import for_own_code
from ..engine.sharding import Split
from ..engine.tracing import own_modules
from ..model.inputs import Inputs, given_inputs
from ..model.status import IMPRECISE_ON_A_TPU, NONFINITE_WITH_KERNEL, Status, warn_about
from ..support import progress
from ..support.arrays import as_key, is_inside_jit, is_traced
from .base import Detector
from .beam_gibbs import BeamGibbs
from .diagnostics import Answers, diagnose, noise_fault
from .function import AnyDetector, FunctionDetector, is_function
from .passes import detect_eagerly, detect_sharded, detect_traced, redone_in_float64
from .tile import (
    Detection,
    bytes_per_problem,
    check_kept_states,
    checked_plan,
    footprint,
    variant_axes,
)

__all__ = [
    "Detection",
    "bytes_per_problem",
    "checked_detector",
    "checked_plan",
    "detect",
    "detect_eagerly",
    "detect_quietly",
    "detect_traced",
    "footprint",
]

_NONFINITE_WITH_FUNCTION = "y, h or prior holds a NaN or an infinity, or the detector's answer does"


def detect(
    y: Any,
    h: Any,
    noise_var: Any = None,
    *,
    constellation: Any = "bpsk",
    detector: Detector | Callable[..., Any] | None = None,
    key: Any = 0,
    soft: bool = False,
    prior: Any = None,
    noise_cov: Any = None,
) -> Detection:
    """Find the symbols x in `y = h @ x + noise`, for a batch of problems.

    It works eagerly and under `jit` and `vmap`. `llr` and `cost` can be differentiated in `y`, `h`,
    `noise_var`, `noise_cov`, `prior` and the points of a `Constellation`.

    Args:
        y: Received vectors, `[..., rx]`, real or complex. The leading axes of all arrays broadcast.
        h: Channels, `[..., rx, tx]`.
        noise_var: E|n|² per receive antenna, in the units of |y|². It is a scalar or `[...]`.
        constellation: A name such as "16qam" or "8psk", a `Constellation`, a tuple with one of
            those for each stream, or an array of real levels. Named ones have unit energy.
        detector: An instance such as `jm.Gibbs()`. None is the most accurate general one, which may
            improve between releases. A JAX function or Equinox module of your own works as in
            `simulate`. If there is a prior, it also gets `prior[batch, tx, bits]` by keyword, and
            if it has a parameter `key`, a fresh key.
        key: A JAX key or an integer seed.
        soft: Whether to compute `llr`, the a-posteriori LLRs. Subtract `prior` for extrinsic ones.
        prior: A-priori LLRs, ln P(1)/P(0), `[..., tx, bits per symbol]`.
        noise_cov: `[..., rx, rx]`. The noise's covariance is `noise_var * noise_cov`, so leave
            `noise_var` out if this is the whole of it.

    Returns:
        A `Detection`, with `symbols[..., tx]`, `bits[..., tx, bits per symbol]`, `cost[...]` and
        `status[...]`. With `soft`, it has `llr` in the shape of `bits`.

    Raises:
        ValueError: If a shape or an option is wrong. A bad value only sets its problem's `status`.

    Examples:
        >>> detect([0.4, -1.6], [[1.0, 0.5], [0.2, 2.0]], 0.1).symbols.tolist()
        [1.0, -1.0]
    """
    detector = checked_detector(detector)
    if noise_var is None and noise_cov is None:
        raise ValueError("noise_var is missing: give the noise power per antenna, or noise_cov")
    key, soft = as_key(key), bool(soft)
    if isinstance(detector, Detector):
        (detector, start), optimality = detector.split_start(), detector.optimality
        nonfinite = NONFINITE_WITH_KERNEL if own_modules(detector) else None
    else:
        start, optimality, nonfinite = None, Detector.optimality, _NONFINITE_WITH_FUNCTION
    noise_var = 1.0 if noise_var is None else noise_var
    optional = {"prior": prior, "noise_cov": noise_cov, "init": start}
    given = given_inputs(y, h, noise_var, constellation, soft, **optional)
    inputs = given.in_working_precision()
    run = functools.partial(_run, given=given, inputs=inputs, key=key, soft=soft)
    with progress.announced(_described(inputs, soft)):
        if isinstance(detector, Detector):
            with for_own_code(own_trace(detector, inputs)):
                result = run(_without_gradients(detector))
        else:
            result = _with_function(run, detector, inputs)

    if _is_readable(result):
        fault = noise_fault(noise_cov, result.status)
        causes = {Status.INVALID_NOISE: fault, Status.NONFINITE_INPUT: nonfinite}
        device = next(iter(result.status.devices()))
        if platform.with_float64(device) != device:
            causes[Status.INSUFFICIENT_PRECISION] = IMPRECISE_ON_A_TPU
        warn_about(result.status, advice=causes)
        if inputs.size and not is_traced((inputs, result)):
            answers = Answers(result.symbols, result.cost, result.status, result.implausible)
            if advice := diagnose(inputs, answers, optimality):
                warnings.warn(advice, RuntimeWarning, stacklevel=2)
    return result


def detect_quietly(detector: Detector, inputs: Inputs) -> Detection:
    """Hard decisions for our own use, on inputs in the working precision. Nothing warns."""
    return _run(detector, inputs, inputs, as_key(0), False)


def checked_detector(detector: Any) -> Detector | Callable[..., Any]:
    if detector is None:
        return BeamGibbs()
    if not (isinstance(detector, Detector) or is_function(detector)):
        raise ValueError(
            "detector must be an instance such as jm.Gibbs(), or a function of (y, h, noise_var); "
            f"got {detector!r:.60}"
        )
    return detector


def _run(detector: AnyDetector, given: Inputs, inputs: Inputs, key: Array, soft: bool) -> Detection:
    """`inputs` are those that were `given`, in the working precision."""
    if not inputs.size:
        return _nothing_found(detector, inputs, key, soft)
    is_traced_call = is_traced((inputs, detector, key)) or is_inside_jit()
    split = Split.of(inputs)
    check_kept_states(detector, inputs, soft, split.mesh.size if split else 1)
    if split:
        result = detect_sharded(detector, inputs, key, soft, split)
    elif is_traced_call:
        result = detect_traced(detector, inputs, key, soft)
    else:
        try:
            result = detect_eagerly(detector, inputs, key, soft, device := _device(inputs))
            with jax.default_device(device):
                result = jax.device_put(result)
        except jax.errors.TracerArrayConversionError:  # a function closes over what `grad` traces
            result = detect_traced(detector, inputs, key, soft)
    if is_traced_call or not _is_readable(result):
        return result
    return redone_in_float64(result, detector, given, key, soft)


def _with_function(
    run: Callable[[FunctionDetector], Detection], function: Callable[..., Any], inputs: Inputs
) -> Detection:
    def attempt(detector: FunctionDetector) -> Detection:
        with for_own_code(detector.trace(inputs)):
            return run(detector)

    with contextlib.suppress(ValueError):  # it may hold an array with a row for each problem
        return attempt(FunctionDetector(function))
    return attempt(FunctionDetector(function, takes_whole_batch=True))


def _described(inputs: Inputs, soft: bool) -> str:
    (rx, tx), name = inputs.arrays["h"].shape[-2:], getattr(inputs.constellation, "name", None)
    return f"{rx}x{tx}" + f" {name}" * isinstance(name, str) + " LLRs" * soft


def _is_readable(result: Detection) -> bool:
    """Not under `jit`, nor if other hosts hold a part. Then only `status` tells of trouble."""
    return not is_traced(result.status) and result.status.is_fully_addressable


def _without_gradients(detector: Detector) -> Detector:
    """Without its start, a detector's arrays are its temperature and kernel, with no gradient."""
    temperature, rest = eqx.partition(detector, is_traced)
    advice = (
        "jm.detect has no gradient with respect to alpha or a kernel, since its chains make "
        "discrete draws, so this one is zero. The objectives of jm.tuning, such as sampled_loss, "
        "have true ones. If you want none, pass jax.lax.stop_gradient(alpha)"
    )
    return eqx.combine(jax.lax.stop_gradient(warns_if_differentiated(temperature, advice)), rest)


def _nothing_found(detector: AnyDetector, inputs: Inputs, key: Array, soft: bool) -> Detection:
    one = eqx.filter_eval_shape(lambda: detect_traced(detector, inputs.blank(), key, soft))
    front = variant_axes(detector)
    return jax.tree.map(
        lambda x: jnp.zeros(front + inputs.batch_shape + x.shape[len(front) :], x.dtype), one
    )


def _device(inputs: Inputs) -> Any:
    """Where the caller has put the inputs, or else the default device."""
    placed = [x for x in inputs.arrays.values() if isinstance(x, jax.Array) and x.committed]
    devices = set().union(*(x.devices() for x in placed or [jnp.negative(0)]))
    if len(devices) > 1:
        raise ValueError(f"the inputs must be on one device or one mesh; got {devices}")
    return devices.pop()
