"""A user's own detector: any JAX function, or Equinox module, of `(y, h, noise_var)`.

The function always gets one batch axis, white noise and a scalar `noise_var`, whatever the caller
of `detect`, `simulate` or a Sionna block gave.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Inexact

from ..detectors.base import Detector
from ..detectors.lmmse import LMMSE
from ..engine import costs
from ..engine.lanes import lanes_last
from ..engine.loops import for_any_shard_map
from ..engine.programs import program
from ..engine.sharding import Split
from ..engine.sums import squared_norm
from ..engine.tiles import how_many
from ..engine.whitening import whiten, with_white_noise
from ..model.inputs import Inputs
from ..model.modulation import Modulation
from ..model.status import Status
from ..support.arrays import precise
from .batch import bytes_per_problem
from .tile import Detection, is_implausible

Answer = tuple[Inexact[Array, "batch tx"], Float[Array, "batch tx bits"] | None]
_CHUNK_BYTES = 2**26  # if the function needs as much memory as LMMSE


def is_function(detector: Any) -> bool:
    if isinstance(detector, type):
        raise ValueError(f"detector must be an instance; write {detector.__name__}()")
    return callable(detector) and not isinstance(detector, Detector)


class FunctionDetector(eqx.Module):
    """The adapter: it calls the function, checks its answer, and makes a `Detection` of it."""

    weights: tuple[Any, ...]
    # A new closure each time, so that a run cannot reuse a trace whose globals have changed.
    call: Callable[..., Any] = eqx.field(static=True)
    name: str = eqx.field(static=True)

    def __init__(self, function: Callable[..., Any], name: str | None = None) -> None:
        arrays, rest = eqx.partition(function, eqx.is_array)
        self.weights, structure = tuple(jax.tree.leaves(arrays)), jax.tree.structure(arrays)
        self.name = getattr(function, "__name__", type(function).__name__) if name is None else name

        def call(weights: Any, *args: Array, **kwargs: Array) -> Any:
            return eqx.combine(jax.tree.unflatten(structure, weights), rest)(*args, **kwargs)

        self.call = call

    @precise
    def answer(
        self, points: Modulation, y: Array, h: Array, noise_var: Array, **prior: Array
    ) -> Answer:
        """The function's estimates and any LLRs, if they have the right shapes and types."""
        try:
            answer = self.call(self.weights, y, h, noise_var, **prior)
        except Exception as error:
            cause = str(error).split("\n")[0]
            raise ValueError(
                f"detector {self.name!r} must be a JAX function of "
                f"(y, h, noise_var{', prior' * bool(prior)}) for any batch, but on "
                f"y{list(y.shape)} and h{list(h.shape)} it raised {type(error).__name__}: {cause}"
            ) from error
        if isinstance(answer, Detection):
            answer = answer.symbols, answer.llr
        symbols, llr = answer if isinstance(answer, tuple) and len(answer) == 2 else (answer, None)
        shape = len(h), h.shape[2]
        self._check("symbols [batch, tx]", symbols, shape)
        if points.is_complex and not jnp.iscomplexobj(symbols):
            raise self._refusal("complex symbols", symbols.dtype)
        if llr is not None:
            self._check("LLRs [batch, tx, bits per symbol]", llr, (*shape, points.bits_per_symbol))
            if jnp.iscomplexobj(llr):
                raise self._refusal("real LLRs", llr.dtype)
        return symbols, llr

    @precise
    def detect(self, inputs: Inputs, soft: bool) -> Detection:
        """Its estimates for a flat batch, moved to the nearest symbols.

        A problem whose answer is not finite gets the status `NONFINITE_INPUT`.
        """
        estimate, llr = self._answer_to(with_white_noise(inputs))
        points, real = inputs.constellation, inputs.arrays["noise_var"].dtype
        estimate = lax.stop_gradient(jnp.asarray(estimate, jnp.result_type(real, 1j)))
        is_valid = jnp.isfinite(estimate).all(-1)
        llr = jnp.asarray(llr, real) if soft and llr is not None else None
        if llr is not None:
            is_valid &= ~jnp.isnan(llr).any((-2, -1))
            llr = jnp.nan_to_num(llr)  # an infinity, for a certain bit, becomes the largest number
        indices = points.indices(estimate)
        symbols = points.symbols(indices, real)
        status = jnp.where(is_valid, Status.OK.value, Status.NONFINITE_INPUT.value)
        return Detection(symbols, points.bits(indices), inputs.cost(symbols), status, llr)

    def _answer_to(self, inputs: Inputs) -> Answer:
        answer = functools.partial(self.answer, inputs.constellation)
        noise_var, others = inputs.arrays["noise_var"], inputs.without("noise_var", "unit").arrays
        each = {k: jnp.broadcast_to(x, (inputs.size, *x.shape[1:])) for k, x in others.items()}
        if noise_var.size == 1:
            return answer(**each, noise_var=noise_var.reshape(()))
        # Each problem is a batch of one. Scaling to one noise_var would mislead a trained network.
        alone = jax.vmap(answer)(**{k: x[:, None] for k, x in each.items()}, noise_var=noise_var)
        return jax.tree.map(lambda x: x[:, 0], alone)

    def _check(self, what: str, given: Any, shape: tuple[int, ...]) -> None:
        if getattr(given, "shape", None) != shape:
            got = jax.tree.map(lambda x: list(np.shape(x)), given)
            raise self._refusal(f"{what} = {list(shape)}", got)

    def _refusal(self, expected: str, got: Any) -> ValueError:
        return ValueError(f"detector {self.name!r} must return {expected}; got {got}")


