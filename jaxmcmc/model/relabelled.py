"""A caller's points that turn out to be a square QAM, in any order and at any scale.

Detectors see the named QAM's grid, which is faster than a table. Only the labels differ.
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

from .alphabet import Levels
from .grid import Grid, PerBit, label_numbers, surprisal_of
from .shape import Shape
from .table import Table

_ROUNDINGS = 4  # by which a point may miss the grid


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Relabelled:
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
