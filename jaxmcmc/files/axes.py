"""Which of an array's axes are the batch, rx and tx.

`--axes` names them. Without it, the format's usual order is taken where nothing speaks against it.
Otherwise the shapes must allow just one reading, or the error names them all.
"""

import math
import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from ..support.checks import suggestion
from .nodes import FileError, joined
from .variables import Contents, Variable

Axes = tuple[str, ...]

_WORDS = ("batch", "rx", "tx", "complex")
_BATCH_FIRST, _BATCH_LAST = ("batch", "rx", "tx"), ("rx", "tx", "batch")
_TX_FIRST = ("batch", "tx", "rx")
_DEEPMIMO, _INTEL = ("batch", "rx", "tx", "batch"), ("tx", "rx", "batch")
_SIONNA = ("batch", "rx", "rx", "tx", "tx", "batch", "batch")
# The orders that only particular programs write.
SOURCES: dict[Axes, str] = {
    _TX_FIRST: "as from MATLAB's comm.SphereDecoder, path gains or h5write",
    _DEEPMIMO: "as DeepMIMO has them in Python",
    _INTEL: "as from an Intel 5300 card",
}
_INTEL_ANTENNAS, _INTEL_SUBCARRIERS = 3, 30
_MANY_ANTENNAS = 256  # a reading with more is not worth a warning
_MANY_AXES = 4  # with more, any order that we offered would be a guess


class Reading(NamedTuple):
    """A file's arrays under one order of the axes, with the batch first as `detect` takes them."""

    axes: Axes
    h: np.ndarray  # [..., rx, tx]
    y: np.ndarray | None = None  # [..., rx]
    noise_var: np.ndarray | None = None  # [...]
    noise_cov: np.ndarray | None = None  # [..., rx, rx]
    rivals: tuple[Any, ...] = ()  # the other `Reading`s that the shapes allow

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

    @property
    def offer(self) -> str:
        """What it means, and the flag that asks for it."""
        kind = "from real and imaginary parts" if "complex" in self.axes else SOURCES.get(self.axes)
        return f"{self}, {kind} ({flag(self.axes)})" if kind else f"{self} ({flag(self.axes)})"

    def __str__(self) -> str:
        rx, tx = self.h.shape[-2:]
        noun = "channel" if self.y is None else "problem"
        return f"{self.size:,} {noun}{'' if self.size == 1 else 's'} with rx = {rx} and tx = {tx}"


def parse(text: str) -> Axes:
    """The value of `--axes`."""
    axes = tuple(word.strip().lower() for word in text.split(","))
    unknown = [word for word in axes if word not in _WORDS]
    if unknown or not {"rx", "tx"} <= set(axes) or axes.count("complex") > 1:
        hint = suggestion(unknown[0], _WORDS) if unknown else ""
        raise ValueError(
            "--axes must name h's axes, as in rx,tx,batch: rx and tx at least once each, any "
            f"batch, and at most one complex; got {text!r}.{hint}"
        )
    return axes


def flag(axes: Axes) -> str:
    return f"--axes {','.join(axes)}"


def channel_reading(
    h: Variable, axes: Axes | None, contents: Contents, rx: int | None, tx: int | None
) -> Reading:
    """A set of channels. There is no y to rule readings out, but `rx` and `tx` may."""
    if not axes and h.is_cells and h.name.lower().endswith("user.channel"):
        axes = _BATCH_LAST  # DeepMIMO's
    channels = _require(h, axes or _BATCH_FIRST)
    if axes:
        return Reading(axes, channels)
    if len(h.shape) > _MANY_AXES and not (rx and tx):
        raise _unnamed(h)

    def read(order: Axes) -> Reading | None:
        array = _arranged(_as_matrix(h), order)
        # With three axes, a last one of length 2 is two streams, and not one complex channel.
        if array is None or ("complex" in order and len(h.shape) <= 3):
            return None
        fits = rx in (None, array.shape[-2]) and tx in (None, array.shape[-1])
        return Reading(order, array) if fits else None

    shape = f"{h.name} has shape {h.array.shape}"
    if reading := _choose(h, read, contents, shape):
        return reading
    if len(h.shape) > _MANY_AXES:
        raise _unnamed(h)
    sizes = " ".join(f"--{name} {size}" for name, size in [("rx", rx), ("tx", tx)] if size)
    raise FileError(f"{shape}, which does not fit {sizes} (see --axes)")


