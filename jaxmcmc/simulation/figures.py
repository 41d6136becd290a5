"""The figure of a run's folder, and several runs in one figure."""

import os
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from ..support.tables import level_axis, natural_axis
from .results import Results, draw, measured


def plot(
    runs: Results | Sequence[Results] | Mapping[str, Results],
    ax: Any = None,
    x: str | None = None,
    y: str | None = None,
    *,
    out: str | os.PathLike[str] | None = None,
    overwrite: bool = False,
) -> Any:
    """Draw several runs on one axes. The legend says what differs, and the title what does not.

    Args:
        runs: `Results` in a list, or in a dict that names them for the legend.
        ax: The Matplotlib axes to draw on. By default they are new ones.
        x: As for `Results.plot`. If only some runs are by Eb/N0, the default is the SNR.
        y: As for `Results.plot`. If only some runs are links, the default is "ber".
        out: A .pdf, .svg or .png file to write, in place of `ax`. The first two are as wide as a
            journal's column.
        overwrite: Whether `out` may replace an existing file.

    Returns:
        The axes.
    """
    from .. import plotting  # Matplotlib is slow to import

    given: Any = [runs] if isinstance(runs, Results) else runs
    each = list(given.values()) if isinstance(given, Mapping) else given
    if not (isinstance(each, list | tuple) and each and all(isinstance(r, Results) for r in each)):
        raise ValueError(
            "runs must be a list or dict of Results, which jm.load_results gives for a folder; "
            f"got {type(runs).__name__} {runs!r:.60}"
        )
    names = list(map(str, given)) if isinstance(given, Mapping) else [""] * len(each)
    firsts = [row for results in each for row in measured(results)[:1]]
    if x is None and len({level_axis([row]) for row in firsts}) > 1:
        x = "snr_db"
    if y is None and len({("bler" in row, "prior_information" in row) for row in firsts}) > 1:
        x, y = x or level_axis(firsts), "ber"

    def draw_all(ax: Any) -> Any:
        for name, results in zip(names, each, strict=True):
            ax = draw(results, ax, x, y, name)
        return ax

    if out is None:
        return draw_all(ax)
    if ax is not None:
        raise ValueError("give ax or out, not both: a file's figure has a size of its own")
    with plotting.figure(out, overwrite=overwrite) as ax:
        return draw_all(ax)


def save_figure(results: Results, path: Path) -> None:
    """A panel for each thing that the run was asked to measure."""
    from .. import plotting

    rows, panels = measured(results), list[str | None]([None])
    x = natural_axis(rows)
    panels += ["ver"] if results.settings.get("ml_bound") else []
    if x != "prior_information" and any(row.get("information") is not None for row in rows):
        panels.append("information")
    with plotting.for_format(path.suffix[1:]):
        figure, axes = plotting.new_figure(1, len(panels))
        for ax, panel in zip(np.ravel(axes), panels, strict=True):
            results.plot(ax, x, panel)
        plotting.share_title(figure)
        plotting.save(figure, path)
