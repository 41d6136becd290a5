"""A PAM or square QAM for each stream, as in an uplink of several users.

Detectors still see one set of levels, that of the finest stream. A coarser stream takes the
central ones, and a gain on its columns of h stretches them to its own. Streams with the same
constellation form a group, whose sites lie together, in that constellation's own order.
"""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike
from jaxtyping import Array, Float, Inexact, Int

from ..support.arrays import all_alike
from .alphabet import Levels
from .grid import Grid, PerBit, check_stream_count, label_numbers
from .shape import Shape


class _Group(NamedTuple):
    points: Grid
    streams: Int[np.ndarray, " streams"]
    sites: slice
    levels: slice
    gain: float


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class Mixed:
    """Named constellations, with the interface of one."""

    streams: tuple[Grid, ...]
    energy = 1.0  # as every named one has

    @property
    def name(self) -> list[str | None]:
        return [points.name for points in self.streams]

    @property
    def levels(self) -> tuple[float, ...]:
        return self._finest.levels

    @property
    def labels(self) -> Int[np.ndarray, "levels bits"]:
        """The code is reflected, so two central levels differ in as many bits as their own do."""
        return self._finest.labels

    @property
    def is_complex(self) -> bool:
        return self.parts == 2

    @property
    def parts(self) -> int:
        return max(group.points.parts for group in self._groups)

    @property
    def bits_per_symbol(self) -> int:
        return max(group.points.bits_per_symbol for group in self._groups)

    @property
    def least_distance(self) -> float:
        return self._finest.least_distance

    def stream_moments(self, tx: int) -> tuple[Any, Any]:
        return np.zeros(tx), np.ones(tx)

    def alphabet(self, dtype: DTypeLike, rank: int) -> tuple[Levels, float]:
        return self._finest.alphabet(dtype, rank)

    def of_streams(self, streams: Sequence[int]) -> "Mixed":
        return Mixed(tuple(self.streams[stream] for stream in streams))

    def widths(self, tx: int) -> Int[np.ndarray, " tx"]:
        check_stream_count(self.name, tx)
        return np.array([points.bits_per_symbol for points in self.streams])

    def shape(self, rows: int, tx: int) -> Shape:
        own = (g.points.shape(rows, len(g.streams)).choices for g in self._groups)
        return Shape(rows, sum(own, ()))

    def site_streams(self, tx: int) -> tuple[int, ...]:
        return tuple(s for g in self._groups for s in g.streams.tolist() * g.points.parts)

    def site_labels(self, tx: int) -> tuple[tuple[int, ...], ...]:
        return (label_numbers(self.labels),) * len(self.site_streams(tx))

    def columns(self, h: Float[Array, "rows parts_tx *lanes"]) -> Float[Array, "rows sites *lanes"]:
        tx = len(self.streams)
        parts = [(g, part) for g in self._groups for part in range(g.points.parts)]
        return jnp.concatenate([h[:, part * tx + g.streams] * g.gain for g, part in parts], 1)

    def symbols(
        self, indices: Int[Array, "*batch sites"], dtype: DTypeLike
    ) -> Inexact[Array, "*batch tx"]:
        return self._by_stream(lambda g: g.points.symbols(_own(g, indices), dtype), -1)

    def from_sites(self, values: Float[Array, "*batch sites"]) -> Inexact[Array, "*batch tx"]:
        return self._by_stream(lambda g: g.points.from_sites(values[..., g.sites] * g.gain), -1)

    def indices(self, symbols: Inexact[Array, "*batch tx"]) -> Int[Array, "*batch sites"]:
        own = [g.points.indices(symbols[..., g.streams]) + g.levels.start for g in self._groups]
        return jnp.concatenate(own, -1)

    def bits(self, indices: Int[Array, "*batch sites"]) -> Int[Array, "*batch tx bits"]:
        return self._by_stream(lambda g: self._widened(g.points.bits(_own(g, indices))), -2)

    def per_bit(
        self, function: PerBit, by_level: Float[Array, "levels sites *lanes"]
    ) -> Float[Array, "*lanes tx bits"]:
        def own(g: _Group) -> Array:
            return self._widened(g.points.per_bit(function, by_level[g.levels, g.sites]))

        return self._by_stream(own, -2)

    def surprisal(self, llr: Float[Array, "tx bits *lanes"]) -> Float[Array, "levels sites *lanes"]:
        """Infinite for the levels that a site may not take."""

        def own(g: _Group) -> Array:
            central = g.points.surprisal(llr[g.streams, : g.points.bits_per_symbol])
            margins = [(g.levels.start, g.levels.start)] + [(0, 0)] * (llr.ndim - 1)
            return jnp.pad(central, margins, constant_values=jnp.inf)

        return jnp.concatenate([own(group) for group in self._groups], 1)

    @functools.cached_property
    def _finest(self) -> Grid:
        return min(self.streams, key=_step)

    @functools.cached_property
    def _groups(self) -> list[_Group]:
        groups, first = [], 0
        for points in dict.fromkeys(self.streams):
            streams = np.flatnonzero([other == points for other in self.streams])
            sites = slice(first, first := first + points.parts * len(streams))
            margin = (len(self.levels) - len(points.levels)) // 2
            levels = slice(margin, len(self.levels) - margin)
            gain = _step(points) / _step(self._finest)
            groups.append(_Group(points, streams, sites, levels, gain))
        return groups

    def _by_stream(self, function: Callable[[_Group], Array], axis: int) -> Array:
        """The groups' results along one axis, with the streams in the caller's order."""
        joined = jnp.concatenate(all_alike(*map(function, self._groups)), axis)
        order = np.argsort(np.concatenate([group.streams for group in self._groups]))
        return jnp.take(joined, order.astype(np.int32), axis, mode="clip")

    def _widened(self, per_bit: Array) -> Array:
        spare = self.bits_per_symbol - per_bit.shape[-1]
        return jnp.pad(per_bit, [(0, 0)] * (per_bit.ndim - 1) + [(0, spare)])


def _own(group: _Group, indices: Int[Array, "*batch sites"]) -> Array:
    return indices[..., group.sites] - group.levels.start


def _step(points: Grid) -> float:
    return points.levels[1] - points.levels[0]
