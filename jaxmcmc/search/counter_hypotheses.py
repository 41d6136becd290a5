"""For each bit, the best few vectors in which it differs from the best vector of all.

A list holds no such *counter-hypothesis* for a bit that its prior has settled. A decoder subtracts
that prior, and so needs the weight of both values, however unlikely one is. Each bit therefore gets
a small K-best search of its own, whose tree decides the bit's site first.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Inexact, UInt32

from ..engine import costs
from ..engine.autodiff import LOG_ZERO
from ..engine.lanes import materialized, take
from ..engine.packing import Packing
from ..engine.regroup import in_groups
from ..engine.sums import maximum, maximum_by, total_by
from ..model.problem import Problem
from ..model.shape import Shape
from .beam import beam_nodes, beam_workspace
from .ep import Gaussians
from .rerooting import Roots, rerooted_search
from .thresholds import Thresholds
from .tree import Tree, sorted_qr_tree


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
    each = beam_workspace(k, sites, levels) + shape.rows + 4 * sites
    return are_searched(shape, thresholds) * sites * (levels - 1).bit_length() * each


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

    roots = _roots(problem, tree, best)
    words, distance = in_groups(lambda some: rerooted_search(tree, some, k), problem.lanes, roots)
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


def _roots(problem: Problem, tree: Tree, best: Inexact[Array, "sites *lanes"]) -> Roots:
    """Each bit's site, with only the levels in which the bit differs from that of `best`."""
    labels, axis = problem.labels_by_bit[..., *[None] * len(problem.lanes)], -best.ndim
    roots, held = jax.tree.map(
        lambda x: jnp.concatenate([x] * (labels.shape[1] // problem.sites), axis),
        (Roots.of_all_sites(tree), problem.levels.nearest(best)),
    )
    is_same = labels == take(jnp.asarray(labels), held[None])
    return roots._replace(level_cost=jnp.where(is_same, jnp.inf, roots.level_cost))
