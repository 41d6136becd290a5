"""Starting a run, or resuming one if it is the same experiment."""

from collections.abc import Iterator
from typing import Any

from ..support import storage
from . import store
from .checkpoint import VECTORS, Checkpoint, kind_of
from .schedule import targets_in
from .study import Study

_BEFORE_THE_OPTION: dict[Any, dict[str, Any]] = {"Gibbs": {"rule": "gibbs"}}


def begin(study: Study, folder: store.Folder | None) -> Checkpoint:
    """The run so far, with a point for every place of the study."""
    run = folder.open() if folder else None
    if folder and run and (conflicts := _conflicts(run, study)):
        raise ValueError(
            f"{folder.path} holds a run with other settings ({'; '.join(conflicts)}). "
            "Nothing was changed; choose another folder"
        )
    has_trials = run and any(point.trials for point in run.points)
    if folder and run and has_trials and (changes := study.changes_since(run)):
        raise ValueError(
            f"{folder.path} holds the counts of another experiment ({'; '.join(changes)}). "
            "Nothing was changed; choose another folder. jm.load_results still opens this one"
        )
    run = run or study.new_run()
    study.take_over(run)
    known = {(point.snr_db, point.prior_information) for point in run.points}
    new = [place for place in study.places if (place.snr_db, place.prior_information) not in known]
    run.points += map(study.empty_point, new)
    run.settings |= study.budget | {"snr_db": [*dict.fromkeys(p.snr_db for p in run.points)]}
    run.versions, run.complete = storage.library_versions(), False
    if folder:
        folder.save(run)
    return run


def _conflicts(run: Checkpoint, study: Study) -> list[str]:
    stored, budget, kind = run.settings, study.budget, kind_of(study.settings)
    if _maker(stored) != _maker(study.settings):
        return [f"{_maker(stored)} there, {_maker(study.settings)} here"]
    conflicts = sorted(differences(stored, study.settings))
    wanted = {(place.snr_db, place.prior_information) for place in study.places}
    done = max(
        (p.trials for p in run.points if (p.snr_db, p.prior_information) in wanted), default=0
    )
    if kind is VECTORS and done > budget["trials"]:
        conflicts.append(f"trials: {done} done there, only {budget['trials']} asked here")
    old, new = targets_in(stored, kind), targets_in(budget, kind)
    if done and new and not (old and all(new.get(name, 0) >= old[name] for name in old)):
        conflicts += [
            f"{name}: {stored[name]} there, {budget[name]} here, and it may only grow"
            for name in kind.targets
            if stored[name] != budget[name]
        ]
    return conflicts


def _maker(settings: dict[str, Any]) -> str:
    return "ber --ldpc" if "ldpc" in settings else kind_of(settings).function


def differences(stored: Any, asked: Any, name: str = "") -> Iterator[str]:
    """Each setting that differs, with both values."""
    if stored == asked:
        return
    if name == "settings":  # a link's own, where a missing one differs too
        for key in stored.keys() | asked.keys():
            if (old := stored.get(key)) != (new := asked.get(key)):
                yield f"{key}: {old!r:.80} there, {new!r:.80} here"
    elif isinstance(stored, dict) and isinstance(asked, dict):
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
