"""The two compiled programs, reduction and search, called on any number of problems."""

import functools

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Inexact, Int

from ..engine import platform
from ..engine.lanes import materialized
from ..engine.loops import while_loop
from ..engine.stages import compiled
from ..engine.tiles import VECTOR, how_many
from ..search import depth_first
from ..search.children import Integers
from ..search.lll import lll

_FEW = 8  # fewer bases go one at a time


def unimodular_for(upper: Inexact[np.ndarray, "count n n"]) -> Inexact[np.ndarray, "count n n"]:
    """The matrices that reduce these triangular bases."""
    count, target = len(upper), platform.for_float64()
    fitting = how_many(target.cache // 64, upper[0].nbytes)  # two matrices, and their copies
    lanes = 1 if count < _FEW else min(max(fitting, VECTOR // 2), target.widest // 8)
    lanes, result = _without_much_padding(lanes, count, target), np.empty_like(upper)
    with platform.with_true_float64():
        for first in range(0, count, lanes):
            tile = upper[np.minimum(first + np.arange(lanes), count - 1)]
            result[first : first + lanes] = np.asarray(compiled(_reduce, target)(tile))[
                : count - first
            ]
    return result


def _without_much_padding(size: int, count: int, target: platform.Platform) -> int:
    """A CPU's tiles are small, so there one program serves every count."""
    return size if target.is_serial else min(size, how_many(2 * count - 1, 1))


def _reduce(upper: Inexact[Array, "lanes n n"]) -> Inexact[Array, "lanes n n"]:
    return jnp.moveaxis(lll(materialized(jnp.moveaxis(upper, 0, -1))), -1, 0)


def search(
    upper: Float[np.ndarray, "matrices n n"],
    matrix: Int[np.ndarray, " count"],
    z: Float[np.ndarray, "count n"],
    x: Float[np.ndarray, "count k n"],
    cost: Float[np.ndarray, "count k"],
    max_nodes: int,
    slack: float = np.inf,
) -> tuple[
    Float[np.ndarray, "count k n"], Float[np.ndarray, "count k"], Bool[np.ndarray, " count"]
]:
    """The k integer vectors with the least ‖z − upper[matrix] @ x‖², in rising order, given k
    to beat; and whether the search ended. Those that trail the best by `slack` may be left out.
    """
    (count, k, n), target = x.shape, platform.for_float64()
    pool = min(how_many(8 * target.paths, k * n), how_many(target.memory, 64 * n * n))
    # With a slack, it is a search for one lattice's short vectors.
    pool = _without_much_padding(pool, count, target) if slack == np.inf else 1
    width = min(target.paths // 8, how_many(target.memory, 16 * n * n))
    program = compiled(_search, target, width)
    x, cost, has_ended = x.copy(), cost.copy(), np.empty(count, bool)
    with platform.with_true_float64():
        for first in range(0, count, pool):
            at, due = np.minimum(first + np.arange(pool), count - 1), min(pool, count - first)
            limits = np.int32(due), np.int32(max_nodes), np.float64(slack)
            found = program(upper[matrix[at]], z[at], x[at], cost[at], *limits)
            for whole, part in zip((x, cost, has_ended), found, strict=True):
                whole[first : first + due] = np.asarray(part)[:due]
    order = np.argsort(cost, 1, stable=True)
    return np.take_along_axis(x, order[..., None], 1), np.take_along_axis(cost, order, 1), has_ended


def _search(
    width: int,
    upper: Array,
    z: Array,
    x: Array,
    cost: Array,
    due: Array,
    budget: Array,
    slack: Array,
) -> tuple[Array, Array, Array]:
    lower = upper[:, ::-1, ::-1]  # the last unknown is the first to be decided
    columns, pivots = jnp.triu(lower.mT, 1), jnp.diagonal(lower, axis1=1, axis2=2)
    trees = depth_first.Trees(
        z[:, ::-1], materialized(columns), materialized(pivots), Integers(), slack
    )
    first = depth_first.begin(trees, depth_first.Leaves(x[..., ::-1], cost), due, budget, width)
    last = while_loop(lambda s: s.goes_on, functools.partial(depth_first.step, width, trees), first)
    return last.best.x[..., ::-1], last.best.cost, last.budget >= 0
