"""Stages: the steps of a tile's work, each a program that calls share and that compiles on demand.

Under a trace, a stage is a plain function. An eager call instead hands it a *bundle* of tiles,
since a call from Python costs more than one tile's work. The Python between two stages can pass the
arrays of a bundle around and read their shapes, but only a stage can compute with them.
"""

import dataclasses
import functools
import math
from collections.abc import Callable
from typing import Any, ParamSpec, TypeVar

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

_ALIGNMENT = 64  # in bytes. JAX copies a NumPy array that starts at any other address


@dataclasses.dataclass(frozen=True, eq=False)
class Bundle:
    """One array of each of several tiles. Its shape is that for one tile."""

    tiles: Any  # [capacity, ...], or [1, ...] for what they share
    count: int  # of the tiles that are in use. Programs depend on the capacity alone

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


def with_capacity(tiles: np.ndarray, capacity: int) -> np.ndarray:
    """A copy of `tiles` with a first axis of this length, which a program reads in place."""
    size = capacity * tiles[0].nbytes
    memory = np.empty(size + _ALIGNMENT, np.uint8)
    aligned = memory[-memory.ctypes.data % _ALIGNMENT :][:size]
    copy = aligned.view(tiles.dtype).reshape(capacity, *tiles.shape[1:])
    copy[: len(tiles)] = tiles
    return copy


def stage(function: Callable[P, T], scratch: Callable[[], PyTree] | None = None) -> Callable[P, T]:
    """`function`, which runs on every tile if its arguments hold a bundle.

    All that it needs must come through its arguments, as pytrees or hashable values. With
    `scratch`, each tile hands the memory `scratch()` on to the next. `function` then takes that
    first and returns it last, which its caller does not see.
    """

    @functools.wraps(function)
    def run(*args: P.args, **kwargs: P.kwargs) -> T:
        leaves, structure = jax.tree.flatten((function, args, kwargs, scratch))
        bundles = {place: x for place, x in enumerate(leaves) if isinstance(x, Bundle)}
        if not bundles:
            return function(*args, **kwargs)
        tiles, count = {n: x.tiles for n, x in bundles.items()}, next(iter(bundles.values())).count
        others = [None if place in bundles else x for place, x in enumerate(leaves)]
        over_bundle = compiled(_over_bundle, platform.current())
        found = over_bundle(structure, tiles, others, np.int32(count))
        return jax.tree.map(
            lambda x: leaves[x.place] if isinstance(x, _Argument) else Bundle(x, count), found
        )

    return run


def compiled(function: Callable[..., T], target: Platform, *first: Any) -> Callable[..., T]:
    """`function(*first, *others)` as an outermost program for this platform."""
    outermost = program(_on_platform, **platform.compiler_options(target))
    return functools.partial(outermost, target, function, *first)


def _on_platform(target: Platform, function: Callable[..., T], *args: Any) -> T:
    with platform.assume(target):
        return precise(function)(*args)


@dataclasses.dataclass(frozen=True)
class _Argument:
    """In a result: an array that the stage was given, which need not be copied."""

    place: int


def _over_bundle(
    structure: Any, tiles: dict[int, Array], others: list[Any], count: Array
) -> PyTree:
    """A stage's loop over `count` tiles. `tiles` and `others` are the leaves of `structure`."""

    @jax.jit  # so that it is traced once
    def run(index: Array, memory: PyTree) -> tuple[Parted, PyTree]:
        tile = {place: at(x, index) if len(x) > 1 else x[0] for place, x in tiles.items()}
        leaves = [tile.get(place, x) for place, x in enumerate(others)]
        function, args, kwargs, scratch = jax.tree.unflatten(structure, leaves)
        found, memory = function(memory, *args) if scratch else (function(*args, **kwargs), None)
        given = {id(x): _Argument(place) for place, x in tile.items()}
        return Parted.of(jax.tree.map(lambda x: given.get(id(x), x), found)), memory

    def add(index: Array, carry: tuple[Parted, PyTree]) -> tuple[Parted, PyTree]:
        found, memory = run(index, carry[1])
        return jax.tree.map(lambda bundle, x: put(bundle, index, x), carry[0], found), memory

    scratch, capacity = jax.tree.unflatten(structure, others)[-1], max(map(len, tiles.values()))
    memory = scratch() if scratch else None
    if capacity == 1:
        return jax.tree.map(lambda x: x[None], run(count, memory)[0]).joined()
    # On a CPU `lax.empty` clears its memory too, so even one tile pays for the whole capacity.
    one = run.eval_shape(count, memory)[0]
    empty = jax.tree.map(lambda x: jnp.zeros((capacity, *x.shape), x.dtype), one)
    return lax.fori_loop(np.int32(0), count, add, (empty, memory))[0].joined()
