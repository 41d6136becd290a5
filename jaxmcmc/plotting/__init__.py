"""Figures. Those that go to files are made without pyplot, so they need no display."""

from .curves import Caption, plot_rows
from .figures import (
    COLOURS,
    finish,
    for_format,
    is_ours,
    new_figure,
    notebook_axes,
    nth_style,
    plain_log_ticks,
    save,
    share_title,
)

__all__ = [
    "COLOURS",
    "Caption",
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
