"""A file's variables by name: finding one, loading it, and saying which others there are."""

import dataclasses
import functools
import itertools
import math
import re
from collections.abc import Iterable, Iterator, Mapping
from typing import NamedTuple

import numpy as np

from ..support.checks import suggestion
from . import nodes
from .nodes import Cells, FileError, Node, Numbers, Refused, Struct

NAMES = {
    "h": ("h", "channel", "channels", "csi"),
    "y": ("y", "received"),
    "noise_var": ("noise_var", "n0", "no", "sigma2", "noisevar", "noise_variance", "nvar"),
    "floats": ("floats", "ahat", "a_hat", "afloat", "a_float", "ambiguities"),
    "noise_cov": ("noise_cov", "cov", "covariance", "q", "qa", "q_a", "qahat", "q_ahat", "qy"),
    "points": ("points", "constellation", "symbols"),
}
_PARTS = (("real", "imag"), ("re", "im"), ("r", "i"), ("i", "q"))
# An error lists some variables, and looks at the first few to say which can be read.
_LISTED, _JUDGED, _CELLS_TO_JUDGE_BY = 30, 300, 100
_LONGEST_PATH = 1000
_CHOICE = re.compile(r"\{(\d{1,9}(?::\d{1,9})?(?:, ?\d{1,9}(?::\d{1,9})?)*)\}")


class Variable(NamedTuple):
    name: str
    array: np.ndarray
    is_cells: bool = False  # then its first axis runs over the cells

    @property
    def shape(self) -> tuple[int, ...]:
        """That of the array, or of each cell."""
        return self.array.shape[1:] if self.is_cells else self.array.shape


class _Pair(NamedTuple):
    """Real and imaginary parts that are variables of their own."""

    real: str
    imaginary: str


_Table = dict[str, Node | _Pair]


@dataclasses.dataclass(frozen=True)
class Contents:
    """The variables of an open file. A struct's fields have names such as `link.H`."""

    roots: Mapping[str, Node]
    batch_last: bool = False  # the format's usual order
    may_be_reversed: bool = False  # the format does not say in which order axes are stored
    note: str = ""  # how a file without names was understood
    separator: str = "."

    def require(self, role: str, name: str | None, flag: str) -> Variable:
        if variable := self.find(role, name, flag):
            return variable
        usual = ", ".join(NAMES[role])
        raise FileError(f"no variable for {role} ({usual}); {self.listing}. Name it with {flag}")

    def find(self, role: str, name: str | None, flag: str) -> Variable | None:
        """The variable of this name in any letter case, or else any of the role's usual names."""
        return (self._with_chosen_cells(name) if name else self)._find(role, name, flag)

    def _with_chosen_cells(self, name: str) -> "Contents":
        """Only the cells that a name such as `csi{2}` or `sites{1:3,5}.h` asks for."""
        contents = self
        for choice in () if name in self._plain else _CHOICE.finditer(name):
            base = name[: choice.start()]
            named = [x for n, x in contents._plain.items() if _folded(n) == _folded(base)]
            if not (cells := next((x for x in named if isinstance(x, Cells)), None)):
                raise FileError(f"no cell array {base!r}; {contents.listing}")
            chosen = _chosen(base, cells, choice[1])
            contents = dataclasses.replace(self, roots={name[: choice.end()]: chosen})
        return contents

    def _find(self, role: str, name: str | None, flag: str) -> Variable | None:
        for into_cells in (False, True):  # looking into cells can mean loading them
            table = self._all if into_cells else self._plain
            if name in table and (into_cells or not _holds_structs(table[name])):
                return self._load(name, table)
            for wanted in NAMES[role] if name is None else (_folded(name),):
                found = [n for n in table if wanted in (_folded(n), _folded(n).rsplit(".")[-1])]
                found = [n for n in found if not _holds_structs(table[n])]
                if len(found) > 1:
                    raise FileError(f"{role} could be {' or '.join(found)}; choose one with {flag}")
                if found:
                    return self._load(found[0], table)
        if name is not None:
            raise FileError(f"no variable {name!r}; {self.listing}.{suggestion(name, self._all)}")
        return None

    @property
    def only_name(self) -> str | None:
        """That of the one variable, if there are no others."""
        parts = {part for pair in self._plain.values() if isinstance(pair, _Pair) for part in pair}
        names = [name for name in self._plain if name not in parts]
        return names[0] if len(names) == 1 and not _holds_structs(self._plain[names[0]]) else None

    @property
    def listing(self) -> str:
        stored = {name: node for name, node in self._all.items() if not isinstance(node, _Pair)}
        judged = itertools.islice(stored.items(), _JUDGED)
        others = [n for n, x in judged if isinstance(_as_array(x, _CELLS_TO_JUDGE_BY), Refused)]
        readable = [name for name in stored if name not in others]
        if not others:
            return f"it holds {_listed(readable) or 'no variables'}"
        if not readable:
            return f"it holds only {_listed(others)}, which cannot be read"
        return f"it holds {_listed(readable)} that can be read, and {_listed(others)} that cannot"

    @functools.cached_property
    def _plain(self) -> _Table:
        return self._table(into_cells=False)

    @functools.cached_property
    def _all(self) -> _Table:
        return self._table(into_cells=True)

    def _table(self, into_cells: bool) -> _Table:
        every = nodes.few_enough(self._flattened("", self.roots.items(), into_cells, 0))
        return _with_pairs({name: node for name, node in every if node is not None})

    def _flattened(
        self, prefix: str, fields: Iterable[tuple[str, Node]], into_cells: bool, depth: int
    ) -> Iterator[tuple[str, Node | None]]:
        """A struct itself comes as None, so that it counts towards the limit."""
        for field, node in fields:
            name, first = prefix + field, next(nodes.leaves(node), None) if into_cells else node
            if not isinstance(first, Struct):
                yield name, node
            elif depth >= nodes.MAX_DEPTH or len(name) > _LONGEST_PATH:
                yield name, nodes.TOO_DEEP
            else:
                yield name, None
                inner = ((own, nodes.field_of(node, own)) for own in first.fields())
                yield from self._flattened(name + self.separator, inner, into_cells, depth + 1)

    def _load(self, name: str, table: _Table) -> Variable:
        node = table[name]
        names = list(node) if isinstance(node, _Pair) else [name]
        stored = [part for part in map(table.get, names) if isinstance(part, Node)]
        parts = [self._accepted(n, _as_array(x)) for n, x in zip(names, stored, strict=True)]
        if not isinstance(node, _Pair):
            return Variable(name, parts[0].load(), isinstance(node, Cells))
        real, imaginary = parts
        if real.shape != imaginary.shape or "c" in (real.dtype.kind, imaginary.dtype.kind):
            raise FileError(
                f"{node.real} {real.shape} and {node.imaginary} {imaginary.shape} must be real and "
                f"of one shape, to be the parts of {name}"
            )
        array = self._accepted(name, nodes.as_complex(real, imaginary)).load()
        return Variable(" + j·".join(node), array, isinstance(stored[0], Cells))

    def _accepted(self, name: str, node: Numbers | Refused) -> Numbers:
        node = node if isinstance(node, Refused) else nodes.too_large(node.nbytes) or node
        if isinstance(node, Refused):
            raise FileError(f"{name} {node.reason}. The file {self.listing.removeprefix('it ')}")
        return node


