"""For each bit, the best few vectors in which it differs from the best vector of all.

A list holds no such *counter-hypothesis* for a bit that its prior has settled. A decoder subtracts
that prior, and so needs the weight of both values, however unlikely one is. Each bit therefore gets
a small K-best search of its own, whose tree decides the bit's site first.
"""

import math
from typing import NamedTuple

import jax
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
from ..model.alphabet import Shape
from ..model.problem import Problem
from ..support.complex_numbers import abs_squared, conj, divided
from .beam import Paths, beam_nodes, beam_workspace, extend, root_paths
from .ep import Gaussians
from .thresholds import Thresholds
from .tree import Layer, Tree, by_depth, sorted_qr_tree

_LANES = 128  # of searches at once, which fill a CPU's vector loop and stay in its cache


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

    def best_leaves(self, problem: Problem) -> Inexact[Array, "sites bits *lanes"]:
        return Packing(problem.levels, problem.sites).values(self.words[:, 0], problem.y.dtype)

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


def are_searched(shape: Shape, thresholds: Thresholds) -> bool:
    return shape.has_prior and shape.dimensions <= thresholds.sites_for_counter_hypotheses


def counter_workspace(shape: Shape, thresholds: Thresholds) -> int:
    sites, levels, k = shape.sites, shape.levels, _width(shape, thresholds)
    searches = sites * (levels - 1).bit_length() if are_searched(shape, thresholds) else 0
    return searches * (beam_workspace(k, sites, levels) + shape.rows + 4 * sites)


def counter_nodes(problem: Problem, thresholds: Thresholds) -> float:
    """Those of all of a problem's searches, each counted as a full beam."""
    if not are_searched(problem.shape, thresholds):
        return 0.0
    each = beam_nodes(_width(problem.shape, thresholds), problem.sites, len(problem.levels))
    return problem.labels_by_bit.shape[1] * each


def search_counter_hypotheses(
    problem: Problem,
    best: Inexact[Array, "sites *lanes"],
    log_weight: Float[Array, "*lanes"],
    thresholds: Thresholds,
) -> CounterHypotheses:
    """Those of `best`, which has this `log_weight`."""
    tree = sorted_qr_tree(
        problem, Gaussians.like_softened_prior(problem, thresholds.most_surprisal)
    )
    packing, k = Packing(problem.levels, problem.sites), _width(problem.shape, thresholds)

    roots, at_once = _roots(problem, tree, best), _LANES // math.prod(problem.lanes)
    words, distance = in_groups(lambda x: _rerooted_search(tree, x, k), roots, -best.ndim, at_once)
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


class _Roots(NamedTuple):
    """The site that each search decides first, and how it depends on the rows of the tree."""

    site: Int[Array, "searches *#lanes"]
    depth: Int[Array, "searches *#lanes"]  # its old one
    centre: Inexact[Array, "searches *#lanes"]
    gain: Inexact[Array, "sites searches *#lanes"]
    spread: Float[Array, "sites searches *#lanes"]  # the sum of |gain|² from each depth on
    level_cost: Float[Array, "levels searches *#lanes"]

    @staticmethod
    def of_all_sites(tree: Tree) -> "_Roots":
        place, depth = iota(len(tree.z), tree.z.ndim), inverse_permutation(tree.order)
        beside = take(tree.rows, tree.order, axis=1).swapaxes(0, 1)
        transposed = jnp.where(place[:, None] == place[None], tree.pivots[None], beside)
        gain = materialized(take(invert_triangle(materialized(transposed)), depth, axis=1))
        squares = abs_squared(gain)[::-1]
        _, sums = scan(lambda below, x: (below + x, below + x), jnp.zeros_like(squares[0]), squares)
        centre, level_cost = dot(gain, tree.z[:, None]), take(tree.level_cost, depth, axis=1)
        return _Roots(place, depth, centre, gain, sums[::-1], level_cost)


def _roots(problem: Problem, tree: Tree, best: Inexact[Array, "sites *lanes"]) -> _Roots:
    """Each bit's site, with only the levels in which the bit differs from that of `best`."""
    labels, axis = problem.labels_by_bit[..., *[None] * len(problem.lanes)], -best.ndim
    roots, held = jax.tree.map(
        lambda x: jnp.concatenate([x] * (labels.shape[1] // problem.sites), axis),
        (_Roots.of_all_sites(tree), problem.levels.nearest(best)),
    )
    is_same = labels == take(jnp.asarray(labels), held[None])
    return roots._replace(level_cost=jnp.where(is_same, jnp.inf, roots.level_cost))


def _rerooted_search(tree: Tree, roots: _Roots, k: int) -> Paths:
    """Each search's `k` leaves, the nearest first. The searches are one more lane axis.

    A search moves one site to the root. The others keep their order, so no new QR is needed. With
    u = Rx − z, the moved site's value is centre + Σ_d gain[d]·u[d]. The terms from depth d on are
    its *spike*, which involves only that site and those above d. Each row above the site's old
    place takes one Givens rotation with the spike.
    """
    sites, lanes = len(tree.z), roots.level_cost.shape[1:]
    packing, place = Packing(tree.levels, sites), iota(sites, 1 + len(lanes))

    def descend(depth: Array, carry: tuple[Paths, Array, Array]) -> tuple[Paths, Array, Array]:
        paths, spike, centre = carry  # the spike is spike·x − centre
        is_root, is_lowered, above = depth == 0, depth <= roots.depth, jnp.maximum(depth - 1, 0)

        def old(x: Array, axis: int = 0) -> Array:
            """The layer that is now at this depth."""
            core = x.ndim - len(lanes)
            higher, same = (jnp.expand_dims(at(x, d, axis=axis), core) for d in (above, depth))
            return jnp.where(lax.expand_dims(is_lowered, range(core)), higher, same)

        row, pivot, z, site = map(old, (tree.rows, tree.pivots, tree.z, tree.order))
        gain = materialized(jnp.where(is_lowered & ~is_root, at(roots.gain, above), 0))
        before, after = at(roots.spread, above), at(roots.spread, depth)
        of_row = jnp.where(is_root, 0, jnp.where(is_lowered, jnp.sqrt(before / after), 1))
        of_spike = jnp.where(is_lowered, -divided(of_row * conj(gain), before), 0)
        of_spike = jnp.where(is_root, lax.rsqrt(before), of_spike)  # the root is the whole spike
        of_row, of_spike = materialized(of_row), materialized(of_spike)

        site = materialized(jnp.where(is_root, roots.site, site))
        layer = Layer(
            row=jnp.where(is_root, 0, of_row[None] * row + of_spike[None] * spike),
            pivot=materialized(jnp.where(is_root, of_spike.real, of_row * pivot)),
            z=materialized(of_row * z + of_spike * centre),
            level_cost=materialized(jnp.where(is_root, roots.level_cost, old(tree.level_cost, 1))),
            site=site,
            levels=by_depth(tree.levels.table(tree.z), site),
        )
        spike -= gain[None] * jnp.where(place == site[None], pivot[None], row)
        return extend(paths, layer, packing)[0], spike, centre - gain * z

    spike = jnp.broadcast_to(place == roots.site[None], (sites, *lanes)).astype(tree.z.dtype)
    first = root_paths(packing, k, lanes, tree.pivots.dtype), spike, roots.centre
    return loop(sites, descend, first)[0]