def problem_reading(
    h: Variable, y: Variable, noise_var: Variable, axes: Axes | None, contents: Contents
) -> Reading:
    """Problems. A reading must fit the shapes of all three variables."""
    shapes = ", ".join(f"{v.name} {v.array.shape}" for v in (h, y, noise_var) if v.name)
    _require(h, axes or _BATCH_FIRST)

    def read(order: Axes) -> Reading | None:
        return _problem(h, y, noise_var, order)

    if reading := read(axes) if axes else _choose(h, read, contents, f"the shapes are {shapes}"):
        return reading
    if not axes and len(h.shape) > _MANY_AXES:
        raise _unnamed(h)
    tried = flag(axes) if axes else "the batch first or last (see --axes)"
    raise FileError(
        f"the shapes {shapes} do not fit y = h @ x + noise, with one noise variance or one "
        f"per problem, and {tried}"
    )


def with_covariance(reading: Reading, covariance: Variable, y: Variable) -> Reading:
    """The covariance's axes are in h's order, with its columns in place of tx."""
    axes = reading.axes if len(covariance.shape) > 2 else _BATCH_FIRST
    matrices, rx = _arranged(_as_matrix(covariance), axes), reading.h.shape[-2]
    assert reading.y is not None
    if matrices is not None and matrices.shape[-2:] == (rx, rx):
        batch = _fit(matrices.shape[:-2], reading.y.shape[:-1])
        if batch is not None:
            return reading._replace(noise_cov=matrices.reshape(*batch, rx, rx))
    raise FileError(
        f"{covariance.name} {covariance.array.shape} is no covariance of {y.name} {y.array.shape}: "
        f"it must be {rx} × {rx}, once or for each problem, with its axes as {flag(reading.axes)}"
    )


def _choose(
    h: Variable, read: Callable[[Axes], Reading | None], contents: Contents, shapes: str
) -> Reading | None:
    """The reading to take, with its rivals. `read` gives None for an order that does not fit."""
    ends = (_BATCH_LAST, _BATCH_FIRST) if contents.batch_last else (_BATCH_FIRST, _BATCH_LAST)
    orders = [*ends, *((*order, "complex") for order in ends), *_other_orders(h, contents)]
    if not (readings := _distinct([reading for order in orders if (reading := read(order))])):
        return None
    first, *rivals = readings

    def is_ensemble(reading: Reading) -> bool:
        """Whether it has at least as many problems as antennas, in each cell if there are cells."""
        return reading.size // (len(h.array) if h.is_cells else 1) >= max(reading.h.shape[-2:])

    # The orders in SOURCES fit so many shapes that they get a warning, and not a question.
    common = [rival for rival in rivals if rival.axes not in SOURCES]
    if first.axes == ends[0]:
        is_clear = not common or (
            is_ensemble(first) and not any(is_ensemble(r) or "complex" in r.axes for r in common)
        )
    else:
        is_clear = not (rivals if contents.may_be_reversed or first.axes in SOURCES else common)
    if not is_clear:
        options = " or ".join(reading.offer for reading in readings)
        raise FileError(f"{shapes}, which may be {options}; give the flag that is right")

    def is_likely(rival: Reading) -> bool:
        if (first.axes, rival.axes) == (_BATCH_FIRST, _TX_FIRST):
            # Every square channel fits its transpose, but only MATLAB's users write one.
            return contents.batch_last or contents.may_be_reversed
        return is_ensemble(rival) and rival.h.shape[-2] <= _MANY_ANTENNAS

    if "complex" not in first.axes and (likely := list(filter(is_likely, rivals))):
        warnings.warn(
            f"{h.name} {h.array.shape} is read as {first.offer}, but it could also be "
            f"{' or '.join(rival.offer for rival in likely)}; give the flag that is right",
            RuntimeWarning,
            stacklevel=1,
        )
    return first._replace(rivals=tuple(rivals))


