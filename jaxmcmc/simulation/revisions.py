"""Which code has changed since a run's first trials."""

import dataclasses
from collections.abc import Iterator
from typing import Any, NamedTuple

import jax
import numpy as np

from ..channels.transmission import Calibrated, signal_power
from ..detectors.base import Detector
from ..detectors.beam_gibbs import BeamGibbs
from ..detectors.chains import ChainDetector
from ..detectors.function import FunctionDetector
from ..detectors.tempering import ParallelTempering
from ..kernels import Klein
from .checkpoint import Checkpoint
from .experiment import Entry, Experiment
from .study import Study


class _Revision(NamedTuple):
    """Raise `path` whenever the same key gives other counts, beyond rounding. If their distribution
    changes too, set `distribution` to the same number. A run from before that cannot go on.
    """

    path: int = 1
    distribution: int = 1
    cause: str = "is another algorithm now"


_OF_LISTS = _Revision(2, 2, "had overconfident LLRs")
_OF_FILTERS = _Revision(2, 2, "was the widely linear filter")
_REVISIONS = {
    "draws": _Revision(2),
    "own channel's power": _Revision(2, 2, "its SNR did not allow for this channel's power"),
    "BeamGibbs": _Revision(4, 4),
    "BeamGibbs with a prior": _Revision(2, 2, "decided without its counter-hypotheses"),
    "BeamGibbs with floors by site": _Revision(2, 2, "did not cancel its strongest streams"),
    "Gibbs": _Revision(2),
    "Klein": _Revision(2),
    "MCMC": _Revision(2),
    "KBest": _Revision(3, 3),
    "ParallelTempering": _Revision(2, 2),
    **{f"{name}'s LLRs": _OF_LISTS for name in ("Gibbs", "KBest", "MCMC", "ParallelTempering")},
    "LMMSE of real symbols": _OF_FILTERS,
    "ZeroForcing of real symbols": _OF_FILTERS,
}
_POWER_TOLERANCE = 0.01
# Revision 1 of the draws cut off the noise's tails, which matters only beyond so many values.
_WITHIN_OLD_TAILS = 2**24


def changes_since(
    run: Checkpoint, study: Study, experiment: Experiment, series_counts: list[int]
) -> list[str]:
    """As `Study.changes_since`, for a study whose detectors have so many series each."""
    if changes := _changed_distributions(run, experiment):
        return changes
    doubtful = _entries_to_replay(run, experiment, study.settings)
    return study.replay(run, np.repeat(doubtful, series_counts).tolist())


def _changed_distributions(run: Checkpoint, experiment: Experiment) -> list[str]:
    """Why the stored counts do not measure today's release, if they do not."""
    noises = experiment.real_shape.rows * max(point.trials for point in run.points)
    lacks_tails = _is_older(run, "draws") and noises > _WITHIN_OLD_TAILS
    causes = ["its noise lacked the far tails"] if lacks_tails else []
    for label, kind in _kinds(experiment):
        revision = _REVISIONS.get(kind, _Revision())
        if run.revisions.get(kind, 1) < revision.distribution:
            causes.append(revision.cause if label is None else f"{label!r} {revision.cause}")
        elif run.revisions.get(kind, 1) > revision.path:
            causes.append(f"a later release ran it, with other code for {kind}")
    return list(dict.fromkeys(causes))


def _entries_to_replay(
    run: Checkpoint, experiment: Experiment, settings: dict[str, Any]
) -> list[bool]:
    """By detector: whether its stored trials must be counted again, as no stored trace matches."""

    def is_unknown(old: dict[str, Any], new: dict[str, Any]) -> bool:
        return "code" in new and not {*new["code"].values()} & {*old.get("code", {}).values()}

    pairs = zip(run.settings["detectors"], settings["detectors"], strict=True)
    chosen = [is_unknown(old, new) for old, new in pairs]
    if is_unknown(run.settings.get("own channel", {}), settings.get("own channel", {})):
        # Any series shows a changed channel, unless its own random numbers have changed too.
        has_path = [not _has_new_path(run, entry, experiment) for entry in experiment.entries]
        chosen = [a or b or not any(has_path) for a, b in zip(chosen, has_path, strict=True)]
    return chosen


def take_over(run: Checkpoint, experiment: Experiment, settings: dict[str, Any]) -> None:
    """Mark the run as today's. A note says where its first trials took another path."""
    older = [label for label, kind in _kinds(experiment) if _is_older(run, kind)]
    done = ", ".join(f"{p.trials:,} at {p.name}" for p in run.points if p.trials)
    if older and done:
        whose = "" if None in older else f" for {', '.join(map(repr, dict.fromkeys(older)))}"
        run.notes.append(
            f"The first trials ({done}) had other random draws{whose}, from the same distribution."
        )
    run.revisions = {kind: _REVISIONS.get(kind, _Revision()).path for _, kind in _kinds(experiment)}

    pairs = [*zip(run.settings["detectors"], settings["detectors"], strict=True)]
    if "own channel" in settings:
        pairs.append((run.settings.setdefault("own channel", {}), settings["own channel"]))
    for old, new in pairs:
        code = {"code": old.get("code", {}) | new["code"]} if "code" in new else {}
        old |= new | old | code  # it gains the options that are newer than it


def _is_older(run: Checkpoint, kind: str) -> bool:
    return run.revisions.get(kind, 1) < _REVISIONS.get(kind, _Revision()).path


def _has_new_path(run: Checkpoint, entry: Entry, experiment: Experiment) -> bool:
    return any(_is_older(run, kind) for kind in _kinds_of(entry, experiment))


def _kinds(experiment: Experiment) -> list[tuple[str | None, str]]:
    """Each kind of code that the run uses, with the label of the detector that it belongs to."""
    shared = ["draws"] + (["own channel's power"] if _power_needs_the_channel(experiment) else [])
    own = [(e.label, kind) for e in experiment.entries for kind in _kinds_of(e, experiment)]
    return [*((None, kind) for kind in shared), *own]


def _kinds_of(entry: Entry, experiment: Experiment) -> Iterator[str]:
    is_function = isinstance(entry.detector, FunctionDetector)
    name = "function" if is_function else type(entry.detector).__name__
    # The textbook filters differ from the widely linear ones only for real symbols.
    is_textbook = getattr(entry.detector, "widely_linear", None) is False
    yield f"{name} of real symbols" if is_textbook and experiment.real_shape.real_symbols else name
    parts = jax.tree.leaves(entry.detector, is_leaf=lambda x: isinstance(x, Klein))
    if any(isinstance(part, Klein) for part in parts):
        yield "Klein"
    if isinstance(entry.detector, BeamGibbs) and not entry.detector.may_end_at_ep(
        experiment.real_shape
    ):
        yield "BeamGibbs with floors by site"
    if isinstance(entry.detector, ChainDetector | ParallelTempering) and isinstance(
        first := entry.detector.init, Detector
    ):
        hard = dataclasses.replace(experiment, soft=False)
        yield from _kinds_of(Entry(entry.label, first), hard)
    if experiment.soft:
        yield f"{name}'s LLRs"
    if experiment.has_prior:
        yield f"{name} with a prior"


def _power_needs_the_channel(experiment: Experiment) -> bool:
    channel, points, tx = experiment.channel, experiment.constellation, experiment.tx
    if not isinstance(channel, Calibrated):
        return False
    nominal = np.sum(points.stream_moments(tx)[1])
    return bool(abs(signal_power(channel, points, tx) / nominal - 1) > _POWER_TOLERANCE)
