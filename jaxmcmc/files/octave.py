"""Octave's own formats: its text, which a plain `save` writes, and `-binary` or `-float-binary`.

In neither does a variable say how long it is. So a file must be read through, and the limits on
depth and on the number of values hold for all of it.
"""

import abc
import itertools
import math
import os
import re
import struct
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import IO, Any, Literal

import numpy as np

from ..support.checks import in_bytes
from . import nodes
from .nodes import Cells, FileError, Node, Numbers, Refused, Struct
from .variables import Contents

BINARY_MAGIC = b"Octave-1-"
_MAX_TEXT_BYTES = 2**29
_NUMERIC = re.compile(r"(matrix|scalar|bool|range)$")  # the names of such types
# An editor may have put UTF-8's three-byte mark before the first line.
_VARIABLE = re.compile(
    r"^(?:\xef\xbb\xbf)?[#%] *+name:(.*+)\s++^[#%] *+type: *+(?:global )?(.*+)\n", re.M
)
_KEYWORD = re.compile(r"\s*+[#%] *+([a-z]++(?:[, ]++[a-z]++)*+)(?:: *+(\S*+).*+)?[ \t]*+\n")
_COMMENT = re.compile(r"^[#%]|\Z", re.M)
_STORED_AS = ("u1", "u2", "u4", "i1", "i2", "i4", "f4", "f8", "u8", "i8")  # by Octave's code
_LONGEST_TEXT = 256  # only a formula or a doc string is longer, and neither is needed


def is_text(head: bytes) -> bool:
    return bool(_VARIABLE.search(re.sub(r"\r\n?", "\n", head.decode("latin-1"))))


def text_contents(path: Path) -> Contents:
    if path.stat().st_size > _MAX_TEXT_BYTES:
        limit = in_bytes(_MAX_TEXT_BYTES)
        raise FileError(f"Octave's text may take up to {limit}; save with -binary")
    # Octave gives a string's length in bytes, and Latin-1 has one character for each.
    text = path.read_text(encoding="latin-1").rstrip("\0\x1a")
    if not text.rstrip(" \t").endswith("\n"):
        raise FileError("the file is truncated: its last line has no end")
    return _TextParser(text).contents()


def binary_contents(path: Path) -> Contents:
    with path.open("rb") as file:
        return _BinaryParser(path, file).contents()


def evenly_spaced(base: float, limit: float, step: float) -> Node:
    """`base:step:limit`. Rounding must not cost it its last value."""
    steps = (limit - base) / step if step else -1.0
    if not math.isfinite(steps):
        return nodes.Refused("is an endless range")
    count = max(math.floor(steps * (1 + 1e-15)) + 1, 0)
    return nodes.numbers((1, count), float, lambda: base + step * np.arange(count)[None])


def struct_array(fields: Mapping[str, Node]) -> Struct:
    """Each field is a cell array. One with a single element is a plain struct."""

    def unwrapped(node: Node) -> Node:
        items = list(itertools.islice(node.items(), 2)) if isinstance(node, Cells) else [node]
        return items[0] if len(items) == 1 else node

    return Struct(lambda: {name: unwrapped(node) for name, node in fields.items()})


def _diagonal(shape: Sequence[int], entries: Node) -> Node:
    if not isinstance(entries, Numbers):
        return entries
    return nodes.sparse(shape, entries.dtype, lambda: (*[range(min(shape))] * 2, entries.load()))


def _permutation(size: int, places: Callable[[], np.ndarray], is_by_column: bool) -> Node:
    def entries() -> tuple[Any, Any, float]:
        return (places(), range(size), 1) if is_by_column else (range(size), places(), 1)

    return nodes.sparse((size, size), float, entries)


class _Parser(abc.ABC):
    """Both formats are a run of variables, and so is the inside of a cell array or a struct."""

    depth = count = 0

    @abc.abstractmethod
    def has_more(self) -> bool:
        """Whether another variable follows."""

    @abc.abstractmethod
    def name_and_type(self) -> tuple[str, str]:
        """Those of the next variable."""

    @abc.abstractmethod
    def value(self, name: str, kind: str) -> Node:
        """The value that follows them."""

    def contents(self) -> Contents:
        roots: dict[str, Node] = {}
        while self.has_more():
            name, node = self.variable()
            if name in roots:
                raise FileError(f"it holds {name} twice, as after save -append; keep one")
            roots[name] = node
        return Contents(roots, batch_last=True)

    def variable(self) -> tuple[str, Node]:
        self.count += 1
        is_deep = self.depth > nodes.MAX_DEPTH
        if refusal := nodes.TOO_DEEP if is_deep else nodes.too_many(self.count, "values"):
            raise FileError(f"it {refusal.reason}")
        name, kind = self.name_and_type()
        self.depth += 1
        node = self.variable()[1] if kind == "lazy_index" else self.value(name, kind)
        self.depth -= 1
        return name, node

    def cells(self, shape: Sequence[int]) -> Cells:
        items = [self.variable()[1] for _ in range(math.prod(shape))]
        return Cells(lambda: items)

    def fields(self, kind: str, count: int) -> Node:
        """A struct. The fields of an object, or what a function captured, are only passed over."""
        fields = dict(self.variable() for _ in range(count))
        if kind == "scalar struct":
            return Struct(lambda: fields)
        return struct_array(fields) if kind == "struct" else nodes.foreign(kind)


