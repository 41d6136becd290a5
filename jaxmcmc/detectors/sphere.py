"""The sphere decoder: exact ML by a depth-first search that prunes."""

import functools
from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from ..arrays import as_numbers
from ..chain.layout import Layout, map_problems, row, with_row
from ..checks import whole_number
from ..constellation import nearest
from ..problem import Problem
from ..status import Status
from .base import Detector, Solution, cheapest
from .beam import beam_search, beam_workspace
from .ep import Gaussians
from .tree import Tree, grow


class SphereDecoder(Detector):
    """Exact ML (MAP with a prior). Status OK certifies that the answer is the optimum.

    Args:
        max_nodes: the budget per problem. Where it runs out, the answer is the best so far and
            the status is `BUDGET_EXHAUSTED`.
        init: a candidate to beat: symbols `[..., tx]`, or a detector that supplies them.
    """

    max_nodes: int = eqx.field(static=True)
    init: Any

    def __init__(self, max_nodes: int = 10**8, init: Any = None) -> None:
        self.max_nodes = whole_number("max_nodes", max_nodes, 1, 2**31 - 1)
        is_array = not (init is None or isinstance(init, Detector))
        self.init = as_numbers("init", init) if is_array else init
        if isinstance(init, Detector) and init.variants is not None:
            raise ValueError("init must be a detector with one alpha; got a vector of them")

    @property
    def given_start(self) -> Any:
        return self.init.given_start if isinstance(self.init, Detector) else self.init

    def workspace(self, rows: int, sites: int, levels: int, soft: bool) -> int:
        if soft:
            raise ValueError(
                "soft=True is not available from SphereDecoder, which prunes the rival vectors; "
                "use Exhaustive for exact LLRs, or the default detector"
            )
        own = beam_workspace(_scout_width(sites, levels), sites, levels)
        is_detector = isinstance(self.init, Detector)
        return own + (self.init.workspace(rows, sites, levels, False) if is_detector else 0)

    def solve(self, problem: Problem, seeds: Array, layout: Layout, soft: bool) -> Solution:
        # The ridge is free for constant-modulus symbols. Otherwise `extra` pays for it, and a
        # weaker one than LMMSE's prunes better.
        middle, reach = (problem.levels[-1] + problem.levels[0]) / 2, np.ptp(problem.levels) / 2
        precision = jnp.full((len(problem.y), problem.sites), reach**-2, problem.y.dtype)
        tree = grow(problem, Gaussians(precision, middle * precision), layout)

        width = _scout_width(problem.sites, len(problem.levels))
        starts = beam_search(tree, problem.levels, width, layout)
        given = problem.start
        if isinstance(self.init, Detector):
            given = self.init.solve(problem, seeds, layout, False).indices
        if given is not None:
            starts = jnp.concatenate([given[:, None].astype(starts.dtype), starts], 1)
        start = cheapest(starts, problem.cost(starts))

        path = tree.to_depths(start[:, None])[:, 0].astype(jnp.int32)
        radius = jnp.sum((tree.z - jnp.matvec(tree.lower, problem.level_array[path])) ** 2, 1)
        radius += jnp.take_along_axis(tree.extra, path[..., None], 2).sum((1, 2))
        values, finished = map_problems(
            functools.partial(_search, levels=problem.level_array, max_nodes=self.max_nodes),
            layout,
            tree,
            problem.level_array[path],
            radius,
        )
        found = nearest(problem.levels, values)
        both = jnp.stack([start, tree.to_sites(found[:, None])[:, 0].astype(start.dtype)], 1)
        status = jnp.where(finished, Status.OK.value, Status.BUDGET_EXHAUSTED.value)
        return Solution(cheapest(both, problem.cost(both)), status=status.astype(jnp.int32))


def _scout_width(sites: int, levels: int) -> int:
    """A beam search first shrinks the sphere, which pays off on all but small trees."""
    return 1 if levels**sites <= 2**20 else 32


class _Search(NamedTuple):
    """The next node is `child` at `depth`, with a path cost of `cost`."""

    depth: Array
    child: Array
    cost: Array
    x: Float[Array, " sites"]
    waiting: Float[Array, "sites levels"]  # each child's path cost; infinite once visited
    radius: Array
    best: Float[Array, " sites"]
    nodes: Array


def _search(
    tree: Tree, start: Array, radius: Array, levels: Array, max_nodes: int
) -> tuple[Float[Array, " sites"], Bool[Array, ""]]:
    """Visit children cheapest first (Schnorr–Euchner), and prune at the best leaf's cost."""
    sites = len(tree.z)
    below, diagonal = jnp.tril(tree.lower, -1), jnp.diagonal(tree.lower)

    def children(depth: Array, x: Array, cost: Array) -> Array:
        miss = row(tree.z, depth) - jnp.dot(row(below, depth), x)
        return cost + (miss - row(diagonal, depth) * levels) ** 2 + row(tree.extra, depth)

    def next_node(waiting: Array, depth: Array, radius: Array) -> tuple[Array, Array, Array]:
        def is_spent(depth: Array) -> Array:
            return (depth >= 0) & ~(row(waiting, depth).min() < radius)

        depth = lax.while_loop(is_spent, lambda depth: depth - 1, depth)
        costs = row(waiting, depth)
        return depth, costs.argmin().astype(jnp.int32), costs.min()

    def visit(search: _Search) -> _Search:
        depth, child, cost = search.depth, search.child, search.cost
        x = with_row(search.x, depth, row(levels, child))
        visited = jnp.full((1, 1), jnp.inf, x.dtype)
        waiting = lax.dynamic_update_slice(search.waiting, visited, (depth, child))
        waiting = with_row(waiting, depth + 1, children(depth + 1, x, cost))
        is_leaf = depth == sites - 1
        radius, best = jnp.where(is_leaf, cost, search.radius), jnp.where(is_leaf, x, search.best)
        node = next_node(waiting, jnp.where(is_leaf, depth, depth + 1), radius)
        return _Search(*node, x, waiting, radius, best, search.nodes + 1)

    top, x = jnp.int32(0), jnp.zeros_like(start)
    # One spare row takes the children that a leaf does not have.
    waiting = with_row(jnp.zeros((sites + 1, len(levels)), x.dtype), 0, children(top, x, x[0]))
    first = _Search(*next_node(waiting, top, radius), x, waiting, radius, start, top)
    last = lax.while_loop(lambda s: (s.depth >= 0) & (s.nodes < max_nodes), visit, first)
    return last.best, last.depth < 0
