"""Colours, markers and dashes. Curves differ in more than colour, so that they print in grey."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.lines import Line2D

# Six of Okabe and Ito's colours and three of Tol's, both chosen for colour-blind readers.
COLOURS = (
    *("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9"),
    *("#882255", "#999933", "#332288"),
)
MARKERS = "osD^P*X<>p"  # "v" marks an upper bound, and "x" is ML's
_FILLS = ("full", "none", "left", "bottom")


def nth_style(index: int) -> dict[str, Any]:
    """The numbers of colours and of markers have no common factor, so 90 pairs differ."""
    return {"color": COLOURS[index % len(COLOURS)], "marker": MARKERS[index % len(MARKERS)]}


def nth_variant(index: int) -> dict[str, Any]:
    """Solid, dashed, dotted, and then a dash with ever more dots."""
    dashes = ("-", "--", ":")[index] if index < 3 else (0, (5, 1.5, *(1, 1.5) * (index - 2)))
    return {"linestyle": dashes, "fillstyle": _FILLS[index % len(_FILLS)]}


def tell_apart_in_grey(lines: Sequence[Line2D]) -> None:
    """Give a marker to each line that only its colour sets apart from an earlier one."""
    seen = set()
    for line in lines:
        if (line.get_marker(), line.get_linestyle()) in seen:
            used = {other.get_marker() for other in lines}
            line.set_marker(next((x for x in MARKERS if x not in used), line.get_marker()))
            if np.size(line.get_xdata()) > 20:
                line.set(markevery=0.12, markersize=4)
        seen.add((line.get_marker(), line.get_linestyle()))
