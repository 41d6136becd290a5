"""The rows of runs as curves of their error rates or information."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes

from ..support import labels
from ..support.checks import one_of
from ..support.tables import LEVELS, RATES, Rows, is_effort, level_axis
from .curves import ML_BOUND, NO_ERRORS, Caption, Curve, add_curves
from .figures import finish, notebook_axes, work_axis

_X_LABELS = {
    "snr_db": "SNR (dB)",
    "ebn0_db": "Eb/N0 (dB)",
    "alpha": "α",
    "sweeps": "sweeps",
    "steps": "steps",
    "updates": "site updates or proposals per vector",
    "acceptance": "acceptance rate",
    "nodes": "tree nodes per vector",
    "multiplications": "real multiplications per vector",
    "seconds": "seconds per vector",
    "prior_information": "a-priori information per bit",
}
_Y_LABELS = RATES | {"information": "mutual information per bit"}


def plot_rows(
    rows: Rows,
    x: str,
    y: str,
    ax: Axes | None = None,
    caption: Caption | str = "",
    stats: Sequence[str] = (),
) -> Axes:
    """Add these curves to any on the axes. `caption` describes them, or is only a title."""
    x, y = _checked_axes(rows, x if x in stats else one_of("x", x, [*_X_LABELS, *stats]), y)
    ax = ax or notebook_axes()
    caption = Caption({"title": caption}) if isinstance(caption, str) else caption
    if x == "steps":  # a sweep is the step of `Gibbs`
        rows = [{**row, x: row["sweeps"] if row[x] is None else row[x]} for row in rows]
    elif x in stats and is_effort(x):  # work that a detector never did has no place on the axis
        rows = [{**row, x: row[x] or None} for row in rows]
    rows = [row for row in rows if row[y] is not None]
    if y in RATES:
        ax.set_yscale("log")
    found = labels.curves(rows, x) + (labels.curves(_ml_bounds(rows, x), x) if y == "ver" else [])
    title = add_curves(ax, [_curve(*each, x, y) for each in found], caption)

    ax.autoscale_view()
    if is_effort(x) and all(row[x] is None or row[x] >= 0 for row in rows):
        work_axis(ax)
    # Overconfident LLRs can fall far below zero, which would flatten the other curves.
    if y == "information" and ax.get_ylim()[0] < -1 and max(row[y] for row in rows) > 0:
        ax.set_ylim(-1, 1.05)
    is_extrinsic = y == "information" and "prior_information" in rows[0]
    y_label = "extrinsic information per bit" if is_extrinsic else _Y_LABELS[y]
    return finish(ax, _X_LABELS.get(x, f"{x} per vector"), y_label, title)


def _checked_axes(rows: Rows, x: str, y: str) -> tuple[str, str]:
    y = one_of("y", y, _Y_LABELS)
    if not rows:
        raise ValueError("this run has no counts to plot yet")
    if y == "information" and all(row.get(y) is None for row in rows):
        raise ValueError("this run measured no information: it needs soft=True, and LLRs")
    if y not in rows[0]:
        known = ", ".join(name for name in RATES if name in rows[0])
        raise ValueError(f"y is {y!r}, but this run has only the rates {known}")
    if any(x not in row for row in rows):
        cause = f"has no detector that counts its {x}"
        cause = f"was given {level_axis(rows)}" if x in LEVELS else cause
        raise ValueError(f"x is {x!r}, but this run {'has no priors' if 'prior' in x else cause}")
    return x, y


def _curve(identity: labels.Identity, rows: list[Mapping[str, Any]], x: str, y: str) -> Curve:
    """Rows without x are a level. A detector's last pass and its longest run come first."""
    first, is_level = rows[0], rows[0][x] is None
    rows = rows[:1] if is_level else sorted(rows, key=lambda row: row[x])
    columns = x, y, f"{y}_low", f"{y}_high"
    at, value, low, high = (np.array([row[name] for row in rows], float) for name in columns)
    if is_level and y in RATES and not first[y]:
        identity = identity._replace(remark=NO_ERRORS)
    length = first.get("steps") or first.get("sweeps") or 0
    rank = -(first.get("passes") or 0), -length if "length" in identity.choices else 0
    return Curve(identity, None if is_level else at, value, low, high, rank)


def _ml_bounds(rows: Rows, x: str) -> Rows:
    """A row for the highest of the rows' bounds at each SNR. It has no band."""
    level = x if x in LEVELS else level_axis(rows)
    known = sorted((row for row in rows if row.get("ml_bound")), key=lambda row: row["ml_bound"])
    highest = {row[level]: row["ml_bound"] for row in known}
    return [
        {"detector": ML_BOUND, x: None, level: db}
        | dict.fromkeys(("ver", "ver_low", "ver_high"), highest[db])
        for db in sorted(highest)
    ]
