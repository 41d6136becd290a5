"""The sphere decoder: depth first, with the radius at the cost of the best few leaves so far.

It is the Schnorr–Euchner search of Agrell, Eriksson, Vardy and Zeger (2002), on many nodes at once.
Problems differ in their work by orders of magnitude, so lanes of problems would mostly wait. Here
the lanes hold nodes instead. Each step takes the top ones off a stack, which problems may share.
"""

from typing import NamedTuple, Protocol

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Inexact, Int

from ..engine.lanes import gather, materialized, materialized_on_cpu
from ..engine.loops import while_loop
from ..support.complex_numbers import abs_squared


class Child(NamedTuple):
    value: Inexact[Array, " nodes"]
    increment: Float[Array, " nodes"]  # of the partial distance; infinite if no child is left
    visited: Array  # the parent's, after this child


class Children(Protocol):
    """A node's children in the order of Schnorr and Euchner, the nearest first.

    `residual` is the node's entry of z, less the interference of the sites above it. `visited`
    records which of its children the search has had.
    """

    def none_visited(self, nodes: int) -> Array: ...

    def next(
        self,
        residual: Inexact[Array, " nodes"],
        pivot: Float[Array, " nodes"],
        depth: Int[Array, " nodes"],
        visited: Array,
    ) -> Child: ...


class FiniteAlphabet(NamedTuple):
    """A finite alphabet, in which each value has a cost of its own."""

    values: Inexact[Array, "#sites levels"]
    level_cost: Float[Array, "sites levels"]

    def none_visited(self, nodes: int) -> Array:
        return jnp.zeros((nodes, self.values.shape[1]), bool)

    def next(self, residual: Array, pivot: Array, depth: Array, visited: Array) -> Child:
        row = depth if len(self.values) > 1 else 0
        values = jnp.atleast_2d(self.values[row])
        miss = abs_squared(residual[:, None] - pivot[:, None] * values)
        waiting = jnp.where(visited, jnp.inf, miss + self.level_cost[depth])
        choice = lax.argmin(waiting, 1, jnp.int32)
        is_chosen = lax.broadcasted_iota(jnp.int32, visited.shape, 1) == choice[:, None]
        return Child(self.values[row, choice], waiting.min(1), visited | is_chosen)


class Integers(NamedTuple):
    """All integers: the nearest, and then zigzag outwards. `visited` is a count."""

    def none_visited(self, nodes: int) -> Array:
        return jnp.zeros(nodes, jnp.int32)

    def next(self, residual: Array, pivot: Array, depth: Array, visited: Array) -> Child:
        centre = residual / pivot
        nearest, reach = jnp.floor(centre + 0.5), (visited + 1) >> 1
        is_above = (centre > nearest) == ((visited & 1) == 1)
        value = nearest + jnp.where(is_above, reach, -reach)
        return Child(value, (residual - pivot * value) ** 2, visited + 1)


class Trees(NamedTuple):
    """Depth d adds |z[d] − Σ_{e<d} x[e]·columns[e, d] − pivots[d]·x[d]|² to a path's distance.

    `columns[e, d]` is zero for d ≤ e.
    """

    z: Inexact[Array, "problems sites"]
    columns: Inexact[Array, "problems sites sites"]
    pivots: Float[Array, "problems sites"]
    children: Children
    slack: Float[Array, ""]  # a leaf that is this much worse than the best is not wanted


class Leaves(NamedTuple):
    """Each problem's best so far, distinct and in no order. An empty place costs infinity."""

    x: Inexact[Array, "problems k sites"]
    cost: Float[Array, "problems k"]


class _Nodes(NamedTuple):
    path: Inexact[Array, "nodes sites"]  # values above its depth, and the residual of z from there
    problem: Int[Array, " nodes"]
    depth: Int[Array, " nodes"]
    cost: Float[Array, " nodes"]
    visited: Array


class Search(NamedTuple):
    stack: _Nodes  # sorted by depth, the deepest on top
    height: Int[Array, ""]
    best: Leaves
    radius: Float[Array, " problems"]
    budget: Int[Array, " problems"]  # nodes left. Below zero, the problem is given up unproved

    @property
    def goes_on(self) -> Bool[Array, ""]:
        return (self.height > 0).any()


def stack_size(problems: int, sites: int, width: int) -> int:
    """The stack holds the roots, and at most `width` nodes of each other depth."""
    return problems + (sites + 1) * width