def detect_with_function(function: Callable[..., Any], inputs: Inputs, soft: bool) -> Detection:
    """For any batch that is not empty. Like `jax.jit`, it traces a function once for a shape."""
    try:
        hash(tuple(jax.tree.leaves(eqx.filter(function, eqx.is_array, inverse=True))))
    except TypeError:  # such an object is traced again at every call
        function = functools.partial(function)
    return _on_each_device(function, inputs, soft, Split.of(inputs))


@program
def _on_each_device(
    function: Callable[..., Any], inputs: Inputs, soft: bool, split: Split | None
) -> Detection:
    if split is None:
        return _in_chunks(function, inputs, soft)
    # A user's loops do not say which of their values differ between devices.
    return split.map(
        lambda own, share, _: _in_chunks(own, share, soft), function, inputs, 0, check_vma=False
    )


@precise
@for_any_shard_map
def _in_chunks(function: Callable[..., Any], inputs: Inputs, soft: bool) -> Detection:
    adapter, total = FunctionDetector(function), inputs.size
    chunks = -(-total // how_many(_CHUNK_BYTES, bytes_per_problem(LMMSE(), inputs.real_shape)))
    size = -(-total // chunks)
    positions = jnp.minimum(jnp.arange(chunks * size, dtype=jnp.int32), total - 1)
    found = lax.map(
        lambda some: _one_chunk(adapter, inputs.take(some), soft), positions.reshape(chunks, size)
    )
    return jax.tree.map(
        lambda x: lax.collapse(x, 0, 2)[:total].reshape(inputs.batch_shape + x.shape[2:]), found
    )


def _one_chunk(adapter: FunctionDetector, inputs: Inputs, soft: bool) -> Detection:
    """With the status and the χ² test of any other detector. The function sees no bad value."""
    problem, status = whiten(lax.stop_gradient(inputs))
    found = adapter.detect(inputs.only_for(status == Status.OK.value), soft)
    if soft and found.llr is None:
        raise ValueError(
            f"soft output needs LLRs, so detector {adapter.name!r} must return (symbols, llr)"
        )
    status = jnp.where(status == Status.OK.value, found.status, status).astype(jnp.int32)
    is_valid = status == Status.OK.value
    indices = lanes_last(inputs.constellation.indices(found.symbols), 1)
    x = problem.levels.at(indices, problem.y.dtype)[:, None]
    return dataclasses.replace(
        found,
        symbols=lax.stop_gradient(found.symbols),
        cost=jnp.where(is_valid, found.cost, jnp.nan),
        status=status,
        llr=None if found.llr is None else jnp.where(is_valid[:, None, None], found.llr, 0),
        implausible=is_valid & is_implausible(problem, squared_norm(costs.residual(problem, x))[0]),
        proved=jnp.zeros_like(is_valid),
    )
