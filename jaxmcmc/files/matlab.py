"""MAT-files up to v7. Only headers are read until an array is asked for.

`scipy.io.loadmat` cannot keep our limits. In SciPy 1.18 it allocates whatever a variable declares,
and it ends the process with a segmentation fault on some damaged files and on deeply nested cells.
Ruling those out takes a walk over every element, which is nearly all that this module does.
"""

import functools
import itertools
import math
import struct
import zlib
from collections.abc import Callable, Iterator, Mapping
from typing import IO, Any, NamedTuple

import numpy as np

from . import nodes
from .nodes import DAMAGED, Cells, FileError, Node, Numbers, Refused, Struct
from .variables import Contents

# The codes of elements, of arrays' classes and of their flags, from MathWorks' "MAT-File Format".
_MATRIX, _COMPRESSED = 14, 15
_INTEGERS = {1: "i1", 2: "u1", 3: "i2", 4: "u2", 5: "i4", 6: "u4", 12: "i8", 13: "u8"}
_TYPES = _INTEGERS | {7: "f4", 9: "f8"}
_CELL, _STRUCT, _OBJECT, _CHAR, _SPARSE, _FUNCTION, _OPAQUE = 1, 2, 3, 4, 5, 16, 17
_IS_COMPLEX, _IS_LOGICAL = 0x800, 0x200
_LONGEST_NAME = 256
_DAMAGE = FileError, zlib.error, struct.error, StopIteration
_UNREADABLE = Refused("is damaged, or holds something that only MATLAB can read")
_VERSION_4_TYPES = "f8", "f4", "i4", "i2", "u2", "u1"
_BLOCK, _CHUNK = 2**20, 2**14  # bytes that are inflated at once, and read at once


def is_version_5(head: bytes) -> bool:
    """Its first 116 bytes are any text. The version and the byte order end the header."""
    is_matlabs = head.startswith(b"MATLAB") and not head.startswith(b"MATLAB 7.3")
    return head[124:128] in (b"\0\1IM", b"\1\0MI") or (
        is_matlabs and head[126:128] in (b"IM", b"MI")
    )


def contents(file: IO[bytes]) -> Contents:
    stored, roots = _Stored(file), {}
    order = "<" if stored.read(126, 2) == b"IM" else ">"
    end = 128
    for element in nodes.few_enough(_Element(stored, order, 0, end, stored.size - end).parts()):
        end = element.start + element.length
        if element.kind == _COMPRESSED:
            stream = _Inflated(stored, element.start, end)  # its length is unknown, but below 2³³
            element = next(_Element(stream, order, 0, 0, 2**33).parts())
        name, node = _variable(element)
        if name:  # the nameless one holds the objects' data
            roots[name] = node
    if any(stored.read(end, stored.size - end)):
        raise FileError(DAMAGED)
    return Contents(roots, batch_last=True)


def is_version_4(head: bytes) -> bool:
    return len(head) >= 20 and _version_4_order(head) is not None


def version_4_contents(file: IO[bytes]) -> Contents:
    return Contents(dict(nodes.few_enough(_version_4_variables(_Stored(file)))), batch_last=True)


class _Stored:
    """The bytes of a file, read from any place."""

    def __init__(self, file: IO[bytes]) -> None:
        self._file, self.size = file, file.seek(0, 2)
        # All zlib streams share this cache, so that memory does not grow with their number.
        self.block = functools.lru_cache(4)(_Inflated.block)

    def read(self, start: int, length: int) -> bytes | bytearray:
        if not 0 <= length <= self.size - start:
            raise FileError(DAMAGED)
        self._file.seek(start)
        return self._file.read(length)

    def verify(self) -> None:
        """Plain data have no checksum."""


class _Inflated:
    """The same for a zlib stream inside a file. It keeps zlib's state at each block's start."""

    def __init__(self, file: _Stored, start: int, end: int) -> None:
        self._file, self._end = file, end
        self._states: list[tuple[Any, int]] = [(None, start)]
        self._has_ended = False

    def read(self, start: int, length: int) -> bytes | bytearray:
        data = bytearray()
        while len(data) < length:
            index, offset = divmod(start + len(data), _BLOCK)
            if not (part := self._file.block(self, index)[offset : offset + length - len(data)]):
                raise FileError(DAMAGED)
            data += part
        return data

    def verify(self) -> None:
        """zlib compares its checksum at the stream's end."""
        while not self._has_ended:
            self._inflate(len(self._states) - 1)

    def block(self, index: int) -> bytearray:
        while index >= len(self._states) and not self._has_ended:
            self._inflate(len(self._states) - 1)
        return self._inflate(index) if index < len(self._states) else bytearray()

    def _inflate(self, index: int) -> bytearray:
        inflater, at = self._states[index]
        inflater, data = inflater.copy() if inflater else zlib.decompressobj(), bytearray()
        while len(data) < _BLOCK and not inflater.eof:
            chunk = self._file.read(at, min(_CHUNK, self._end - at))
            part = inflater.decompress(chunk, _BLOCK - len(data))
            if not (part or chunk):
                break
            data += part
            at += len(chunk) - len(inflater.unconsumed_tail)
        if len(data) < _BLOCK:
            self._has_ended = True
        elif index == len(self._states) - 1:
            self._states.append((inflater, at))
        return data


