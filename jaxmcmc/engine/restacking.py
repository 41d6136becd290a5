"""`where_needed` between the stages of a CPU: NumPy moves the problems, and compiles nothing."""

import math
from collections.abc import Callable
from typing import TypeVar

import jax
import numpy as np
from jaxtyping import Int, PyTree

from .stages import Stacked, empty_stack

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