class _TextParser(_Parser):
    """A variable is its `# name:` and `# type:` lines, then its sizes, then its numbers."""

    def __init__(self, text: str) -> None:
        self.text, self.at = text, 0

    def has_more(self) -> bool:
        return bool(_VARIABLE.search(self.text, self.at))

    def name_and_type(self) -> tuple[str, str]:
        if not (match := _VARIABLE.search(self.text, self.at)):
            raise FileError("the file is truncated")
        self.at = match.end()
        return match[1].strip(), match[2].strip()

    def value(self, name: str, kind: str) -> Node:
        if kind.endswith("string"):
            self._skip_string()
            return nodes.TEXT
        shape, keywords = self._header()
        if kind == "cell":
            return self.cells(shape)
        if not _NUMERIC.search(kind):
            self._body()  # a function's formula, before the variables that it captured
            return self.fields(kind, int((keywords | self._header()[1]).get("length", 0)))

        body, is_complex = self._body(), "complex" in kind
        dtype = complex if is_complex else float

        def entries(count: int, indices: int = 0) -> np.ndarray:
            return _entries(name, body, count, indices, is_complex)

        if kind.endswith("range"):
            return evenly_spaced(*entries(3)[:, 0])
        if "diagonal" in kind:
            along = nodes.numbers([min(shape)], dtype, lambda: entries(min(shape))[:, 0])
            return _diagonal(shape, along)
        if "permutation" in kind:
            size, is_by_column = int(keywords["size"]), keywords["orient"] == "c"
            return _permutation(size, lambda: entries(size)[:, 0] - 1, is_by_column)

        def scattered() -> tuple[np.ndarray, np.ndarray, np.ndarray]:
            rows, columns, data = entries(int(keywords["nnz"]), indices=2).T
            return rows.real - 1, columns.real - 1, data

        if "sparse" in kind:
            return nodes.sparse(shape, dtype, scattered)

        order: Literal["C", "F"] = "F" if "ndims" in keywords else "C"
        return nodes.numbers(
            shape, dtype, lambda: entries(math.prod(shape)).reshape(shape, order=order)
        )

    def _header(self) -> tuple[tuple[int, ...], dict[str, str]]:
        """The shape, and the `# key: value` lines before the data."""
        keywords, shape = {}, None
        while (match := _KEYWORD.match(self.text, self.at)) and match[1] != "name":
            keywords[match[1]], self.at = match[2], match.end()
            if match[1] == "ndims":
                shape = tuple(map(int, self._line().split(maxsplit=nodes.MAX_AXES)))
        return shape or tuple(int(keywords.get(key, 1)) for key in ("rows", "columns")), keywords

    def _skip_string(self) -> None:
        """By its length, since its text may look like a variable."""
        match = _KEYWORD.match(self.text, self.at)
        if match and match[1] == "elements":
            self.at = match.end()
            for _ in range(int(match[2])):
                if not (row := _KEYWORD.match(self.text, self.at)):
                    break
                self.at = row.end() + max(int(row[2]), 0)

    def _line(self) -> str:
        start, self.at = self.at, self.text.index("\n", self.at) + 1
        return self.text[start : self.at]

    def _body(self) -> str:
        end = _COMMENT.search(self.text, self.at)
        assert end
        start, self.at = self.at, end.start()
        return self.text[start : self.at]


def _entries(name: str, body: str, count: int, indices: int, is_complex: bool) -> np.ndarray:
    """`count` rows, each of that many indices and then a value."""
    if is_complex:
        body = body.translate(str.maketrans("(,)", "   "))
    width = indices + (2 if is_complex else 1)
    if refusal := nodes.too_large(8 * count * width):
        raise FileError(f"{name} {refusal.reason}")
    words = ("nan" if match[0] == "NA" else match[0] for match in re.finditer(r"\S+", body))
    try:
        flat = np.fromiter(itertools.islice(words, count * width + 1), float)
    except ValueError as error:
        raise FileError(f"{name} must hold numbers ({error!s:.80})") from None
    if len(flat) != count * width:
        found = "fewer" if len(flat) < count * width else "more"
        raise FileError(
            f"{name} is truncated or damaged: it has {found} than {count * width:,} numbers"
        )
    table = flat.reshape(count, width)
    if not is_complex:
        return table
    return np.column_stack([table[:, :indices], nodes.joined(table[:, -2], table[:, -1])])


