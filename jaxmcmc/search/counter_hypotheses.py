"""For each bit, the best few vectors in which it differs from the best vector of all.

A list holds no such *counter-hypothesis* for a bit that its prior has settled. A decoder subtracts
that prior, and so needs the weight of both values, however unlikely one is. Each bit therefore gets
a small K-best search of its own, whose tree decides the bit's site first.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Inexact, Int, UInt32

from ..engine import costs
from ..engine.autodiff import LOG_ZERO
from ..engine.lanes import at, iota, materialized, take
from ..engine.linalg import invert_triangle
from ..engine.loops import loop, scan
from ..engine.packing import Packing
from ..engine.regroup import in_groups
from ..engine.sums import dot, inverse_permutation, maximum, maximum_by, total_by
from ..model.problem import Problem
from ..model.shape import Shape
from ..support.complex_numbers import abs_squared, conj, divided
from .beam import Paths, beam_workspace, extend, root_paths
from .ep import Gaussians, moments
from .thresholds import Thresholds
from .tree import Layer, Tree, by_depth, sorted_qr_tree


class CounterHypotheses(NamedTuple):
    """The leaves of each bit's search, the best first. The bits of one site lie `sites` apart."""

    words: UInt32[Array, "words k bits *lanes"]  # their levels, packed
    log_weights: Float[Array, "k bits *lanes"]  # on the scale of the list's

    @staticmethod
    def none(problem: Problem, thresholds: Thresholds) -> "CounterHypotheses":
        shape = _width(problem.shape, thresholds), problem.labels_by_bit.shape[1], *problem.lanes
        words = jnp.zeros((Packing(problem.levels, problem.sites).words, *shape), jnp.uint32)
        return CounterHypotheses(words, jnp.full(shape, LOG_ZERO, problem.real_dtype))

    def vectors(self, problem: Problem) -> Inexact[Array, "sites leaves *lanes"]:
        packing = Packing(problem.levels, problem.sites)
        return packing.values(lax.collapse(self.words, 1, 3), problem.y.dtype)

    def logits(self, problem: Problem) -> Float[Array, "levels sites *lanes"]:
        """The most weight that one search has found for each level, so none is counted twice.

        A search gives all its leaves to its own site, and its best leaf to the others.
        """
        sites, levels, top = problem.sites, len(problem.levels), self.log_weights[:1]
        packing = Packing(problem.levels, sites)
        own = packing.index_at(self.words, np.arange(self.words.shape[2]) % sites)
        shares = total_by(own, levels, jnp.exp(self.log_weights - top))
        summed = jnp.where(shares > 0, top + jnp.log(jnp.where(shares > 0, shares, 1)), LOG_ZERO)
        by_own = maximum(materialized(summed).reshape(levels, -1, sites, *problem.lanes), 1)
        best = packing.indices(self.words[:, 0]).swapaxes(0, 1)
        return jnp.maximum(by_own, maximum_by(best, levels, top[0][:, None]))


class _Rooted(NamedTuple):
    """What it takes to move a site to a tree's root. With u = Rx − z, the site's value is
    `centre` + Σ_d `gain`[d]·u[d], and `spread`[d] is the sum of |gain|² from depth d on.
    """

    site: Int[Array, "bits *#lanes"]
    depth: Int[Array, "bits *#lanes"]
    centre: Inexact[Array, "bits *#lanes"]
    gain: Inexact[Array, "sites bits *#lanes"]
    spread: Float[Array, "sites bits *#lanes"]
    level_cost: Float[Array, "levels bits *#lanes"]  # infinite where the bit is as in the best


def are_searched(shape: Shape, thresholds: Thresholds) -> bool:
    return shape.has_prior and shape.dimensions <= thresholds.sites_for_counter_hypotheses


def counter_workspace(shape: Shape, thresholds: Thresholds) -> int:
    sites, levels, k = shape.sites, shape.levels, _width(shape, thresholds)
    each = beam_workspace(k, sites, levels) + shape.rows + 4 * sites
    return are_searched(shape, thresholds) * sites * (levels - 1).bit_length() * each


def search_counter_hypotheses(
    problem: Problem,
    best: Inexact[Array, "sites *lanes"],
    log_weight: Float[Array, "*lanes"],
    thresholds: Thresholds,
) -> CounterHypotheses:
    """Those of `best`, which has this `log_weight`."""
    doubted = jnp.maximum(problem.log_prior, -thresholds.most_surprisal)
    doubted = jnp.where(jnp.isinf(problem.log_prior), -jnp.inf, doubted)
    tree = sorted_qr_tree(problem, Gaussians.with_moments(*moments(problem, doubted)))
    packing, k = Packing(problem.levels, problem.sites), _width(problem.shape, thresholds)

    rooted = _rooted(problem, tree, best)
    words, distance = in_groups(lambda some: _beam_search(tree, some, k), problem.lanes, rooted)
    # The rotations lose digits, so each search's best leaf gets its cost from the residual.
    x = jnp.concatenate([best[:, None], packing.values(words[:, 0], best.dtype)], 1)
    cost = materialized(costs.cost(problem, x))
    excess = (cost[1:] - cost[:1])[None] + (distance - distance[:1])
    log_weights = log_weight[None, None] - excess / (2 * problem.variance[None, None])
    is_found = jnp.isfinite(distance) & (log_weights > LOG_ZERO)
    return CounterHypotheses(words, materialized(jnp.where(is_found, log_weights, LOG_ZERO)))


