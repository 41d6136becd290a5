"""Running tiles from Python, so that the compiled program never learns the size of the batch."""

import functools
from collections.abc import Callable
from typing import Any, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PyTree

from ..support.arrays import float64, has_float64
from . import platform
from .platform import Platform
from .threads import in_threads
from .tiles import Coordinates, Tiling

T = TypeVar("T")
Cut = Callable[[Any, Tiling, Coordinates], Any]


def run_tiles(
    function: Callable[[Any, Any], T],
    options: PyTree,
    cut: Cut,
    data: PyTree,
    tiling: Tiling,
    device: Any,
) -> T:
    """`function(options, cut(data, tiling, coordinates))` for every tile, joined.

    Both functions must be the same objects from call to call, or they compile again.
    """
    arrays, rest = eqx.partition(options, eqx.is_array)
    (leaves, structure), static = jax.tree.flatten(arrays), _Frozen.of(rest)
    program = functools.partial(_program(function, structure, static, platform.of(device)), leaves)
    if platform.of(device).is_serial:
        return _from_host(program, cut, data, tiling, device)
    data = jax.device_put(data, device)
    tiles = [program(_cut(cut, tiling, data, np.int32(index))) for index in range(tiling.count)]
    return _join(tiling, tiles)


def _from_host(program: Callable[..., T], cut: Cut, data: PyTree, tiling: Tiling, device: Any) -> T:
    """NumPy cuts and joins, which needs no compiling, and a thread for each core runs tiles."""
    data, is_x64 = jax.tree.map(np.asarray, data), has_float64()

    def run(index: int) -> tuple[list[np.ndarray], Any]:
        # A thread does not inherit the caller's `with` blocks.
        with float64(is_x64), jax.default_device(device):
            leaves, structure = jax.tree.flatten(
                program(cut(data, tiling, tiling.coordinates(index)))
            )
        return list(map(np.asarray, leaves)), structure

    tiles, structures = zip(*in_threads(run, tiling.count), strict=True)
    joined = [tiling.join(np.stack(parts)) for parts in zip(*tiles, strict=True)]
    with jax.default_device(device):
        return jax.tree.unflatten(structures[0], jax.device_put(joined))


class _Frozen(tuple[Any, ...]):
    """A tree without arrays, in a form that can be hashed."""

    @staticmethod
    def of(tree: PyTree) -> "_Frozen":
        leaves, structure = jax.tree.flatten(tree)
        return _Frozen((structure, tuple(leaves)))


@functools.lru_cache(maxsize=256)
def _program(
    function: Callable[[Any, Any], T], structure: Any, static: _Frozen, target: Platform
) -> Callable[..., T]:
    def detect_tile(leaves: list[Any], tile: Any) -> T:
        options = eqx.combine(jax.tree.unflatten(structure, leaves), jax.tree.unflatten(*static))
        with platform.assume(target):
            return function(options, tile)

    return jax.jit(detect_tile, compiler_options=platform.compiler_options())


@functools.partial(jax.jit, static_argnums=(0, 1))
def _cut(cut: Cut, tiling: Tiling, data: PyTree, index: Any) -> Any:
    return cut(data, tiling, tiling.coordinates(index))


@functools.partial(jax.jit, static_argnums=0)
def _join(tiling: Tiling, tiles: list[T]) -> T:
    return jax.tree.map(lambda *parts: tiling.join(jnp.stack(parts)), *tiles)
