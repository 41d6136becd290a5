"""Which code has changed since a run's first trials."""

from typing import Any

import numpy as np

from ..channels.power import Calibrated, signal_power
from .checkpoint import Checkpoint
from .experiment import Experiment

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
_POWER_TOLERANCE = 0.01


def carry_over(
    run: Checkpoint, experiment: Experiment, detectors: list[dict[str, Any]]
) -> str | None:
    """Mark the run as today's. If its trials so far are not, add a note, and give a warning."""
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

    done = ", ".join(f"{p.trials:,} at {p.name}" for p in run.points if p.trials)
    if not (causes and done):
        return None
    run.notes.append(f"The first trials ({done}) are kept. They used {' and '.join(causes)}.")
    return f"{run.notes[-1]} Choose another folder to measure today's code alone"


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
