"""Going through a tile in smaller pieces, where a CPU's cache or a library asks for that."""

import functools
import math
from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, PyTree

from ..model.problem import Problem
from . import platform
from .lanes import at
from .loops import scan
from .stages import run_stage

S = TypeVar("S")
T = TypeVar("T")

_MANY_CHAINS = 32  # enough to fill a CPU's vector loop by themselves
_GROUP = 4  # problems whose chains run at once
_SITES_ACROSS_LANES = 64
_LANES_OF_SEARCHES = 128


def per_matrix(function: Callable[..., T], *args: PyTree) -> T:
    """Map a function of one matrix over the first axis. Every LAPACK call goes through here.

    On a CPU, jaxlib hands a batch to its thread pool and blocks a pool thread on the result, so
    two such calls at once can deadlock. A single matrix runs in the calling thread.
    """

    def mapped() -> T:
        if platform.current().is_serial:
            return lax.map(lambda x: function(*x), args)
        return jax.vmap(function)(*args)

    return platform.for_each(mapped)


def per_lane(function: Callable[..., T], lanes: tuple[int, ...], *args: PyTree) -> T:
    """Map a function of arrays without lanes over `lanes`."""
    if not lanes:
        return function(*args)

    def first(x: Array) -> Array:
        core = x.shape[: x.ndim - len(lanes)]
        return jnp.moveaxis(jnp.broadcast_to(x, core + lanes).reshape(*core, -1), -1, 0)

    found = per_matrix(function, *jax.tree.map(first, args))
    return jax.tree.map(lambda x: jnp.moveaxis(x, 0, -1).reshape(x.shape[1:] + lanes), found)


def one_by_one_if_large(function: Callable[[Problem], T], problem: Problem) -> T:
    """For a chain of factorizations: a CPU keeps one large problem in its cache from end to end."""
    target = platform.current()
    if target.is_serial and problem.dimensions > target.library_beyond:
        return per_lane(function, problem.lanes, problem)
    return function(problem)


def one_by_one_if_huge(function: Callable[[Problem, Array], T], problem: Problem, seed: Array) -> T:
    """For a whole search: moving such matrices across the lanes costs more than lanes save."""
    if platform.current().is_serial and problem.dimensions > _SITES_ACROSS_LANES:
        return run_stage(per_lane, function, problem.lanes, problem, seed)
    return function(problem, seed)


def in_groups(function: Callable[[S], T], lanes: tuple[int, ...], searches: S) -> T:
    """`function` for many searches of each problem, whose arrays are `[..., searches, *lanes]`.

    A CPU takes only as many at a time as fill its vector loop, and so stays in its cache.
    """
    axis = -len(lanes) - 1
    count = jax.tree.leaves(searches)[0].shape[axis]
    room = max(_LANES_OF_SEARCHES // math.prod(lanes), 1)
    size = max(size for size in range(1, room + 1) if count % size == 0)
    if size == count or not platform.current().is_serial:
        return function(searches)

    def run(_: None, first: Array) -> tuple[None, T]:
        cut = functools.partial(lax.dynamic_slice_in_dim, start_index=first, slice_size=size)
        return None, function(jax.tree.map(lambda x: cut(x, axis=x.ndim + axis), searches))

    def joined(x: Array) -> Array:
        place = x.ndim + axis - 1
        return lax.collapse(jnp.moveaxis(x, 0, place), place, place + 2)

    return jax.tree.map(joined, scan(run, None, np.arange(0, count, size, dtype=np.int32))[1])


def with_chains(
    function: Callable[[PyTree, PyTree], T], lanes: tuple[int, ...], shared: PyTree, own: PyTree
) -> T:
    """Call `function(shared, own)` with a problem's chains as one more lane axis.

    The arrays of `own` and of the result are `[..., chains, *lanes]`; those of `shared` have no
    axis of chains. Many chains go last and a few problems run at a time, to stay in the cache.
    """
    rank, size = len(lanes), math.prod(lanes)
    chains = jax.tree.leaves(own)[0].shape[-rank - 1]
    if chains == 1:
        found = function(shared, jax.tree.map(lambda x: x.squeeze(-rank - 1), own))
        return jax.tree.map(lambda x: jnp.expand_dims(x, -rank - 1), found)
    if chains < _MANY_CHAINS or not platform.current().is_serial:
        return function(jax.tree.map(lambda x: jnp.expand_dims(x, -rank - 1), shared), own)

    both = jax.tree.map(lambda x: jnp.expand_dims(x, -rank - 1), shared), own
    by_problem, rows = _by_lane(both, lanes)
    groups = jax.tree.map(lambda x: x.reshape(-1, math.gcd(size, _GROUP)), rows)

    def run(group: PyTree) -> T:
        return function(*jax.tree.map(lambda x, at: jnp.moveaxis(x[at], 0, -2), by_problem, group))

    def last(x: Array) -> Array:
        return jnp.moveaxis(x, (0, -2), (-2, -1)).reshape(*x.shape[1:-2], chains, *lanes)

    return jax.tree.map(last, lax.map(run, groups))


def lane_by_lane(function: Callable[..., T], lanes: tuple[int, ...], *args: PyTree) -> T:
    """`per_lane` as a loop on any platform, which makes no copies of what the lanes share."""
    by_lane, rows = _by_lane(args, lanes)

    def run(_: None, row: PyTree) -> tuple[None, T]:
        own = jax.tree.map(lambda x, k: at(x, k) if len(x) > 1 else x[0], by_lane, row)
        return None, function(*own)

    found = scan(run, None, rows)[1]
    return jax.tree.map(lambda x: jnp.moveaxis(x, 0, -1).reshape(x.shape[1:] + lanes), found)


def _by_lane(arrays: PyTree, lanes: tuple[int, ...]) -> tuple[PyTree, PyTree]:
    """Each array with its own lanes as one first axis, and every lane's row of it."""

    def first(x: Array) -> Array:
        return jnp.moveaxis(x.reshape(*x.shape[: x.ndim - len(lanes)], -1), -1, 0)

    def rows(x: Array) -> np.ndarray:
        its = x.shape[x.ndim - len(lanes) :]
        own = np.arange(math.prod(its), dtype=np.uint32).reshape(its)
        return np.broadcast_to(own, lanes).ravel()

    return jax.tree.map(first, arrays), jax.tree.map(rows, arrays)
