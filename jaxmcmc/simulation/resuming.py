"""Starting a run, or resuming one: which settings differ, and which code has changed since."""

import warnings
from collections.abc import Iterator
from typing import Any

import numpy as np

from ..channels.power import Calibrated, signal_power
from ..support import storage
from . import store
from .chunks import chunk_size
from .experiment import Experiment
from .results import COUNTS, Checkpoint, Point
from .schedule import TARGETS, targets_in

# Raise one whenever the same problems and key give other answers, beyond rounding. Those that are
# not listed stand at 1.
_REVISIONS = {
    "draws": 2,
    "own channel's power": 2,
    "BeamGibbs": 4,
    "Gibbs": 2,
    "KBest": 3,
    "ParallelTempering": 2,
    "LMMSE of real symbols": 2,
    "ZeroForcing of real symbols": 2,
}
_BEFORE_THE_OPTION: dict[Any, dict[str, Any]] = {"Gibbs": {"rule": "gibbs"}}
_POWER_TOLERANCE = 0.01


def begin(
    experiment: Experiment,
    settings: dict[str, Any],
    budget: dict[str, Any],
    grid: dict[float, float | None],
    folder: store.Folder | None,
) -> Checkpoint:
    """The run so far, with a point for every SNR of the grid."""
    run = folder.open() if folder else None
    if folder and run:
        _check_resumable(run, settings, budget, folder)
    else:
        chunk = chunk_size(experiment, settings["memory"])
        run = Checkpoint(settings | {"chunk": chunk}, {}, False, experiment.series(), [])
    if note := _carry_over(run, experiment, settings["detectors"]):
        advice = "Choose another folder to measure today's code alone"
        warnings.warn(f"{note} {advice}", RuntimeWarning, stacklevel=6)
    known = [point.snr_db for point in run.points]
    run.points += [_empty(experiment, *place) for place in grid.items() if place[0] not in known]
    run.settings |= budget | {"snr_db": [point.snr_db for point in run.points]}
    run.versions, run.complete = storage.library_versions(), False
    if folder:
        folder.save(run)
    return run


def _empty(experiment: Experiment, snr_db: float, ebn0_db: float | None) -> Point:
    counts = [[0] * (len(COUNTS) + experiment.ml_bound) for _ in experiment.series()]
    losses = [[0.0, 0.0] if is_soft else [] for is_soft in experiment.soft_series()]
    return Point(snr_db, experiment.formula_alphas(snr_db), counts, 0, ebn0_db, losses)


def _check_resumable(
    run: Checkpoint, settings: dict[str, Any], budget: dict[str, Any], folder: store.Folder
) -> None:
    conflicts = sorted(differences(run.settings, settings))
    done = max((p.trials for p in run.points if p.snr_db in budget["snr_db"]), default=0)
    if done > budget["trials"]:
        conflicts.append(f"trials: {done} done there, only {budget['trials']} asked here")
    old, new = targets_in(run.settings), targets_in(budget)
    if done and new and not (old and all(new.get(name, 0) >= old[name] for name in old)):
        conflicts += [
            f"{name}: {run.settings[name]} there, {budget[name]} here, and it may only grow"
            for name in TARGETS
            if run.settings[name] != budget[name]
        ]
    if conflicts:
        raise ValueError(
            f"{folder.path} holds a run with other settings ({'; '.join(conflicts)}). "
            "Nothing was changed; choose another folder"
        )


def _carry_over(
    run: Checkpoint, experiment: Experiment, detectors: list[dict[str, Any]]
) -> str | None:
    """Mark the run as today's. If its trials so far are not, add a note to it, and return that."""
    by_name = [(entry["name"], _kind(entry, experiment)) for entry in detectors]
    kinds = ["draws", *(kind for _, kind in by_name)]
    kinds += ["own channel's power"] if _power_needs_the_channel(experiment) else []
    revisions = {kind: _REVISIONS.get(kind, 1) for kind in kinds}
    changed = {kind for kind in kinds if run.revisions.get(kind, 1) != revisions[kind]}
    run.revisions = revisions

    causes = ["other random draws"] if "draws" in changed else []
    if "own channel's power" in changed:
        causes.append("a wrong SNR, which did not allow for this channel's power")
    if names := dict.fromkeys(repr(name) for name, kind in by_name if kind in changed):
        was = ", with widely_linear=True" * any(kind.endswith("real symbols") for kind in changed)
        causes.append(f"an earlier version of {', '.join(names)}{was}")
    for old, new in zip(run.settings["detectors"], detectors, strict=True):
        if "code" in new and not new["code"].keys() & old.setdefault("code", {}).keys():
            causes.append(f"other libraries or hardware, so {new['name']!r} may have changed")
            old["code"] |= new["code"]
        old |= new | old  # options from a later release, so that the next run must keep them

    done = ", ".join(f"{p.trials:,} at {p.place}" for p in run.points if p.trials)
    if not (causes and done):
        return None
    run.notes.append(f"The first trials ({done}) are kept. They used {' and '.join(causes)}.")
    return run.notes[-1]


def _kind(detector: dict[str, Any], experiment: Experiment) -> str:
    """The textbook filters differ from the widely linear ones only for real symbols."""
    differs = experiment.real_shape.real_symbols and detector.get("widely_linear") is False
    return detector["type"] + " of real symbols" * bool(differs)


def _power_needs_the_channel(experiment: Experiment) -> bool:
    channel, points, tx = experiment.channel, experiment.constellation, experiment.tx
    if not isinstance(channel, Calibrated):
        return False
    nominal = np.sum(points.stream_moments(tx)[1])
    return bool(abs(signal_power(channel, points, tx) / nominal - 1) > _POWER_TOLERANCE)


def differences(stored: Any, asked: Any, name: str = "") -> Iterator[str]:
    """Each setting that differs, with both values."""
    if stored == asked:
        return
    if isinstance(stored, dict) and isinstance(asked, dict):
        if stored.get("type") != asked.get("type"):
            yield from differences(stored.get("type"), asked.get("type"), name)
            return
        stored = _BEFORE_THE_OPTION.get(stored.get("type"), {}) | stored
        # Any other option that the stored run lacks is newer than it, and cannot be compared.
        for key in stored.keys() & asked.keys():
            yield from differences(stored[key], asked[key], f"{name} {key}".strip())
    elif name == "detectors":
        labels = [[entry["name"] for entry in side] for side in (stored, asked)]
        if labels[0] != labels[1]:
            yield f"detectors: {' '.join(labels[0])} there, {' '.join(labels[1])} here"
            return
        for old, new in zip(stored, asked, strict=True):
            yield from differences(old, new, old["name"])
    elif isinstance(stored, list) and isinstance(asked, list) and _are_long(stored, asked):
        place = next(k for k, entry in enumerate(stored) if entry != asked[k])
        yield from differences(stored[place], asked[place], f"{name} [{place}]")
    else:
        yield f"{name}: {stored!r:.80} there, {asked!r:.80} here"


def _are_long(stored: list[Any], asked: list[Any]) -> bool:
    """A message would cut them short, perhaps before they differ."""
    return len(stored) == len(asked) and len(repr(stored)) > 80
