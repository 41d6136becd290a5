"""A figure's size, text and file.

A PNG is for a screen, and a PDF or an SVG for a journal's column.
"""

import contextlib
import contextvars
import os
import re
import textwrap
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import matplotlib
import numpy as np
from matplotlib import ticker
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from ..support import storage
from ..support.checks import one_of
from ..support.names import FIGURE_FORMATS
from .curves import UNSEEN, is_styled, legend_entries, spread_triangles
from .legend import add_legend, height_below, our_legend
from .styles import tell_apart_in_grey

_COLUMN = 3.5  # inches, in IEEE's journals
_COLUMN_LETTERS = 45
_FOR_PRINT: Any = {
    "font.size": 8,
    "legend.fontsize": 7,
    "legend.handlelength": 2.6,
    "legend.labelspacing": 0.3,
    "legend.columnspacing": 0.9,
    "legend.handletextpad": 0.5,
    "lines.linewidth": 1.0,
    "lines.markersize": 4.5,
    "pdf.fonttype": 42,  # publishers refuse Matplotlib's usual Type 3 fonts
}
_GROWTHS = 1, 1.2, 1.4  # of a printed figure's height. A legend under the axes would cost as much
_AXES_SHARE = 0.71  # of a printed figure's height, at least
_PLAIN_TICKS_SPAN, _PLAIN_TICKS_MOST = 3000, 10**4  # beyond either, they would overlap
_CREATOR = "jaxmcmc"

_is_for_print = contextvars.ContextVar("is_for_print", default=False)


@contextlib.contextmanager
def figure(path: str | os.PathLike[str], *, overwrite: bool = False) -> Iterator[Axes]:
    """Give axes to draw on, and write them to a file at the end of the `with` block.

    Args:
        path: A .pdf, .svg or .png file. The first two are as wide as a journal's column.
        overwrite: Whether it may replace an existing file.

    Returns:
        A context manager for the Matplotlib axes.

    Examples:
        >>> with figure("gaps.pdf") as ax:
        ...     lines = ax.plot([1, 2, 4], [0.01, 0.05, 0.1], label="spectral gap")
    """
    path = Path(path).expanduser()
    with for_format(one_of("a figure's suffix", path.suffix[1:], FIGURE_FORMATS)):
        storage.claim([path], overwrite)
        page, ax = new_figure()
        yield ax
        if not (ax.get_legend() or any(map(is_styled, ax.lines))):
            _arrange(ax)  # the caller's own lines get a legend too
        save(page, path)


@contextlib.contextmanager
def for_format(name: str) -> Iterator[None]:
    """Make and save a figure within this. A PDF or an SVG is one column wide, panel over panel."""
    token = _is_for_print.set(name != "png")
    try:
        with matplotlib.rc_context(_FOR_PRINT if name != "png" else {}):
            yield
    finally:
        _is_for_print.reset(token)


def new_figure(rows: int = 1, columns: int = 1) -> tuple[Figure, Any]:
    if (count := rows * columns) > 1 and _is_for_print.get():
        figure = Figure((_COLUMN, 2.1 * count), layout="constrained")
        return figure, np.reshape(figure.subplots(count), (rows, columns)).squeeze()
    size = (6.4, 4.4) if count == 1 else (4.8 * columns, 3.8 * rows)
    figure = Figure((_COLUMN, 2.7) if _is_for_print.get() else size, layout="constrained")
    return figure, figure.subplots(rows, columns)


def notebook_axes(columns: int = 1) -> Any:
    """Axes that pyplot shows."""
    from matplotlib import pyplot  # importing it picks a display backend

    size = (6.4, 4.4) if columns == 1 else (4.8 * columns, 3.8)
    return pyplot.subplots(1, columns, figsize=size, layout="constrained")[1]


def share_title(figure: Figure) -> None:
    """Write the panels' common title once, above them all."""
    if len(figure.axes) > 1:
        figure.suptitle(figure.axes[0].get_title(), parse_math=False, fontsize="medium")
        for ax in figure.axes:
            ax.set_title("")


