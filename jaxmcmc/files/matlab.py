"""MATLAB files up to v7. SciPy loads a variable; it cannot list a file that holds an object."""

import functools
import io
import math
import struct
import zlib
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import numpy as np
import scipy.io
import scipy.sparse

from . import nodes
from .nodes import Cells, FileError, Node, Struct
from .variables import Contents

_COMPRESSED = 15
_CELL, _STRUCT, _OBJECT, _CHAR, _FUNCTION, _OPAQUE = 1, 2, 3, 4, 16, 17
_UNREADABLE = nodes.Refused("is damaged, or holds something that only MATLAB can read")


def contents(path: Path) -> Contents:
    roots: dict[str, Node] = {}
    with path.open("rb") as file:
        header, end = file.read(128), path.stat().st_size
        order = "<" if header[126:] == b"IM" else ">"
        while (start := file.tell()) < end:
            tag = file.read(8)
            kind, length = struct.unpack(f"{order}II", tag)
            if start + 8 + length > end:
                raise FileError("the file is truncated")
            head = file.read(min(length, 4096))
            head = (
                zlib.decompressobj().decompress(head, 4096) if kind == _COMPRESSED else tag + head
            )
            load = functools.cache(functools.partial(_load, path, header, start, 8 + length))
            name, node = _described(head, order, load)
            if name:  # the nameless one holds the objects' data
                roots[name] = node
            file.seek(start + 8 + length)
    return Contents(roots, batch_last=True)


def is_version_4(head: bytes) -> bool:
    """It starts with a type code, two sizes, a flag and a name's length."""
    if len(head) < 20:
        return False
    for order, machine in (("<", 0), (">", 1)):
        code, _, _, is_complex, length = struct.unpack(f"{order}5I", head[:20])
        if code // 1000 == machine and code % 1000 < 53 and is_complex < 2 and 1 < length < 65:
            return head[20 : 19 + length].isalnum() or b"_" in head[20 : 19 + length]
    return False


def version_4_contents(path: Path) -> Contents:
    def node(name: str, shape: tuple[int, ...], kind: str) -> Node:
        def load() -> np.ndarray:
            value = scipy.io.loadmat(path, appendmat=False, variable_names=[name])[name]
            return _dense(value)

        return nodes.TEXT if kind == "char" else nodes.numbers(shape, float, load)

    listed = scipy.io.whosmat(path, appendmat=False)
    return Contents({entry[0]: node(*entry) for entry in listed}, batch_last=True)


def _described(head: bytes, order: str, load: Callable[[], Any]) -> tuple[str, Node]:
    """A variable's name and node, from its first bytes."""
    size, parts = struct.unpack(f"{order}II", head[:8])[1], _elements(head[8:], order)
    kind = struct.unpack(f"{order}I", next(parts)[:4])[0] & 0xFF
    if kind == _OPAQUE:
        name, _, its_class = (next(parts).decode("latin-1") for _ in range(3))
        return name, nodes.foreign(its_class)
    shape, name = np.frombuffer(next(parts), f"{order}i4").tolist(), next(parts).decode("latin-1")
    if kind in (_CHAR, _FUNCTION):
        return name, nodes.foreign("char" if kind == _CHAR else "function handle")
    # Whole numbers may be stored in a byte each.
    if refusal := nodes.too_large(max(size, 4 * math.prod(shape))):
        return name, refusal
    if kind not in (_CELL, _STRUCT, _OBJECT):
        return name, nodes.numbers(shape, np.float32, lambda: _dense(load()))
    if kind != _CELL and math.prod(shape) == 1:
        return name, Struct(lambda: _fields(load().flat[0]) if _loads(load) else {"…": _UNREADABLE})
    return name, Cells(lambda: _items(load()) if _loads(load) else [_UNREADABLE])


def _loads(load: Callable[[], Any]) -> bool:
    """A container that SciPy fails on must not hide the other variables."""
    try:
        return isinstance(load(), np.ndarray)
    except (ValueError, TypeError, OSError, zlib.error, scipy.io.matlab.MatReadError):
        return False


def _elements(data: bytes, order: str) -> Iterator[bytes]:
    while True:
        kind, length = struct.unpack(f"{order}II", data[:8])
        if kind >> 16:  # a short one shares its eight bytes with its tag
            yield data[4 : 4 + (kind >> 16)]
            data = data[8:]
        else:
            yield data[8 : 8 + length]
            data = data[8 + -(-length // 8) * 8 :]


def _load(path: Path, header: bytes, start: int, length: int) -> Any:
    with path.open("rb") as file:
        file.seek(start)
        found = scipy.io.loadmat(io.BytesIO(header + file.read(length)))
    return next(value for name, value in found.items() if not name.startswith("__"))


def _node(value: Any) -> Node:
    if isinstance(value, scipy.io.matlab.MatlabOpaque | scipy.io.matlab.MatlabFunction):
        return nodes.foreign("MATLAB object")
    if scipy.sparse.issparse(value):
        return nodes.numbers(value.shape, value.dtype, value.toarray)
    if value is None:
        return nodes.EMPTY
    if value.dtype.names and value.size == 1:
        return Struct(lambda: _fields(value.flat[0]))
    return Cells(lambda: _items(value)) if value.dtype.hasobject else nodes.ready(value)


def _items(array: np.ndarray) -> Iterator[Node]:
    for item in array.ravel("F"):
        yield Struct(functools.partial(_fields, item)) if array.dtype.names else _node(item)


def _fields(record: Any) -> dict[str, Node]:
    names = () if record is None else record.dtype.names or ()
    return {name: _node(record[name]) for name in names}


def _dense(value: Any) -> np.ndarray:
    return value.toarray() if scipy.sparse.issparse(value) else value
