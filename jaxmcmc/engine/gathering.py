"""Work for some of a tile's problems only, gathered side by side so that the lanes stay full."""

import contextvars
import functools
import math
import operator
from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.tree_util import Partial
from jaxtyping import Array, Bool, Int, PyTree

from ..support.arrays import precise
from . import platform
from .lanes import lanes_first, lanes_last, materialized, put
from .loops import cond, fori_loop, while_loop
from .regroup import per_lane
from .stages import Stacked, empty_stack, run_stage
from .tiles import VECTOR, how_many

T = TypeVar("T")

_MOST_GROUPS = 512  # in a stack


def from_stack(
    is_needed: Stacked,
    function: Callable[..., T],
    inputs: tuple[PyTree, ...],
    otherwise: T,
    group: int,
) -> T:
    """The problems that need it are gathered from all tiles, into stacks of groups."""
    lanes, flags = is_needed.shape, is_needed.on_host().ravel()
    if not (due := np.flatnonzero(flags)).size:
        return otherwise
    room = min(-(-len(is_needed.tiles) * is_needed.size // group), _MOST_GROUPS)
    found = jax.tree.map(_copied, otherwise)
    for first in range(0, len(due), room * group):
        some = due[first : first + room * group]
        members = np.append(some, [flags.argmin()] * (-len(some) % group)).astype(int)
        leaves, structure = jax.tree.flatten(inputs)
        picked = [_picked(x, lanes, members.reshape(-1, group), room) for x in leaves]
        new = function(*jax.tree.unflatten(structure, picked))
        for old, groups in zip(*map(jax.tree.leaves, (found, new)), strict=True):
            _put(old, lanes, some, groups)
    return found


def _picked(
    x: Stacked, lanes: tuple[int, ...], members: Int[np.ndarray, "groups group"], room: int
) -> Stacked:
    tile, lane = divmod(members, math.prod(lanes))
    core, own = x.shape[: x.ndim - len(lanes)], x.shape[x.ndim - len(lanes) :]
    if own != lanes:
        lane = np.broadcast_to(np.arange(math.prod(own)).reshape(own), lanes).ravel()[lane]
    rows = x.on_host().reshape(x.count, math.prod(core), -1)[tile, :, lane]
    stack = empty_stack((room, *core, members.shape[1]), x.dtype)
    stack.reshape(room, -1, members.shape[1])[: len(members)] = rows.swapaxes(1, 2)
    return Stacked(stack, len(members))


def _put(x: Stacked, lanes: tuple[int, ...], places: Int[np.ndarray, " due"], new: Stacked) -> None:
    tile, lane = divmod(places, math.prod(lanes))
    rows = np.moveaxis(new.on_host(), -1, 1).reshape(new.count * new.shape[-1], -1)
    x.tiles.reshape(len(x.tiles), -1, math.prod(lanes))[tile, :, lane] = rows[: len(places)]


def _copied(x: Stacked) -> Stacked:
    tiles = empty_stack(x.tiles.shape, x.dtype)
    tiles[: x.count] = x.on_host()
    return Stacked(tiles, x.count)


S = TypeVar("S")


def where_needed(
    is_needed: Bool[Array, "*lanes"],
    function: Callable[..., T],
    inputs: tuple[PyTree, ...],
    otherwise: T,
    paths: int,
    strands: int = 1,
) -> T:
    """`function(*inputs)` in the lanes that need it, and `otherwise` in the rest.

    `function` gets a group of problems on a single lane axis, and must treat each by itself.
    It runs `strands` lanes of `paths` for each, which sets the size of a group. The last group is
    filled up with copies of a problem that does not need it, where there is one.

    Between stages, `function` is one or more stages, and compiles only once a problem needs it.
    """
    group = _group_size(is_needed, paths, strands)
    if not isinstance(is_needed, Stacked):
        return _gathered(
            is_needed, lambda _, *x: (function(*x), None), inputs, otherwise, group, None
        )
    if platform.current().is_serial:
        return from_stack(is_needed, function, inputs, otherwise, group)
    given = is_needed, function, inputs, otherwise, paths, strands
    return run_stage(where_needed, *given) if is_needed.on_host().any() else otherwise


def either(
    is_usual: Bool[Array, "*lanes"],
    usual: Callable[..., T],
    rare: Callable[..., T],
    inputs: tuple[PyTree, ...],
    paths: int,
) -> T:
    """Each lane's own choice of two costly functions. A `cond` under `vmap` would run both.

    A CPU takes one problem at a time. An accelerator runs `usual` for all, and gathers the rest.
    """

    def alone(is_usual: Array, *inputs: PyTree) -> T:
        return cond(is_usual, usual, rare, *inputs)

    if platform.current().is_serial:
        return per_lane(alone, is_usual.shape, is_usual, *inputs)
    return where_needed(~is_usual, rare, inputs, usual(*inputs), paths)


def with_own_loops(
    is_needed: Bool[Array, "*lanes"],
    function: Callable[..., T],
    inputs: tuple[PyTree, ...],
    otherwise: T,
    paths: int,
) -> T:
    """`where_needed`, for work whose length differs from problem to problem.

    `function(each, *inputs)` applies functions of one problem, with no lanes, through `each`. A CPU
    takes one problem at a time, so `each` changes nothing. On an accelerator it is `vmap` over a
    group, which leaves the loop outside: under `vmap`, a loop rewrites all that it carries.
    """

    def alone(is_needed: Array, otherwise: T, *inputs: PyTree) -> T:
        return cond(is_needed, lambda: function(lambda f: f, *inputs), lambda: otherwise)

    def in_lockstep(*inputs: PyTree) -> T:
        group = jnp.broadcast_shapes(*(x.shape[-1:] for x in jax.tree.leaves(inputs)))
        first = jax.tree.map(
            lambda x: lanes_first(jnp.broadcast_to(x, x.shape[:-1] + group), 1), inputs
        )
        return jax.tree.map(lambda x: lanes_last(x, 1), function(jax.vmap, *first))

    def gathered(is_needed: Array, otherwise: T, inputs: tuple[PyTree, ...]) -> T:
        return where_needed(is_needed, in_lockstep, inputs, otherwise, paths)

    if platform.current().is_serial:
        return per_lane(alone, is_needed.shape, is_needed, otherwise, *inputs)
    return _with_vmap_as_lanes(gathered)(materialized(is_needed), otherwise, inputs)


def in_rounds(
    is_needed: Bool[Array, "*lanes"],
    function: Callable[..., tuple[T, Bool[Array, " group"], S]],
    inputs: tuple[PyTree, ...],
    state: T,
    most_rounds: int,
    scratch: Callable[[int], S],
    paths: int,
    strands: int,
) -> T:
    """`where_needed`, again and again: `function(round, scratch, state, *inputs)` gives the new
    state, who needs another round, and the scratch memory.

    All groups use one `scratch(group size)`, since clearing it could cost more than a round.
    """

    rounds = Partial(_rounds, function, most_rounds)

    def run(is_needed: Array, state: T, inputs: tuple[PyTree, ...]) -> T:
        group = _group_size(is_needed, paths, strands)
        given = is_needed, state, *inputs
        return cond(
            is_needed.any(),
            lambda: _gathered(is_needed, rounds, given, state, group, scratch(group)),
            lambda: state,
        )

    if not isinstance(is_needed, Stacked):
        return _with_vmap_as_lanes(run)(materialized(is_needed), state, inputs)
    if platform.current().is_serial:
        group = _group_size(is_needed, paths, strands)
        on_groups = functools.partial(
            run_stage, rounds, scratch=Partial(operator.call, scratch, group)
        )
        return from_stack(is_needed, on_groups, (is_needed, state, *inputs), state, group)
    given = is_needed, function, inputs, state, most_rounds, scratch, paths, strands
    return run_stage(in_rounds, *given) if is_needed.on_host().any() else state


def _rounds(
    function: Callable[..., tuple[T, Array, S]],
    most: int,
    scratch: S,
    is_needed: Bool[Array, " group"],
    state: T,
    *inputs: PyTree,
) -> tuple[T, S]:
    def one_round(carry: tuple[Array, Array, T, S]) -> tuple[Array, Array, T, S]:
        done, is_active, old, scratch = carry
        new, goes_on, scratch = function(done, scratch, old, *inputs)

        # A problem that is through keeps its state, however long its neighbours take.
        def chosen(new: Array, old: Array) -> Array:
            return jnp.where(jnp.broadcast_to(is_active, old.shape), new, old)

        return done + 1, is_active & goes_on, jax.tree.map(chosen, new, old), scratch

    first = jnp.int32(0), is_needed, state, scratch
    return while_loop(lambda c: (c[0] < most) & c[1].any(), one_round, first)[2:]


def _with_vmap_as_lanes(run: Callable[[Array, T, PyTree], T]) -> Callable[[Array, T, PyTree], T]:
    """`vmap` would give each problem its own scratch memory, and rewrite it at every step."""
    context = contextvars.copy_context()  # JAX may call the rule when the platform is forgotten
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


def _group_size(is_needed: Array, paths: int, strands: int) -> int:
    if not is_needed.ndim:
        return 1
    fitting = how_many(platform.current().paths, paths * strands)
    return min(max(fitting, VECTOR // strands), is_needed.size)


def _gathered(
    is_needed: Bool[Array, "*lanes"],
    function: Callable[..., tuple[T, S]],
    inputs: tuple[PyTree, ...],
    otherwise: T,
    group: int,
    scratch: S,
) -> T:
    lanes, size = is_needed.shape, is_needed.size
    if not lanes:
        return cond(is_needed, lambda: _on_one_lane(function, scratch, inputs), lambda: otherwise)
    # A second copy of the test could round the other way, and take a neighbour's result.
    groups, is_needed = -(-size // group), materialized(is_needed.ravel())
    rank = jnp.cumsum(is_needed, dtype=jnp.int32) - 1
    # With no spare place, a lone group's work is the same in every pass, and XLA does it up front.
    queue = jnp.full(groups * group + 1, lax.argmin(is_needed, 0, jnp.int32))
    queue = queue.at[jnp.where(is_needed, rank, len(queue))].set(
        jnp.arange(size, dtype=jnp.int32), mode="drop"
    )

    def run(index: Array, carry: tuple[T, S]) -> tuple[T, S]:
        members = lax.dynamic_slice_in_dim(queue, index * group, group)
        picked = jax.tree.map(lambda x: _pick(x, lanes, members), inputs)
        found, scratch = function(carry[1], *picked)
        return jax.tree.map(
            lambda stack, x: put(stack, index, jnp.moveaxis(materialized(x), -1, 0)),
            carry[0],
            found,
        ), scratch

    def room(x: Array) -> Array:
        return jnp.zeros((groups, group, *x.shape[: x.ndim - len(lanes)]), x.dtype)

    def merge(stack: Array, old: Array) -> Array:
        new = _rows(stack.reshape(-1, *stack.shape[2:]), jnp.maximum(rank, 0))
        is_new = lax.expand_dims(is_needed.reshape(lanes), range(stack.ndim - 2))
        return jnp.where(is_new, jnp.moveaxis(new, 0, -1).reshape(old.shape), old)

    due = (rank[-1] + group) // group
    results, _ = fori_loop(np.int32(0), due, run, (jax.tree.map(room, otherwise), scratch))
    return jax.tree.map(merge, results, otherwise)


def _on_one_lane(function: Callable[..., tuple[T, S]], scratch: S, inputs: tuple[PyTree, ...]) -> T:
    found, _ = function(scratch, *jax.tree.map(lambda x: x[..., None], inputs))
    return jax.tree.map(lambda x: x[..., 0], found)


def _pick(x: Array, lanes: tuple[int, ...], members: Int[Array, " group"]) -> Array:
    """Those lanes of `x`. What all problems share stays shared."""
    core, own = x.shape[: x.ndim - len(lanes)], x.shape[x.ndim - len(lanes) :]
    if math.prod(own) == 1:
        return x.reshape(*core, 1)
    if own != lanes:
        place = np.arange(math.prod(own), dtype=np.int32).reshape(own)
        members = _rows(jnp.asarray(np.broadcast_to(place, lanes).ravel()), members)
    return x.reshape(*core, -1).at[..., members.astype(jnp.uint32)].get(mode="promise_in_bounds")


def _rows(x: Array, index: Int[Array, " k"]) -> Array:
    return x.at[index.astype(jnp.uint32)].get(mode="promise_in_bounds")
