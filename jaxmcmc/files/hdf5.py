"""HDF5 files: plain ones, and MATLAB's v7.3 and Octave's, which reverse every array's axes."""

import warnings
from collections.abc import Callable, Iterator, Mapping
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from . import nodes
from .nodes import Cells, Node, Refused, Struct
from .octave import values
from .variables import Contents

_MATLAB_NUMBERS = ("double", "single", "logical", "int", "uint")


def contents(path: Path, file: h5py.File, as_stored: bool) -> Contents:
    """`as_stored` reads Octave's files as plain ones."""
    with path.open("rb") as raw:
        has_header = raw.read(6) == b"MATLAB"
    marks = {mark for name in _Members(file, _plain) for mark in file[name].attrs}
    if has_header or "MATLAB_class" in marks:
        return Contents(_Members(file, _matlab), batch_last=True)
    if "OCTAVE_NEW_FORMAT" in marks:
        if not as_stored:
            return Contents(_Members(file, _octave), batch_last=True)
        advice = "Octave stores each …/value with its axes reversed; leave out /value to undo that"
        warnings.warn(advice, RuntimeWarning, stacklevel=1)
    return Contents(_Members(file, _plain), may_be_reversed=True, separator="/")


class _Members(Mapping[str, Node]):
    """A group's own members, each opened when it is asked for. Links are not followed."""

    def __init__(self, group: h5py.Group, read: Callable[[Any], Node]) -> None:
        self._group, self._read = group, read

    def __getitem__(self, name: str) -> Node:
        if not self._is_own(name):
            raise KeyError(name)
        return self._read(self._group[name])

    def __iter__(self) -> Iterator[str]:
        return filter(self._is_own, self._group)

    def __len__(self) -> int:
        return sum(1 for _ in self)

    def _is_own(self, name: str) -> bool:
        link = self._group.get(name, getlink=True)
        return isinstance(link, h5py.HardLink) and not name.startswith("#")


def _plain(item: Any) -> Node:
    if "MATLAB_class" in item.attrs:
        return _matlab(item)
    if isinstance(item, h5py.Group):
        return Struct(lambda: _Members(item, _plain))
    return _dataset(item, _plain, is_reversed=False)


def _matlab(item: Any) -> Node:
    kind = _text(item.attrs.get("MATLAB_class", "double"))
    if "MATLAB_sparse" in item.attrs:
        starts = _small(item, "jc")
        rows, data = (
            _small(item, name) if name in item else np.zeros(0) for name in ("ir", "data")
        )
        return nodes.by_columns(
            (int(item.attrs["MATLAB_sparse"]), len(starts) - 1), rows, starts, data
        )
    if isinstance(item, h5py.Group) and kind != "function_handle":
        return Struct(lambda: _Members(item, _matlab))
    if item.attrs.get("MATLAB_empty"):
        return nodes.EMPTY
    if "MATLAB_object_decode" in item.attrs or not kind.startswith((*_MATLAB_NUMBERS, "cell")):
        return nodes.foreign(kind)
    return _dataset(item, _matlab, is_reversed=True)


def _octave(group: Any) -> Node:
    if not (isinstance(group, h5py.Group) and {"type", "value"} <= set(_Members(group, _plain))):
        return _plain(group)
    kind, value = _text(group["type"][()]), group["value"]
    if "OCTAVE_EMPTY_MATRIX" in group.attrs:
        return nodes.EMPTY
    if kind.endswith("string"):
        return nodes.TEXT
    if kind.endswith("struct"):  # a struct array has a cell array for each field
        fields = Struct(lambda: _Members(value, _octave))
        return fields if kind == "scalar struct" else values.struct_array(fields.fields())
    if kind == "cell":
        cells = _Members(value, _octave)
        return Cells(lambda: (cells[name] for name in sorted(cells) if name != "dims"))
    if kind.startswith("sparse"):
        shape = [int(_small(value, name)) for name in ("nr", "nc")]
        return nodes.by_columns(shape, *(_small(value, name) for name in ("ridx", "cidx", "data")))
    if kind.endswith("range"):
        return values.evenly_spaced(*value[()].tolist())
    if isinstance(value, h5py.Group):
        return nodes.foreign(kind)
    return _dataset(value, _octave, is_reversed=True)


def _dataset(item: Any, read: Callable[[Any], Node], is_reversed: bool) -> Node:
    if not isinstance(item, h5py.Dataset) or item.shape is None:
        return nodes.EMPTY
    if item.external or item.is_virtual:
        return Refused("keeps its data in other files, which are not followed")
    if h5py.check_ref_dtype(item.dtype) is not None:
        cells = Cells(lambda: (read(item.file[reference]) for reference in np.ravel(item[()])))
        return nodes.too_large(item.nbytes) or cells
    if is_reversed:
        return nodes.numbers(item.shape[::-1], item.dtype, lambda: np.asarray(item[()]).T)
    return nodes.numbers(item.shape, item.dtype, lambda: item[()])


def _small(group: h5py.Group, name: str) -> np.ndarray:
    """A part of a sparse matrix."""
    node = _Members(group, lambda item: _dataset(item, _plain, False))[name]
    if not isinstance(node, nodes.Numbers):
        return np.zeros(0)
    if refusal := nodes.too_large(node.size):
        raise nodes.FileError(f"{group.name} {refusal.reason}")
    return node.load()


def _text(value: Any) -> str:
    return value.decode("ascii", "replace") if isinstance(value, bytes) else str(value)
