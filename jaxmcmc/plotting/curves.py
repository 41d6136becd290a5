"""Curves with their 95% bands. Colour and marker follow the name, and dashes what varies within it.

The axes remember their curves, so that a later one can change the earlier ones' labels.
"""

import collections
import dataclasses
import itertools
import weakref
from collections.abc import Sequence
from typing import Any, NamedTuple

import matplotlib
import numpy as np
from jaxtyping import Float
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection, PolyCollection
from matplotlib.lines import Line2D
from matplotlib.transforms import offset_copy

from ..support import labels
from ..support.labels import Identity, Traits
from .styles import MARKERS, nth_style, nth_variant

ML_BOUND, NO_ERRORS = "lower bound on ML", "no errors: bound"
# A space without width. Matplotlib leaves a label that starts with "_" out of a legend.
UNSEEN = "\u200b"

_EXACT = ("ml", "sphere", "exhaustive")
# Good detectors lie on ML's curve, and show through the gaps of its dashes.
_ML = {"color": "black", "marker": "x", "linestyle": (0, (2.5, 3.5)), "zorder": 2.5}
_ML_BOUND = {"color": "black", "marker": "_", "linestyle": ":", "zorder": 3}
_BAND_BELOW = 3  # one error's band reaches many decades down, and the axis follows only this far
_LONG_LEGEND = 8  # entries
_GREY = "0.4"  # of a legend's keys
_DENSE = 20  # points, of which only some get a marker


@dataclasses.dataclass(frozen=True)
class Caption:
    """What describes the curves of one run."""

    title: Traits
    details: Traits = dataclasses.field(default_factory=dict)  # shown only where runs differ
    seed: str = ""  # shown only where nothing else differs
    name: str = ""  # the caller's, in place of all those
    detectors: Sequence[str] = ()  # all of the run's, so that a choice of them keeps its colours


class Curve(NamedTuple):
    """Without `x`, it is a level that reaches across the axes."""

    identity: Identity
    x: Float[np.ndarray, " n"] | None
    y: Float[np.ndarray, " n"]
    low: Float[np.ndarray, " n"]
    high: Float[np.ndarray, " n"]
    rank: tuple[int, ...] = ()  # of a name's curves, the least is solid


@dataclasses.dataclass
class _Drawn:
    identity: Identity
    title: Traits
    run: int  # on these axes, from 1
    rank: tuple[int, ...]
    look: dict[str, Any]  # of its name
    variant: str = ""  # what its label has after the name
    applied: dict[str, Any] = dataclasses.field(default_factory=dict)  # its label and dashes


_drawn: weakref.WeakKeyDictionary[Line2D, _Drawn] = weakref.WeakKeyDictionary()
_triangles: weakref.WeakSet[Line2D] = weakref.WeakSet()


def add_curves(ax: Axes, curves: Sequence[Curve], caption: Caption) -> str:
    """Draw one run's curves, and give the title that all on the axes share."""
    run = 1 + max((x.run for x in _ours(ax).values()), default=0)
    for curve in curves:
        own = curve.identity
        identity = own._replace(
            conditions={**own.conditions, **caption.title, **caption.details},
            last_resorts=(*own.last_resorts, {"seed": caption.seed}, {"run": f"run {run}"}),
            run_name=caption.name,
        )
        look, title = _look(ax, own.name, caption.detectors), {**caption.title, **own.conditions}
        _drawn[_draw(ax, curve, look)] = _Drawn(identity, title, run, curve.rank, look)
    has_key = any(line.get_label() == NO_ERRORS for line in ax.lines)
    if not has_key and any(line in _triangles for line in ax.lines):
        ax.plot([], [], color=_GREY, label=NO_ERRORS, **_triangle())
    _tell_apart(drawn := _ours(ax))
    varied = labels.differing(titles := [x.title for x in drawn.values()])
    return ", ".join(text for x in titles[:1] for key, text in x.items() if key not in varied)


def legend_entries(ax: Axes) -> list[Any]:
    """One for each curve, or if that is much shorter, one for each name and for each variant."""
    entries = sorted(ax.get_legend_handles_labels()[0], key=lambda x: x.get_label() == NO_ERRORS)
    ours = {
        line: x
        for line, x in _ours(ax).items()
        if (line.get_label(), line.get_color()) == (x.applied["label"], x.look["color"])
        and not x.identity.remark
    }
    names, variants = dict[str, Line2D](), dict[str, Line2D]()
    for x in ours.values():
        solid = nth_variant(0) if x.variant else {}
        names.setdefault(x.identity.name, _key(x.look | solid, x.identity.name))
        if x.variant:
            variants.setdefault(x.variant, _key(x.look | x.applied | {"color": _GREY}, x.variant))
    if len(ours) > _LONG_LEGEND and len(names) + len(variants) <= 0.75 * len(ours):
        return [*names.values(), *variants.values(), *(x for x in entries if x not in ours)]
    return entries


def is_styled(line: Line2D) -> bool:
    return line in _drawn


