"""What every format is read into: a tree whose arrays load on demand, and the limits on its size.

A variable that cannot be read is a `Refused` node and no error, so that it hides no other.
"""

import math
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple, TypeVar

import numpy as np

from ..support.checks import in_bytes

MAX_BYTES = 2**31  # of a variable, once its numbers are floats
MAX_CELLS = 2**20  # of a variable, the nested ones included
MAX_NAMES = 2**18  # of a file: its variables, and their fields
MAX_DEPTH = 64  # of cells and structs inside each other
MAX_AXES = 32
DAMAGED = "the file is truncated or damaged"
_SPARSE_ENTRY = 32  # bytes, with its indices

T = TypeVar("T")


class FileError(ValueError):
    """The file cannot be read as asked. The message names the cause."""


class Numbers(NamedTuple):
    """An array that is not loaded yet."""

    shape: tuple[int, ...]
    dtype: np.dtype  # once loaded
    load: Callable[[], np.ndarray]

    @property
    def nbytes(self) -> int:
        return math.prod(self.shape) * self.dtype.itemsize


class Refused(NamedTuple):
    reason: str  # the rest of a sentence that starts with the variable's name


class Struct(NamedTuple):
    fields: Callable[[], Mapping[str, "Node"]]


class Cells(NamedTuple):
    """A cell array or a struct array, in column-major order."""

    items: Callable[[], Iterable["Node"]]


Node = Numbers | Refused | Struct | Cells

TEXT = Refused("must hold numbers, but it is text")
EMPTY = Refused("is empty")
TOO_DEEP = Refused(f"has cells or structs nested beyond the limit of {MAX_DEPTH} levels")


def numbers(shape: Sequence[int], dtype: Any, load: Callable[[], Any]) -> Numbers | Refused:
    """An array, if its type can be read. A record of real and imaginary parts becomes complex."""
    dtype = np.dtype(dtype)
    parts = dtype.names or ()
    is_pair = tuple(map(str.lower, parts)) in (("real", "imag"), ("r", "i"), ("re", "im"))
    is_pair = is_pair and dtype.itemsize <= 32 and all(dtype[p].kind in "biuf" for p in parts)
    if dtype.kind in "SU":
        return TEXT
    if not is_pair and dtype.kind not in "biufc":
        return Refused(f"must hold numbers, but its type is {dtype}")
    if len(shape) > MAX_AXES or min(shape, default=0) < 0:
        return Refused(f"has a damaged shape, or over {MAX_AXES} axes")
    if not math.prod(shape):
        return EMPTY

    def as_floats() -> np.ndarray:
        array = np.asarray(load())
        return joined(*(_floats(array[part]) for part in parts)) if is_pair else _floats(array)

    loaded = _complex(*(dtype[part] for part in parts)) if is_pair else _float_type(dtype)
    return Numbers(tuple(map(int, shape)), loaded, as_floats)


def as_complex(real: Numbers | Refused, imaginary: Numbers | Refused) -> Numbers | Refused:
    if isinstance(real, Refused) or isinstance(imaginary, Refused):
        return real if isinstance(real, Refused) else imaginary
    dtype = _complex(real.dtype, imaginary.dtype)
    return Numbers(real.shape, dtype, lambda: joined(real.load(), imaginary.load()))


def ready(array: np.ndarray) -> Numbers | Refused:
    """An array that is loaded already. It is real if no entry has an imaginary part."""
    array = array if array.imag.any() else array.real
    return numbers(array.shape, array.dtype, lambda: array)


def sparse(shape: Sequence[int], dtype: Any, entries: Callable[[], Any]) -> Numbers | Refused:
    """`entries` gives the rows, the columns and the values."""

    def filled() -> np.ndarray:
        (rows, columns, values), array = entries(), np.zeros(shape, dtype)
        array[np.asarray(rows, int), np.asarray(columns, int)] = values
        return array

    return numbers(shape, dtype, filled)


def by_columns(shape: Sequence[int], rows: Node, starts: Node, values: Node) -> Numbers | Refused:
    """A sparse matrix in compressed columns."""
    if rows is EMPTY or values is EMPTY:
        return sparse(shape, float, lambda: ((), (), ()))
    if not (
        isinstance(rows, Numbers) and isinstance(starts, Numbers) and isinstance(values, Numbers)
    ):
        return Refused("is a damaged sparse matrix")

    def entries() -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        row, start, value = (part.load().ravel() for part in (rows, starts, values))
        column = np.searchsorted(start, np.arange(min(int(start[-1]), len(row))), "right") - 1
        return row[: len(column)], column, value[: len(column)]

    longest = max(math.prod(part.shape) for part in (rows, starts, values))
    return too_large(longest * _SPARSE_ENTRY) or sparse(shape, values.dtype, entries)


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
        f"takes {in_bytes(min(size, 2**90))}, and the limit is {in_bytes(MAX_BYTES)} a variable; "
        "split it into several files"
    )


def too_many(count: int, what: str = "cells", limit: int | None = None) -> Refused | None:
    limit = limit or MAX_CELLS
    return Refused(f"has more {what} than the limit of {limit:,}") if count > limit else None


def few_enough(names: Iterable[T]) -> Iterator[T]:
    for count, name in enumerate(names, 1):
        if refusal := too_many(count, "variables and fields", MAX_NAMES):
            raise FileError(f"it {refusal.reason}; save those that you need alone")
        yield name


def leaves(node: Node) -> Iterator[Numbers | Refused | Struct]:
    """The contents of nested cells, in order. Past a limit, the last is the refusal."""
    path, count = [iter([node])], 0
    while path:
        if (item := next(path[-1], None)) is None:
            path.pop()
            continue
        if refusal := TOO_DEEP if len(path) > MAX_DEPTH + 1 else too_many(count):
            yield refusal
            return
        count += 1
        if isinstance(item, Cells):
            path.append(iter(item.items()))
        else:
            yield item


def field_of(node: Node, name: str) -> Node:
    """One field of every struct in nested cells."""
    if isinstance(node, Cells):
        return Cells(lambda: (field_of(item, name) for item in node.items()))
    missing = node if isinstance(node, Refused) else Refused("is missing from some of its cells")
    return node.fields().get(name, missing) if isinstance(node, Struct) else missing


def _floats(array: np.ndarray) -> np.ndarray:
    return array.astype(_float_type(array.dtype), copy=False)


def _float_type(stored: np.dtype) -> np.dtype:
    dtype = np.result_type(stored, np.float32)
    is_single = dtype in (np.float32, np.complex64)
    return dtype if is_single else np.dtype(complex if dtype.kind == "c" else float)


def _complex(real: np.dtype, imaginary: np.dtype) -> np.dtype:
    return np.result_type(_float_type(real), _float_type(imaginary), np.complex64)
