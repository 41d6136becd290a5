"""The problem as a search tree, one site a depth."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from ..engine.costs import residual
from ..engine.lanes import stored, take
from ..engine.linalg import invert, surest_first, triangularize
from ..engine.sums import dot, inverse_order, matmul, matvec, peak, total
from ..model.constellation import nearest
from ..model.problem import Problem
from .gaussians import Gaussians, least_variance
from .ridge import regularized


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
        return stored(take(paths, inverse_order(self.order)))

    def to_depths(self, x: Float[Array, "sites k *lanes"]) -> Float[Array, "sites k *lanes"]:
        return take(x, self.order)


def grow(
    problem: Problem,
    guess: Gaussians,
    root: Float[Array, "sites sites *#lanes"] | None = None,
) -> Tree:
    """Factorize the model regularized by `guess`, which stands in for the undecided sites.

    `extra` takes the regularizer back out, so a whole path's cost is exact whatever the guess.
    `root`, for a caller who has it, is that of a `Belief` in `guess`.
    """
    ridge = jnp.maximum(problem.variance, least_variance(problem))[None] * guess.precision
    centre = guess.centre
    root = invert(regularized(problem, ridge, centre).upper) if root is None else root
    order = surest_first(matmul(root, root.swapaxes(0, 1)))

    extra = -ridge[None] * (problem.level_array - centre[None]) ** 2
    if problem.penalty is not None:
        extra += problem.penalty
    extra = take(extra + peak(-extra)[None], order, axis=1)

    # A triangle is solved from its last row up, so the first site goes last.
    back, target = order[::-1], residual(problem, centre[:, None])[:, 0]
    ridge, centre = take(ridge, back), take(centre, back)
    gram = None if problem.gram is None else take(take(problem.gram, back), back, axis=1)
    upper, z, *_ = triangularize(take(problem.h, back, axis=1), ridge, target, gram)
    return Tree(upper[::-1, ::-1], (z + matvec(upper, centre))[::-1], extra, order)
