"""Exact ML by searches of rising cost: the Babai point, wide beams, and the sphere search.

A search proves its best leaf if every path that it dropped was already farther.
"""

from functools import partial
from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Inexact

from ..engine.costs import needed_margin, residual
from ..engine.gathering import search_where_needed
from ..engine.lanes import lanes_first, lanes_last, select
from ..engine.loops import while_loop
from ..engine.regroup import per_matrix
from ..engine.sums import inverse_permutation, squared_norm
from ..model.problem import Problem
from . import depth_first
from .beam import Beam, beam_search
from .depth_first import FiniteAlphabet
from .tree import Tree, by_depth
from .wide_beam import WideBeams


class Optimum(NamedTuple):
    """The best vector that a search has seen."""

    x: Inexact[Array, "sites *lanes"]
    margin: Float[Array, "*lanes"]  # the nearest rival costs at least this much more
    is_proved: Bool[Array, "*lanes"]  # otherwise `margin` covers only the rivals that were seen
    nodes: Float[Array, "*lanes"]  # that all searches so far have visited

    @staticmethod
    def of(beam: Beam, nodes: Array | float) -> "Optimum":
        is_proved = beam.proved_margin >= 0
        margin = jnp.where(is_proved, beam.proved_margin, beam.margin)
        return Optimum(beam.x[:, 0], margin, is_proved, nodes + jnp.zeros_like(margin))


def babai_point(tree: Tree) -> Optimum:
    """Successive interference cancellation: the nearest child at each depth."""
    return Optimum.of(beam_search(tree, 1), float(len(tree.z)))


def widen_until_proved(
    problem: Problem, tree: Tree, best: Optimum, wide_beams: WideBeams
) -> Optimum:
    """Ever wider beams, until one gives a proof."""
    is_due = problem.unless_idle(~best.is_proved)

    def update(
        round_index: Array, beam: Beam, _: Array, best: Optimum, tree: Tree
    ) -> tuple[Optimum, Array]:
        found = Optimum.of(beam, best.nodes + wide_beams.nodes(round_index, tree))
        is_worse = (tree.distance(found.x) > tree.distance(best.x)) & ~found.is_proved
        return select(is_worse, best, found)._replace(nodes=found.nodes), ~found.is_proved

    return wide_beams.search(is_due, update, tree, 2, lambda b: jnp.ones_like(b.margin), best)


def sphere_search(
    problem: Problem, tree: Tree, best: Optimum, is_due: Array, max_nodes: int
) -> Optimum:
    """A depth-first search where it `is_due`, which gives a proof unless its nodes run out."""
    slack = 2 * needed_margin(problem, squared_norm(residual(problem, best.x[:, None]))[0])
    is_due = jnp.broadcast_to(problem.unless_idle(is_due), slack.shape)
    width = _width(problem.sites, len(tree.levels))

    def search(_: None, is_due: Array, best: Optimum, tree: Tree, slack: Array) -> tuple:
        """The loop stays outside the map, since under `vmap` it would rewrite all its stack."""
        tree, best, slack, is_due = lanes_first((tree, best, slack, is_due), 1)
        trees, first = per_matrix(partial(_begin, max_nodes, width), tree, best.x, slack, is_due)
        step = partial(per_matrix, partial(depth_first.step, width), trees)
        last = while_loop(lambda s: s.goes_on, step, first)
        found = per_matrix(partial(_end, max_nodes), tree, best.nodes, trees, last)
        return lanes_last(found, 1), None

    return search_where_needed(is_due, search, (tree, slack), best, paths=4 * width)


def stack_workspace(sites: int, levels: int) -> int:
    return depth_first.stack_size(1, sites, _width(sites, levels)) * (sites + levels // 4 + 3)


def _width(sites: int, levels: int) -> int:
    """The nodes that a depth-first search takes in one step."""
    return max(min(128, levels**sites // 256, 2**24 // sites**2), 2)


def _begin(
    max_nodes: int, width: int, tree: Tree, start: Array, slack: Array, is_due: Array
) -> tuple[depth_first.Trees, depth_first.Search]:
    """For one problem. Its runner-up is wanted too, if that comes within the slack."""
    levels = by_depth(tree.levels.table(start), tree.order)
    level_cost = jnp.broadcast_to(tree.level_cost.T, (len(start), len(levels)))
    children = FiniteAlphabet(levels.T, level_cost)
    columns = tree.rows.T[tree.order]
    trees = depth_first.Trees(tree.z[None], columns[None], tree.pivots[None], children, slack)
    cost = jnp.stack([tree.distance(start), jnp.full_like(slack, jnp.inf)])
    best = depth_first.Leaves(jnp.tile(start[tree.order], (1, 2, 1)), cost[None])
    return trees, depth_first.begin(trees, best, is_due, max_nodes, width)


def _end(
    max_nodes: int, tree: Tree, nodes: Array, trees: depth_first.Trees, search: depth_first.Search
) -> Optimum:
    x, cost = (leaves[0] for leaves in search.best)
    best = jnp.where(cost[0] <= cost[1], x[0], x[1])[inverse_permutation(tree.order)]
    margin, (left,) = jnp.minimum(abs(cost[1] - cost[0]), trees.slack), search.budget
    spent = (max_nodes - left).astype(jnp.uint32)  # an overdrawn budget may pass 2³¹
    return Optimum(best, margin, left >= 0, nodes + spent.astype(nodes.dtype))
