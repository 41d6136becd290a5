"""The cost of every state. An array's last axis is the state, as `Space` numbers it."""

import math

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Inexact

from ..model.problem import Problem
from ..support.complex_numbers import abs_squared
from .space import Space

_BLOCK = 2**12  # states


def costs(problem: Problem) -> Float[Array, "batch states"]:
    """With any prior. Each is from its own residual, so that small costs keep their precision."""
    space = Space(problem.choices)
    split = next(k for k in range(space.sites) if math.prod(space.choices[k:]) <= _BLOCK)
    inner = math.prod(space.choices[split:])
    head = _share(problem, slice(split), jnp.arange(0, space.size, inner, dtype=jnp.int32))
    signal, penalty = _share(problem, slice(split, None), jnp.arange(inner, dtype=jnp.int32))

    def block(head: tuple[Array, Array]) -> Array:
        residual = (problem.y.T - head[0])[..., None] - jnp.moveaxis(signal, 0, -1)
        return abs_squared(residual).sum(1) + (head[1][:, None] + penalty.T)

    return lax.map(block, head).swapaxes(0, 1).reshape(problem.lanes[0], -1)


def _share(
    problem: Problem, sites: slice, states: Array
) -> tuple[Inexact[Array, "k #batch rows"], Float[Array, "k #batch"]]:
    """What these sites add to the signal and to the penalty, in each of these states."""
    indices = Space(problem.choices).indices(states)
    x = problem.levels.at(indices.T[..., None], problem.h.dtype)[sites, :, 0]
    signal = jnp.einsum("rsb,sk->kbr", problem.h[:, sites], x)
    if problem.penalty is None:
        return signal, jnp.zeros((len(states), 1), problem.real_dtype)
    return signal, problem.penalty[indices, jnp.arange(problem.sites)[None]][:, sites].sum(1)


def potential(
    cost: Float[Array, "batch states"], beta: Float[Array, " batch"], energy: str
) -> Array:
    """−ln π, less its minimum."""
    energies = cost if energy == "squared" else jnp.sqrt(jnp.maximum(cost, 1e-36))
    return beta[:, None] * (energies - energies.min(1, keepdims=True))


def is_optimal(cost: Float[Array, "batch states"]) -> Array:
    return cost <= cost.min(1, keepdims=True) + tie_tolerance(cost)


def tie_tolerance(cost: Float[Array, "batch states"]) -> Float[Array, "batch 1"]:
    """Costs closer than this differ by rounding alone."""
    return 8 * float(jnp.finfo(cost.dtype).eps) * cost.max(1, keepdims=True)
