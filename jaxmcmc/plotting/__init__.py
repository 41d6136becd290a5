"""Figures. Those that go to files are made without pyplot, so they need no display."""

from .curves import plot_rows
from .figures import (
    finish,
    for_format,
    is_ours,
    new_figure,
    notebook_axes,
    plain_log_ticks,
    save,
    share_title,
)
from .naming import Run
from .styles import COLOURS, nth_style

__all__ = [
    "COLOURS",
    "Run",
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
]
