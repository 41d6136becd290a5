"""Labelling the curves of several runs on one axes by what differs between the runs."""

import collections
import dataclasses
import weakref
from collections.abc import Iterable, Mapping

from matplotlib.axes import Axes
from matplotlib.lines import Line2D

from .figures import UNSEEN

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
