"""Figures. Those that go to files are made without pyplot, so they need no display."""

from .curves import Caption, Curve, add_curves
from .figures import (
    figure,
    finish,
    for_format,
    is_ours,
    new_figure,
    notebook_axes,
    plain_log_ticks,
    save,
    share_title,
    work_axis,
)
from .rates import plot_rows
from .styles import COLOURS, nth_style

__all__ = [
    "COLOURS",
    "Caption",
    "Curve",
    "add_curves",
    "figure",
    "finish",
    "for_format",
    "is_ours",
    "new_figure",
    "notebook_axes",
    "nth_style",
    "plain_log_ticks",
    "plot_rows",
    "save",
    "share_title",
    "work_axis",
]
