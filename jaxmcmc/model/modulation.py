"""Constellations: a caller's own points, bits to symbols, and the one form that detectors read.

`as_modulation` turns whatever a caller gives as `constellation` into a `Modulation`. That is a
`Grid` or a `Mixed` for PAM and square QAM, and a `Table` or a `Relabelled` for any other points.
"""

import collections
import dataclasses
from collections.abc import Sequence
from typing import Any, Protocol

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike
from jaxtyping import Array, Bool, Float, Inexact, Int

from ..support.arrays import as_numbers, as_real, is_traced
from ..support.checks import one_of
from ..support.names import CONSTELLATIONS, GRIDS, MAX_LEVELS, PSK
from .alphabet import Alphabet, Shape
from .grid import Grid, Mixed, PerBit
from .table import Relabelled, Table

_MAX_POINTS = 256
_MAGNITUDES = 1e-15, 1e15  # float32 must hold their squares


class Constellation(eqx.Module):
    """Any 2 to 256 real or complex points, a power of two. They are used as given.

    Point k has the bits of k, the highest first, as in Sionna. It is a pytree, so the LLRs of
    `detect` and the draws of `transmit` have a gradient in its points.

    Args:
        points: A 1-D array, or a name such as "8psk" for that constellation's points.

    Attributes:
        points: `[2**bits_per_symbol]`, in the order of their labels.

    Examples:
        >>> Constellation([0, 1]).bits_per_symbol
        1
    """

    points: Inexact[Array | np.ndarray, " points"]

    def __init__(self, points: Any) -> None:
        self.points = checked_points(_named_points(points) if isinstance(points, str) else points)

    @property
    def bits_per_symbol(self) -> int:
        """The base-2 logarithm of the number of points."""
        return len(self.points).bit_length() - 1


def modulate(bits: Any, constellation: Any = "bpsk") -> Inexact[Array, "*batch tx"]:
    """Map bits to symbols, with the labels that `Detection.bits` has.

    Args:
        bits: Zeros and ones, `[..., tx, bits per symbol]`.
        constellation: As for `jm.detect`.

    Returns:
        The symbols, `[..., tx]`. If the number of levels is not a power of two, a label that no
        level has gives NaN.

    Examples:
        >>> modulate([[0], [1]], "bpsk").tolist()
        [1.0, -1.0]
    """
    points, given = as_modulation(constellation), as_real("bits", bits)
    if given.ndim < 2 or given.shape[-1] != points.bits_per_symbol:
        raise ValueError(
            f"bits must have shape [..., tx, {points.bits_per_symbol}]; got {given.shape}"
        )
    is_spare = ~own_places(points, given.shape[-2])
    if not is_traced(given):
        if not np.isin(given, (0, 1)).all():
            raise ValueError("bits must hold only 0 and 1")
        if np.asarray(given)[..., is_spare].any():
            raise ValueError("bits must be 0 in the places after a stream's own bits")
    mismatch = points.surprisal(jnp.moveaxis(2 * jnp.asarray(given, float) - 1, (-2, -1), (0, 1)))
    mismatch = jnp.moveaxis(mismatch, (0, 1), (-2, -1))
    symbols = points.symbols(mismatch.argmin(-2), mismatch.dtype)
    if not isinstance(points, Grid):
        return symbols
    holes = jnp.where(mismatch.min(-2) == 0, 0, jnp.nan).astype(mismatch.dtype)
    return symbols + points.from_sites(holes)


