"""The problem as a search tree, by a sorted QR decomposition. Each depth decides one site."""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Inexact, Int

from ..engine import costs
from ..engine.autodiff import has_derivatives, saved_for_backward
from ..engine.costs import residual
from ..engine.lanes import as_column, at, materialized, take
from ..engine.linalg import regularized_qr, sorted_qr
from ..engine.stages import stage
from ..engine.sums import matvec, maximum, minimum, total
from ..model.alphabet import Alphabet, Levels, Points, Shape
from ..model.problem import Problem
from ..support.complex_numbers import abs_squared
from .ep import Gaussians


def is_tall(shape: Shape) -> bool:
    return 2 * shape.rows >= 3 * shape.dimensions


def square_equivalent(problem: Problem) -> Problem:
    """For a tall h = QR, the problem with R and Qᴴy. Its costs differ by a constant."""
    return _by_qr(problem) if is_tall(problem.shape) else problem


@stage
def _by_qr(problem: Problem) -> Problem:
    y, h = lax.stop_gradient((problem.y, problem.h))
    ridge = jnp.full_like(h[0], 1e-24, problem.real_dtype)
    upper, z = saved_for_backward(regularized_qr(h, ridge, y)[:2])
    square = dataclasses.replace(problem, h=upper, y=z, gram=None, matched=None)
    return costs.with_products(square, original=problem) if has_derivatives() else square


class Parabola(NamedTuple):
    """A level cost of the form height − ridge·(level − centre)²."""

    height: Float[Array, "..."]
    ridge: Float[Array, "..."]
    centre: Float[Array, "..."]


class Layer(NamedTuple):
    """A `Tree` at one depth."""

    row: Inexact[Array, "sites *#lanes"]
    pivot: Float[Array, "*#lanes"]
    z: Inexact[Array, "*#lanes"]
    level_cost: Float[Array, "levels *#lanes"]
    site: Int[Array, "*#lanes"]
    levels: Inexact[Array, "levels *#lanes"]
    parabola: Parabola | None = None


class Tree(NamedTuple):
    """Depth d decides site `order[d]`, and adds to a path's partial Euclidean distance

        |z[d] − rows[d]·x − pivots[d]·level|² + level_cost[level, d].

    `pivots` is the diagonal of R, and `rows` the rest of it, with the columns in the sites' own
    order. `level_cost` is not negative, so the distance only grows. At a leaf it is the vector's
    cost, up to a constant.
    """

    rows: Inexact[Array, "sites sites *#lanes"]
    pivots: Float[Array, "sites *#lanes"]
    z: Inexact[Array, "sites *#lanes"]
    level_cost: Float[Array, "levels #sites *#lanes"]
    order: Int[Array, "sites *#lanes"]
    levels: Alphabet
    parabola: Parabola | None = None  # `level_cost` by depth, where it has that form

    def layer(self, depth: Int[Array, ""]) -> Layer:
        rows, pivots, z, order = jax.tree.map(lambda x: at(x, depth), (*self[:3], self.order))
        levels = by_depth(self.levels.table(self.z), order[None])[:, 0]
        parabola = jax.tree.map(lambda x: at(x, depth), self.parabola)
        return Layer(rows, pivots, z, at(self.level_cost, depth, axis=1), order, levels, parabola)

    def increments(self, x: Inexact[Array, "sites *lanes"]) -> Float[Array, "sites *lanes"]:
        """What each depth adds on the way to the leaf `x`."""
        path, held = (materialized(take(a, self.order)) for a in (x, self.levels.nearest(x)))
        residual = self.z - matvec(self.rows, x) - self.pivots * path
        return materialized(abs_squared(residual) + take(self.level_cost, held[None])[0])

    def distance(self, x: Inexact[Array, "sites *lanes"]) -> Float[Array, "*lanes"]:
        return total(self.increments(x))


def sorted_qr_tree(problem: Problem, sites: Gaussians | None = None) -> Tree:
    """A sorted MMSE QR of h, regularized by a Gaussian approximation of each undecided site.

    `level_cost` takes the regularizer back out, so a leaf's distance is exact whatever the
    Gaussians. Good ones, such as EP's, rank the paths well. The default is the widest useful one,
    which prunes best.
    """
    centre, precision = (sites.mean, sites.precision) if sites else _widest_gaussian(problem)
    ridge = jnp.maximum(problem.variance, problem.variance_floor)[None] * precision
    levels, y = problem.level_array, problem.y
    if centre is not None:
        levels, y = levels - centre[None], residual(problem, centre[:, None])[:, 0]
    rows, pivots, z, order = sorted_qr(problem.h, ridge, y, problem.gram)
    if centre is not None:
        z = z + matvec(rows, centre) + pivots * take(centre, order)

    level_cost = -ridge[None] * abs_squared(levels)
    if problem.penalty is not None:
        level_cost += problem.penalty
    height, parabola = -minimum(level_cost), None
    level_cost = by_depth(materialized(level_cost + height[None]), order)
    is_even = isinstance(problem.levels, Levels) and problem.levels.is_evenly_spaced
    if is_even and problem.penalty is None:
        by_site = height, ridge, jnp.zeros_like(ridge) if centre is None else centre
        parabola = Parabola(*(by_depth(x[None], order)[0] for x in by_site))
    return Tree(rows, pivots, z, level_cost, order, problem.levels, parabola)


def by_depth(
    x: Inexact[Array, "levels #sites *#lanes"], order: Int[Array, "depths *#lanes"]
) -> Inexact[Array, "levels #depths *#lanes"]:
    return x if x.shape[1] == 1 else take(x, order, axis=1)


def _widest_gaussian(problem: Problem) -> tuple[Array | None, Array]:
    """The centre, if not zero, and the precision of a Gaussian that is as wide as the levels.

    For two levels and for PSK, its regularizer is the same for all levels. Otherwise `level_cost`
    makes up the difference, which loosens the partial distances.
    """
    if isinstance(problem.levels, Points):
        points = problem.levels.values
        mean = total(points) / len(points)
        reach = maximum(abs_squared(points - mean[None]))
        return jnp.repeat(mean, problem.sites // len(mean), 0), problem.parts / reach
    levels, like = problem.levels.values, problem.variance
    middle = (levels[-1] + levels[0]) / 2
    reach = middle - np.take(levels, problem.shape.lowest)
    precision = as_column(reach[: 1 if np.ptp(reach) == 0 else None] ** -2.0, like)
    return as_column([middle] * problem.sites, like) if middle else None, precision
