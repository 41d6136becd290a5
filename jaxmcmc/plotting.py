"""Figures. Those that go to files are made without pyplot, so they need no display."""

import itertools
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib import ticker
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from .simulation.intervals import ber_interval
from .support.checks import one_of
from .support.storage import replacing
from .support.tables import Rows

# Okabe and Ito's palette, which colour-blind readers can tell apart.
COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#7F7F7F")
_LEGEND_FITS = 7  # more entries would hide the curves
_MARKERS = "osD^P*Xh"
_AXIS_LABELS = {"snr_db": "SNR (dB)", "sweeps": "sweeps", "alpha": "α"}
_NAMES = {
    "gibbs": "Gibbs",
    "auto": "BeamGibbs",
    "kbest": "K-best",
    **{name: name.upper() for name in ("ml", "zf", "lmmse", "ep")},
}


def new_figure(rows: int = 1, columns: int = 1) -> tuple[Figure, Any]:
    size = (6.4, 4.4) if rows == columns == 1 else (4.8 * columns, 3.8 * rows)
    figure = Figure(size, layout="constrained")
    return figure, figure.subplots(rows, columns)


def notebook_axes(columns: int = 1) -> Any:
    """Axes that pyplot shows."""
    from matplotlib import pyplot  # importing it picks a display backend

    size = (6.4, 4.4) if columns == 1 else (4.8 * columns, 3.8)
    return pyplot.subplots(1, columns, figsize=size, layout="constrained")[1]


def save(figure: Figure, path: Path) -> None:
    with replacing(path) as file:
        figure.savefig(file, format="png", dpi=200)


def finish(ax: Axes, x_label: str, y_label: str, title: str = "") -> Axes:
    """Add the grid, labels and legend. Text is shown as given, never read as mathtext."""
    ax.set(xlabel=x_label, ylabel=y_label)
    ax.set_title(title, parse_math=False, fontsize="medium")
    ax.grid(True, which="major", alpha=0.35)
    ax.grid(True, which="minor", alpha=0.1)
    ax.set_axisbelow(True)
    # Matplotlib would drop a label that starts with an underscore; only its own should go.
    unnamed = ("_child", "_nolegend_")
    lines = [line for line in ax.lines if not str(line.get_label()).startswith(unnamed)]
    if lines:
        beside: dict[str, Any] = {"loc": "upper left", "bbox_to_anchor": (1, 1), "frameon": False}
        place = beside if len(lines) > _LEGEND_FITS else {}
        legend = ax.legend(lines, ["x"] * len(lines), fontsize="small", **place)
        for text, line in zip(legend.get_texts(), lines, strict=True):
            text.set(text=line.get_label(), parse_math=False)
    return ax


def plain_log_ticks(ax: Axes) -> None:
    """A logarithmic x axis that reads 1, 2, 5, 10."""
    ax.set_xscale("log")
    ax.xaxis.set_major_locator(ticker.LogLocator(subs=(1, 2, 5)))
    ax.xaxis.set_major_formatter("{x:g}")
    ax.xaxis.set_minor_formatter(ticker.NullFormatter())


def natural_axis(rows: Rows) -> str:
    """What the rows vary most naturally in."""
    if len({row["snr_db"] for row in rows}) == 1:
        for x in ("sweeps", "alpha"):
            if len({row[x] for row in rows} - {None}) > 2:
                return x
    return "snr_db"


def plot_ber(rows: Rows, x: str = "snr_db", ax: Axes | None = None, title: str = "") -> Axes:
    """Curves with 95% bands. A point without errors is an open triangle at its upper bound."""
    x = one_of("x", x, _AXIS_LABELS)
    ax = ax or notebook_axes()
    curves: dict[str, list[Any]] = {}
    for row in rows:
        curves.setdefault(_label(row, rows, x), []).append(row)
    styles = zip(itertools.cycle(COLOURS), itertools.cycle(_MARKERS))
    for label, curve in curves.items():
        is_ml = curve[0]["detector"] in ("ml", "sphere", "exhaustive")
        colour, marker = ("black", "x") if is_ml else next(styles)
        style: dict[str, Any] = {"color": colour, "label": label, "linewidth": 1.4}
        if curve[0][x] is None:
            height = curve[0]["ber"] or curve[0]["ber_high"]
            style["label"] += "" if curve[0]["ber"] else " (no errors: upper bound)"
            ax.axhline(height, linestyle="--", **style)
            continue
        curve.sort(key=lambda row: row[x])
        at, ber, low, high = (
            np.array([row[name] for row in curve], float)
            for name in (x, "ber", "ber_low", "ber_high")
        )
        seen = ber > 0
        style |= {"marker": marker, "markersize": 5, "linestyle": "--" if is_ml else "-"}
        ax.plot(at[seen], ber[seen], **style)
        ax.fill_between(at[seen], low[seen], high[seen], color=colour, alpha=0.15, linewidth=0)
        ax.vlines(at[seen], low[seen], high[seen], color=colour, linewidth=0.8)
        ax.plot(at[~seen], high[~seen], "v", color=colour, markerfacecolor="none")
    if any(row["ber"] == 0 and row[x] is not None for row in rows):
        ax.plot([], [], "v", color="grey", markerfacecolor="none", label="no errors: upper bound")
    ax.set_yscale("log")
    if x == "sweeps":
        plain_log_ticks(ax)
    return finish(ax, _AXIS_LABELS[x], "bit error rate", title)


def plot_ver(rows: Rows, x: str = "snr_db", ax: Axes | None = None, title: str = "") -> Axes:
    """The same for vector errors, with the highest of the rows' bounds on ML at each SNR."""
    x, ax = one_of("x", x, _AXIS_LABELS), ax or notebook_axes()
    bounds: dict[float, float] = {}
    for row in rows:
        if row.get("ml_bound"):
            bounds[row["snr_db"]] = max(row["ml_bound"], bounds.get(row["snr_db"], 0))
    style: dict[str, Any] = {"color": "black", "linestyle": ":", "zorder": 3}
    if x != "snr_db":
        for snr_db, bound in bounds.items():
            ax.axhline(bound, label=f"lower bound on ML, {snr_db:g} dB", **style)
    elif bounds:
        curve = np.array(sorted(bounds.items())).T
        ax.plot(*curve, marker="_", markersize=9, label="lower bound on ML", **style)

    def by_vector(row: Any) -> Any:
        trials, errors = row["trials"], row["vector_errors"]
        low, high = ber_interval(trials, 1, errors, errors)
        return row | {"ber": errors / trials, "ber_low": low, "ber_high": high}

    plot_ber([by_vector(row) for row in rows], x, ax, title).set_ylabel("vector error rate")
    return ax


def _label(row: Any, rows: Rows, x: str) -> str:
    parts = [_NAMES.get(row["detector"], row["detector"])]
    if row["alpha_rule"] == "fixed":
        parts += [] if x == "alpha" else [f"α = {row['alpha']:.3g}"]
    elif row["alpha_rule"] not in (None, row["detector"]):
        parts.append(f"{row['alpha_rule']} α")
    if x != "sweeps" and row["sweeps"] and len({other["sweeps"] for other in rows} - {None}) > 1:
        parts.append(f"{row['sweeps']} sweeps")
    if x != "snr_db" and any(other["snr_db"] != row["snr_db"] for other in rows):
        parts.append(f"{row['snr_db']:g} dB")
    return ", ".join(parts)