class Modulation(Protocol):
    """A pytree that maps between a stream's bits and symbols and a detector's sites."""

    @property
    def name(self) -> str | list[str | None] | None: ...

    @property
    def is_complex(self) -> bool: ...

    @property
    def parts(self) -> int:
        """A symbol's real dimensions."""

    @property
    def bits_per_symbol(self) -> int:
        """Those of the widest stream."""

    @property
    def energy(self) -> Any:
        """A symbol's mean energy, over all streams."""

    @property
    def least_distance(self) -> Any: ...

    def stream_moments(self, tx: int) -> tuple[Any, Any]:
        """Each stream's mean, and its mean energy."""

    def widths(self, tx: int) -> Int[np.ndarray, " tx"]:
        """Each stream's bits."""

    def of_streams(self, streams: Sequence[int]) -> "Modulation": ...

    def shape(self, rows: int, tx: int) -> Shape: ...

    def alphabet(self, dtype: DTypeLike, rank: int) -> tuple[Alphabet, Any]:
        """A site's values at a mean energy of one for each part, and the factor that gives that."""

    def site_streams(self, tx: int) -> tuple[int, ...]:
        """The stream that each site belongs to."""

    def site_labels(self, tx: int) -> tuple[tuple[int, ...], ...]:
        """For each site, each level's bits as a number."""

    def columns(self, h: Inexact[Array, "rows _ *lanes"]) -> Inexact[Array, "rows sites *lanes"]:
        """The sites' columns. A real form has those of all real parts, and then the others."""

    def symbols(
        self, indices: Int[Array, "*batch sites"], dtype: DTypeLike
    ) -> Inexact[Array, "*batch tx"]: ...

    def indices(self, symbols: Inexact[Array, "*batch tx"]) -> Int[Array, "*batch sites"]:
        """Those of the nearest symbols."""

    def bits(self, indices: Int[Array, "*batch sites"]) -> Int[Array, "*batch tx bits"]: ...

    def per_bit(
        self, function: PerBit, by_level: Float[Array, "levels sites *lanes"]
    ) -> Float[Array, "*lanes tx bits"]:
        """`function(labels, by_level)` gives a number for each bit of a site, such as its LLR."""

    def surprisal(self, llr: Float[Array, "tx bits *lanes"]) -> Float[Array, "levels sites *lanes"]:
        """−ln P(level) under independent bits, up to a constant."""


def as_modulation(value: Any) -> Modulation:
    """From a name or a caller's points, one of those for each stream, or real levels."""
    if isinstance(value, Grid | Mixed | Table | Relabelled):
        return value
    is_per_stream = is_one_for_each_stream(value)
    if not (is_per_stream or _is_one_constellation(value)):
        return _levels(value)
    streams = list(value) if is_per_stream else [value]
    names = [_name_of(stream) for stream in streams]
    if all(name in GRIDS for name in names):
        grids = tuple(Grid.named(str(name)) for name in names)
        return Mixed(grids) if is_per_stream else grids[0]
    columns = [
        _named_points(name) if name else _points_of(stream)
        for stream, name in zip(streams, names, strict=True)
    ]
    return Table.of(columns, names, is_per_stream)


def on_grid_if_possible(points: Modulation, needs_labels: bool) -> Modulation:
    """The same constellation in its fastest form. LLRs and priors are what `needs_labels`."""
    square = Relabelled.of(points) if isinstance(points, Table) and not is_traced(points) else None
    return square if square and (square.has_separable_labels or not needs_labels) else points


def shape_of(points: Modulation, rx: int, tx: int, noise_is_complex: bool) -> Shape:
    shape = points.shape(2 * rx if noise_is_complex else rx, tx)
    if shape.dimensions == 2 * tx or not noise_is_complex:
        return shape
    streams = points.site_streams(tx)
    parts = collections.Counter(streams)
    real = tuple(site for site, stream in enumerate(streams) if parts[stream] == 1)
    return dataclasses.replace(shape, real_symbols=real)


def own_places(points: Modulation, tx: int) -> Bool[np.ndarray, "tx bits"]:
    """Which places hold a stream's own bits. The rest only fill up to the widest stream's."""
    return np.arange(points.bits_per_symbol) < points.widths(tx)[:, None]


def stream_count(points: Modulation) -> int | None:
    """How many streams there must be, if each has its own constellation."""
    if isinstance(points, Table):
        return len(points.sizes) if points.is_per_stream else None
    return len(points.streams) if isinstance(points, Mixed) else None


