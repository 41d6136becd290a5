"""Starting a run, or resuming one if it is the same experiment."""

from collections.abc import Iterator, Sequence
from typing import Any

from ..support import storage
from . import store
from .checkpoint import VECTORS, Checkpoint, Kind, Place, Point, Replay, kind_of
from .schedule import targets_in, ticket, within
from .study import Study, Submit

# Other hardware rounds otherwise. That moves a count by this share, and among this many wrong
# vectors or blocks, it may also turn one that was on the edge.
_ROUNDING, _MANY = 0.005, 16


def first_mismatch(study: Study, run: Checkpoint, series: Sequence[int]) -> str | None:
    """Where one of these series no longer makes the errors that it made, if anywhere."""
    kind, chunk = kind_of(run.settings), run.settings["chunk"]
    with study.counting(chunk, study.threads) as submit:
        for point, stored in _replays(run, kind):
            again = study.empty_point(Place(point.snr_db, point.ebn0_db, point.prior_information))
            _count(submit, study.chunks_per_round(chunk), run, again, stored)
            for index in series:
                if change := _change(kind, stored, again, index):
                    name = run.series[index]["detector"]
                    return f"on the same draws at {point.name}, {name!r} has {change}"
    return None


def _replays(run: Checkpoint, kind: Kind) -> list[tuple[Point, Replay]]:
    """Before format version 6 none were stored, so the shortest point with errors serves whole."""
    points = [point for point in (run.probe, *run.points) if point and point.trials]
    if stored := [(point, point.replay) for point in points if point.replay]:
        return stored
    column = kind.counts.index("bit_errors")
    point = min(points, key=lambda p: (sum(not x[column] for x in p.counts), p.trials))
    return [(point, Replay(0, point.trials, point.counts, point.losses))]


def _count(submit: Submit, width: int, run: Checkpoint, point: Point, stored: Replay) -> None:
    seed, chunk = run.settings["seed"], run.settings["chunk"]
    for start in range(stored.first // chunk, -(-stored.end // chunk), width):
        tickets = [
            ticket(seed, point.snr_db, index, *within(index, chunk, stored.first, stored.end))
            for index in range(start, start + width)
        ]
        tallies = submit(point, tickets).result().tolist()
        for (*_, first, last), tally in zip(tickets, tallies, strict=True):
            point.add(last - first, tally)


def _change(kind: Kind, old: Replay, new: Point, index: int) -> str | None:
    each = zip(kind.counts, old.counts[index], new.counts[index], strict=False)
    counts: dict[str, tuple[float, float]] = {
        name: (there, here) for name, there, here in each if not name.startswith("squared")
    }
    if old.losses and old.losses[index]:
        counts["lost bits of information"] = old.losses[index][0], new.losses[index][0]
    wrong = counts[kind.wrong][0]
    share = _ROUNDING + (1.5 / wrong if wrong >= _MANY else 0)
    for name, (there, here) in counts.items():
        if abs(here - there) > max(share * there, 0.5):
            return f"{there:,.0f} {name.replace('_', ' ')} there and {here:,.0f} here"
    return None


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
