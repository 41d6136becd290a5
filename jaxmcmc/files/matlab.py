"""MATLAB files up to v7, through SciPy."""

import functools
import os
import struct
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import scipy.io
import scipy.sparse

from .variables import Contents, FileError, Loader, Variable, check_size, from_cells, numeric

_COMPRESSED = 15
_SMALL_STRUCT = 2**26


def contents(path: Path) -> Contents:
    sizes = list(_stored_sizes(path))
    loaders: dict[str, Loader] = {}
    for (name, shape, kind), size in zip(scipy.io.whosmat(path), sizes, strict=False):
        load = functools.partial(_load, path, name, shape, size)
        if kind == "struct" and shape == (1, 1) and size <= _SMALL_STRUCT:
            loaders |= _fields(name, load())
        else:
            loaders[name] = functools.partial(lambda n, f: _variable(n, f()), name, load)
    return Contents(path, loaders, batch_last=True)


def _stored_sizes(path: Path) -> Iterator[int]:
    """Each variable's bytes once inflated. SciPy does not tell that of cells, nor see a cut end."""
    with path.open("rb") as file:
        order, end = "<" if file.read(128)[126:] == b"IM" else ">", path.stat().st_size
        while file.tell() < end:
            kind, length = struct.unpack(f"{order}II", file.read(8))
            following = file.tell() + length
            if following > end:
                raise FileError("the file is truncated")
            if kind == _COMPRESSED:
                head = zlib.decompressobj().decompress(file.read(min(length, 4096)), 8)
                length = struct.unpack(f"{order}II", head)[1]
            yield length
            file.seek(following, os.SEEK_SET)


def _load(path: Path, name: str, shape: tuple[int, ...], size: int) -> Any:
    check_size(name, (size,), 1)
    check_size(name, shape, 4)  # whole numbers may be stored in a byte each
    return scipy.io.loadmat(path, variable_names=[name])[name]


def _fields(name: str, record: np.ndarray) -> dict[str, Loader]:
    return {
        f"{name}.{field}": functools.partial(_variable, f"{name}.{field}", record[0, 0][field])
        for field in record.dtype.names or ()
    }


def _variable(name: str, value: Any) -> Variable:
    if scipy.sparse.issparse(value):
        check_size(name, value.shape, value.dtype.itemsize)
        value = value.toarray()
    if value.dtype.names:
        raise FileError(f"{name} is a struct array or a large struct; save its field by itself")
    if value.dtype == object and value.size:
        return from_cells(name, [_variable(name, cell) for cell in value.ravel("F")])
    return Variable(name, numeric(name, value))