def checked_points(given: Any) -> Inexact[Array | np.ndarray, " points"]:
    """A caller's points as a 1-D array. Their values are checked too, unless they are traced."""
    points = as_numbers("points", given.cpu() if hasattr(given, "is_cuda") else given)
    count = points.size
    if points.ndim != 1:
        is_pairs = points.shape[1:] == (2,)
        hint = "; for rows of (real, imaginary), pass points @ [1, 1j]" if is_pairs else ""
        raise ValueError(f"points must be a 1-D array; got shape {points.shape}{hint}")
    if not 2 <= count <= _MAX_POINTS or count & count - 1:
        raise ValueError(
            f"the number of points must be a power of two from 2 to {_MAX_POINTS}; got {count}"
        )
    if points.dtype not in (np.float32, np.float64, np.complex64, np.complex128):
        points = points.astype(float)
    if is_traced(points):
        return jnp.asarray(points)
    points = np.array(points)
    if len(broken := np.flatnonzero(~np.isfinite(points))):
        raise ValueError(f"points must be finite, but point {broken[0]} is {points[broken[0]]}")
    if len(twins := np.argwhere(np.triu(points[:, None] == points, 1))):
        first, second = twins[0]
        raise ValueError(
            f"points must be distinct, but points {first} and {second} are both {points[first]:g}"
        )
    if not _MAGNITUDES[0] <= (largest := np.abs(points).max()) <= _MAGNITUDES[1]:
        raise ValueError(
            f"the largest of the points must have a magnitude from {_MAGNITUDES[0]:g} to "
            f"{_MAGNITUDES[1]:g}; got {largest:g}. Move the scale into h"
        )
    return points


def is_one_for_each_stream(value: Any) -> bool:
    is_list = isinstance(value, tuple | list) or (isinstance(value, np.ndarray) and value.ndim)
    is_numbers = isinstance(value, np.ndarray) and value.dtype.kind in "biufc"
    return bool(is_list) and not is_numbers and any(map(_is_one_constellation, value))


def is_sionnas(value: Any) -> bool:
    return hasattr(value, "constellation_type") and callable(value)


def _is_one_constellation(value: Any) -> bool:
    if isinstance(value, str | Constellation) or is_sionnas(value):
        return True
    numbers = as_numbers("constellation", value.cpu() if hasattr(value, "is_cuda") else value)
    return numbers.ndim > 0 and jnp.iscomplexobj(numbers)


def _name_of(stream: Any) -> str | None:
    """Sionna's own QAM and PAM are our named ones."""
    if is_sionnas(stream):
        name = f"{stream.num_points}{stream.constellation_type}"
        return name if name in GRIDS else None
    if isinstance(stream, str):
        return one_of("constellation", stream, CONSTELLATIONS)
    if not _is_one_constellation(stream):
        raise ValueError(
            "a stream's constellation must be a name, a jm.Constellation or complex points; "
            f"got {stream!r:.60}"
        )
    return None


def _named_points(name: str) -> Inexact[np.ndarray, " points"]:
    """A named constellation's points, in the order of their labels."""
    name = one_of("constellation", name, CONSTELLATIONS)
    if name not in PSK:
        return Grid.named(name).points
    # As in MATLAB's pskmod, the Gray code counts anticlockwise from the point 1.
    place = np.arange(PSK[name])
    return np.exp(2j * np.pi * place / len(place))[np.argsort(place ^ place >> 1)]


def _points_of(stream: Any) -> Inexact[Any, " points"]:
    if isinstance(stream, Constellation):
        return checked_points(stream.points)  # an optimizer may have moved them since
    return checked_points(stream() if is_sionnas(stream) else stream)


def _levels(value: Any) -> Grid:
    if is_traced(value):
        raise ValueError(
            "constellation must be known when compiling: pass a list or NumPy array of levels, "
            "or jm.Constellation(points), whose points may be traced"
        )
    given = np.asarray(as_real("constellation", value), float)
    distinct = np.unique(given)
    is_valid = given.shape == distinct.shape and np.isfinite(given).all()
    if not (is_valid and 2 <= given.size <= MAX_LEVELS):
        raise ValueError(
            f"constellation must be a name, a jm.Constellation, one of those for each stream, or "
            f"a 1-D array of 2 to {MAX_LEVELS} distinct, finite levels; "
            f"got {np.array2string(given, threshold=8)}"
        )
    return Grid(tuple(distinct.tolist()))
