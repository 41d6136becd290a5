"""Work for only some problems, which are gathered into groups so that the lanes stay full.

Inside a program, a loop runs over as many groups as a tile has. Between the stages of a CPU, NumPy
gathers the groups from all tiles of a bundle, which compiles nothing.
"""

import contextvars
import functools
import math
import operator
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.tree_util import Partial
from jaxtyping import Array, Bool, Int, PyTree

from ..support.arrays import precise
from . import platform
from .lanes import gather, materialized, put
from .loops import cond, fori_loop
from .stages import Bundle, stage, with_capacity
from .tiles import VECTOR, how_many

S = TypeVar("S")
T = TypeVar("T")

_MOST_GROUPS = 512  # in a bundle


def where_needed(
    is_needed: Bool[Array, "*lanes"],
    function: Callable[..., T],
    inputs: tuple[PyTree, ...],
    otherwise: T,
    *,
    paths: int,
    strands: int = 1,
) -> T:
    """`function(*inputs)` in the lanes that need it, and `otherwise` in the rest.

    `function` gets a group of problems on a single lane axis, and must treat each by itself.
    It runs `strands` lanes of `paths` for each, which sets the size of a group. The last group is
    filled up with copies of a problem that does not need it, where there is one.

    Between stages, `function` is one or more stages, and compiles only once a problem needs it.
    """
    target = platform.current()
    group = min(max(how_many(target.paths, paths * strands), VECTOR // strands), is_needed.size)
    if not isinstance(is_needed, Bundle):
        return _from_tile(is_needed, lambda _, *x: (function(*x), None), inputs, otherwise, group)
    if not is_needed.on_host().any():
        return otherwise
    if target.is_serial:
        return _from_bundle(is_needed, function, inputs, otherwise, group)
    return stage(where_needed)(is_needed, function, inputs, otherwise, paths=paths, strands=strands)


def search_where_needed(
    is_needed: Bool[Array, "*lanes"],
    search: Callable[..., tuple[T, S]],
    inputs: tuple[PyTree, ...],
    state: T,
    *,
    paths: int,
    scratch: Callable[[int], S] | None = None,
) -> T:
    """`where_needed`, for a search whose length differs from problem to problem.

    A group waits for its slowest problem, so on a CPU it has only one. `search(memory, is_needed,
    state, *inputs)` gives the group's new state and its memory. All groups use the one memory from
    `scratch(group size)`, since clearing it could cost more than a search.
    """
    target = platform.current()

    def run(is_needed: Array, state: T, inputs: tuple[PyTree, ...]) -> T:
        group = 1 if target.is_serial else min(how_many(target.paths, paths), is_needed.size)

        def searched() -> T:
            memory = scratch(group) if scratch else None
            return _from_tile(is_needed, search, (is_needed, state, *inputs), state, group, memory)

        return cond(is_needed.any(), searched, lambda: state)

    if not isinstance(is_needed, Bundle):
        return _with_vmap_as_lanes(run)(materialized(is_needed), state, inputs)
    if not is_needed.on_host().any():
        return state
    if target.is_serial and scratch:
        on_groups: Callable[..., Any] = stage(search, Partial(operator.call, scratch, 1))
        return _from_bundle(is_needed, on_groups, (is_needed, state, *inputs), state, 1)
    again = stage(search_where_needed)
    return again(is_needed, search, inputs, state, paths=paths, scratch=scratch)


def _with_vmap_as_lanes(run: Callable[[Array, T, PyTree], T]) -> Callable[[Array, T, PyTree], T]:
    """`vmap` would give each problem its own memory, and rewrite it at every step of a loop."""
    context = contextvars.copy_context()  # JAX may call the rule after `platform.assume` has ended
    mapped = jax.custom_batching.custom_vmap(run)

    @mapped.def_vmap
    @precise
    def rule(size: int, is_batched: list[PyTree], *args: PyTree) -> tuple[T, PyTree]:
        axis = -(args[0].ndim - is_batched[0]) - 1

        def as_lane(x: Array, has_axis: bool) -> Array:
            return jnp.moveaxis(x, 0, axis) if has_axis else jnp.expand_dims(x, axis)

        def in_every_lane(x: Array) -> Array:
            return jnp.repeat(x, size // x.shape[axis], axis)

        *own, inputs = jax.tree.map(as_lane, args, tuple(is_batched))
        found = context.copy().run(mapped, *jax.tree.map(in_every_lane, own), inputs)
        found = jax.tree.map(lambda x: jnp.moveaxis(x, axis, 0), found)
        return found, jax.tree.map(lambda _: True, found)

    return mapped


def _from_tile(
    is_needed: Bool[Array, "*lanes"],
    function: Callable[..., tuple[T, PyTree]],
    inputs: tuple[PyTree, ...],
    otherwise: T,
    group: int,
    memory: PyTree = None,
) -> T:
    """Gathering under a trace. `function` takes the memory first, and returns it last."""
    lanes, size = is_needed.shape, is_needed.size

    def on_one_lane() -> T:
        found, _ = function(memory, *jax.tree.map(lambda x: x[..., None], inputs))
        return jax.tree.map(lambda x: x[..., 0], found)

    if not lanes:
        return cond(is_needed, on_one_lane, lambda: otherwise)
    # A second copy of the test could round the other way, and take a neighbour's result.
    groups, is_needed = -(-size // group), materialized(is_needed.ravel())
    rank = jnp.cumsum(is_needed, dtype=jnp.int32) - 1
    # The queue has a spare place. Without it, XLA would see that a lone group is the same in every
    # iteration, move its work out of the loop, and so do it even if no problem needs it.
    queue = jnp.full(groups * group + 1, lax.argmin(is_needed, 0, jnp.int32))
    places = jnp.where(is_needed, rank, len(queue))
    queue = queue.at[places].set(jnp.arange(size, dtype=jnp.int32), mode="drop")

    def pick(x: Array, members: Int[Array, " group"]) -> Array:
        core, own = x.shape[: x.ndim - len(lanes)], x.shape[x.ndim - len(lanes) :]
        if math.prod(own) == 1:  # what all problems share stays shared
            return x.reshape(*core, 1)
        index = members if own == lanes else gather(jnp.asarray(_own_lanes(own, lanes)), members)
        return x.reshape(*core, -1).at[..., index.astype(jnp.uint32)].get(mode="promise_in_bounds")

    def run(index: Array, carry: tuple[T, PyTree]) -> tuple[T, PyTree]:
        def store(results: Array, x: Array) -> Array:
            return put(results, index, jnp.moveaxis(materialized(x), -1, 0))

        members = lax.dynamic_slice_in_dim(queue, index * group, group)
        found, memory = function(carry[1], *jax.tree.map(lambda x: pick(x, members), inputs))
        return jax.tree.map(store, carry[0], found), memory

    def blank(x: Array) -> Array:
        return jnp.zeros((groups, group, *x.shape[: x.ndim - len(lanes)]), x.dtype)

    def merge(results: Array, old: Array) -> Array:
        new = gather(lax.collapse(results, 0, 2), jnp.maximum(rank, 0))
        is_new = lax.expand_dims(is_needed.reshape(lanes), range(results.ndim - 2))
        return jnp.where(is_new, jnp.moveaxis(new, 0, -1).reshape(old.shape), old)

    due = (rank[-1] + group) // group
    results, _ = fori_loop(np.int32(0), due, run, (jax.tree.map(blank, otherwise), memory))
    return jax.tree.map(merge, results, otherwise)


def _from_bundle(
    is_needed: Bundle, function: Callable[..., T], inputs: PyTree, otherwise: T, group: int
) -> T:
    """Gathering between stages. `function` gets a bundle whose tiles are the groups."""
    lanes, size, flags = is_needed.shape, is_needed.size, is_needed.on_host().ravel()
    due = np.flatnonzero(flags)
    capacity = min(-(-len(is_needed.tiles) * size // group), _MOST_GROUPS)

    def pick(members: Int[np.ndarray, "groups group"], x: Bundle) -> Bundle:
        core, own = x.shape[: x.ndim - len(lanes)], x.shape[x.ndim - len(lanes) :]
        tile, lane = divmod(members, size)
        rows = x.on_host().reshape(x.count, math.prod(core), -1)
        groups = rows[tile, :, _own_lanes(own, lanes)[lane]].swapaxes(1, 2)
        return Bundle(with_capacity(groups, capacity).reshape(-1, *core, group), len(members))

    def store(places: Int[np.ndarray, " due"], x: Bundle, new: Bundle) -> None:
        tile, lane = divmod(places, size)
        rows = np.moveaxis(new.on_host(), -1, 1).reshape(new.count * group, -1)
        x.tiles.reshape(len(x.tiles), -1, size)[tile, :, lane] = rows[: len(places)]

    found = jax.tree.map(
        lambda x: Bundle(with_capacity(x.on_host(), len(is_needed.tiles)), x.count), otherwise
    )
    for some in np.split(due, range(capacity * group, len(due), capacity * group)):
        members = np.pad(some, (0, -len(some) % group), constant_values=flags.argmin())
        new = function(*jax.tree.map(functools.partial(pick, members.reshape(-1, group)), inputs))
        for old, groups in zip(*map(jax.tree.leaves, (found, new)), strict=True):
            store(some, old, groups)
    return found


def _own_lanes(own: tuple[int, ...], lanes: tuple[int, ...]) -> Int[np.ndarray, " size"]:
    """Where each of the flattened `lanes` lies in an array whose `own` lanes broadcast to them."""
    return np.broadcast_to(np.arange(math.prod(own), dtype=np.int32).reshape(own), lanes).ravel()
