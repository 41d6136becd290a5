"""HDF5 files: plain ones, and MATLAB's v7.3 and Octave's, which reverse every array's axes."""

import functools
import math
from collections.abc import Callable, Iterator, Mapping
from pathlib import Path
from typing import Any, NamedTuple

import h5py
import numpy as np

from . import nodes, octave
from .nodes import Cells, Node, Refused, Struct
from .variables import Contents

_MATLAB_NUMBERS = ("double", "single", "logical", "int", "uint")
_MOST_ROUTES, _LONGEST_LABEL = 16, 256


class _Route(NamedTuple):
    """The way from the root to an object. Links and references can make loops, or give a few
    objects countless names.
    """

    steps: tuple[tuple[int, str | int], ...]  # each container's identity, and the member taken
    known: dict[int, list[int]]  # the routes to each object of the file

    def follow(self, parent: Any, member: str | int, item: Any, read: "_Read") -> Node:
        steps, identity = (*self.steps, (hash(parent), member)), hash(item)
        if identity in dict(steps):
            return Refused("is a link to what holds it")
        if hash(steps) not in (routes := self.known.setdefault(identity, [])):
            if len(routes) == _MOST_ROUTES:
                return Refused(f"is reached by more links than the limit of {_MOST_ROUTES}")
            routes.append(hash(steps))
        return read(item, self._replace(steps=steps))


_Read = Callable[[Any, _Route], Node]


def contents(path: Path, file: h5py.File) -> Contents:
    with path.open("rb") as raw:
        has_header = raw.read(6) == b"MATLAB"
    members = functools.partial(_Members, file["/"], _Route((), {}))
    marks = {mark for name in members(_plain) for mark in file[name].attrs}
    if has_header or "MATLAB_class" in marks:
        return Contents(members(_matlab), batch_last=True)
    if "OCTAVE_NEW_FORMAT" in marks:
        return Contents(members(_octave), batch_last=True)
    return Contents(members(_plain), may_be_reversed=True, separator="/")


class _Members(Mapping[str, Node]):
    """A group's own members, each opened when it is asked for. Soft links are not followed."""

    def __init__(self, group: h5py.Group, route: _Route, read: _Read) -> None:
        self._group, self._route, self._read = group, route, read

    def __getitem__(self, name: str) -> Node:
        return self._route.follow(self._group, name, self.item(name), self._read)

    def item(self, name: str) -> Any:
        """The member as h5py gives it."""
        if not self._is_own(name):
            raise KeyError(name)
        return self._group[name]

    def __iter__(self) -> Iterator[str]:
        return filter(self._is_own, self._group)

    def __len__(self) -> int:
        return sum(1 for _ in self)

    def _is_own(self, name: str) -> bool:
        link = self._group.get(name, getlink=True)
        return isinstance(link, h5py.HardLink) and not name.startswith("#")


def _plain(item: Any, route: _Route) -> Node:
    if "MATLAB_class" in item.attrs:
        return _matlab(item, route)
    if isinstance(item, h5py.Group):
        return Struct(lambda: _Members(item, route, _plain))
    return _dataset(item, route, _plain, is_reversed=False)


def _matlab(item: Any, route: _Route) -> Node:
    kind = _text(item.attrs.get("MATLAB_class", "double"))
    if "MATLAB_sparse" in item.attrs:
        parts = _parts(item, route)
        shape = [int(item.attrs["MATLAB_sparse"]), parts.item("jc").size - 1]
        return nodes.by_columns(shape, *(parts.get(x, nodes.EMPTY) for x in ("ir", "jc", "data")))
    if isinstance(item, h5py.Group) and kind != "function_handle":
        return Struct(lambda: _Members(item, route, _matlab))
    if item.attrs.get("MATLAB_empty"):
        return nodes.EMPTY
    if "MATLAB_object_decode" in item.attrs or not kind.startswith((*_MATLAB_NUMBERS, "cell")):
        return nodes.foreign(kind)
    return _dataset(item, route, _matlab, is_reversed=True)


def _octave(group: Any, route: _Route) -> Node:
    if not (isinstance(group, h5py.Group) and {"type", "value"} <= set(_parts(group, route))):
        return _plain(group, route)
    kind, value = _text(_label(group["type"])), group["value"]
    if "OCTAVE_EMPTY_MATRIX" in group.attrs:
        return nodes.EMPTY
    if kind.endswith("string"):
        return nodes.TEXT
    if kind.endswith("struct"):  # a struct array has a cell array for each field
        fields = Struct(lambda: _Members(value, route, _octave))
        return fields if kind == "scalar struct" else octave.struct_array(fields.fields())
    if kind == "cell":
        cells = _Members(value, route, _octave)
        return Cells(lambda: (cells[name] for name in sorted(cells) if name != "dims"))
    if kind.startswith("sparse"):
        parts = _parts(value, route)
        shape = [int(_label(parts.item(name))) for name in ("nr", "nc")]
        return nodes.by_columns(shape, *(parts[name] for name in ("ridx", "cidx", "data")))
    if kind.endswith("range"):
        return octave.evenly_spaced(*_label(value).tolist())
    if isinstance(value, h5py.Group):
        return nodes.foreign(kind)
    return _dataset(value, route, _octave, is_reversed=True)


def _dataset(item: Any, route: _Route, read: _Read, is_reversed: bool) -> Node:
    if not isinstance(item, h5py.Dataset) or item.shape is None:
        return nodes.EMPTY
    if item.external or item.is_virtual:
        return Refused("keeps its data in other files, which are not followed")
    # HDF5 inflates a whole chunk, even one that is far larger than its dataset.
    if refusal := nodes.too_large(math.prod(item.chunks or ()) * item.dtype.itemsize):
        return refusal

    def cells() -> Iterator[Node]:
        for place, reference in enumerate(np.ravel(item[()])):
            yield route.follow(item, place, item.file[reference], read)

    if h5py.check_ref_dtype(item.dtype) is not None:
        return nodes.too_many(item.size) or Cells(cells)
    if is_reversed:
        return nodes.numbers(item.shape[::-1], item.dtype, lambda: np.asarray(item[()]).T)
    return nodes.numbers(item.shape, item.dtype, lambda: item[()])


def _parts(group: h5py.Group, route: _Route) -> _Members:
    return _Members(group, route, functools.partial(_dataset, read=_plain, is_reversed=False))


def _label(item: Any) -> Any:
    """A type's name, a size or a range, which is needed before anything is asked for."""
    is_plain = isinstance(item, h5py.Dataset) and not (item.chunks or item.external)
    if not is_plain or item.nbytes > _LONGEST_LABEL:
        raise nodes.FileError(f"{item.name} is not as Octave writes it")
    return item[()]


def _text(value: Any) -> str:
    return value.decode("ascii", "replace") if isinstance(value, bytes) else str(value)