def _width(shape: Shape, thresholds: Thresholds) -> int:
    (fewest, most), bits = thresholds.counter_paths, (shape.vectors - 1).bit_length()
    return min(max(thresholds.all_counter_paths // bits, fewest), most, -(-shape.vectors // 2))


def _rooted(problem: Problem, tree: Tree, best: Inexact[Array, "sites *lanes"]) -> _Rooted:
    """For every bit."""
    sites, labels = problem.sites, problem.labels_by_bit[..., *[None] * len(problem.lanes)]
    place, depth = iota(sites, tree.z.ndim), inverse_permutation(tree.order)
    beside = take(tree.rows, tree.order, axis=1)
    lower = jnp.where(place[:, None] == place[None], tree.pivots[None], beside)
    gain = materialized(take(invert_triangle(materialized(lower.swapaxes(0, 1))), depth, axis=1))
    squares = abs_squared(gain)[::-1]
    spread = scan(lambda below, x: (below + x,) * 2, jnp.zeros_like(squares[0]), squares)[1][::-1]

    def for_each_bit(x: Array, axis: int = 0) -> Array:
        return jnp.concatenate([x] * (labels.shape[1] // sites), axis)

    held = take(jnp.asarray(labels), for_each_bit(problem.levels.nearest(best))[None])
    level_cost = for_each_bit(take(tree.level_cost, depth, axis=1), 1)
    by_site = map(for_each_bit, (place, depth, dot(gain, tree.z[:, None])))
    by_depth_too = (for_each_bit(x, 1) for x in (gain, spread))
    return _Rooted(*by_site, *by_depth_too, jnp.where(labels == held, jnp.inf, level_cost))


def _beam_search(tree: Tree, rooted: _Rooted, k: int) -> Paths:
    """The other sites keep their order. Those above the moved one each take a Givens rotation with
    a *spike*: the row that gives its offset from what the decided sites predict for it.
    """
    sites, lanes = len(tree.z), rooted.level_cost.shape[1:]
    packing, real = Packing(tree.levels, sites), tree.pivots.dtype
    place = iota(sites, 1 + len(lanes))
    table = tree.levels.table(tree.z)

    def descend(step: Array, carry: tuple[Paths, Array, Array]) -> tuple[Paths, Array, Array]:
        paths, spike, centre = carry
        above = jnp.maximum(step - 1, 0)
        is_root, is_above = step == 0, step <= rooted.depth

        def of_layer(x: Array, axis: int = 0) -> Array:
            """The tree's own, from one depth up until the moved site's old place is passed."""
            upper, same = (
                jnp.expand_dims(at(x, d, axis=axis), x.ndim - len(lanes)) for d in (above, step)
            )
            return jnp.where(lax.expand_dims(is_above, range(x.ndim - len(lanes))), upper, same)

        row, pivot, z, site = map(of_layer, (tree.rows, tree.pivots, tree.z, tree.order))
        gain = jnp.where(is_above & ~is_root, at(rooted.gain, above), 0)
        before, after = at(rooted.spread, above), at(rooted.spread, step)
        own = jnp.where(is_root, 0, jnp.where(is_above, jnp.sqrt(before / after), 1))
        mixed = jnp.where(is_above, -divided(own * conj(gain), before), 0)
        mixed = materialized(jnp.where(is_root, lax.rsqrt(before), mixed))
        own, gain = materialized(own), materialized(gain)
        site = materialized(jnp.where(is_root, rooted.site, site))
        # At the root, the spike is the site's own column, which no path has decided yet.
        new_row = jnp.where(is_root, 0, own[None] * row + mixed[None] * spike)
        new_pivot = jnp.where(is_root, mixed.real, own * pivot)
        level_cost = jnp.where(is_root, rooted.level_cost, of_layer(tree.level_cost, 1))
        levels = by_depth(table, site)
        layer = Layer(
            new_row,
            *map(materialized, (new_pivot, own * z + mixed * centre, level_cost)),
            site,
            levels,
        )
        spike -= gain[None] * jnp.where(place == site[None], pivot[None], row)
        return extend(paths, layer, packing)[0], spike, centre - gain * z

    spike = jnp.broadcast_to(place == rooted.site[None], (sites, *lanes)).astype(tree.z.dtype)
    first = root_paths(packing, k, lanes, real), spike, rooted.centre
    return loop(sites, descend, first)[0]
