"""The problem as a search tree, one site a depth."""

import dataclasses
from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from ..engine.lanes import dot, matmul, matvec, peak, places, stored, take, total
from ..engine.linalg import invert, surest_first
from ..model.constellation import nearest
from ..model.problem import Problem
from .gaussians import Gaussians, least_variance, regularized


class Tree(NamedTuple):
    """Up to a constant, the cost is Σ_d (z_d − Σ_{e ≤ d} lower[d, e]·x_e)² + extra[x_d, d].

    Depth d holds site `order[d]`. `extra` is not negative, so a path's cost only grows.
    """

    lower: Float[Array, "sites sites *#lanes"]
    z: Float[Array, "sites *#lanes"]
    extra: Float[Array, "levels sites *#lanes"]
    order: Int[Array, "sites *#lanes"]

    def cost(self, levels: tuple[float, ...], path: Float[Array, "sites *lanes"]) -> Array:
        miss = self.z - matvec(self.lower, path)
        return dot(miss, miss) + total(take(self.extra, nearest(levels, path)[None])[0])

    def to_sites(self, paths: Float[Array, "sites k *lanes"]) -> Float[Array, "sites k *lanes"]:
        place = places(len(self.order), self.order.ndim)
        depths = jnp.where(self.order[:, None] == place[None], place[:, None], 0).sum(0)
        return stored(take(paths, stored(depths)))

    def to_depths(self, x: Float[Array, "sites k *lanes"]) -> Float[Array, "sites k *lanes"]:
        return take(x, self.order)


def grow(
    problem: Problem,
    guess: Gaussians,
    root: Float[Array, "sites sites *#lanes"] | None = None,
    is_rough: bool = True,
) -> Tree:
    """Factorize the model regularized by `guess`, which stands in for the undecided sites.

    `extra` takes the regularizer back out, so a whole path's cost is exact whatever the guess.
    `root`, for a caller who has it, is that of a `Belief` in `guess`. A rough tree may hold
    three digits only, which is enough to guide a search but not to prove its answer.
    """
    ridge = jnp.maximum(problem.variance, least_variance(problem))[None] * guess.precision
    centre = guess.centre
    root = invert(regularized(problem, ridge, centre, True).upper) if root is None else root
    order = surest_first(matmul(root, root.swapaxes(0, 1)))

    extra = -ridge[None] * (problem.level_array - centre[None]) ** 2
    if problem.penalty is not None:
        extra += problem.penalty
    extra = take(extra + peak(-extra)[None], order, axis=1)

    # A triangle is solved from its last row up, so the first site goes last.
    back = order[::-1]
    ridge, centre = take(ridge, back), take(centre, back)
    ordered = dataclasses.replace(problem, h=take(problem.h, back, axis=1))
    upper, z, *_ = regularized(ordered, ridge, centre, is_rough)
    return Tree(upper[::-1, ::-1], (z + matvec(upper, centre))[::-1], extra, order)
