"""LLRs from any list: its own marginals, and LMMSE's for the share of the posterior that it lacks.

The listed vectors are leaves of the tree, and all others lie in the subtrees that branch off their
paths. Each of those weighs about what it would if its undecided sites were Gaussian. A stuck chain's
list weighs far less than that, and a complete list leaves no subtree.
"""

import math

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Inexact, Int

from ..engine import costs
from ..engine.autodiff import LOG_ZERO, saved_for_backward
from ..engine.lanes import at, iota, materialized, pick, take
from ..engine.loops import loop
from ..engine.sums import dot, log_softmax, logaddexp, logsumexp, minimum
from ..model.problem import Problem
from ..support.complex_numbers import abs_squared
from .ep import Gaussians, gaussian_marginals
from .soft_output import distinct_cost, log_weights, rao_blackwellize
from .tree import Tree, by_depth, sorted_qr_tree

Logits = Float[Array, "levels sites *lanes"]

# A list's marginals also cover each vector's neighbours, so it counts for more than its own mass.
LIST_WEIGHT = 2.0
_ROUNDING = 1e-5  # of a difference of two sums


def list_logits(
    problem: Problem, x: Inexact[Array, "sites k *lanes"], tree: Tree | None = None
) -> Logits:
    """Differentiable log-marginals. `tree` is for a caller who has `prior_tree(problem)`."""
    fixed = lax.stop_gradient(problem)
    listed = rao_blackwellize(fixed, x, log_weights(fixed, distinct_cost(fixed, x)))
    return with_unlisted(problem, x, listed.differentiable_logits(problem), LIST_WEIGHT, tree)


def with_unlisted(
    problem: Problem,
    x: Inexact[Array, "sites k *lanes"],
    listed: Logits,
    list_weight: float,
    tree: Tree | None = None,
) -> Logits:
    """Mix the marginals of the list `x` with LMMSE's. The derivatives hold the shares fixed."""
    problem = costs.with_products(problem)
    fixed = lax.stop_gradient(problem)
    log_odds = unlisted_log_odds(fixed, prior_tree(fixed) if tree is None else tree, x)
    log_odds = saved_for_backward(materialized(log_odds - math.log(list_weight)))[None, None]
    *_, cavity = gaussian_marginals(problem, Gaussians.like_prior(problem))
    linear = log_softmax(jnp.maximum(cavity.tilted_logits(problem), LOG_ZERO))
    return logaddexp(
        jnp.maximum(listed, LOG_ZERO) - materialized(jnp.logaddexp(0, log_odds)),
        linear - materialized(jnp.logaddexp(0, -log_odds)),
    )


def prior_tree(problem: Problem) -> Tree:
    """The sorted MMSE QR, whose Gaussians have the prior's moments."""
    return sorted_qr_tree(costs.with_products(problem), Gaussians.like_prior(problem))


def unlisted_log_odds(
    problem: Problem, tree: Tree, x: Inexact[Array, "sites k *lanes"]
) -> Float[Array, "*lanes"]:
    """ln of the estimated mass outside the list over the mass in it.

    Each path adds the siblings of its nodes, from where it leaves all earlier paths. Its own node
    at that depth has been counted as an earlier path's sibling, and so is taken off again.
    """
    variance = jnp.maximum(problem.variance, problem.variance_floor)
    level_gain = materialized(_level_gains(problem, tree, variance))
    held = materialized(take(problem.levels.nearest(x).swapaxes(0, 1), tree.order, axis=1))
    held = held.swapaxes(0, 1)
    shared = _shared_depths(held, len(problem.levels))

    def descend(depth: Array, carry: tuple[Array, ...]) -> tuple[Array, ...]:
        (path, added, taken_off), layer, own = carry, tree.layer(depth), at(held, depth)[None]
        rest = materialized(layer.z[None] - dot(layer.row[:, None], x))
        miss = abs_squared(rest[None] - (layer.pivot[None] * layer.levels)[:, None])
        gain = at(level_gain, depth, axis=1)[:, None] - miss / (2 * variance[None, None])
        children = materialized(path[None] + gain)
        path = materialized(pick(children, own)[0])
        is_sibling = (iota(len(children), children.ndim) != own) & (depth > shared)[None]
        siblings = logsumexp(jnp.where(is_sibling, children, -jnp.inf))
        return path, logaddexp(added, siblings), jnp.where(depth == shared, path, taken_off)

    none = jnp.full(shared.shape, -jnp.inf, variance.dtype)
    leaves, added, taken_off = loop(problem.sites, descend, (jnp.zeros_like(none), none, none))
    listed = logsumexp(jnp.where(shared < problem.sites, leaves, -jnp.inf))
    added, taken_off = logsumexp(added), logsumexp(taken_off)
    left = 1 - jnp.exp(taken_off - added)
    is_left = left > _ROUNDING * jnp.maximum(jnp.abs(added) / 10, 1)
    log_odds = jnp.where(is_left, added + jnp.log(left) - jnp.maximum(listed, LOG_ZERO), LOG_ZERO)
    return jnp.maximum(log_odds, LOG_ZERO)


def _level_gains(
    problem: Problem, tree: Tree, variance: Float[Array, "*#lanes"]
) -> Float[Array, "levels sites *#lanes"]:
    """By depth: ln of what a subtree's weight gains, beside the fit, when a site takes a level.

    That is the level's prior over its Gaussian's density, times the posterior density's peak.
    """
    sites = Gaussians.like_prior(problem)
    offset = abs_squared(problem.level_array - sites.mean[None])
    by_site = log_softmax(problem.log_prior) + sites.precision[None] * offset / 2
    narrowing = tree.pivots**2 / (variance[None] * take(sites.precision, tree.order))
    return by_depth(by_site, tree.order) + problem.parts / 2 * jnp.log(narrowing)[None]


def _shared_depths(held: Int[Array, "sites k *lanes"], levels: int) -> Int[Array, "k *lanes"]:
    """For each path, the most depths that it has in common with an earlier one. The first has −1."""
    width = 1 << ((levels - 1).bit_length() - 1).bit_length()  # a field's bits, which divide 32
    fields, sites = 32 // width, len(held)
    padded = jnp.pad(held, [(0, -sites % fields)] + [(0, 0)] * (held.ndim - 1)).astype(jnp.uint32)
    scales = (1 << width * np.arange(fields)[::-1]).astype(np.uint32)
    scales = jnp.asarray(scales).reshape(1, fields, *[1] * (held.ndim - 1))
    words = materialized(dot(padded.reshape(-1, fields, *held.shape[1:]), scales, axis=1))
    first_bit, place = 32 * iota(len(words), words.ndim), iota(held.shape[1], held.ndim - 1)

    def compare(other: Array, most: Array) -> Array:
        differing = words ^ at(words, other, axis=1)[:, None]
        same_bits = first_bit + lax.clz(differing).astype(jnp.int32)
        same_bits = minimum(jnp.where(differing == 0, sites * width, same_bits))
        return jnp.where(other < place, jnp.maximum(most, same_bits), most)

    return loop(held.shape[1], compare, jnp.full(held.shape[1:], -1, jnp.int32)) // width