def _other_orders(h: Variable, contents: Contents) -> list[Axes]:
    """Those of `SOURCES` that this shape could have."""
    fits = {
        _TX_FIRST: len(h.shape) > 2 or contents.may_be_reversed,
        _DEEPMIMO: len(h.shape) == 4,
        _INTEL: h.shape[2:] == (_INTEL_SUBCARRIERS,) and max(h.shape[:2]) <= _INTEL_ANTENNAS,
    }
    return [axes for axes in SOURCES if fits[axes]]


def _distinct(readings: list[Reading]) -> list[Reading]:
    """Without those that give the same arrays as an earlier one."""

    def are_alike(first: Reading, second: Reading) -> bool:
        pairs = zip(first[1:4], second[1:4], strict=True)
        return all(a is b or np.array_equal(a, b, equal_nan=True) for a, b in pairs)  # type: ignore[arg-type]

    return [r for k, r in enumerate(readings) if not any(are_alike(r, s) for s in readings[:k])]


def _problem(h: Variable, y: Variable, noise_var: Variable, axes: Axes) -> Reading | None:
    """The reading under one order, or None if the shapes do not fit it."""
    channels = _arranged(_as_matrix(h), axes)
    if channels is None:
        return None
    rx = channels.shape[-2]
    y_axes = _without(axes, "complex") if np.iscomplexobj(y.array) else axes
    received = _arranged(y, _without(y_axes, "tx"))
    if received is None or received.shape[-1] != rx:
        received = _as_vectors(y, y_axes, rx)
    if received is None:
        return None
    batch = received.shape[:-1]
    channel_batch = _fit(channels.shape[:-2], batch)
    noise_batch = _fit(noise_var.array.shape, batch)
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
    if "complex" not in axes and math.prod(y.shape) == rx == max(y.shape, default=1):
        return y.array.reshape((-1, rx) if y.is_cells else rx)
    matrices = _arranged(y, axes)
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


def _require(h: Variable, axes: Axes) -> np.ndarray:
    array = _arranged(_as_matrix(h), axes)
    if array is None:
        where = f"each cell of {h.name}" if h.is_cells else h.name
        rule = "; complex names an axis of length 2 in a real array" if "complex" in axes else ""
        raise FileError(f"{where} has shape {h.shape}, which does not fit {flag(axes)}{rule}")
    return array


def _arranged(variable: Variable, axes: Axes) -> np.ndarray | None:
    """The batch axes first, then rx, then tx; or None if the array does not fit.

    A lone "batch" stands for any number of axes. Axes with one name merge, the first one outermost.
    """
    array = variable.array
    if axes.count("batch") == 1:
        at, count = axes.index("batch"), len(variable.shape) - len(axes) + 1
        axes = axes[:at] + ("batch",) * count + axes[at + 1 :]
    if variable.is_cells:
        axes = ("batch", *axes)
    if len(axes) != array.ndim:
        return None
    if "complex" in axes:
        if np.iscomplexobj(array) or array.shape[axes.index("complex")] != 2:
            return None
        parts = np.moveaxis(array, axes.index("complex"), 0)
        array, axes = joined(np.asarray(parts[0]), parts[1]), _without(axes, "complex")
    batch, *groups = ([k for k, axis in enumerate(axes) if axis == name] for name in _WORDS[:3])
    sizes = [math.prod(array.shape[k] for k in group) for group in groups if group]
    ordered = array.transpose(sum(groups, batch))
    return ordered.reshape(*ordered.shape[: len(batch)], *sizes)


def _without(axes: Axes, name: str) -> Axes:
    return tuple(axis for axis in axes if axis != name)


def _as_matrix(h: Variable) -> Variable:
    return h if h.array.ndim else h._replace(array=h.array.reshape(1, 1))


def _unnamed(h: Variable) -> FileError:
    known = [o for o in (_SIONNA, (*_SIONNA, "complex")) if _arranged(h, o) is not None]
    return FileError(
        f"{h.name} has shape {h.array.shape}, and nothing says which axis is which. Give --axes a "
        "name for each: batch, rx, tx, or complex for real and imaginary parts. Axes with one name "
        "merge" + "".join(f". Sionna's frequency response takes {flag(axes)}" for axes in known)
    )