def _holds_structs(node: Node | _Pair) -> bool:
    return isinstance(node, Cells) and isinstance(next(nodes.leaves(node), None), Struct)


def _chosen(name: str, cells: Cells, numbers: str) -> Node:
    """The cells with these numbers, which count from 1 as in MATLAB."""
    items = list(itertools.islice(cells.items(), nodes.MAX_CELLS))
    spans = [[int(end) for end in span.split(":")] for span in numbers.split(",")]
    if not all(1 <= span[0] <= span[-1] <= len(items) for span in spans):
        raise FileError(f"{name} has the cells 1 to {len(items)}; got {numbers}")
    if len(spans) == len(spans[0]) == 1:
        return items[spans[0][0] - 1]
    return Cells(lambda: (item for span in spans for item in items[span[0] - 1 : span[-1]]))


def _as_array(node: Node, most_cells: int | None = None) -> Numbers | Refused:
    """Cells as one array, or why they are none. Nothing is loaded."""
    cells, dtype = list[Numbers](), np.dtype(np.float32)
    for leaf in itertools.islice(nodes.leaves(node), most_cells):
        if not isinstance(leaf, Numbers):
            return leaf if isinstance(leaf, Refused) else Refused("has structs among its cells")
        if cells and leaf.shape != cells[0].shape:
            return Refused(
                f"must have cells of one shape, but has {[cells[0].shape, leaf.shape]} in cells 1 "
                f"and {len(cells) + 1}. To choose some, put their numbers after the cell array's "
                "name, as in --var 'name{2}' or 'name{1:3,5}'"
            )
        cells.append(leaf)
        dtype = np.promote_types(dtype, leaf.dtype)
        if refusal := nodes.too_large(len(cells) * math.prod(leaf.shape) * dtype.itemsize):
            return refusal
    if not (cells and isinstance(node, Cells)):
        return cells[0] if cells else nodes.EMPTY

    def load() -> np.ndarray:
        array = np.empty(shape, dtype)
        for place, cell in enumerate(cells):
            array[place] = cell.load()
        return array

    return Numbers(shape := (len(cells), *cells[0].shape), dtype, load)


def _with_pairs(stored: dict[str, Node]) -> _Table:
    """With `H` for `H_r` and `H_i`, `Hreal` and `Himag`, `re_H` and `im_H`, `H.I` and `H.Q`."""
    names, pairs = {name.lower(): name for name in stored}, {}
    for name, (real, imaginary) in itertools.product(stored, _PARTS):
        after = re.fullmatch(rf"(?P<base>.+?)[_./]?(?P<part>{real})", name, re.IGNORECASE)
        before = re.fullmatch(
            rf"(?P<group>.*[./])?(?P<part>{real})_(?P<base>[^./]+)", name, re.IGNORECASE
        )
        for match in filter(None, (after, before)):
            twin = (name[: match.start("part")] + imaginary + name[match.end("part") :]).lower()
            whole = (match.groupdict().get("group") or "") + match["base"]
            if twin in names and whole.lower() not in names:
                pairs[whole] = _Pair(name, names[twin])
    return {**stored, **pairs}


def _folded(name: str) -> str:
    return name.lower().replace("/", ".")


def _listed(names: list[str]) -> str:
    more = f" and {len(names) - _LISTED} more" if names[_LISTED:] else ""
    return ", ".join(names[:_LISTED]) + more
