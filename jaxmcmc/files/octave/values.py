"""Values that Octave stores in a short form, in any of its formats."""

import math
from collections.abc import Mapping, Sequence

import numpy as np

from .. import nodes
from ..nodes import Cells, Node, Struct


def evenly_spaced(base: float, limit: float, step: float) -> Node:
    """`base:step:limit`. Rounding must not cost it its last value."""
    steps = (limit - base) / step if step else -1.0
    if not math.isfinite(steps):
        return nodes.Refused("is an endless range")
    count = max(math.floor(steps * (1 + 1e-15)) + 1, 0)
    return nodes.numbers((1, count), float, lambda: base + step * np.arange(count)[None])


def diagonal(shape: Sequence[int], entries: np.ndarray) -> Node:
    return nodes.sparse(shape, range(len(entries)), range(len(entries)), entries)


def permutation(places: np.ndarray, is_by_column: bool) -> Node:
    counted = np.arange(len(places))
    rows, columns = (places, counted) if is_by_column else (counted, places)
    return nodes.sparse((len(places),) * 2, rows, columns, np.ones(len(places)))


def cells(items: list[Node]) -> Cells:
    return Cells(lambda: items)


def struct_array(fields: Mapping[str, Node]) -> Struct:
    """Each field is a cell array. One with a single element is a plain struct."""

    def unwrapped(node: Node) -> Node:
        items = list(node.items()) if isinstance(node, Cells) else [node]
        return items[0] if len(items) == 1 else node

    return Struct(lambda: {name: unwrapped(node) for name, node in fields.items()})
