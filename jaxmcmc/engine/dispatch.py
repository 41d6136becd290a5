"""Running tiles from Python, so that the compiled program never learns the size of the batch."""

import functools
import math
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, PyTree

from ..support.arrays import float64, has_float64, precise
from . import platform
from .lanes import at, put
from .platform import Platform
from .programs import program
from .threads import callers, in_threads
from .tiles import Footprint, Tiling, how_many

T = TypeVar("T")
Cut = Callable[[Any, Tiling, Any], Any]

# A call from Python costs about a millisecond, so it takes several small tiles.
_PROBLEMS_PER_CALL = 2**14
_BYTES_PER_CALL = 2**25


def run_tiles(
    function: Callable[[Any, Any], T],
    options: PyTree,
    cut: Cut,
    data: PyTree,
    tiling: Tiling,
    footprint: Footprint,
    device: Any,
    threads: int | None = None,
) -> T:
    """`function(options, cut(data, tiling, index))` for every tile, joined.

    Both functions must be the same objects from call to call, or they compile again. For a CPU,
    or for data that is on the host, the tiles are cut and joined there, and the result holds NumPy
    arrays. A batch on an accelerator stays there, at the price of two tiny programs for each size.
    """
    target = platform.of(device)
    run = compiled(_run_tiles, target, function, options)
    on_device = any(isinstance(x, jax.Array) and x.ndim for x in jax.tree.leaves(data))
    if target.is_serial or not on_device:
        tile_bytes = tiling.channels * (footprint.per_channel + tiling.uses * footprint.per_problem)
        room = how_many(_PROBLEMS_PER_CALL, math.prod(tiling.lanes))
        room = min(room, how_many(_BYTES_PER_CALL, tile_bytes))
        room = room if tiling.is_large and target.is_serial else 1
        return _from_host(run, cut, data, tiling, room, device, threads or callers([device]))
    data = jax.device_put(data, device)
    tiles = [run(_cut(cut, tiling, data, np.int32(index))) for index in range(tiling.count)]
    return _join(tiling, tiles)


def _from_host(
    run: Callable[..., T],
    cut: Cut,
    data: PyTree,
    tiling: Tiling,
    room: int,
    device: Any,
    threads: int,
) -> T:
    """NumPy cuts and joins, which needs no compiling, and a thread for each core makes calls."""
    data, is_x64 = jax.tree.map(np.asarray, data), has_float64()
    calls = min(-(-tiling.count // (room * threads)) * threads, tiling.count)
    share = -(-tiling.count // calls)

    def call(index: int) -> tuple[list[np.ndarray], Any]:
        first = index * share
        count = min(share, tiling.count - first)
        # A thread does not inherit the caller's `with` blocks.
        with float64(is_x64), jax.default_device(device):
            if room == 1:
                found = run(cut(data, tiling, first))
            else:
                tiles = cut(data, tiling, first + np.arange(room))
                found = run(tiles, np.int32(count))
        leaves, structure = jax.tree.flatten(found)
        return [np.asarray(x)[None if room == 1 else slice(count)] for x in leaves], structure

    parts, structures = zip(*in_threads(call, -(-tiling.count // share), threads), strict=True)
    joined = [tiling.join(np.concatenate(leaf)) for leaf in zip(*parts, strict=True)]
    return jax.tree.unflatten(structures[0], joined)


def _run_tiles(
    function: Callable[[Any, Any], T], options: PyTree, tiles: Any, count: Array | None = None
) -> T:
    """One tile, or the first `count` of a stack of tiles."""
    if count is None:
        return function(options, tiles)

    @jax.jit  # so that it is traced once
    def run(index: Array) -> T:
        return function(options, jax.tree.map(lambda x: at(x, index), tiles))

    def add(index: Array, found: T) -> T:
        return jax.tree.map(lambda stack, x: put(stack, index, x), found, run(index))

    room = max(map(len, jax.tree.leaves(tiles)))
    empty = jax.tree.map(lambda x: jnp.zeros((room, *x.shape), x.dtype), run.eval_shape(count))
    return lax.fori_loop(np.int32(0), count, add, empty)


def compiled(function: Callable[..., T], target: Platform, *first: Any) -> Callable[..., T]:
    """`function(*first, *others)` as an outermost program for this platform."""
    outermost = program(_on_platform, **platform.compiler_options(target))
    return functools.partial(outermost, target, function, *first)


@precise
def _on_platform(target: Platform, function: Callable[..., T], *args: Any) -> T:
    with platform.assume(target):
        return function(*args)


@program
def _cut(cut: Cut, tiling: Tiling, data: PyTree, index: Any) -> Any:
    return cut(data, tiling, index)


@program
def _join(tiling: Tiling, tiles: list[T]) -> T:
    return jax.tree.map(lambda *parts: tiling.join(jnp.stack(parts)), *tiles)