def begin(trees: Trees, best: Leaves, due: Array, budget: Array | int, width: int) -> Search:
    """A search for the first `due` problems, `width` nodes at a time, with leaves to beat."""
    problems, sites = trees.z.shape
    size, place = stack_size(problems, sites, width), jnp.arange(problems, dtype=jnp.int32)
    visited = trees.children.none_visited(problems)
    roots = _Nodes(trees.z, place, jnp.zeros_like(place), jnp.zeros_like(best.cost[:, 0]), visited)
    stack = jax.tree.map(
        lambda x: jnp.zeros((size, *x.shape[1:]), x.dtype).at[:problems].set(x), roots
    )
    budget = jnp.full(problems, budget, jnp.int32)
    return Search(stack, due.astype(jnp.int32), best, _radius(trees, best), budget)


def step(width: int, trees: Trees, search: Search) -> Search:
    """A node yields its next child, and stays if it has more. An ended search stays as it is."""
    stack, sites = search.stack, trees.z.shape[1]
    slot, site = (jnp.arange(n, dtype=jnp.int32) for n in (width, sites))
    count = jnp.minimum(search.height, width)
    bottom = search.height - count
    top = (materialized(lax.dynamic_slice_in_dim(x, bottom, width)) for x in stack[1:])
    nodes = _Nodes(bottom + slot, *top)  # a path is long, so only its place moves until the end
    radius = gather(jnp.where(search.budget < 0, -jnp.inf, search.radius), nodes.problem)
    radius = materialized_on_cpu(jnp.where(slot < count, radius, -jnp.inf))

    child, through_sibling, through_child = _branch(trees, stack.path, nodes)
    stays, has_child = through_sibling < radius, through_child < radius
    waiting, made, source = _compacted(stays, has_child, nodes.depth, sites)
    child_cost = materialized_on_cpu(nodes.cost + child.increment)
    spent = ((slot >= waiting) & (child_cost < radius)).astype(jnp.int32)
    budget = search.budget.at[nodes.problem.astype(jnp.uint32)].subtract(spent)

    def either(own: Array, childs: Array) -> Array:
        return gather(materialized_on_cpu(jnp.concatenate([own, childs])), source)

    is_child = source >= width
    parent = jnp.where(is_child, source - width, source)
    problem, depth = (materialized_on_cpu(gather(x, parent)) for x in (nodes.problem, nodes.depth))
    value = materialized_on_cpu(jnp.where(is_child, gather(child.value, parent), 0))[:, None]
    path = gather(stack.path, bottom + parent) - value * gather(trees.columns, problem, depth)
    decided = materialized_on_cpu(jnp.where(is_child, depth, -1))
    path = materialized(jnp.where(site[None] == decided[:, None], value, path))
    cost = either(nodes.cost, child_cost)
    visited = either(child.visited, trees.children.none_visited(width))

    is_leaf = (decided == sites - 1) & (slot < made)
    best, radius = _with_new_leaves(trees, search, path, problem, jnp.where(is_leaf, cost, jnp.inf))
    depth, cost = jnp.minimum(depth + is_child, sites - 1), jnp.where(is_leaf, jnp.inf, cost)
    stack = jax.tree.map(
        lambda x, new: lax.dynamic_update_slice_in_dim(x, materialized(new), bottom + waiting, 0),
        stack,
        _Nodes(path, problem, depth, cost, visited),
    )
    return Search(stack, bottom + waiting + made, best, radius, budget)


def _branch(
    trees: Trees, paths: Inexact[Array, "size sites"], nodes: _Nodes
) -> tuple[Child, Float[Array, " width"], Float[Array, " width"]]:
    """Each node's next child; the cost of the one after it; and that of its own first child."""
    (place, problem, depth, cost, visited), last = nodes, paths.shape[1] - 1

    def pivot_at(depth: Array) -> Array:
        return materialized_on_cpu(gather(trees.pivots, problem, depth))

    here = materialized_on_cpu(gather(paths, place, depth)), pivot_at(depth), depth
    child = trees.children.next(*here, visited)
    child = child._replace(value=materialized_on_cpu(child.value))
    sibling = trees.children.next(*here, child.visited)

    below = jnp.minimum(depth + 1, last)
    coupling = gather(trees.columns, problem, depth, below)
    residual = materialized_on_cpu(gather(paths, place, below) - child.value * coupling)
    first = trees.children.next(
        residual, pivot_at(below), below, trees.children.none_visited(len(visited))
    )
    onwards = jnp.where(depth == last, 0, first.increment)
    return child, cost + sibling.increment, cost + child.increment + onwards


