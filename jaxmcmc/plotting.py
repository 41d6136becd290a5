"""Figures. Those that go to files are made without pyplot, so they need no display."""

import itertools
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib import ticker
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from .support.checks import one_of
from .support.intervals import ber_interval
from .support.names import KERNELS
from .support.storage import replacing
from .support.tables import Rows

# Okabe and Ito's palette, which colour-blind readers can tell apart.
COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#7F7F7F")
_LEGEND_FITS = 7  # more entries would hide the curves
_PLAIN_TICKS_SPAN = 3000  # on a wider axis, they would overlap
_MARKERS = "osD^P*Xh"
_AXIS_LABELS = {
    "snr_db": "SNR (dB)",
    "ebn0_db": "Eb/N0 (dB)",
    "alpha": "α",
    "sweeps": "sweeps",
    "steps": "steps",
    "updates": "site updates or proposals per vector",
    "acceptance": "acceptance rate",
    "nodes": "tree nodes per vector",
}
_EFFORTS = ("sweeps", "steps", "updates", "nodes")  # they grow along a chain
_LEVELS = ("snr_db", "ebn0_db")
_NAMES = {
    "gibbs": "Gibbs",
    "auto": "BeamGibbs",
    "kbest": "K-best",
    **{name: name.title() for name in KERNELS},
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


def share_title(figure: Figure) -> None:
    """Write the panels' common title once, above them all."""
    if len(figure.axes) > 1:
        figure.suptitle(figure.axes[0].get_title(), parse_math=False, fontsize="medium")
        for ax in figure.axes:
            ax.set_title("")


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


def level_axis(rows: Rows) -> str:
    return "ebn0_db" if any("ebn0_db" in row for row in rows) else "snr_db"


def natural_axis(rows: Rows) -> str:
    """What the rows vary most naturally in."""
    if len({row["snr_db"] for row in rows}) == 1:
        for x in ("steps", "sweeps", "alpha"):
            if len({row.get(x) for row in rows} - {None}) > 2:
                return x
    return level_axis(rows)


def plot_ber(rows: Rows, x: str = "snr_db", ax: Axes | None = None, title: str = "") -> Axes:
    """Curves with 95% bands. A point without errors is an open triangle at its upper bound."""
    x, ax = _checked_axis(x, rows), ax or notebook_axes()
    _draw_curves(ax, rows, x, "ber", is_rate=True)
    return finish(ax, _AXIS_LABELS[x], "bit error rate", title)


def plot_ver(rows: Rows, x: str = "snr_db", ax: Axes | None = None, title: str = "") -> Axes:
    """The same for vector errors, with the highest of the rows' bounds on ML at each SNR."""
    x, ax = _checked_axis(x, rows), ax or notebook_axes()
    level = x if x in _LEVELS else level_axis(rows)
    bounds: dict[float, float] = {}
    for row in rows:
        if row.get("ml_bound"):
            bounds[row[level]] = max(row["ml_bound"], bounds.get(row[level], 0))
    style: dict[str, Any] = {"color": "black", "linestyle": ":", "zorder": 3}
    if x not in _LEVELS:
        for level_db, bound in bounds.items():
            ax.axhline(bound, label=f"lower bound on ML, {level_db:g} dB", **style)
    elif bounds:
        curve = np.array(sorted(bounds.items())).T
        ax.plot(*curve, marker="_", markersize=9, label="lower bound on ML", **style)

    def by_vector(row: Any) -> Any:
        trials, errors = row["trials"], row["vector_errors"]
        low, high = ber_interval(trials, 1, errors, errors)
        return row | {"ver": errors / trials, "ver_low": low, "ver_high": high}

    _draw_curves(ax, [by_vector(row) for row in rows], x, "ver", is_rate=True)
    return finish(ax, _AXIS_LABELS[x], "vector error rate", title)


def plot_information(
    rows: Rows, x: str = "snr_db", ax: Axes | None = None, title: str = ""
) -> Axes:
    if all(row.get("information") is None for row in rows):
        raise ValueError("this run measured no information: it needs soft=True, and LLRs")
    x, ax = _checked_axis(x, rows), ax or notebook_axes()
    _draw_curves(ax, rows, x, "information", is_rate=False)
    # Overconfident LLRs can fall far below zero, which would flatten the other curves.
    best = max(row["information"] for row in rows if row["information"] is not None)
    if ax.get_ylim()[0] < -1 and best > 0:
        ax.set_ylim(-1, 1.05)
    return finish(ax, _AXIS_LABELS[x], "mutual information per bit", title)


PLOTS = {"ber": plot_ber, "ver": plot_ver, "information": plot_information}


def _checked_axis(x: str, rows: Rows) -> str:
    x = one_of("x", x, _AXIS_LABELS)
    if any(x not in row for row in rows):
        cause = "was given snr_db" if x in _LEVELS else f"has no detector that counts its {x}"
        raise ValueError(f"x is {x!r}, but this run {cause}")
    return x


def _draw_curves(ax: Axes, rows: Rows, x: str, y: str, is_rate: bool) -> None:
    """A rate goes on a logarithmic axis, which has no place for zero."""
    curves: dict[str, list[Any]] = {}
    if x == "steps":  # a sweep is the step of `Gibbs`
        rows = [{**row, x: row["sweeps"] if row[x] is None else row[x]} for row in rows]
    elif x in ("updates", "nodes"):  # work that a detector never did has no place on the axis
        rows = [{**row, x: row[x] or None} for row in rows]
    for row in rows:
        curves.setdefault(_label(row, rows, x), []).append(row)
    styles = zip(itertools.cycle(COLOURS), itertools.cycle(_MARKERS))
    for label, curve in curves.items():
        is_ml = curve[0]["detector"] in ("ml", "sphere", "exhaustive")
        colour, marker = ("black", "x") if is_ml else next(styles)
        style: dict[str, Any] = {"color": colour, "label": label, "linewidth": 1.4}
        curve = [row for row in curve if row[y] is not None]
        if not curve:
            continue
        if curve[0][x] is None:
            is_bound = is_rate and not curve[0][y]
            style["label"] += " (no errors: upper bound)" if is_bound else ""
            ax.axhline(curve[0][f"{y}_high" if is_bound else y], linestyle="--", **style)
            continue
        curve.sort(key=lambda row: row[x])
        at, value, low, high = (
            np.array([row[name] for row in curve], float)
            for name in (x, y, f"{y}_low", f"{y}_high")
        )
        seen = (value > 0) | (not is_rate)
        style |= {"marker": marker, "markersize": 5, "linestyle": "--" if is_ml else "-"}
        ax.plot(at[seen], value[seen], **style)
        ax.fill_between(at[seen], low[seen], high[seen], color=colour, alpha=0.15, linewidth=0)
        ax.vlines(at[seen], low[seen], high[seen], color=colour, linewidth=0.8)
        ax.plot(at[~seen], high[~seen], "v", color=colour, markerfacecolor="none")
    if is_rate:
        ax.set_yscale("log")
        if any(row[y] == 0 and row[x] is not None for row in rows):
            label = "no errors: upper bound"
            ax.plot([], [], "v", color="grey", markerfacecolor="none", label=label)
    if x in _EFFORTS:
        ax.set_xscale("log")
        left, right = ax.get_xlim()
        if right <= _PLAIN_TICKS_SPAN * left:
            plain_log_ticks(ax)


def _label(row: Any, rows: Rows, x: str) -> str:
    parts = [_NAMES.get(row["detector"], row["detector"])]
    if row["alpha_rule"] == "fixed":
        parts += [] if x in ("alpha", "acceptance") else [f"α = {row['alpha']:.3g}"]
    elif row["alpha_rule"] not in (None, row["detector"]):
        parts.append(f"{row['alpha_rule']} α")
    if x not in _EFFORTS or row[x] is None:
        for unit in ("sweeps", "steps"):
            if row.get(unit) and len({other[unit] for other in rows} - {None}) > 1:
                parts.append(f"{row[unit]} {unit}")
        has_history = any(o["detector"] == row["detector"] and o.get("steps") for o in rows)
        parts += (
            ["its answer"] if has_history and not row["alpha_rule"] and not row["steps"] else []
        )
    if x not in _LEVELS and any(other["snr_db"] != row["snr_db"] for other in rows):
        parts.append(f"{row.get('ebn0_db', row['snr_db']):g} dB")
    return ", ".join(parts)
