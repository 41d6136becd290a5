"""The problem as a search tree, one site a depth, and the beam search over it."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int

from ..arrays import per_matrix
from ..chain.layout import Layout, map_problems, row, with_row
from ..problem import Problem
from .ep import Gaussians, inverse
from .linear import ridge as noise_ridge
from .linear import stack_ridge


class Tree(NamedTuple):
    """Up to a constant, the cost is Σ_d (z_d − Σ_{e ≤ d} lower[d, e]·x_e)² + extra[d, x_d].

    Depth d holds site `order[d]`. `extra` is not negative, so a path's cost only grows.
    """

    lower: Float[Array, "*batch sites sites"]
    z: Float[Array, "*batch sites"]
    extra: Float[Array, "*batch sites levels"]
    order: Int[Array, "*batch sites"]

    def to_sites(self, paths: Int[Array, "batch k sites"]) -> Int[Array, "batch k sites"]:
        return jnp.take_along_axis(paths, jnp.argsort(self.order)[:, None], 2)

    def to_depths(self, indices: Int[Array, "batch k sites"]) -> Int[Array, "batch k sites"]:
        return jnp.take_along_axis(indices, self.order[:, None], 2)


def grow(problem: Problem, guess: Gaussians, layout: Layout) -> Tree:
    """Factorize the model regularized by `guess`, which stands in for the undecided sites.

    `extra` takes the regularizer back out, so a whole path's cost is exact whatever the guess.
    """
    ridge, centre = noise_ridge(problem, 1 / guess.precision), guess.shift / guess.precision
    order = map_problems(_surest_first, layout, inverse(problem.gram, ridge))
    backwards = order[:, None, ::-1]
    target = jnp.concatenate([problem.y, jnp.sqrt(ridge) * centre], 1)
    stacked = jnp.take_along_axis(stack_ridge(problem.h, ridge), backwards, 2)
    stacked = jnp.concatenate([stacked, target[..., None]], 2)
    r = per_matrix(lambda matrix: jnp.linalg.qr(matrix, mode="r"), stacked)
    r = r[:, : problem.sites][:, ::-1]
    extra = -ridge[..., None] * (problem.level_array[None, None] - centre[..., None]) ** 2
    if problem.penalty is not None:
        extra += problem.penalty
    extra = jnp.take_along_axis(extra - extra.min(-1, keepdims=True), order[..., None], 1)
    return Tree(r[..., -2::-1], r[..., -1], extra, order)


def beam_search(tree: Tree, levels: Float[Array, " levels"], width: int) -> Int[Array, "batch k sites"]:
    """Keep the `width` cheapest paths at each depth. A tree with fewer leaves gives them all."""
    size, sites = tree.z.shape
    width = min(width, len(levels) ** sites)

    def descend(carry: tuple[Array, Array], depth: tuple[Array, ...]) -> tuple[tuple[Array, Array], None]:
        paths, cost = carry
        index, lower, diagonal, z, extra = depth
        miss = z[:, None] - jnp.matvec(paths, lower)
        children = (miss[:, None] - (diagonal[:, None] * levels[None])[..., None]) ** 2
        children += cost[:, None] + extra[..., None]
        negated, chosen = lax.top_k(-children.mT.reshape(size, -1), width)
        parents, level = jnp.divmod(chosen, len(levels))
        paths = jax.vmap(lambda x, at: x.at[at].get(mode="promise_in_bounds"))(paths, parents)
        paths = lax.dynamic_update_index_in_dim(paths, levels[level], index, 2)
        return (paths, -negated), None

    root = jnp.full((size, width), jnp.inf, tree.z.dtype).at[:, 0].set(0)
    diagonal = jnp.diagonal(tree.lower, axis1=1, axis2=2)
    by_depth = [x.swapaxes(0, 1) for x in (tree.lower, diagonal, tree.z, tree.extra)]
    first = (jnp.zeros((size, width, sites), tree.z.dtype), root)
    (paths, _), _ = lax.scan(descend, first, (jnp.arange(sites), *by_depth))
    return tree.to_sites(jnp.searchsorted(levels, paths, method="compare_all"))


def beam_workspace(width: int, sites: int, levels: int) -> int:
    return 3 * width * (sites + levels)


def _surest_first(covariance: Float[Array, "sites sites"]) -> Int[Array, " sites"]:
    """Again and again, fix the site with the least variance given those already fixed."""
    sites = len(covariance)

    def pick(covariance: Array, variance: Array) -> tuple[Array, Array]:
        site = variance.argmin().astype(jnp.int32)
        return site, row(covariance, site) * lax.rsqrt(jnp.maximum(row(variance, site), 1e-12))

    def fix(depth: Array, carry: tuple[Array, ...]) -> tuple[Array, ...]:
        covariance, variance, order, site, column = carry
        covariance -= column[:, None] * column[None]
        # Rounding may ruin a variance, but every site must still come up exactly once.
        is_fixed = jnp.isinf(variance) | (jnp.arange(sites, dtype=jnp.int32) == site)
        variance = jnp.where(is_fixed, jnp.inf, jnp.nan_to_num(variance - column**2))
        return covariance, variance, with_row(order, depth, site), *pick(covariance, variance)

    variance = jnp.nan_to_num(jnp.diagonal(covariance))
    first = (covariance, variance, jnp.zeros(sites, jnp.int32), *pick(covariance, variance))
    return lax.fori_loop(0, sites, fix, first)[2]
