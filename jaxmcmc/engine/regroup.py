"""Mapping a function over a tile's problems, where a library or a CPU's cache asks for that.

`per_matrix` takes one problem at a time on a CPU, and `in_groups` a few. An accelerator takes all
at once. The other functions here only arrange the axes for those two.
"""

import functools
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, PyTree

from ..model.problem import Problem
from . import platform
from .lanes import lanes_first, lanes_last
from .stages import stage

S = TypeVar("S")
T = TypeVar("T")

_MANY_CHAINS = 32  # enough to fill a CPU's vector loop by themselves
_PROBLEMS_WITH_MANY_CHAINS = 4  # that run at once


def per_matrix(function: Callable[..., T], *args: PyTree) -> T:
    """Map over the first axis, where an axis of size one is shared. LAPACK's calls need this.

    On a CPU, jaxlib hands a batch to its thread pool and blocks a pool thread on the result, so
    two such calls at once can deadlock. A single matrix runs in the calling thread. The loop can
    become a `vmap` once no supported jaxlib waits for its pool like that.
    """

    def mapped(call: Callable[[PyTree], T], own: PyTree) -> T:
        return lax.map(call, own) if platform.current().is_serial else jax.vmap(call)(own)

    return platform.for_each(lambda: map_unshared(mapped, function, args))


def map_unshared(mapped: Callable[..., T], function: Callable[..., T], args: PyTree) -> T:
    """`mapped`, which is like `lax.map`, over those arrays whose first axis is not of size one."""
    leaves, structure = jax.tree.flatten(args)
    own = [None if len(x) == 1 else x for x in leaves]
    shared = [x[0] if len(x) == 1 else None for x in leaves]

    def call(own: list[Array | None]) -> T:
        each = [same if x is None else x for x, same in zip(own, shared, strict=True)]
        return function(*jax.tree.unflatten(structure, each))

    return mapped(call, own) if jax.tree.leaves(own) else jax.tree.map(lambda x: x[None], call(own))


def per_lane(function: Callable[..., T], rank: int, *args: PyTree) -> T:
    """`per_matrix` over the last `rank` axes."""
    return _along_lanes(per_matrix, function, rank, args)


def over_lanes(function: Callable[..., T], rank: int, *args: PyTree) -> T:
    """`vmap` over the last `rank` axes, where an axis of size one is shared."""

    def over_first(function: Callable[..., T], *args: PyTree) -> T:
        return map_unshared(lambda call, own: jax.vmap(call)(own), function, args)

    return _along_lanes(over_first, function, rank, args)


def _along_lanes(
    over_first: Callable[..., Any], function: Callable[..., T], rank: int, args: PyTree
) -> T:
    for _ in range(rank):
        function = functools.partial(over_first, function)
    return lanes_last(function(*lanes_first(args, rank)), rank)


def one_by_one(function: Callable[..., T], problem: Problem, *args: PyTree, beyond: int) -> T:
    """`function(problem, *args)`. Beyond these many dimensions, a CPU takes it `per_lane`.

    One large problem then stays in the cache from end to end.
    """
    if platform.current().is_serial and problem.dimensions > beyond:
        return stage(per_lane)(function, len(problem.lanes), problem, *args)
    return function(problem, *args)


def in_groups(function: Callable[[S], T], arrays: S, axis: int, most: int) -> T:
    """`function(arrays)`. A CPU takes up to `most` lanes along the negative `axis` at a time."""
    count = jax.tree.leaves(arrays)[0].shape[axis]
    size = max(size for size in range(1, max(most, 1) + 1) if count % size == 0)
    if size == count or not platform.current().is_serial:
        return function(arrays)

    def split(x: Array) -> Array:
        place = x.ndim + axis
        return jnp.moveaxis(x.reshape(*x.shape[:place], -1, size, *x.shape[place + 1 :]), place, 0)

    def joined(x: Array) -> Array:
        place = x.ndim + axis - 1
        return lax.collapse(jnp.moveaxis(x, 0, place), place, place + 2)

    return jax.tree.map(joined, lax.map(function, jax.tree.map(split, arrays)))


def with_chains(
    function: Callable[[PyTree, PyTree], T], lanes: tuple[int, ...], shared: PyTree, own: PyTree
) -> T:
    """Call `function(shared, own)` with a problem's chains as one more lane axis.

    The arrays of `own` and of the result are `[..., chains, *lanes]`; those of `shared` have no
    axis of chains. On a CPU, many chains go last and a few problems run at a time.
    """
    axis = -len(lanes) - 1
    chains = jax.tree.leaves(own)[0].shape[axis]
    if chains == 1:
        found = function(shared, jax.tree.map(lambda x: x.squeeze(axis), own))
        return jax.tree.map(lambda x: jnp.expand_dims(x, axis), found)
    shared = jax.tree.map(lambda x: jnp.expand_dims(x, axis), shared)
    if chains < _MANY_CHAINS or not platform.current().is_serial:
        return function(shared, own)

    def chains_last(x: Array) -> Array:
        core = x.shape[: x.ndim - len(lanes)]
        return jnp.broadcast_to(x, core + lanes).reshape(*core, -1).mT

    both: Any = jax.tree.map(chains_last, (shared, own))
    found = in_groups(lambda some: function(*some), both, -2, _PROBLEMS_WITH_MANY_CHAINS)
    return jax.tree.map(lambda x: x.mT.reshape(*x.shape[:-2], chains, *lanes), found)
