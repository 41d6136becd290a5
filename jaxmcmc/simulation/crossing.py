"""The SNR at which a curve reaches a target rate, with its 95% interval."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np
from jaxtyping import Float

from ..support.checks import suggestion
from ..support.labels import Identity, curves, labels
from ..support.tables import RATES, Rows, level_axis

_IDENTITY = ("detector", "alpha", "alpha_rule", "sweeps", "steps", "passes", "prior_information")
_NARROW = 4  # a point whose interval spans a larger ratio says little of the curve's bend
_BEND_MARGIN = 1.5


def crossings(rows: Rows, rate: str, target: float, reference: str | None) -> list[dict[str, Any]]:
    """A row for each curve. One that does not cross has None, and a `reason`."""
    level, found = level_axis(rows), []
    identities, each = zip(*curves(rows, level), strict=True)
    for name, curve in zip(labels(identities), each, strict=True):
        first = curve[0]
        row = {"curve": name} | {key: first[key] for key in _IDENTITY if key in first}
        row |= {"alpha": None} if first.get("alpha_rule") == "formula" else {}
        columns = level, rate, f"{rate}_low", f"{rate}_high"
        points = sorted([point[key] for key in columns] for point in curve)
        db, rates, low, high = np.array(points).T
        reason = _why_not(db, rates, target, RATES[rate])
        values: list[Any] = [None] * 3 if reason else _crossing(db, rates, low, high, target)
        gain = first.get("snr_db", first[level]) - first[level]
        in_snr = [None if value is None else value + gain for value in values]
        row |= dict(zip(("snr_db", "low", "high"), in_snr, strict=True))
        if level == "ebn0_db":
            row |= dict(zip(("ebn0_db", "ebn0_low", "ebn0_high"), values, strict=True))
        found.append(row | {"reason": reason})
    if reference is not None:
        named = [row for row, x in zip(found, identities, strict=True) if _fits(x, str(reference))]
        found = [row | _gap(row, _reference_for(row, named, found, reference)) for row in found]
    return found


def _why_not(db: np.ndarray, rates: np.ndarray, target: float, name: str) -> str | None:
    if (place := _first_fall(rates, target)) is None:
        if rates[-1] > target:
            return f"its {name} is still {rates[-1]:.2g} at {db[-1]:g} dB"
        return f"its {name} is already {rates[0]:.2g} at {db[0]:g} dB"
    return None if rates[place + 1] else f"it has no errors at {db[place + 1]:g} dB"


def _first_fall(rates: np.ndarray, target: float) -> int | None:
    """The point after which they first come down to the target."""
    falls = np.flatnonzero((rates[:-1] >= target) & (rates[1:] <= target) & (np.diff(rates) < 0))
    return int(falls[0]) if falls.size else None


def _crossing(
    db: Float[np.ndarray, " n"],
    rates: Float[np.ndarray, " n"],
    low: Float[np.ndarray, " n"],
    high: Float[np.ndarray, " n"],
    target: float,
) -> list[float]:
    """Where the curve and the ends of its band cross, widened by what the curve's bend is worth.

    An end that does not cross within the measured SNRs is infinite.
    """
    straight, place = _straight(db, rates, target), _first_fall(rates, target)
    assert place is not None
    bends = [x - straight for x in _bent(db, rates, place, high < _NARROW * low, target)]
    left, right = _straight(db, low, target), _straight(db, high, target)
    left = -math.inf if not left <= straight else left
    right = math.inf if not right >= straight else right
    if not bends:  # two points fit any curve, from a cliff to a floor
        return [straight, min(left, float(db[place])), max(right, float(db[place + 1]))]
    left = min(left + _BEND_MARGIN * min(0, *bends), _onto_a_floor(db, low, high, place, target))
    right += _BEND_MARGIN * max(0, *bends)
    if place == 0:  # no earlier point rules out a cliff
        right = max(right, float(db[1]))
    return [straight + float(np.mean(bends)), left, right]


def _onto_a_floor(
    db: np.ndarray, low: np.ndarray, high: np.ndarray, place: int, target: float
) -> float:
    """The crossing after `place`, above the highest error floor that the later points allow."""
    floor, pair = high[place + 1 :].min(), slice(place, place + 2)
    if floor >= low[place + 1] or low[place] <= target:
        return float(db[place])
    return _straight(db[pair], low[pair] - floor, target - floor)


def _straight(db: np.ndarray, rates: np.ndarray, target: float) -> float:
    """On the line that a plot draws, or NaN."""
    if (place := _first_fall(rates, target)) is None:
        return math.nan
    logs = np.log(rates[place : place + 2].clip(1e-300))
    return float(np.interp(-math.log(target), -logs, db[place : place + 2]))


def _bent(
    db: np.ndarray, rates: np.ndarray, place: int, is_narrow: np.ndarray, target: float
) -> list[float]:
    """The crossing after `place`, by a parabola through each neighbour that is precise enough."""
    pair, logs = [place, place + 1], np.log(rates.clip(1e-300) / target)
    between = np.linspace(db[place], db[place + 1], 257)
    neighbours = [k for k in (place - 1, place + 2) if 0 <= k < len(db) and is_narrow[k]]
    shapes = [
        np.polyval(np.polyfit(db[[*pair, k]], logs[[*pair, k]], 2), between) for k in neighbours
    ]
    return [float(np.interp(0, -np.minimum.accumulate(shape), between)) for shape in shapes]


def _fits(identity: Identity, name: str) -> bool:
    """Whether that is the curve's detector, with any of its traits after commas."""
    words = name.removeprefix(identity.name).split(", ")
    traits = identity.choices, identity.conditions, *identity.last_resorts
    known = {word for each in traits for text in each.values() for word in text.split(", ")}
    return name.startswith(identity.name) and not words[0] and known.issuperset(words[1:])


def _reference_for(row: Mapping[str, Any], named: Rows, rows: Rows, name: str) -> Mapping[str, Any]:
    """The curve of that name. Among several that it fits, that of the same pass and prior."""
    same = [
        x for x in named if all(x.get(k) == row.get(k) for k in ("passes", "prior_information"))
    ]
    found = [x for x in rows if x["curve"] == name] or (named if len(named) == 1 else same)
    if len(found) != 1:
        names = [other["curve"] for other in same or rows]
        raise ValueError(
            f"reference must name one curve, of {', '.join(map(repr, names))}; "
            f"got {name!r}.{suggestion(str(name), names)}"
        )
    return found[0]


def _gap(row: Mapping[str, Any], reference: Mapping[str, Any]) -> dict[str, float | None]:
    """The two are taken as independent. On the same draws they err alike, so this is cautious."""
    if row["reason"] or reference["reason"]:
        return dict.fromkeys(("gap_db", "gap_low", "gap_high"))
    own, other = row["snr_db"], reference["snr_db"]
    below = 0 if row is reference else math.hypot(own - row["low"], reference["high"] - other)
    above = 0 if row is reference else math.hypot(row["high"] - own, other - reference["low"])
    return {"gap_db": own - other, "gap_low": own - other - below, "gap_high": own - other + above}
