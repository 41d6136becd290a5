"""Cutting a batch into tiles of one shape, so that one compiled program serves any batch.

A batch axis is either one along which the channel changes, or one of *uses* of a channel. A tile
has a lane axis for each kind, so an array that the uses share keeps a lane axis of size one.
"""

import dataclasses
import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Int

from .platform import Platform

T = TypeVar("T")
Coordinates = tuple[Int[Any, "... #outer #inner"], ...]  # one array per batch axis

VECTOR = 64  # LLVM unrolls a narrower loop instead of vectorizing it
LARGE_BATCH = 1000


class Footprint(NamedTuple):
    """Working memory in bytes, and a problem's paths in a beam, which are lanes in all but name."""

    per_channel: int
    per_problem: int
    paths: int = 1
    bundle: int | None = None  # the problems that each stage takes at once, if there are stages

    def per_tile(self, tiling: "Tiling") -> int:
        return tiling.channels * (self.per_channel + tiling.uses * self.per_problem)


@dataclasses.dataclass(frozen=True)
class Tiling:
    batch_shape: tuple[int, ...]
    channel_axes: tuple[int, ...]
    channels: int  # in a tile
    uses: int
    is_large: bool  # on a CPU, all eager calls on such a batch share the widest tile

    @staticmethod
    def whole(batch_shape: tuple[int, ...], channel_axes: tuple[int, ...]) -> "Tiling":
        """A single tile, with no padding."""
        channels = math.prod(batch_shape[axis] for axis in channel_axes)
        uses = math.prod(n for axis, n in enumerate(batch_shape) if axis not in channel_axes)
        return Tiling(batch_shape, channel_axes, channels, uses, channels * uses >= LARGE_BATCH)

    def within(self, footprint: Footprint, platform: Platform, is_eager: bool = False) -> "Tiling":
        """Tiles that suit the platform's cache and memory. Their sides are powers of two, but for
        a few uses, which stay whole.
        """
        is_large = is_eager and self.is_large and platform.is_serial
        widest = min(platform.widest, how_many(platform.paths, footprint.paths))

        def side(count: int, each: int, others: int, least: int, cache: int, is_full: bool) -> int:
            wanted = max(min(how_many(cache, each), how_many(widest, others)), least)
            most = min(wanted, how_many(platform.memory, each))
            return most if is_full else min(most, 1 << (count - 1).bit_length())

        (per_channel, per_problem, *_), least = footprint, VECTOR
        if self._uses_go_last:
            # A costly channel is spread over more uses than the cache would ask for.
            cache = max(platform.cache, per_channel)
            uses = side(self.uses, per_problem, 1, least, cache, is_large and self.channels == 1)
            least = 1
        else:
            uses = min(self.uses, how_many(platform.memory, per_problem))
        each = per_channel + uses * per_problem
        is_full = is_large and self.channels > 1
        channels = side(self.channels, each, uses, least, platform.cache, is_full)
        tiling = dataclasses.replace(self, channels=channels, uses=uses)
        return tiling if is_large else tiling._with_little_padding()

    def for_some(self, count: int, footprint: Footprint, platform: Platform) -> "Tiling":
        """For `count` problems that are gathered from this batch, and padded to whole tiles.

        The tiles are narrow, and their size does not depend on `count`.
        """
        size = math.prod(self.batch_shape)
        whole = 1 << (size - 1).bit_length() if platform.is_serial else how_many(size, 2)
        side = min(-(-platform.widest // 16), how_many(platform.memory, sum(footprint[:2])), whole)
        return Tiling((-(-count // side) * side,), (0,), side, 1, self.is_large)

    @property
    def lanes(self) -> tuple[int, int]:
        return (self.channels, self.uses) if self._uses_go_last else (self.uses, self.channels)

    @property
    def count(self) -> int:
        return math.prod(self._grid)

    def coordinates(self, index: Any) -> Coordinates:
        """Where tile `index` lies in the batch. Past the end, it repeats the last problem.

        An array of indices gives each coordinate those leading axes. A lone problem counts as a
        batch of one.
        """
        if not self.batch_shape:
            return (self._places(index)[0] * 0,)
        xp, found = jnp if isinstance(index, jax.Array) else np, {}
        for axes, total, flat in zip(self._axes, self._totals, self._places(index), strict=True):
            flat, sizes = xp.minimum(flat, total - 1), [self.batch_shape[axis] for axis in axes]
            for axis, size in reversed(list(zip(axes, sizes, strict=True))[1:]):
                flat, found[axis] = divmod(flat, max(size, 1))
            found |= dict.fromkeys(axes[:1], flat)
        return tuple(found[axis] for axis in range(len(self.batch_shape)))

    def is_padding(self, index: Any) -> Bool[Any, "... outer inner"]:
        """The lanes of tile `index` that lie past the end."""
        channels, uses = self._places(index)
        return (channels >= self._totals[0]) | (uses >= self._totals[1])

    def positions(self, coordinates: Coordinates, skip: int = 0) -> Int[Any, "... outer inner"]:
        """Each lane's place in the flattened batch, as if its first `skip` axes were not there."""
        flat = np.zeros(np.broadcast_shapes(self.lanes, *(x.shape for x in coordinates)), np.int32)
        for size, along in zip((self.batch_shape or (1,))[skip:], coordinates[skip:], strict=True):
            flat = flat * size + along
        return flat

    def join(self, tiles: Any) -> Any:
        """From `[count, *lanes, ...]` to `[*batch, ...]`, for a JAX or NumPy array."""
        rest, (channels, uses) = tiles.shape[3:], self._totals
        grid = tiles.reshape(*self._grid, *self.lanes, *rest)
        order = (0, 2, 1, 3) if self._uses_go_last else (0, 3, 1, 2)
        padded = self._grid[0] * self.channels, self._grid[1] * self.uses
        table = grid.transpose(*order, *range(4, grid.ndim)).reshape(*padded, *rest)
        axes = [*self._axes[0], *self._axes[1]]
        shape = [self.batch_shape[axis] for axis in axes]
        batch = table[:channels, :uses].reshape((*shape, *rest))
        return batch.transpose((*np.argsort(axes).tolist(), *range(len(axes), batch.ndim)))

    def map(self, function: Callable[[Int[Array, ""]], T]) -> T:
        """Trace `function` for one tile's index, run it on all, and join its `[*lanes, ...]`."""
        return jax.tree.map(self.join, lax.map(function, jnp.arange(self.count, dtype=jnp.int32)))

    def _places(self, index: Any) -> tuple[Int[Any, "... #outer #inner"], ...]:
        """The lanes' places among the channels, and among the uses."""
        xp = jnp if isinstance(index, jax.Array) else np
        tiles = divmod(xp.asarray(index, np.int32)[..., None], max(self._grid[1], 1))
        channels, uses = (
            tile * side + xp.arange(side, dtype=np.int32)[(None,) * np.ndim(index)]
            for tile, side in zip(tiles, (self.channels, self.uses), strict=True)
        )
        if self._uses_go_last:
            return channels[..., None], uses[..., None, :]
        return channels[..., None, :], uses[..., None]

    def _with_little_padding(self) -> "Tiling":
        """Halve the side that is padded most, until padding at most doubles the work."""
        sides = zip(self._grid, (self.channels, self.uses), self._totals, strict=True)
        of_channels, of_uses = (tiles * side / max(total, 1) for tiles, side, total in sides)
        if of_channels * of_uses <= 2:
            return self
        if of_channels >= of_uses:
            return dataclasses.replace(self, channels=self.channels // 2)._with_little_padding()
        return dataclasses.replace(self, uses=self.uses // 2)._with_little_padding()

    @functools.cached_property
    def _axes(self) -> tuple[tuple[int, ...], tuple[int, ...]]:
        others = (axis for axis in range(len(self.batch_shape)) if axis not in self.channel_axes)
        return self.channel_axes, tuple(others)

    @functools.cached_property
    def _totals(self) -> list[int]:
        return [math.prod(self.batch_shape[axis] for axis in axes) for axes in self._axes]

    @property
    def _grid(self) -> tuple[int, int]:
        channels, uses = self._totals
        return -(-channels // max(self.channels, 1)), -(-uses // max(self.uses, 1))

    @property
    def _uses_go_last(self) -> bool:
        """The last axis is the one that a CPU vectorizes, so it should be a long one."""
        channels, uses = self._totals
        return uses >= VECTOR or channels == 1


def how_many(budget: int, each: int) -> int:
    """How many fit a budget: a power of two, and at least one."""
    return 1 << max(budget // each, 1).bit_length() - 1
