"""A problem's objective and its parts, for lists of candidates `x[sites, k, *lanes]`."""

import dataclasses

import jax.numpy as jnp
from jaxtyping import Array, Float

from ..model.constellation import nearest
from ..model.problem import Problem
from .lanes import stored, take
from .sums import matmul, squares, total, transposed_matmul


def with_products(problem: Problem) -> Problem:
    """With `gram` and `matched`. The compiler drops whichever goes unused."""
    if problem.gram is not None:
        return problem
    gram, matched = (transposed_matmul(problem.h, x) for x in (problem.h, problem.y[:, None]))
    return dataclasses.replace(problem, gram=gram, matched=matched[:, 0])


def norms(problem: Problem) -> Float[Array, "sites *#lanes"]:
    """‖h_j‖²."""
    return stored(squares(problem.h))


def residual(problem: Problem, x: Float[Array, "sites k *#lanes"]) -> Array:
    return problem.y[:, None] - matmul(problem.h, x)


def field(problem: Problem, x: Float[Array, "sites k *#lanes"]) -> Array:
    """hᵀ(y − hx), from the residual."""
    return transposed_matmul(problem.h, residual(problem, x))


def cost(problem: Problem, x: Float[Array, "sites k *#lanes"]) -> Float[Array, "k *#lanes"]:
    """The objective, from the residual, where rounding hurts least."""
    miss = residual(problem, x)
    if problem.penalty is None:
        return squares(miss)
    held = nearest(problem.levels, x).swapaxes(0, 1)
    return squares(miss) + total(take(problem.penalty, held).swapaxes(0, 1))


def cheapest(
    problem: Problem, x: Float[Array, "sites k *#lanes"], costs: Array | None = None
) -> Float[Array, "sites *#lanes"]:
    """The best of the list. `costs` is for callers who have them."""
    if x.shape[1] == 1:
        return x[:, 0]
    best = jnp.argmin(cost(problem, x) if costs is None else costs, 0)
    return take(x, best[None], axis=1)[:, 0]
