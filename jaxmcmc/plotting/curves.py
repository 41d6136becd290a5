"""The rows of a run as curves with their 95% bands."""

import collections
import dataclasses
import weakref
from collections.abc import Iterable, Mapping
from typing import Any

import matplotlib
import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection, PolyCollection
from matplotlib.lines import Line2D

from ..support.checks import one_of
from ..support.tables import EFFORTS, LEVELS, RATES, Rows, curves, level_axis
from .figures import UNSEEN, dashes, finish, notebook_axes, nth_style, plain_log_ticks

Traits = Mapping[str, str]  # a setting's name, and its value in words


@dataclasses.dataclass(frozen=True)
class Run:
    """What describes the rows of one run."""

    title: Traits
    details: Traits = dataclasses.field(default_factory=dict)  # shown only where runs differ
    options: Mapping[str, Traits] = dataclasses.field(
        default_factory=dict
    )  # the same, for each detector
    seed: str = ""  # shown only where nothing else differs
    name: str = ""  # the caller's, in place of all those


@dataclasses.dataclass
class _Curve:
    run: Run
    number: int  # of its run on the axes
    detector: str
    name: str  # within its run
    label: str  # as last set here


_curves: weakref.WeakKeyDictionary[Line2D, _Curve] = weakref.WeakKeyDictionary()


def runs_on(ax: Axes) -> int:
    return max((_curves[line].number for line in ax.lines if line in _curves), default=0)


def remember(line: Line2D, run: Run, number: int, detector: str) -> None:
    name = str(line.get_label())
    _curves[line] = _Curve(run, number, detector, name, name)


def relabel(ax: Axes) -> str | None:
    """Give the title that the runs share. A label that the user has changed stays."""
    curves = {line: _curves[line] for line in ax.lines if line in _curves}
    if not curves:
        return None
    runs = [curve.run for curve in curves.values()]
    differing = _differing([{**run.title, **run.details} for run in runs])

    def label(curve: _Curve) -> str:
        if curve.run.name:
            return f"{curve.name}, {curve.run.name}"
        own, traits = (
            curve.run.options.get(curve.detector, {}),
            {**curve.run.title, **curve.run.details},
        )
        options = _differing(
            [r.options[curve.detector] for r in runs if curve.detector in r.options]
        )
        parts = [own[key] for key in own if key in options]
        return ", ".join([curve.name, *parts, *(traits[key] for key in traits if key in differing)])

    labels = {line: label(curve) for line, curve in curves.items()}
    for last_resort in (lambda curve: curve.run.seed, lambda curve: f"run {curve.number}"):
        extras = collections.defaultdict(set)
        for line, text in labels.items():
            extras[text].add(last_resort(curves[line]))
        for line, text in labels.items():
            labels[line] += f", {last_resort(curves[line])}" * (len(extras[text]) > 1)
    for line, curve in curves.items():
        if line.get_label() == curve.label:
            curve.label = UNSEEN + labels[line] if labels[line].startswith("_") else labels[line]
            line.set_label(curve.label)
    return ", ".join(text for key, text in runs[0].title.items() if key not in differing)


def _differing(all_traits: Iterable[Traits]) -> set[str]:
    each = list(all_traits)
    return {key for traits in each for key in traits if len({x.get(key) for x in each}) > 1}


_X_LABELS = {
    "snr_db": "SNR (dB)",
    "ebn0_db": "Eb/N0 (dB)",
    "alpha": "α",
    "sweeps": "sweeps",
    "steps": "steps",
    "updates": "site updates or proposals per vector",
    "acceptance": "acceptance rate",
    "nodes": "tree nodes per vector",
    "prior_information": "a-priori information per bit",
}
_Y_LABELS = RATES | {"information": "mutual information per bit"}
_EXACT = ("ml", "sphere", "exhaustive")
_PLAIN_TICKS_SPAN = 3000  # on a wider axis, they would overlap
_BAND_BELOW = 3  # one error's band reaches many decades down, and the axis follows only this far
_BOUND = "no errors: upper bound"


