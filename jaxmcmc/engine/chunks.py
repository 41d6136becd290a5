"""Filling NumPy arrays from a compiled program, a fixed number of rows at a time."""

from collections.abc import Callable

import jax
import numpy as np
from jaxtyping import Int, PyTree


def fill_in_chunks(
    results: PyTree[np.ndarray],
    rows: Int[np.ndarray, " rows"],
    size: int,
    function: Callable[[Int[np.ndarray, " size"], int], PyTree],
) -> None:
    """Set these `rows` of each array in `results` to what `function(chunk, count)` gives for them.

    Every chunk has `size` rows, so that one program serves all. Only the first `count` are wanted,
    and any others repeat those.
    """
    for first in range(0, len(rows), size):
        wanted = rows[first : first + size]
        found = function(np.resize(wanted, size), len(wanted))
        for whole, part in zip(jax.tree.leaves(results), jax.tree.leaves(found), strict=True):
            whole[wanted] = np.asarray(part)[: len(wanted)]
