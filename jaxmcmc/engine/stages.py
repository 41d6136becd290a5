"""Stages: the steps of a tile's work, each a program that calls share and that compiles on demand.

Under a trace, a stage is a plain function. An eager call instead hands it a *stack* of tiles, since
a call from Python costs more than one tile's work. The Python between two stages can pass the
arrays of a stack around and read their shapes, but only a stage can compute with them.
"""

import dataclasses
import functools
import math
from collections.abc import Callable, Hashable
from typing import Any, ParamSpec, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, PyTree

from ..support.arrays import precise
from . import platform
from .lanes import at, put
from .platform import Platform
from .programs import Parted, program

P = ParamSpec("P")
T = TypeVar("T")

_ALIGNMENT = 64  # JAX copies an array that does not start at such an address


@dataclasses.dataclass(frozen=True, eq=False)
class Stacked:
    """One array of every tile in a stack. Its shape is that for one tile."""

    tiles: Any  # [room, ...], or [1, ...] for what they share. Programs depend on the room alone
    count: int  # of the tiles that are in use

    @property
    def shape(self) -> tuple[int, ...]:
        return self.tiles.shape[1:]

    @property
    def dtype(self) -> np.dtype:
        return self.tiles.dtype

    @property
    def ndim(self) -> int:
        return len(self.shape)

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    def __len__(self) -> int:
        return self.shape[0]

    def on_host(self) -> np.ndarray:
        used = np.asarray(self.tiles)[: self.count]
        return used if len(used) == self.count else np.broadcast_to(used, (self.count, *self.shape))


def empty_stack(shape: tuple[int, ...], dtype: np.dtype) -> np.ndarray:
    """Host memory that a program reads in place."""
    size = math.prod(shape) * dtype.itemsize
    memory = np.empty(size + _ALIGNMENT, np.uint8)
    return memory[-memory.ctypes.data % _ALIGNMENT :][:size].view(dtype).reshape(shape)


def stage(function: Callable[P, T]) -> Callable[P, T]:
    """All that `function` needs must come through its arguments, as pytrees or hashable values."""

    @functools.wraps(function)
    def run(*args: P.args, **kwargs: P.kwargs) -> T:
        return run_stage(function, *args, **kwargs)

    return run


def run_stage(function: Callable[..., T], *args: PyTree, scratch: Any = None) -> T:
    """`function(*args)`, for every tile if the arguments hold a stack.

    With `scratch`, the tiles of a stack hand on the memory `scratch()`. `function` then takes it
    first, and returns it last.
    """
    leaves, structure = jax.tree.flatten((function, args, scratch))
    stacked = {place: x for place, x in enumerate(leaves) if isinstance(x, Stacked)}
    if not stacked:
        return function(*args)
    shared = {place: x for place, x in enumerate(leaves) if eqx.is_array(x)}
    static = tuple(None if n in stacked or n in shared else x for n, x in enumerate(leaves))
    count, tiles = next(iter(stacked.values())).count, {n: x.tiles for n, x in stacked.items()}
    run = compiled(_over_stack, platform.current(), _Call(structure, static))
    found = run(tiles, shared, np.int32(count))
    return jax.tree.map(
        lambda x: leaves[x.place] if isinstance(x, _Argument) else Stacked(x, count), found
    )


def compiled(function: Callable[..., T], target: Platform, *first: Any) -> Callable[..., T]:
    """`function(*first, *others)` as an outermost program for this platform."""
    return functools.partial(_outermost(target), target, function, *first)


@functools.cache
def _outermost(target: Platform) -> Callable[..., Any]:
    return program(_on_platform, **platform.compiler_options(target))


@precise
def _on_platform(target: Platform, function: Callable[..., T], *args: Any) -> T:
    with platform.assume(target):
        return function(*args)


@dataclasses.dataclass(frozen=True)
class _Call:
    """A stage's function and arguments, without their arrays."""

    structure: Any
    static: tuple[Hashable, ...]

    def filled(self, arrays: dict[int, Array]) -> PyTree:
        leaves = [arrays.get(place, x) for place, x in enumerate(self.static)]
        return jax.tree.unflatten(self.structure, leaves)


@dataclasses.dataclass(frozen=True)
class _Argument:
    """In a result: an array that the stage was given, which need not be copied."""

    place: int


def _over_stack(
    call: _Call, tiles: dict[int, Array], shared: dict[int, Array], count: Array
) -> PyTree:
    @jax.jit  # so that it is traced once
    def run(index: Array, memory: PyTree) -> tuple[Parted, PyTree]:
        tile = {place: at(x, index) if len(x) > 1 else x[0] for place, x in tiles.items()}
        function, args, scratch = call.filled(tile | shared)
        found, memory = function(memory, *args) if scratch else (function(*args), None)
        given = {id(x): _Argument(place) for place, x in tile.items()}
        return Parted.of(jax.tree.map(lambda x: given.get(id(x), x), found)), memory

    def add(index: Array, carry: tuple[Parted, PyTree]) -> tuple[Parted, PyTree]:
        found, memory = run(index, carry[1])
        return jax.tree.map(lambda stack, x: put(stack, index, x), carry[0], found), memory

    scratch, room = call.filled({})[2], max(map(len, tiles.values()))
    memory = scratch() if scratch else None
    if room == 1:
        return jax.tree.map(lambda x: x[None], run(count, memory)[0]).joined()
    one = run.eval_shape(count, memory)[0]
    empty = jax.tree.map(lambda x: jnp.zeros((room, *x.shape), x.dtype), one)
    return lax.fori_loop(np.int32(0), count, add, (empty, memory))[0].joined()