def plot_rows(rows: Rows, x: str, y: str, ax: Axes | None = None, run: Run | str = "") -> Axes:
    """Add these curves to any on the axes. `run` describes them, or is only a title."""
    x, y = _checked_axes(rows, x, y)
    ax, run = ax or notebook_axes(), Run({"title": run}) if isinstance(run, str) else run
    number, level = runs_on(ax) + 1, level_axis(rows)
    if x not in LEVELS and len({row[level] for row in rows}) == 1:
        place = f"{'SNR' if level == 'snr_db' else 'Eb/N0'} {rows[0][level]:g} dB"
        if x == "prior_information":
            run = dataclasses.replace(run, title={**run.title, "level": place})
        else:
            run = dataclasses.replace(run, details={**run.details, "level": place})
    if x == "steps":  # a sweep is the step of `Gibbs`
        rows = [{**row, x: row["sweeps"] if row[x] is None else row[x]} for row in rows]
    elif x in ("updates", "nodes"):  # work that a detector never did has no place on the axis
        rows = [{**row, x: row[x] or None} for row in rows]
    rows = [row for row in rows if row[y] is not None]
    if y in RATES:
        ax.set_yscale("log")
    if y == "ver":
        for line in _draw_ml_bound(ax, rows, x):
            remember(line, run, number, "")

    styles: dict[str, dict[str, Any]] = {}
    last_pass = max(row.get("passes") or 0 for row in rows)
    for label, curve in curves(rows, x).items():
        detector, passes = curve[0]["detector"], curve[0].get("passes") or 0
        family = label.replace(f", pass {passes}", "")
        if family not in styles:
            styles[family] = _next_style(ax, detector, number)
        style = styles[family] | {"label": label}
        if passes < last_pass:
            style |= {"linestyle": dashes(last_pass - passes), "markerfacecolor": "white"}
        remember(_draw_curve(ax, curve, x, y, style), run, number, detector)

    has_key = any(line.get_label() == _BOUND for line in ax.lines)
    if y in RATES and not has_key and any(row[y] == 0 and row[x] is not None for row in rows):
        ax.plot([], [], "v", color="grey", markerfacecolor="none", label=_BOUND)
    _scale(ax, rows, x, y)
    is_extrinsic = y == "information" and "prior_information" in rows[0]
    y_label = "extrinsic information per bit" if is_extrinsic else _Y_LABELS[y]
    return finish(ax, _X_LABELS[x], y_label, relabel(ax) or "")


def _checked_axes(rows: Rows, x: str, y: str) -> tuple[str, str]:
    x, y = one_of("x", x, _X_LABELS), one_of("y", y, _Y_LABELS)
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


def _next_style(ax: Axes, detector: str, number: int) -> dict[str, Any]:
    """One that no curve on the axes has. Each run has its dashes, and the first ML is black."""
    used = {gid.rpartition("-")[0] for line in ax.lines if (gid := line.get_gid())}
    size = 0.85 * matplotlib.rcParams["lines.markersize"]
    if detector.lower() in _EXACT and "ml" not in used:
        style = {"color": "black", "marker": "x", "linestyle": dashes(max(number - 1, 1))}
        return style | {"gid": "ml", "markersize": size, "zorder": 2.5}
    index = len(used - {"ml"})
    style = nth_style(index) | {"linestyle": dashes(number - 1 + index // 10)}
    return style | {"gid": f"style{index}", "markersize": size}


def _draw_curve(ax: Axes, curve: list[Mapping[str, Any]], x: str, y: str, style: Any) -> Any:
    """A rate without errors is an open triangle at its upper bound. Rows without x are a level."""
    style, colour = style | {"gid": f"{style['gid']}-{len(ax.lines)}"}, style["color"]
    if curve[0][x] is None:
        is_bound = y in RATES and not curve[0][y]
        style |= {"label": style["label"] + f" ({_BOUND})" * is_bound, "linestyle": "--"}
        return ax.axhline(curve[0][f"{y}_high" if is_bound else y], **style)
    curve = sorted(curve, key=lambda row: row[x])
    at, value, low, high = (
        np.array([row[name] for row in curve], float) for name in (x, y, f"{y}_low", f"{y}_high")
    )
    seen = (value > 0) | (y not in RATES)
    (line,) = ax.plot(at[seen], value[seen], **style)
    ax.plot(at[~seen], high[~seen], "v", color=colour, markerfacecolor="none")
    below, above = (
        np.stack([at, end.clip(1e-30 if y in RATES else -np.inf)], 1)[seen] for end in (low, high)
    )
    band = PolyCollection(
        [np.concatenate([below, above[::-1]])], color=colour, alpha=0.12, linewidth=0
    )
    ax.add_collection(band, autolim=False)
    ax.add_collection(
        LineCollection(list(np.stack([below, above], 1)), color=colour, linewidth=0.7),
        autolim=False,
    )
    if y in RATES:
        below[:, 1] = np.maximum(below[:, 1], value[seen] / _BAND_BELOW)
    ax.update_datalim(np.concatenate([below, above]))
    return line


def _draw_ml_bound(ax: Axes, rows: Rows, x: str) -> list[Any]:
    """The highest of the rows' bounds at each SNR."""
    level, bounds = x if x in LEVELS else level_axis(rows), dict[float, float]()
    for row in rows:
        if row.get("ml_bound"):
            bounds[row[level]] = max(row["ml_bound"], bounds.get(row[level], 0))
    style: dict[str, Any] = {"color": "black", "linestyle": ":", "zorder": 3}
    name = "lower bound on ML"
    if x not in LEVELS or not bounds:
        return [ax.axhline(y, label=f"{name}, {db:g} dB", **style) for db, y in bounds.items()]
    curve = np.array(sorted(bounds.items())).T
    return ax.plot(*curve, marker="_", markersize=9, label=name, **style)


def _scale(ax: Axes, rows: Rows, x: str, y: str) -> None:
    ax.autoscale_view()
    if x in EFFORTS:
        ax.set_xscale("log")
        left, right = ax.get_xlim()
        if right <= _PLAIN_TICKS_SPAN * left:
            plain_log_ticks(ax)
    # Overconfident LLRs can fall far below zero, which would flatten the other curves.
    if y == "information" and ax.get_ylim()[0] < -1 and max(row[y] for row in rows) > 0:
        ax.set_ylim(-1, 1.05)
