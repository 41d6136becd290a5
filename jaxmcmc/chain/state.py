"""What a chain reads and what it carries.

In the kernel, chains lie side by side along trailing *lane* axes: none, one or several. A model's
lane axes may have size one, and then the chains share it. `build` puts the batch first,
and the maps in `layout` move it.
"""

import dataclasses

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int, UInt32

from ..arrays import per_matrix
from ..problem import Problem

VECTOR = 16  # float32 values that a CPU loop takes at once


class Model(eqx.Module):
    """Changing site j by δ subtracts `δ · columns[j]` from the state's `cache`."""

    columns: Float[Array, "..."]  # [sites, cache, *lanes]
    norms: Float[Array, "..."]  # [sites, *lanes]: ‖h_j‖²
    penalty: Float[Array, "..."] | None  # [sites, levels, *lanes]
    sites: int = eqx.field(static=True)  # the arrays may hold idle ones beyond these
    levels: tuple[float, ...] = eqx.field(static=True)
    scan: str = eqx.field(static=True)
    energy: str = eqx.field(static=True)
    form: str = eqx.field(static=True)

    def shared(self) -> "Model":
        """With a last axis of size one, to serve all of a problem's chains."""
        return jax.tree.map(lambda x: x[..., None], self)


class State(eqx.Module):
    """`cache` is the field hᵀ(y − hx) in the Gram form, and the residual in the others."""

    x: Float[Array, "..."]  # [sites, *lanes]
    cache: Float[Array, "..."]  # [cache, *lanes]
    cost: Float[Array, "..."]  # [*lanes]
    best_x: Float[Array, "..."]
    best_cost: Float[Array, "..."]
    seed: UInt32[Array, "..."]  # [2, *lanes]


def build(
    problem: Problem,
    indices: Int[Array, "batch chains sites"],
    seed: UInt32[Array, "batch 2 chains"],
    scan: str = "sequential",
    energy: str = "squared",
    form: str = "gram",
) -> tuple[Model, State]:
    """A model, and states at `indices` whose last axis is the chain. The batch comes first."""
    h, residual = problem.h, problem.residual(indices).mT
    if form == "gram":
        columns, cache = problem.gram, h.mT @ residual
    elif form == "ql":
        q, r = per_matrix(jnp.linalg.qr, h[..., ::-1])
        columns, cache = r[:, ::-1, ::-1].mT, q[..., ::-1].mT @ residual
    else:
        columns, cache = h.mT, residual
    norms = jnp.diagonal(columns, axis1=1, axis2=2) if form == "gram" else jnp.sum(h**2, 1)
    model = Model(
        columns, norms, problem.penalty, problem.sites, problem.levels, scan, energy, form
    )
    x, cost = problem.level_array[indices].mT, problem.cost(indices)
    return model, State(x, cache, cost, x, cost, seed)


def in_whole_vectors(model: Model, state: State) -> tuple[Model, State]:
    """Batch-first, one chain each, padded so that a CPU loop over sites has no scalar remainder."""

    def pad(x: Array, axis: int = 1) -> Array:
        return jnp.pad(x, [(0, -n % VECTOR if a == axis else 0) for a, n in enumerate(x.shape)])

    penalty = None if model.penalty is None else pad(model.penalty)
    columns, norms = pad(model.columns, 2), pad(model.norms)
    return (
        dataclasses.replace(model, columns=columns, norms=norms, penalty=penalty),
        dataclasses.replace(
            state, x=pad(state.x), cache=pad(state.cache), best_x=pad(state.best_x)
        ),
    )


def inverse_temperature(alpha: Array, variance: Array, energy: str = "squared") -> Array:
    """β, such that the stationary weight of a state is exp(−β·cost) or exp(−β·√cost)."""
    noise = variance if energy == "squared" else jnp.sqrt(variance)
    return jnp.minimum(1 / (2 * alpha**2 * noise), 1e30)