def spread_triangles(ax: Axes) -> None:
    """Move each that would hide another to one side, or up, where it is still a bound."""
    figure: Any = ax.figure
    placed = np.empty((0, 2))
    for line in filter(_triangles.__contains__, ax.lines):
        size = line.get_markersize() + line.get_markeredgewidth()
        home = ax.transData.transform(np.array(line.get_xydata()))[0] * 72 / figure.dpi
        shifts = (size * np.array([x, y]) for y in itertools.count() for x in (0, -1, 1))
        shift = next(s for s in shifts if not (abs(placed - home - s).max(1) < 0.99 * size).any())
        line.set_transform(offset_copy(ax.transData, figure, shift[0], shift[1], units="points"))
        placed = np.vstack([placed, home + shift])


def _ours(ax: Axes) -> dict[Line2D, _Drawn]:
    return {line: _drawn[line] for line in ax.lines if line in _drawn}


def _look(ax: Axes, name: str, all_of_run: Sequence[str]) -> dict[str, Any]:
    """That of the name's earlier curves, or else a free one. The first ML is black."""
    taken = {x.identity.name: x.look for x in _ours(ax).values()}
    coloured = [x for x in all_of_run if x.lower() not in _EXACT]
    wishes = itertools.chain(
        [_ML_BOUND] if name == ML_BOUND else [_ML] if name.lower() in _EXACT else [],
        [nth_style(coloured.index(name))] if name in coloured else [],
        map(nth_style, range(len(taken) + 1)),
    )
    size = {"markersize": 0.85 * matplotlib.rcParams["lines.markersize"]}
    free = (wish | size for wish in wishes if wish | size not in taken.values())
    return taken.get(name) or next(free, nth_style(len(taken)) | size)


def _draw(ax: Axes, curve: Curve, look: dict[str, Any]) -> Line2D:
    """On a logarithmic axis, a zero is an open triangle at its upper bound."""
    _, x, y, low, high, _ = curve
    colour, is_log = look["color"], ax.get_yscale() == "log"
    seen = (y > 0) | (not is_log)
    if x is None:
        return ax.axhline(np.where(seen, y, high)[0], **look)
    (line,) = ax.plot(x[seen], y[seen], markevery=0.12 if len(x) > _DENSE else None, **look)
    for point in zip(x[~seen], high[~seen], strict=True):
        _triangles.update(ax.plot(*point, color=colour, **_triangle()))
    below, above = (
        np.stack([x, end.clip(1e-30 if is_log else -np.inf)], 1)[seen] for end in (low, high)
    )
    outline, bars = np.concatenate([below, above[::-1]]), list(np.stack([below, above], 1))
    ax.add_collection(PolyCollection([outline], color=colour, alpha=0.12, lw=0), autolim=False)
    if len(x) <= _DENSE:
        ax.add_collection(LineCollection(bars, color=colour, linewidth=0.7), autolim=False)
    if is_log:
        below[:, 1] = below[:, 1].clip(y[seen] / _BAND_BELOW)
    ax.update_datalim(np.concatenate([below, above]))
    return line


def _triangle() -> dict[str, Any]:
    size = 0.85 * matplotlib.rcParams["lines.markersize"]
    return {"marker": "v", "linestyle": "none", "markersize": size, "markerfacecolor": "none"}


def _key(style: dict[str, Any], label: str) -> Line2D:
    """A line for the legend alone."""
    style = style | {"label": label}
    return Line2D([], [], **style)


def _tell_apart(drawn: dict[Line2D, _Drawn]) -> None:
    """Give each curve its label and its variant's dashes, unless the user has changed those."""
    each = [*drawn.values()]
    for x, variant in zip(each, labels.variants([x.identity for x in each]), strict=True):
        x.variant = variant
    numbers = _numbered_variants(each)
    varied = {x.look["marker"] for x in each if x.variant and x.look["marker"] in MARKERS}
    spare = [m for m in MARKERS if all(m != x.look["marker"] for x in each)]
    for line, x in drawn.items():
        if x.applied and line.get_label() != x.applied["label"]:
            continue
        label, marker = labels.label(x.identity, x.variant), x.look["marker"]
        style = {"label": UNSEEN + label if label.startswith("_") else label}
        if x.variant:
            if varied == {marker}:  # no other name needs the spare markers
                marker = [marker, *spare][numbers[x.variant] % (1 + len(spare))]
            style |= nth_variant(numbers[x.variant]) | {"marker": marker}
        line.set(**{name: value for name, value in style.items() if value != x.applied.get(name)})
        x.applied = style


def _numbered_variants(each: list[_Drawn]) -> dict[str, int]:
    """Each gets the least number that no other variant of the same name has."""
    owners, numbers = collections.defaultdict[str, set[str]](set), {"": 0}
    for x in sorted(each, key=lambda x: (x.run, x.rank)):
        owners[x.variant].add(x.identity.name)
    for variant, names in [*owners.items()]:
        taken = {number for other, number in numbers.items() if owners[other] & names}
        numbers.setdefault(variant, next(n for n in itertools.count() if n not in taken))
    return numbers
