"""Which axis is which: the readings that shapes allow, and the `--axes` flag that picks one."""

from typing import NamedTuple

import numpy as np

from ..support.checks import suggestion
from .variables import FileError, Variable

Axes = tuple[str, ...]
BATCH_FIRST, BATCH_LAST = ("batch", "rx", "tx"), ("rx", "tx", "batch")
_MANY_ANTENNAS = 256


class Reading(NamedTuple):
    """Arrays with the batch first, as `detect` takes them."""

    axes: Axes
    h: np.ndarray
    y: np.ndarray | None = None
    noise_var: np.ndarray | None = None

    @property
    def size(self) -> int:
        batch = () if self.y is None else self.y.shape[:-1]
        return int(np.prod(np.broadcast_shapes(self.h.shape[:-2], batch)))

    def problem(self, index: int) -> tuple[np.ndarray, np.ndarray, float]:
        """y, h and the noise variance at one position of the flattened batch."""
        assert self.y is not None and self.noise_var is not None
        batch = self.y.shape[:-1]
        at = np.unravel_index(index, batch)
        h = np.broadcast_to(self.h, batch + self.h.shape[-2:])
        return self.y[at], h[at], float(np.broadcast_to(self.noise_var, batch)[at])

    def __str__(self) -> str:
        rx, tx = self.h.shape[-2:]
        noun = ("channel" if self.y is None else "problem") + "s" * (self.size != 1)
        return f"{self.size:,} {noun} with rx = {rx} and tx = {tx}"


def parse(text: str) -> Axes:
    axes = tuple(word.strip().lower() for word in text.split(","))
    unknown = [word for word in axes if word not in BATCH_FIRST]
    if unknown or axes.count("rx") != 1 or axes.count("tx") != 1:
        hint = suggestion(unknown[0], BATCH_FIRST) if unknown else ""
        raise ValueError(
            f"--axes must name h's axes: rx and tx once each, and any batch, as in rx,tx,batch; "
            f"got {text!r}.{hint}"
        )
    return axes


def channel_reading(
    h: Variable, axes: Axes | None, batch_last: bool, rx: int | None, tx: int | None
) -> Reading:
    """With no y to go by, a reading is taken only where the other makes no sensible ensemble."""
    if axes:
        return Reading(axes, _require(h, axes))
    habit = (BATCH_LAST, BATCH_FIRST) if batch_last else (BATCH_FIRST, BATCH_LAST)
    usual, other = (Reading(axes, _require(h, axes)) for axes in habit)
    if _are_alike(usual, other):
        return usual
    fitting = [
        r for r in (usual, other) if rx in (None, r.h.shape[-2]) and tx in (None, r.h.shape[-1])
    ]
    if len(fitting) == 1:
        return fitting[0]

    def is_ensemble(reading: Reading) -> bool:
        own = reading.size // (len(h.array) if h.is_cells else 1)
        return own >= max(reading.h.shape[-2:])

    if is_ensemble(usual) and not is_ensemble(other):
        return usual
    if is_ensemble(other) and max(usual.h.shape[-2:]) > _MANY_ANTENNAS:
        return other
    raise _two_readings(f"{h.name} has shape {h.array.shape}", usual, other)


def problem_reading(h: Variable, y: Variable, noise_var: Variable, axes: Axes | None) -> Reading:
    shapes = ", ".join(f"{v.name} {v.array.shape}" for v in (h, y, noise_var))
    if axes:
        _require(h, axes)
    readings: list[Reading] = []
    for order in [axes] if axes else [BATCH_FIRST, BATCH_LAST]:
        reading = _problem(h, y, noise_var, order)
        if reading and not any(_are_alike(reading, known) for known in readings):
            readings.append(reading)
    if len(readings) > 1:
        raise _two_readings(f"the shapes are {shapes}", *readings)
    if not readings:
        tried = f"--axes {','.join(axes)}" if axes else "the batch first or last (see --axes)"
        raise FileError(
            f"the shapes {shapes} do not fit y = h @ x + noise, with one noise variance or one "
            f"per problem, and {tried}"
        )
    return readings[0]


def _problem(h: Variable, y: Variable, noise_var: Variable, axes: Axes) -> Reading | None:
    channels = _require(h, axes)
    rx = channels.shape[-2]
    received = _arrange(y, tuple(axis for axis in axes if axis != "tx"))
    if received is None or received.shape[-1] != rx:
        received = _as_vectors(y, axes, rx)
    if received is None:
        return None
    batch = received.shape[:-1]
    channel_batch, noise_batch = (
        _fit(channels.shape[:-2], batch),
        _fit(noise_var.array.shape, batch),
    )
    if channel_batch is None or noise_batch is None:
        return None
    return Reading(
        axes,
        channels.reshape(*channel_batch, *channels.shape[-2:]),
        received.reshape(*_without_ones(batch), rx),
        noise_var.array.reshape(noise_batch),
    )


def _as_vectors(y: Variable, axes: Axes, rx: int) -> np.ndarray | None:
    """y as one vector, or with a spare axis of size one in tx's place or in rx's."""
    own = y.array.shape[y.is_cells :]
    if np.prod(own) == rx == max(own, default=1):
        return y.array.reshape(*y.array.shape[: y.is_cells], rx)
    matrices = _arrange(y, axes)
    if matrices is None or sorted(matrices.shape[-2:]) != [1, rx]:
        return None
    return matrices.reshape(*matrices.shape[:-2], rx)


def _fit(shape: tuple[int, ...], batch: tuple[int, ...]) -> tuple[int, ...] | None:
    """`shape` made to broadcast to `batch` without its axes of size one, which MATLAB adds."""
    if _without_ones(shape) in ((), _without_ones(batch)):
        return _without_ones(shape)
    pairs = list(zip(shape, batch, strict=False))
    fits = len(shape) == len(batch) and all(own in (1, size) for own, size in pairs)
    return tuple(own for own, size in pairs if size > 1) if fits else None


def _without_ones(shape: tuple[int, ...]) -> tuple[int, ...]:
    return tuple(size for size in shape if size > 1)


def _arrange(variable: Variable, axes: Axes) -> np.ndarray | None:
    """Move the batch axes first, then rx, then tx. A lone "batch" stands for any number."""
    array, skip = variable.array, int(variable.is_cells)
    rank, named = array.ndim - skip, [axis for axis in ("rx", "tx") if axis in axes]
    if axes.count("batch") == 1 and rank >= len(named):
        at = axes.index("batch")
        axes = axes[:at] + ("batch",) * (rank - len(named)) + axes[at + 1 :]
    if len(axes) != rank:
        return None
    return np.moveaxis(array, [skip + axes.index(axis) for axis in named], range(-len(named), 0))


def _require(h: Variable, axes: Axes) -> np.ndarray:
    array = _arrange(h if h.array.ndim else Variable(h.name, h.array.reshape(1, 1)), axes)
    if array is None:
        shape = h.array.shape[h.is_cells :]
        where = f"each cell of {h.name}" if h.is_cells else h.name
        raise FileError(f"{where} has shape {shape}, which does not fit the axes {','.join(axes)}")
    return array


def _are_alike(first: Reading, second: Reading) -> bool:
    pairs = zip(first[1:], second[1:], strict=True)
    return all(a is b or np.array_equal(a, b, equal_nan=True) for a, b in pairs)  # type: ignore[arg-type]


def _two_readings(shapes: str, *readings: Reading) -> FileError:
    options = " or ".join(f"{r} (--axes {','.join(r.axes)})" for r in readings)
    return FileError(f"{shapes}, which may be {options}; give the flag that is right")
