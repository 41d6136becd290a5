"""A user's own detector: any JAX function, or Equinox module, of `(y, h, noise_var)`."""

import dataclasses
import hashlib
from collections.abc import Callable, Iterable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ..channels import Transmission
from ..detection import Detection
from ..model.inputs import Inputs
from ..model.modulation import Modulation
from ..model.status import Status
from ..support.arrays import precise
from ..support.storage import library_versions


class OwnDetector(eqx.Module):
    weights: tuple[Any, ...]
    # A new closure for each run, so that JAX cannot reuse a trace whose globals have changed.
    call: Callable[..., Any] = eqx.field(static=True)

    def __init__(self, function: Callable[..., Any]) -> None:
        arrays, rest = eqx.partition(function, eqx.is_array)
        self.weights, structure = tuple(jax.tree.leaves(arrays)), jax.tree.structure(arrays)

        @precise
        def call(weights: Any, y: Array, h: Array, noise_var: Array) -> tuple[Any, Any]:
            answer = eqx.combine(jax.tree.unflatten(structure, weights), rest)(y, h, noise_var)
            if isinstance(answer, Detection):
                return answer.symbols, answer.llr
            return answer if isinstance(answer, tuple) and len(answer) == 2 else (answer, None)

        self.call = call

    @precise
    def detect(self, inputs: Inputs, soft: bool) -> Detection:
        """Its answer, moved to the nearest symbols. One that is not finite is in doubt."""
        problem = (inputs.arrays[name] for name in ("y", "h", "noise_var"))
        estimate, llr = self.call(self.weights, *problem)
        points, real = inputs.constellation, inputs.arrays["noise_var"].dtype
        estimate = jnp.asarray(estimate, jnp.result_type(real, 1j))
        is_valid = jnp.isfinite(estimate).all(-1)
        llr = jnp.asarray(llr, real) if soft and llr is not None else None
        if llr is not None:
            is_valid &= ~jnp.isnan(llr).any((-2, -1))
            llr = jnp.where(jnp.isnan(llr), 0, llr)
        indices = points.indices(estimate)
        symbols = points.symbols(indices, real)
        status = jnp.where(is_valid, Status.OK.value, Status.NONFINITE_INPUT.value)
        return Detection(symbols, points.bits(indices), inputs.cost(symbols), status, llr)


@dataclasses.dataclass(frozen=True)
class Inspection:
    """What one trace shows of such a detector."""

    description: dict[str, Any]
    has_llr: bool
    calls_lapack: bool


def inspect(label: str, own: OwnDetector, sent: Transmission, points: Modulation) -> Inspection:
    """Trace it on the shapes of `sent`, and refuse an answer that is not for them."""
    try:
        lowered = jax.jit(own.call).lower(own.weights, sent.y, sent.h, sent.noise_var)
    except Exception as error:
        cause = str(error).split("\n")[0]
        raise ValueError(
            f"detector {label!r} must be a JAX function of (y, h, noise_var) for any batch, but "
            f"on y{list(sent.y.shape)} and h{list(sent.h.shape)} it raised "
            f"{type(error).__name__}: {cause}"
        ) from error
    symbols, llr = lowered.out_info
    _check(label, "symbols [batch, tx]", symbols, sent.symbols.shape)
    if points.is_complex and not jnp.iscomplexobj(symbols):
        raise ValueError(f"detector {label!r} must return complex symbols; got {symbols.dtype}")
    if llr is not None:
        _check(label, "LLRs [batch, tx, bits per symbol]", llr, sent.bits.shape)
        if jnp.iscomplexobj(llr):
            raise ValueError(f"detector {label!r} must return real LLRs; got {llr.dtype}")

    # A program's text changes with the libraries, so it counts only against one from the same.
    text, versions = lowered.as_text(), library_versions()
    setting = [f"{name} {versions[name]}" for name in ("jaxmcmc", "jax", "equinox")]
    description = {
        "type": "function",
        "weights": _digest(map(_as_bytes, own.weights)),
        "code": {f"({', '.join(setting)}, {jax.default_backend()})": _digest([text.encode()])},
    }
    return Inspection(description, llr is not None, "@lapack_" in text)


def _check(label: str, what: str, given: Any, shape: tuple[int, ...]) -> None:
    if getattr(given, "shape", None) != shape:
        got = jax.tree.map(lambda x: list(x.shape), given)
        raise ValueError(f"detector {label!r} must return {what} = {list(shape)}; got {got}")


def _as_bytes(array: Any) -> bytes:
    is_key = jax.dtypes.issubdtype(array.dtype, jax.dtypes.prng_key)
    return np.asarray(jax.random.key_data(array) if is_key else array).tobytes()


def _digest(parts: Iterable[bytes]) -> str:
    return hashlib.sha256(b"".join(parts)).hexdigest()[:16]
