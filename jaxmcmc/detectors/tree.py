"""The problem as a search tree, one site a depth."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int

from ..chain.layout import Layout, map_problems, row, with_row
from ..problem import Problem
from . import linear
from .ep import Gaussians, inverse


class Tree(NamedTuple):
    """Up to a constant, the cost is Σ_d (z_d − Σ_{e ≤ d} lower[d, e]·x_e)² + extra[d, x_d].

    Depth d holds site `order[d]`. `extra` is not negative, so a path's cost only grows.
    """

    lower: Float[Array, "*batch sites sites"]
    z: Float[Array, "*batch sites"]
    extra: Float[Array, "*batch sites levels"]
    order: Int[Array, "*batch sites"]

    def to_sites(self, paths: Int[Array, "batch k sites"]) -> Int[Array, "batch k sites"]:
        return jax.vmap(lambda x, order: jnp.zeros_like(x).at[order].set(x))(
            paths.mT, self.order
        ).mT

    def to_depths(self, indices: Int[Array, "batch k sites"]) -> Int[Array, "batch k sites"]:
        return jnp.take_along_axis(indices, self.order[:, None], 2)


def grow(
    problem: Problem, guess: Gaussians, layout: Layout, covariance: Array | None = None
) -> Tree:
    """Factorize the model regularized by `guess`, which stands in for the undecided sites.

    `extra` takes the regularizer back out, so a whole path's cost is exact whatever the guess.
    `covariance`, for a caller who has it, is the regularized model's, up to a factor.
    """
    ridge, centre = linear.ridge(problem, 1 / guess.precision), guess.shift / guess.precision
    covariance = inverse(problem.gram, ridge, layout) if covariance is None else covariance
    order = map_problems(_surest_first, layout, covariance)
    r = linear.triangle(problem, ridge, centre, order[:, ::-1])[:, -2::-1]
    extra = -ridge[..., None] * (problem.level_array[None, None] - centre[..., None]) ** 2
    if problem.penalty is not None:
        extra += problem.penalty
    extra = jnp.take_along_axis(extra - extra.min(-1, keepdims=True), order[..., None], 1)
    return Tree(r[..., -2::-1], r[..., -1], extra, order)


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