class _BinaryParser(_Parser):
    def __init__(self, path: Path, file: IO[bytes]) -> None:
        self.path, self.file, self.end = path, file, path.stat().st_size
        self.order: Literal["<", ">"] = "<" if file.read(11)[9:10] == b"L" else ">"

    def has_more(self) -> bool:
        return self.file.tell() < self.end

    def name_and_type(self) -> tuple[str, str]:
        name, _ = self._text(), self._text()  # and its doc string
        self._read("u1", 2)  # whether it is global, and a mark that the type's name follows
        return name, self._text()

    def value(self, name: str, kind: str) -> Node:
        if kind.endswith("string"):
            self._skip("u1", math.prod(self._shape()))
            return nodes.TEXT
        if kind == "cell":
            return self.cells(self._shape())
        if _NUMERIC.search(kind):
            return self._numbers(kind)
        if kind == "function handle":
            label = self._text()
            if label.startswith("@<anonymous>"):
                self._text()  # its formula, before the variables that it captured
                return self.fields(kind, int(label.removeprefix("@<anonymous>") or 0))
            if not re.search(r"@<(scopedfunction|nested)>", label):
                return nodes.foreign(kind)
            kind = "handle to a private or nested function"
        if kind == "struct":
            self._shape()
        elif kind == "class":
            self._text()  # the class's name
        elif kind != "scalar struct":
            raise FileError(
                f"{name} is a {kind}, and what follows one cannot be found; save again without it"
            )
        return self.fields(kind, self._integer())

    def _numbers(self, kind: str) -> Node:
        if kind.endswith("range"):
            return evenly_spaced(*self._read(self._type(kind), 3).tolist())
        if "permutation" in kind:
            size, is_by_column = self._integer(), bool(self._read("u1", 1)[0])
            places = self._array(np.dtype(f"{self.order}i8"), [size])
            if isinstance(places, Refused):
                return places
            return _permutation(size, places.load, is_by_column)
        if "diagonal" in kind:
            shape = self._read("i4", 2).tolist()
            return _diagonal(shape, self._array(self._type(kind), [min(shape)]))
        if "sparse" in kind:
            shape, count = self._shape(), self._integer()
            index = np.dtype(f"{self.order}i4")
            starts, rows = self._array(index, [shape[1] + 1]), self._array(index, [count])
            data = self._array(self._type(kind, count), [count])
            return nodes.by_columns(shape, rows, starts, data)
        shape = self._shape() if kind.endswith("matrix") else [1, 1]
        return self._array(self._type(kind, math.prod(shape)), shape)

    def _array(self, dtype: np.dtype, shape: list[int]) -> Numbers | Refused:
        path, count = self.path, math.prod(shape)
        start = self._skip(dtype, count)

        def load() -> np.ndarray:
            return np.fromfile(path, dtype, count, offset=start).reshape(shape, order="F")

        return nodes.numbers(shape, dtype, load)

    def _type(self, kind: str, count: int = 1) -> np.dtype:
        """Floating-point data start with the code of the type that they are stored in."""
        if not count and self._is_at_a_name():  # -float-binary leaves an empty array's code out
            return np.dtype(float)
        whole = re.match(r"u?int\d+", kind)
        code = "u1" if "bool" in kind else whole[0] if whole else _STORED_AS[self._read("u1", 1)[0]]
        part = np.dtype(code).newbyteorder(self.order)
        return np.dtype([("real", part), ("imag", part)]) if "complex" in kind else part

    def _is_at_a_name(self) -> bool:
        ahead = self.file.read(4)
        self.file.seek(-len(ahead), os.SEEK_CUR)
        return not ahead or (
            len(ahead) == 4 and 0 < struct.unpack(f"{self.order}i", ahead)[0] < 256
        )

    def _shape(self) -> list[int]:
        if (axes := -self._integer()) > nodes.MAX_AXES:
            raise FileError(f"it is damaged, or a variable has over {nodes.MAX_AXES} axes")
        return self._read("i4", axes).tolist()

    def _text(self) -> str:
        kept = min(length := self._integer(), _LONGEST_TEXT)
        text = self._read("u1", kept).tobytes().decode("utf-8", "replace")
        self._skip("u1", length - kept)
        return text

    def _integer(self) -> int:
        return int(self._read("i4", 1)[0])

    def _read(self, dtype: Any, count: int) -> np.ndarray:
        dtype = np.dtype(dtype).newbyteorder(self.order)
        self.file.seek(self._skip(dtype, count))
        return np.frombuffer(self.file.read(count * dtype.itemsize), dtype)

    def _skip(self, dtype: Any, count: int) -> int:
        """Where the skipped data start."""
        start, length = self.file.tell(), count * np.dtype(dtype).itemsize
        if not 0 <= length <= self.end - start:
            raise FileError(nodes.DAMAGED)
        self.file.seek(start + length)
        return start