class _Element(NamedTuple):
    """A tagged run of bytes: numbers, or a matrix whose parts are elements in turn."""

    source: _Stored | _Inflated
    order: str  # of the bytes
    kind: int
    start: int
    length: int

    def parts(self) -> Iterator["_Element"]:
        at, end = self.start, self.start + self.length
        while at + 8 <= end:
            kind, length = struct.unpack(f"{self.order}II", self.source.read(at, 8))
            if kind >> 16:  # a short one shares its eight bytes with its tag
                yield _Element(self.source, self.order, kind & 0xFFFF, at + 4, min(kind >> 16, 4))
                at += 8
                continue
            if kind == _MATRIX and length % 8 == 4:
                length -= 4  # Octave overstates that of a tiny matrix of characters
            if at + 8 + length > end:
                raise FileError(DAMAGED)
            yield _Element(self.source, self.order, kind, at + 8, length)
            at += 8 + length + (0 if kind in (_MATRIX, _COMPRESSED) else -length % 8)

    def head(self) -> bytes | bytearray:
        return self.source.read(self.start, min(self.length, _LONGEST_NAME))

    def text(self) -> str:
        return self.head().decode("latin-1")

    def integers(self) -> list[int]:
        data = self.head()
        return list(struct.unpack(f"{self.order}{max(len(data) // 4, 1)}i", data))

    def numbers(self, shape: list[int] | None = None) -> Numbers | Refused:
        """They may be stored in a narrower type than their class has."""
        if self.kind not in _TYPES:
            raise FileError(DAMAGED)
        dtype = np.dtype(self.order + _TYPES[self.kind])
        shape = shape or [self.length // dtype.itemsize]
        return _array(self.source, self.start, self.length, dtype, shape)


def _variable(element: _Element) -> tuple[str, Node]:
    if element.kind != _MATRIX:
        raise FileError(DAMAGED)
    if not element.length:
        return "", nodes.EMPTY
    parts = element.parts()
    flags, second, third = _take(parts, 3)
    flag = flags.integers()[0]
    if flag & 0xFF == _OPAQUE:
        return second.text(), nodes.foreign(_take(parts, 1)[0].text())
    name, shape = third.text(), second.integers()
    try:
        node = _value(flag, shape, parts, element)
    except _DAMAGE:
        node = _UNREADABLE
    is_array = isinstance(node, Numbers) and flag & 0xFF != _SPARSE
    return name, node if is_array else nodes.too_large(element.length) or node


def _value(flag: int, shape: list[int], parts: Iterator[_Element], element: _Element) -> Node:
    kind, count = flag & 0xFF, math.prod(shape)
    if kind in (_CHAR, _FUNCTION):
        return nodes.foreign("char" if kind == _CHAR else "function handle")
    if kind == _CELL:
        return _cells(count, lambda: map(_inner, itertools.islice(element.parts(), 3, None)))
    if kind in (_STRUCT, _OBJECT):
        return _structs(element, 4 if kind == _OBJECT else 3, count)

    def values(shape: list[int] | None) -> Numbers | Refused:
        real = next(parts).numbers(shape)
        return nodes.as_complex(real, next(parts).numbers(shape)) if flag & _IS_COMPLEX else real

    if kind != _SPARSE:
        return values(shape)
    rows, starts = (part.numbers() for part in _take(parts, 2))
    # MATLAB calls a logical one's bytes doubles.
    data = next(parts)._replace(kind=2).numbers() if flag & _IS_LOGICAL else values(None)
    return nodes.by_columns(shape, rows, starts, data)


def _structs(element: _Element, skipped: int, count: int) -> Node:
    """After `skipped` parts come the fields' names, and then each struct's values."""
    width, text = _take(itertools.islice(element.parts(), skipped, None), 2)
    if not 0 < (size := width.integers()[0]) <= _LONGEST_NAME:
        return _UNREADABLE
    if refusal := nodes.too_many(text.length // size, "fields", nodes.MAX_NAMES):
        return refusal
    data = text.source.read(text.start, text.length)
    names = [
        data[at : at + size].partition(b"\0")[0].decode("latin-1")
        for at in range(0, len(data) - size + 1, size)
    ]
    # MATLAB can write two fields of one name.
    first = {name: place for place, name in reversed(list(enumerate(names)))}
    names = [name if first[name] == k else f"{name} ({k})" for k, name in enumerate(names)]

    def each() -> Iterator[Node]:
        parts = itertools.islice(element.parts(), skipped + 2, None)
        while True:
            fields = dict(zip(names, _take(parts, len(names)), strict=True))
            yield Struct(functools.partial(_Fields, fields))

    def only() -> Mapping[str, Node]:
        (node,) = _exactly(1, each)
        return node.fields() if isinstance(node, Struct) else {"…": node}

    return Struct(functools.cache(only)) if count == 1 else _cells(count, each)


class _Fields(Mapping[str, Node]):
    """A struct's fields, each parsed when it is asked for."""

    def __init__(self, elements: dict[str, _Element]) -> None:
        self._elements = elements

    def __getitem__(self, name: str) -> Node:
        return _inner(self._elements[name])

    def __iter__(self) -> Iterator[str]:
        return iter(self._elements)

    def __len__(self) -> int:
        return len(self._elements)


def _cells(count: int, items: Callable[[], Iterator[Node]]) -> Node:
    return nodes.too_many(count) or Cells(lambda: _exactly(count, items))


def _exactly(count: int, items: Callable[[], Iterator[Node]]) -> Iterator[Node]:
    """`count` items. Damage ends them with a refusal, so that it hides no other variable."""
    try:
        each = items()
        for _ in range(count):
            yield next(each)
    except _DAMAGE:
        yield _UNREADABLE


def _inner(element: _Element) -> Node:
    try:
        return _variable(element)[1]
    except _DAMAGE:
        return _UNREADABLE


def _take(parts: Iterator[_Element], count: int) -> list[_Element]:
    if len(taken := list(itertools.islice(parts, count))) < count:
        raise FileError(DAMAGED)
    return taken


def _array(
    source: _Stored | _Inflated, start: int, length: int, dtype: np.dtype, shape: list[int]
) -> Numbers | Refused:
    def load() -> np.ndarray:
        if length != math.prod(shape) * dtype.itemsize:
            raise FileError(DAMAGED)
        array = np.frombuffer(source.read(start, length), dtype).reshape(shape, order="F")
        source.verify()
        return array

    return nodes.numbers(shape, dtype, load)


def _version_4_order(head: bytes | bytearray) -> str | None:
    """A variable starts with a type code, two sizes, a flag and a name's length."""
    for order, machine in (("<", 0), (">", 1)):
        code, _, _, is_complex, length = struct.unpack(f"{order}5I", head[:20])
        if code // 1000 == machine and code % 1000 < 53 and is_complex < 2 and 1 < length < 65:
            name = head[20 : 19 + length]
            return order if name.isalnum() or b"_" in name else None
    return None


def _version_4_variables(stored: _Stored) -> Iterator[tuple[str, Node]]:
    at, order = 0, _version_4_order(stored.read(0, min(stored.size, 84)))
    while at < stored.size:
        code, *shape, is_complex, length = struct.unpack(f"{order}5I", stored.read(at, 20))
        name = stored.read(at + 20, min(length, _LONGEST_NAME)).strip(b"\0").decode("latin-1")
        dtype = np.dtype(f"{order}{_VERSION_4_TYPES[code % 100 // 10]}")
        start, size = at + 20 + length, math.prod(shape) * dtype.itemsize
        if (at := start + size * (1 + bool(is_complex))) > stored.size:
            raise FileError(DAMAGED)
        node = _array(stored, start, size, dtype, shape)
        if is_complex:
            node = nodes.as_complex(node, _array(stored, start + size, size, dtype, shape))
        if code % 10 == 2 and isinstance(node, Numbers):
            last = (stored.read(start + 8 * shape[0] * k - 8, 8) for k in (1, 2))
            node = _version_4_sparse([int(struct.unpack(f"{order}d", x)[0]) for x in last], node)
        yield name, nodes.TEXT if code % 10 == 1 else node


def _version_4_sparse(shape: list[int], table: Numbers) -> Numbers | Refused:
    """A row for each entry, with its two indices and its parts. The last row is the shape."""

    def entries() -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        rows, columns, real, *imaginary = table.load()[:-1].T
        return rows - 1, columns - 1, nodes.joined(real, imaginary[0]) if imaginary else real

    dtype = complex if table.shape[1] > 3 else float
    return nodes.too_large(table.nbytes) or nodes.sparse(shape, dtype, entries)
