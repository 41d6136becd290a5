"""What the objectives share: their checks, and how bad problems are marked."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float

from ..chain.own_code import own_trace
from ..chain.temperature import Constant, Temperature, checked_temperature
from ..engine.loops import for_any_shard_map
from ..engine.programs import for_own_code, program
from ..engine.whitening import whiten
from ..model.inputs import Inputs, check_inputs
from ..model.status import warn_about
from ..support.arrays import is_traced, precise
from ..support.checks import one_of

LOSSES = ("cost", "bit_errors", "vector_errors")


def as_temperature(alpha: Any) -> Temperature | None:
    return (
        checked_temperature(alpha)
        if alpha is None or isinstance(alpha, eqx.Module)
        else Constant(alpha)
    )


def inputs_for_loss(
    y: Any, h: Any, noise_var: Any, constellation: Any, loss: str, sent: Any, **optional: Any
) -> Inputs:
    if (one_of("loss", loss, LOSSES) == "cost") != (sent is None):
        raise ValueError(
            f"sent, the transmitted symbols, goes with loss 'bit_errors' or 'vector_errors' and "
            f"with no other; got loss {loss!r} {'without' if sent is None else 'with'} it"
        )
    return check_inputs(y, h, noise_var, constellation, sent=sent, **optional)


def evaluate(
    objective: Callable[..., Float[Array, " batch"]], inputs: Inputs, *args: Any
) -> Float[Array, "*batch"]:
    """`objective(problem, flat inputs, *args)` in the batch's shape, NaN where the input is bad."""
    with for_own_code(own_trace(args, inputs)):
        value, status = _evaluate(objective, inputs, args)
    if not is_traced(status):
        warn_about(status, stacklevel=4)
    return value


@program
@precise
@for_any_shard_map
def _evaluate(
    objective: Callable[..., Array], inputs: Inputs, args: tuple[Any, ...]
) -> tuple[Array, Array]:
    flat = inputs.flat()
    problem, status = whiten(flat)
    value = jnp.where(status == 0, objective(problem, flat, *args), jnp.nan)
    return value.reshape(inputs.batch_shape), status
