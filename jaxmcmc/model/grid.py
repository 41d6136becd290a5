"""PAM and square QAM, as one set of real levels: the same for all streams, or one for each.

Detectors see only *sites*: the real parts of all streams, then the imaginary parts if any.
`Modulation` in modulation.py describes the methods of both classes.
"""

import dataclasses
import functools
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike
from jaxtyping import Array, Float, Inexact, Int, Shaped

from ..support.arrays import all_alike
from ..support.names import GRIDS
from .alphabet import Levels, Shape

# From the labels and `[levels, sites, *lanes]` to `[sites, bits, *lanes]`.
PerBit = Callable[[np.ndarray, Array], Array]


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class Grid:
    """One set of real levels, used once or twice for each symbol."""

    levels: tuple[float, ...]  # ascending
    is_complex: bool = False
    name: str | None = None

    @staticmethod
    def named(name: str) -> "Grid":
        bits, is_complex = GRIDS[name]
        odd = np.arange(1 - 2**bits, 2**bits, 2)
        levels = odd / np.sqrt((1 + is_complex) * np.mean(odd**2))
        return Grid(tuple(levels.tolist()), is_complex, name)

    @property
    def parts(self) -> int:
        return 2 if self.is_complex else 1

    @property
    def bits_per_site(self) -> int:
        return (len(self.levels) - 1).bit_length()

    @property
    def bits_per_symbol(self) -> int:
        return self.parts * self.bits_per_site

    @property
    def energy(self) -> float:
        return self.parts * float(np.mean(np.square(self.levels)))

    @property
    def least_distance(self) -> float:
        return float(np.diff(self.levels).min())

    @property
    def points(self) -> Inexact[np.ndarray, " points"]:
        """In the order of their labels. The number of levels must be a power of two."""
        shifts = np.arange(self.bits_per_site)[::-1] * self.parts
        numbers, levels = (self.labels << shifts).sum(1), np.array(self.levels)
        if self.is_complex:
            numbers, levels = 2 * numbers[:, None] + numbers, levels[:, None] + 1j * levels
        return levels.ravel()[np.argsort(numbers, None)]

    def stream_moments(self, tx: int) -> tuple[Any, Any]:
        return np.full(tx, math.fsum(self.levels) / len(self.levels)), np.full(tx, self.energy)

    def alphabet(self, dtype: DTypeLike, rank: int) -> tuple[Levels, float]:
        unit = math.sqrt(1 / np.mean(np.square(self.levels)))
        return Levels(tuple(unit * level for level in self.levels)), unit

    def of_streams(self, streams: Sequence[int]) -> "Grid":
        return self

    @functools.cached_property
    def labels(self) -> Int[np.ndarray, "levels bits"]:
        return self._label(np.arange(len(self.levels), dtype=np.int32))

    def _label(self, index: Int[Any, "*shape"]) -> Int[Any, "*shape bits"]:
        """The Gray labels of 3GPP TS 38.211, given out from the highest level down.

        They are computed, since a TPU takes half a minute to compile looking them up.
        """
        width, rank = self.bits_per_site, len(self.levels) - 1 - index
        # The standard's code is the reflected Gray code with all but the sign bit inverted.
        code = rank ^ (rank >> 1) ^ (2 ** (width - 1) - 1)
        shifts = np.arange(width, dtype=np.int32)[::-1].reshape(*[1] * index.ndim, -1)
        return code[..., None] >> shifts & 1

    def widths(self, tx: int) -> Int[np.ndarray, " tx"]:
        return np.full(tx, self.bits_per_symbol)

    def shape(self, rows: int, tx: int) -> Shape:
        return Shape(rows, (len(self.levels),) * (self.parts * tx))

    def site_streams(self, tx: int) -> tuple[int, ...]:
        return tuple(range(tx)) * self.parts

    def site_labels(self, tx: int) -> tuple[tuple[int, ...], ...]:
        return (label_numbers(self.labels),) * (self.parts * tx)

    def columns(self, h: Float[Array, "rows parts_tx *lanes"]) -> Float[Array, "rows sites *lanes"]:
        return h

    def symbols(
        self, indices: Int[Array, "*batch sites"], dtype: DTypeLike
    ) -> Inexact[Array, "*batch tx"]:
        return self.from_sites(Levels(self.levels).at(indices, dtype))

    def from_sites(self, values: Float[Array, "*batch sites"]) -> Inexact[Array, "*batch tx"]:
        return jax.lax.complex(*jnp.split(values, 2, -1)) if self.is_complex else values

    def indices(self, symbols: Inexact[Array, "*batch tx"]) -> Int[Array, "*batch sites"]:
        parts = [symbols.real, symbols.imag]
        return Levels(self.levels).nearest(jnp.concatenate(parts[: self.parts], -1))

    def bits(self, indices: Int[Array, "*batch sites"]) -> Int[Array, "*batch tx bits"]:
        return self._by_symbol(self._label(indices.astype(jnp.int32)))

    def per_bit(
        self, function: PerBit, by_level: Float[Array, "levels sites *lanes"]
    ) -> Float[Array, "*lanes tx bits"]:
        return self._by_symbol(jnp.moveaxis(function(self.labels, by_level), (0, 1), (-2, -1)))

    def _by_symbol(self, by_site: Shaped[Array, "*batch sites half"]) -> Array:
        """Interleave: even bits belong to the real part and odd bits to the imaginary part."""
        *batch, sites, width = by_site.shape
        by_part = by_site.reshape(*batch, self.parts, sites // self.parts, width)
        return jnp.moveaxis(by_part, -3, -1).reshape(
            *batch, sites // self.parts, self.parts * width
        )

    def surprisal(self, llr: Float[Array, "tx bits *lanes"]) -> Float[Array, "levels sites *lanes"]:
        by_site = jnp.concatenate([llr[:, part :: self.parts] for part in range(self.parts)])
        return surprisal_of(self.labels, by_site)


def label_numbers(labels: Int[np.ndarray, "levels bits"]) -> tuple[int, ...]:
    return tuple((labels @ 2 ** np.arange(labels.shape[1])).tolist())


def surprisal_of(
    labels: Int[np.ndarray, "levels bits"], llr: Float[Array, "sites bits *lanes"]
) -> Float[Array, "levels sites *lanes"]:
    """−ln P(level) under independent bits, less its minimum over all labels."""
    signs = (1 - 2 * labels.T).astype(llr.dtype)[..., *[None] * (llr.ndim - 1)]
    # Unlike `relu`, `maximum` shares out the slope at an LLR of zero between the two values.
    terms = (jnp.maximum(sign * llr[None, :, bit], 0) for bit, sign in enumerate(signs))
    return functools.reduce(jnp.add, terms)


def check_stream_count(names: Sequence[str | None], tx: int) -> None:
    if tx != len(names):
        raise ValueError(
            f"constellation must be one name, or one for each of the {tx} streams (tx); "
            f"got {len(names)}: {', '.join(map(str, names)):.60}"
        )


class _StreamGroup(NamedTuple):
    """The streams of a `Mixed` that have the same constellation."""

    points: Grid
    streams: Int[np.ndarray, " streams"]
    sites: slice
    levels: slice
    gain: float

    def own(self, indices: Int[Array, "*batch sites"]) -> Int[Array, "*batch _"]:
        """The indices of its own sites, into its own levels."""
        return indices[..., self.sites] - self.levels.start


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class Mixed:
    """A named PAM or square QAM for each stream, as in an uplink of several users.

    Detectors still see one set of levels, that of the finest stream. A coarser stream takes the
    central ones, and a gain on its columns of h stretches them to its own. Streams with the same
    constellation form a group, whose sites lie together, in that constellation's own order.
    """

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
        return self._by_stream(lambda g: g.points.symbols(g.own(indices), dtype), -1)

    def indices(self, symbols: Inexact[Array, "*batch tx"]) -> Int[Array, "*batch sites"]:
        own = [g.points.indices(symbols[..., g.streams]) + g.levels.start for g in self._groups]
        return jnp.concatenate(own, -1)

    def bits(self, indices: Int[Array, "*batch sites"]) -> Int[Array, "*batch tx bits"]:
        return self._by_stream(lambda g: self._widened(g.points.bits(g.own(indices))), -2)

    def per_bit(
        self, function: PerBit, by_level: Float[Array, "levels sites *lanes"]
    ) -> Float[Array, "*lanes tx bits"]:
        def own(g: _StreamGroup) -> Array:
            return self._widened(g.points.per_bit(function, by_level[g.levels, g.sites]))

        return self._by_stream(own, -2)

    def surprisal(self, llr: Float[Array, "tx bits *lanes"]) -> Float[Array, "levels sites *lanes"]:
        """Infinite for the levels that a site may not take."""

        def own(g: _StreamGroup) -> Array:
            central = g.points.surprisal(llr[g.streams, : g.points.bits_per_symbol])
            margins = [(g.levels.start, g.levels.start)] + [(0, 0)] * (llr.ndim - 1)
            return jnp.pad(central, margins, constant_values=jnp.inf)

        return jnp.concatenate([own(group) for group in self._groups], 1)

    @functools.cached_property
    def _finest(self) -> Grid:
        return min(self.streams, key=_step)

    @functools.cached_property
    def _groups(self) -> list[_StreamGroup]:
        groups, first = [], 0
        for points in dict.fromkeys(self.streams):
            streams = np.flatnonzero([other == points for other in self.streams])
            sites = slice(first, first := first + points.parts * len(streams))
            margin = (len(self.levels) - len(points.levels)) // 2
            levels = slice(margin, len(self.levels) - margin)
            gain = _step(points) / _step(self._finest)
            groups.append(_StreamGroup(points, streams, sites, levels, gain))
        return groups

    def _by_stream(self, function: Callable[[_StreamGroup], Array], axis: int) -> Array:
        """The groups' results along one axis, with the streams in the caller's order."""
        joined = jnp.concatenate(all_alike(*map(function, self._groups)), axis)
        order = np.argsort(np.concatenate([group.streams for group in self._groups]))
        return jnp.take(joined, order.astype(np.int32), axis, mode="clip")

    def _widened(self, per_bit: Array) -> Array:
        spare = self.bits_per_symbol - per_bit.shape[-1]
        return jnp.pad(per_bit, [(0, 0)] * (per_bit.ndim - 1) + [(0, spare)])


def _step(points: Grid) -> float:
    return points.levels[1] - points.levels[0]