def _compacted(
    stays: Bool[Array, " width"],
    has_child: Bool[Array, " width"],
    depth: Int[Array, " width"],
    sites: int,
) -> tuple[Int[Array, ""], Int[Array, ""], Int[Array, " width"]]:
    """Stream compaction of the nodes that stay and their children, into at most `width` places.

    It returns how many of the lowest nodes must wait for the others to fit, how many places are
    filled, and each place's source: k for node k itself, and width + k for its child.

    The stack stays sorted by depth. Within a depth the children go on top, which varies the paths
    and so finds good leaves sooner.
    """
    width, slot = len(stays), jnp.arange(len(stays), dtype=jnp.uint32)

    def size(parents: Array, children: Array) -> Array:
        return (parents & 0xFFFF) + (children >> 16)

    # The two counts share a word, so that one running sum serves both.
    both = materialized(stays.astype(jnp.uint32) + (has_child.astype(jnp.uint32) << 16))
    from_top = materialized_on_cpu(lax.cumsum(both, reverse=True))
    fits = size(from_top, from_top) <= width
    made = jnp.where(fits, size(from_top, from_top), 0).max()
    run = materialized_on_cpu(jnp.where(fits & (both > 0), depth, sites + 1).astype(jnp.uint32))
    # The counts down to the end of each depth's run of nodes, and down to its start.
    ends = jnp.zeros(sites + 2, jnp.uint32).at[run].max(from_top)
    starts = (~jnp.zeros(sites + 2, jnp.uint32)).at[run].min(from_top - both)
    with_shallower = jnp.maximum(gather(ends, run), gather(ends, jnp.maximum(run, 1) - 1))
    above_deeper = jnp.minimum(gather(starts, run), gather(starts, jnp.minimum(run + 1, sites)))

    source = jnp.zeros_like(slot)
    for is_kept, rank, name in [
        (both & 1, size(from_top, with_shallower), slot),
        (both >> 16, size(above_deeper, from_top), width + slot),
    ]:
        source = source.at[jnp.where(fits & (is_kept > 0), made - rank, width)].set(
            name, mode="drop"
        )
    waiting = width - fits.sum(dtype=jnp.int32)
    return waiting, made.astype(jnp.int32), materialized_on_cpu(source.astype(jnp.int32))


def _with_new_leaves(
    trees: Trees,
    search: Search,
    x: Inexact[Array, "width sites"],
    problem: Int[Array, " width"],
    cost: Float[Array, " width"],
) -> tuple[Leaves, Float[Array, " problems"]]:
    """The best leaves and the radius, with these too. Each pass takes one of each problem's."""
    (problems, k), slot = search.best.cost.shape, jnp.arange(len(x), dtype=jnp.int32)

    def record(carry: tuple[Leaves, Array, Array]) -> tuple[Leaves, Array, Array]:
        best, radius, cost = carry
        least = jnp.full_like(radius, jnp.inf).at[problem].min(cost)
        is_least = cost == gather(least, problem)
        chosen = jnp.zeros(problems, jnp.int32).at[problem].max(jnp.where(is_least, slot, 0))
        leaf = materialized(gather(x, chosen))[:, None]
        is_new = (least < radius) & (leaf != best.x).any(2).all(1)
        worst = lax.argmax(best.cost, 1, jnp.int32)
        is_replaced = materialized(
            is_new[:, None] & (jnp.arange(k, dtype=jnp.int32)[None] == worst[:, None])
        )
        best = Leaves(
            jnp.where(is_replaced[..., None], leaf, best.x),
            jnp.where(is_replaced, least[:, None], best.cost),
        )
        radius = _radius(trees, best)
        left = jnp.where(slot == gather(chosen, problem), jnp.inf, cost)
        return best, radius, jnp.where(left < gather(radius, problem), left, jnp.inf)

    first = search.best, search.radius, cost
    return while_loop(lambda carry: carry[2].min() < jnp.inf, record, first)[:2]


def _radius(trees: Trees, best: Leaves) -> Float[Array, " problems"]:
    return jnp.minimum(best.cost.max(1), best.cost.min(1) + trees.slack)