def save(figure: Figure, path: Path) -> None:
    """In the format that the name ends in."""
    _make_room(figure)
    with storage.replacing(path) as file:
        kind = path.suffix[1:].lower()
        figure.savefig(file, format=kind, dpi=200, metadata={"Creator": _CREATOR})


def is_ours(path: Path) -> bool:
    """Whether `save` wrote this PDF or SVG."""
    marks = f"/Creator ({_CREATOR})", f"<dc:title>{_CREATOR}</dc:title>"
    return path.is_file() and any(mark.encode() in path.read_bytes() for mark in marks)


def finish(ax: Axes, x_label: str, y_label: str, title: str = "") -> Axes:
    """Add the grid, labels and legend. Text is shown as given, never read as mathtext."""
    ax.set_xlabel(x_label, parse_math=False)
    ax.set_ylabel(y_label)
    ax.set_title(_wrapped(title, 75), parse_math=False, fontsize="medium")
    ax.grid(True, which="major", alpha=0.35)
    ax.grid(True, which="minor", alpha=0.1)
    ax.set_axisbelow(True)
    _arrange(ax)
    return ax


def work_axis(ax: Axes) -> None:
    """A logarithmic x axis, in plain numbers where those fit."""
    ax.set_xscale("log")
    left, right = ax.get_xlim()
    if left > 0.01 and right <= min(_PLAIN_TICKS_SPAN * left, _PLAIN_TICKS_MOST):
        plain_log_ticks(ax)


def plain_log_ticks(ax: Axes) -> None:
    """A logarithmic x axis that reads 1, 2, 5, 10."""
    ax.set_xscale("log")
    ax.xaxis.set_major_locator(ticker.LogLocator(subs=(1, 2, 5)))
    ax.xaxis.set_major_formatter("{x:g}")
    ax.xaxis.set_minor_formatter(ticker.NullFormatter())


def _arrange(ax: Axes) -> None:
    """Place what depends on the axes' size and limits."""
    ax.get_xlim(), ax.get_ylim()  # reading the limits brings them up to date
    spread_triangles(ax)
    if entries := legend_entries(ax):
        tell_apart_in_grey([x for x in ax.lines if x in entries and not is_styled(x)])
        labels = [_wrapped(str(x.get_label()).removeprefix(UNSEEN), 60) for x in entries]
        style = {} if _is_for_print.get() else {"fontsize": "small", "handlelength": 2.6}
        add_legend(ax, entries, labels, **style)


def _make_room(figure: Figure) -> None:
    """Grow until the legends fit inside the axes, or else by the legends under them."""
    usual, placed = figure.get_figheight(), [ax for ax in figure.axes if our_legend(ax)]
    for growth in _GROWTHS if _is_for_print.get() else [1]:
        figure.set_figheight(growth * usual)
        for legend in filter(None, map(our_legend, placed)):
            legend.remove()
        figure.draw_without_rendering()
        for ax in placed:
            _arrange(ax)
        if not any(map(height_below, placed)):
            break
    grids = {ax: grid for ax in figure.axes if (grid := ax.get_gridspec())}
    rows = max(grid.nrows for grid in grids.values())
    if legends := sum(sorted(map(height_below, placed))[-rows:]):
        figure.set_figheight(usual + legends / figure.dpi)
    if _is_for_print.get():
        figure.draw_without_rendering()
        rest = 1 - sum(ax.get_position().height for ax in grids)
        figure.set_figheight(figure.get_figheight() * max(1, rest / (1 - _AXES_SHARE)))


def _wrapped(text: str, letters_on_a_screen: int) -> str:
    width = _COLUMN_LETTERS if _is_for_print.get() else letters_on_a_screen
    lines = [""]
    for phrase in re.split(r"(?<=, )", text):  # a line breaks after a comma, if it can
        if lines[-1] and len(lines[-1] + phrase) > width:
            lines.append("")
        lines[-1] += phrase
    return "\n".join(textwrap.fill(line, width) for line in lines) if len(text) > width else text
