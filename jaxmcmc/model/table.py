"""A caller's points as a table of whole symbols, or as the square QAM that they turn out to be.

`Modulation` in modulation.py describes the methods of both classes.
"""

import dataclasses
import math
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.typing import DTypeLike
from jaxtyping import Array, Float, Inexact, Int

from ..support.arrays import is_traced
from ..support.complex_numbers import abs_squared
from .alphabet import Levels, Points, Shape
from .grid import Grid, PerBit, check_stream_count, label_numbers, surprisal_of

_ROUNDINGS = 4  # the units of rounding by which a square QAM's point may miss the grid


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Table:
    """A column of points for all streams, or one for each. A site is a whole symbol.

    A short column repeats, so the lowest bits of an index are its label in every column.
    """

    values: Inexact[Any, "... levels columns"]  # a tile adds axes of size one in front
    sizes: tuple[int, ...] = dataclasses.field(metadata={"static": True})
    names: tuple[str | None, ...] = dataclasses.field(metadata={"static": True})
    is_per_stream: bool = dataclasses.field(metadata={"static": True})

    @staticmethod
    def of(columns: Sequence[Any], names: Sequence[str | None], is_per_stream: bool) -> "Table":
        xp, sizes = jnp if is_traced(columns) else np, tuple(map(len, columns))
        dtype = xp.result_type(*(column.dtype for column in columns))
        repeated = [xp.tile(x.astype(dtype), max(sizes) // len(x)) for x in columns]
        return Table(xp.stack(repeated, 1), sizes, tuple(names), is_per_stream)

    @property
    def name(self) -> str | None:
        return None if self.is_per_stream else self.names[0]

    @property
    def is_complex(self) -> bool:
        return jnp.iscomplexobj(self.values)

    @property
    def parts(self) -> int:
        return 2 if self.is_complex else 1

    @property
    def bits_per_symbol(self) -> int:
        return max(self.sizes).bit_length() - 1

    @property
    def points(self) -> Inexact[Any, "levels columns"]:
        return self.values.reshape(self.values.shape[-2:])

    @property
    def energy(self) -> Any:
        """A symbol's mean energy."""
        return (self.points.real**2 + self.points.imag**2).mean()

    @property
    def least_distance(self) -> Float[Array, ""]:
        """Between two points of one stream."""
        points, index = jnp.asarray(self.points), np.arange(max(self.sizes))
        is_pair = (index[:, None] > index)[..., None] & (index[:, None, None] < self.sizes)
        squared = jnp.where(is_pair, abs_squared(points[:, None] - points[None]), jnp.inf).min()
        # Traced points may coincide, which no check can refuse.
        return jnp.sqrt(jnp.maximum(squared, jnp.finfo(squared.dtype).eps ** 2 * self.energy))

    def stream_moments(self, tx: int) -> tuple[Any, Any]:
        """Each stream's mean, and its mean energy."""
        points, xp = self.points, self.values.__array_namespace__()
        moments = points.mean(0), (points.real**2 + points.imag**2).mean(0)
        return xp.broadcast_to(moments[0], (tx,)), xp.broadcast_to(moments[1], (tx,))

    def alphabet(self, dtype: DTypeLike, rank: int) -> tuple[Points, Array]:
        own = dataclasses.replace(self, values=self._typed(dtype))
        unit = lax.stop_gradient(jnp.sqrt(self.parts / own.energy))
        scaled, lanes = dataclasses.replace(self, values=own.values * unit), (..., *[None] * rank)
        return Points(scaled.values[lanes], (scaled.least_distance / 2)[lanes], self.sizes), unit

    def of_streams(self, streams: Sequence[int]) -> "Table":
        if not self.is_per_stream:
            return self
        columns = [self.points[: self.sizes[stream], stream] for stream in streams]
        return Table.of(columns, [self.names[stream] for stream in streams], True)

    def widths(self, tx: int) -> Int[np.ndarray, " tx"]:
        if self.is_per_stream:
            check_stream_count([name or "points" for name in self.names], tx)
        return np.broadcast_to([size.bit_length() - 1 for size in self.sizes], tx)

    def shape(self, rows: int, tx: int) -> Shape:
        return Shape(rows, self.sizes if self.is_per_stream else self.sizes * tx, self.parts)

    def site_streams(self, tx: int) -> tuple[int, ...]:
        return tuple(range(tx))

    def site_labels(self, tx: int) -> tuple[tuple[int, ...], ...]:
        return (label_numbers(self._labels),) * tx

    def columns(self, h: Inexact[Array, "rows tx *lanes"]) -> Inexact[Array, "rows tx *lanes"]:
        return h

    def symbols(
        self, indices: Int[Array, "*batch tx"], dtype: DTypeLike
    ) -> Inexact[Array, "*batch tx"]:
        points = self._unscaled(dtype)
        return jnp.moveaxis(points.at(jnp.moveaxis(indices, -1, 0), points.values.dtype), 0, -1)

    def indices(self, symbols: Inexact[Array, "*batch tx"]) -> Int[Array, "*batch tx"]:
        """Those of the nearest symbols."""
        symbols = jnp.moveaxis(symbols if self.is_complex else symbols.real, -1, 0)
        return jnp.moveaxis(self._unscaled(symbols.dtype).nearest(symbols), 0, -1)

    def bits(self, indices: Int[Array, "*batch tx"]) -> Int[Array, "*batch tx bits"]:
        shifts = lax.expand_dims(self._shifts, range(indices.ndim - 1))
        return jnp.where(shifts < 0, 0, indices.astype(jnp.int32)[..., None] >> shifts & 1)

    def per_bit(
        self, function: PerBit, by_level: Float[Array, "levels tx *lanes"]
    ) -> Float[Array, "*lanes tx bits"]:
        found = self._in_other_order(function(self._labels, by_level))
        return jnp.moveaxis(found, (0, 1), (-2, -1))

    def surprisal(self, llr: Float[Array, "tx bits *lanes"]) -> Float[Array, "levels tx *lanes"]:
        """Infinite for the levels that a site may not take."""
        is_barred = Shape(0, self.sizes).is_barred[..., *[None] * (llr.ndim - 2)]
        return jnp.where(is_barred, jnp.inf, surprisal_of(self._labels, self._in_other_order(llr)))

    def _in_other_order(self, x: Float[Array, "tx bits *lanes"]) -> Float[Array, "tx bits *lanes"]:
        """Reverse each stream's own bits, and put zeros in its spare places."""
        if len(set(self.sizes)) == 1:
            return x[:, ::-1]
        moved = x[np.arange(len(x))[:, None], np.maximum(self._shifts, 0)]
        return jnp.where((self._shifts < 0)[..., *[None] * (x.ndim - 2)], 0, moved)

    @property
    def _labels(self) -> Int[np.ndarray, "levels bits"]:
        """An index's bits, the lowest first."""
        return np.arange(max(self.sizes))[:, None] >> np.arange(self.bits_per_symbol) & 1

    @property
    def _shifts(self) -> Int[np.ndarray, "columns bits"]:
        """Which bit of the index each bit of a symbol is. It is negative in the spare places."""
        widths = np.array([size.bit_length() - 1 for size in self.sizes], np.int32)
        return widths[:, None] - 1 - np.arange(self.bits_per_symbol, dtype=np.int32)

    def _typed(self, dtype: DTypeLike) -> Inexact[Array, "levels columns"]:
        real = jnp.finfo(dtype).dtype
        return jnp.asarray(self.points).astype(
            np.result_type(real, 1j) if self.is_complex else real
        )

    def _unscaled(self, dtype: DTypeLike) -> Points:
        return Points(self._typed(dtype), jnp.zeros((), jnp.finfo(dtype).dtype), self.sizes)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Relabelled:
    """A caller's points that are a square QAM, in any order and at any scale.

    Detectors see the named QAM's grid, which is faster than a table. Only the labels differ.
    """

    table: Table
    # Which point lies at each place of the grid, by real and then by imaginary part.
    numbers: tuple[int, ...] = dataclasses.field(metadata={"static": True})

    name, is_complex, parts = None, True, 2

    @staticmethod
    def of(table: Table) -> "Relabelled | None":
        """None if these points, which may not be traced, are no square QAM."""
        side = math.isqrt(size := table.sizes[0])
        if table.is_per_stream or not table.is_complex or side**2 != size:
            return None
        given = np.asarray(table.points)[:, 0]
        parts = np.stack([given.real, given.imag]).astype(float)
        reach = np.abs(parts).max()
        places = (parts / reach + 1) * (side - 1) / 2
        real, imag = whole = places.round().astype(int)
        if np.abs(places - whole).max() > _ROUNDINGS * np.finfo(given.dtype).eps * (side - 1) / 2:
            return None
        if len(np.unique(real * side + imag)) < size:
            return None
        return Relabelled(table, tuple(np.argsort(real * side + imag).tolist()))

    @property
    def has_separable_labels(self) -> bool:
        """Whether each bit follows from one part alone, as LLRs and priors on a grid need."""
        return sum(map(len, self._places_by_part)) == self.bits_per_symbol

    @property
    def bits_per_symbol(self) -> int:
        return self.table.bits_per_symbol

    @property
    def energy(self) -> Any:
        return self.table.energy

    @property
    def least_distance(self) -> Any:
        return self._grid.least_distance * self.energy**0.5

    def stream_moments(self, tx: int) -> tuple[Any, Any]:
        return np.zeros(tx), self.table.stream_moments(tx)[1]

    def alphabet(self, dtype: DTypeLike, rank: int) -> tuple[Levels, Array]:
        levels, unit = self._grid.alphabet(dtype, rank)
        return levels, lax.stop_gradient(unit / jnp.sqrt(self.energy)).astype(dtype)

    def of_streams(self, streams: Sequence[int]) -> "Relabelled":
        return self

    def widths(self, tx: int) -> Int[np.ndarray, " tx"]:
        return self.table.widths(tx)

    def shape(self, rows: int, tx: int) -> Shape:
        return self._grid.shape(rows, tx)

    def site_streams(self, tx: int) -> tuple[int, ...]:
        return self._grid.site_streams(tx)

    def site_labels(self, tx: int) -> tuple[tuple[int, ...], ...]:
        real, imag = map(label_numbers, self._labels_by_part)
        return (real,) * tx + (imag,) * tx

    def columns(self, h: Float[Array, "rows sites *lanes"]) -> Float[Array, "rows sites *lanes"]:
        return h

    def symbols(
        self, indices: Int[Array, "*batch sites"], dtype: DTypeLike
    ) -> Inexact[Array, "*batch tx"]:
        return self.table.symbols(self._numbers_at(indices), dtype)

    def indices(self, symbols: Inexact[Array, "*batch tx"]) -> Int[Array, "*batch sites"]:
        return self._grid.indices(symbols / jnp.sqrt(self.energy).astype(symbols.dtype))

    def bits(self, indices: Int[Array, "*batch sites"]) -> Int[Array, "*batch tx bits"]:
        return self.table.bits(self._numbers_at(indices))

    def per_bit(
        self, function: PerBit, by_level: Float[Array, "levels sites *lanes"]
    ) -> Float[Array, "*lanes tx bits"]:
        found = jnp.concatenate(
            [*map(function, self._labels_by_part, jnp.split(by_level, 2, 1))], 1
        )
        return jnp.moveaxis(found[:, np.argsort(np.hstack(self._places_by_part))], (0, 1), (-2, -1))

    def surprisal(self, llr: Float[Array, "tx bits *lanes"]) -> Float[Array, "levels sites *lanes"]:
        by_part = (llr[:, places] for places in self._places_by_part)
        return jnp.concatenate([*map(surprisal_of, self._labels_by_part, by_part)], 1)

    @property
    def _grid(self) -> Grid:
        return Grid.named(f"{len(self.numbers)}qam")

    @property
    def _labels(self) -> Int[np.ndarray, "real imag bits"]:
        side, shifts = math.isqrt(len(self.numbers)), np.arange(self.bits_per_symbol)[::-1]
        return np.reshape(self.numbers, (side, side, 1)) >> shifts & 1

    @property
    def _places_by_part(self) -> list[Int[np.ndarray, " _"]]:
        """The bits that the real part alone decides, and those that the imaginary part does."""
        return [np.flatnonzero(~np.ptp(self._labels, other).any(0)) for other in (1, 0)]

    @property
    def _labels_by_part(self) -> list[Int[np.ndarray, "levels _"]]:
        real, imag = self._places_by_part
        return [self._labels[:, 0][:, real], self._labels[0][:, imag]]

    def _numbers_at(self, indices: Int[Array, "*batch sites"]) -> Int[Array, "*batch tx"]:
        real, imag = jnp.split(indices, 2, -1)
        place = real * math.isqrt(len(self.numbers)) + imag
        return jnp.asarray(self.numbers, jnp.int32).at[place].get(mode="promise_in_bounds")
