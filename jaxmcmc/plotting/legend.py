"""A legend that covers nothing: in a free part of the axes, or else under them in columns."""

from collections.abc import Iterator, Sequence
from typing import Any

import matplotlib
import numpy as np
from matplotlib.axes import Axes
from matplotlib.legend import Legend
from matplotlib.path import Path
from matplotlib.transforms import offset_copy

_PLACES: Any = (
    *("upper right", "lower left", "upper left", "lower right"),
    *("center right", "center left", "lower center", "upper center"),
)
_MOST_COLUMNS = 5
_OURS = "placed legend"


def add_legend(ax: Axes, entries: Sequence[Any], labels: Sequence[str], **style: Any) -> None:
    """The labels are shown as given, never read as mathtext."""

    def legend(**place: Any) -> Legend:
        made = ax.legend(entries, ["x"] * len(entries), **style, **place)
        for text, label in zip(made.get_texts(), labels, strict=True):
            text.set(text=label, parse_math=False)
        made.set_label(_OURS)
        return made

    inside, paths = legend(loc=_PLACES[0]), [*_paths(ax)]
    margin = (matplotlib.rcParams["lines.markersize"] / 2 + 1) * ax.figure.dpi / 72
    for place in _PLACES:
        inside.set_loc(place)
        box = inside.get_window_extent()
        fits = all(ax.bbox.contains(*corner) for corner in box.get_points())
        if fits and not any(x.intersects_bbox(box.padded(margin), filled=False) for x in paths):
            return

    figure: Any = ax.figure
    grid, font = ax.get_gridspec(), float(ax.xaxis.label.get_fontsize())
    width = 0.95 * figure.bbox.width / grid.ncols if grid else ax.bbox.width
    if grid and figure.get_layout_engine() is None:  # or the legend would lie outside the figure
        figure.figure.set_layout_engine("tight")
    # Centred on the axes with their labels at the left, and below those underneath.
    under = offset_copy(ax.transAxes, figure.figure, -2 * font, -3.3 * font, units="points")
    below = {"loc": "upper center", "bbox_to_anchor": (0.5, 0), "bbox_transform": under}
    for columns in range(min(len(entries), _MOST_COLUMNS), 0, -1):
        if legend(ncols=columns, frameon=False, **below).get_window_extent().width <= width:
            return


def our_legend(ax: Axes) -> Legend | None:
    """None if the user has replaced or removed it."""
    legend = ax.get_legend()
    return legend if legend and legend.get_label() == _OURS else None


def height_below(ax: Axes) -> float:
    """Of our legend in pixels, if it is under the axes."""
    legend = our_legend(ax)
    return legend.get_window_extent().height if legend and not legend.get_frame_on() else 0


def _paths(ax: Axes) -> Iterator[Path]:
    """In pixels: the lines, their markers, the error bars, and the outlines of bands and bars."""
    for line in ax.lines:
        points = line.get_transform().transform(np.array(line.get_xydata(), float))
        if line.get_linestyle() != "None":
            yield Path(points)
        yield from (Path([point, point]) for point in points if line.get_marker() != "None")
    for collection in ax.collections:
        yield from map(collection.get_transform().transform_path, collection.get_paths())
        scattered = collection.get_offset_transform().transform(collection.get_offsets())
        yield from (Path([point, point]) for point in scattered)
    yield from (x.get_transform().transform_path(x.get_path()) for x in ax.patches)
