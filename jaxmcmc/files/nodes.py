"""What every format is read into: a tree whose arrays load on demand."""

import functools
import math
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from ..support.checks import in_bytes

MAX_BYTES = 2**31  # per variable, as stored


class FileError(ValueError):
    """The file cannot be read as asked. The message names the cause."""


class Numbers(NamedTuple):
    shape: tuple[int, ...]
    itemsize: int
    load: Callable[[], np.ndarray]

    @property
    def size(self) -> int:
        return math.prod(self.shape) * self.itemsize


class Refused(NamedTuple):
    reason: str  # it follows the variable's name


class Struct(NamedTuple):
    fields: Callable[[], Mapping[str, "Node"]]


class Cells(NamedTuple):
    """A cell array or a struct array, in column-major order."""

    items: Callable[[], Iterable["Node"]]


Node = Numbers | Refused | Struct | Cells

TEXT = Refused("must hold numbers, but it is text")
EMPTY = Refused("is empty")


def numbers(shape: Sequence[int], dtype: Any, load: Callable[[], Any]) -> Numbers | Refused:
    """An array, if its type can be read. A record of real and imaginary parts becomes complex."""
    dtype = np.dtype(dtype)
    parts = dtype.names or ()
    is_pair = tuple(map(str.lower, parts)) in (("real", "imag"), ("r", "i"), ("re", "im"))
    if (
        any(dtype[part].kind not in "biuf" for part in parts)
        if is_pair
        else dtype.kind not in "biufc"
    ):
        return (
            TEXT if dtype.kind in "SU" else Refused(f"must hold numbers, but its type is {dtype}")
        )
    if not math.prod(shape):
        return EMPTY

    def as_floats() -> np.ndarray:
        array = np.asarray(load())
        return joined(*(_floats(array[part]) for part in parts)) if is_pair else _floats(array)

    return Numbers(tuple(map(int, shape)), dtype.itemsize, as_floats)


def ready(array: np.ndarray) -> Numbers | Refused:
    return numbers(array.shape, array.dtype, lambda: array)


def sparse(shape: Sequence[int], rows: Any, columns: Any, values: np.ndarray) -> Numbers | Refused:
    def filled() -> np.ndarray:
        array = np.zeros(shape, values.dtype)
        array[np.asarray(rows, int), np.asarray(columns, int)] = values
        return array

    return numbers(shape, values.dtype, filled)


def by_columns(shape: Sequence[int], rows: Any, starts: Any, values: Any) -> Numbers | Refused:
    """A sparse matrix in compressed columns."""
    starts = np.ravel(starts).astype(int)
    columns = np.searchsorted(starts, np.arange(min(starts[-1], np.size(rows))), "right") - 1
    return sparse(shape, np.ravel(rows)[: len(columns)], columns, np.ravel(values)[: len(columns)])


def foreign(kind: str) -> Refused:
    """A class of MATLAB's or Octave's own, which is stored in no open form."""
    if kind in ("string", "char"):
        return TEXT
    convert = "table2array" if kind in ("table", "timetable") else "double"
    return Refused(
        f"is a {kind}, which only its own program can read; convert it, as with {convert}(…), "
        "and save again"
    )


def joined(real: np.ndarray, imaginary: np.ndarray) -> np.ndarray:
    """`real + 1j * imaginary`, which would spread an infinity to the other part as NaN."""
    array = real.astype(np.result_type(real, imaginary, np.complex64))
    array.imag = imaginary
    return array


def too_large(size: int) -> Refused | None:
    if size <= MAX_BYTES:
        return None
    return Refused(
        f"takes {in_bytes(size)}, and the limit is {in_bytes(MAX_BYTES)} a variable; "
        "split it into several files"
    )


def leaves(node: Node) -> Iterator[Numbers | Refused | Struct]:
    """The contents of nested cells, in order."""
    if isinstance(node, Cells):
        for item in node.items():
            yield from leaves(item)
    else:
        yield node


def field_of(node: Node, name: str) -> Node:
    """One field of every struct in nested cells."""
    if isinstance(node, Cells):
        return Cells(lambda: map(functools.partial(field_of, name=name), node.items()))
    missing = Refused("is missing from some of its cells")
    return node.fields().get(name, missing) if isinstance(node, Struct) else missing


def _floats(array: np.ndarray) -> np.ndarray:
    dtype = np.result_type(array.dtype, np.float32)
    if dtype not in (np.float32, np.complex64):
        dtype = np.dtype(complex if dtype.kind == "c" else float)
    return array.astype(dtype, copy=False)
