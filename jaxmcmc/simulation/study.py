"""What the driver needs of a run: where it measures, how much, and whether it may resume."""

import abc
import math
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Future
from contextlib import AbstractContextManager
from typing import Any

import numpy as np
from jaxtyping import Float

from ..support.arrays import as_real
from ..support.checks import whole_number
from .checkpoint import VECTORS, Checkpoint, Kind, Place, Point, Replay, kind_of
from .schedule import Tickets, targets_in, ticket, within

_MAX_DB = 200
_USUAL_SNR_DB = (6, 10, 14)
# Other hardware rounds otherwise. That moves a count by this share, and among this many wrong
# vectors or blocks, it may also turn one that was on the edge.
_ROUNDING, _MANY = 0.005, 16
_SHOWN = 80  # characters of a setting in a message

Submit = Callable[[Point, Tickets], Future[Float[np.ndarray, "chunks series columns"]]]


class Study(abc.ABC):
    """One run of `simulate` or `simulate_link`."""

    settings: dict[str, Any]  # a run resumes only with the same
    budget: dict[str, Any]  # the settings that may change when it resumes
    series: list[dict[str, Any]]  # one for each curve
    places: list[Place]
    chunk: int  # the trials in a chunk of a new run. A stored run keeps its own
    devices: int = 1
    threads: int = 0  # that count ahead. With none, `Submit` counts at once
    first_step: str  # for the progress bar
    stats: Sequence[str] = ()  # the names of a tally's last columns. `counting` sets them

    @abc.abstractmethod
    def empty_point(self, place: Place) -> Point: ...

    @abc.abstractmethod
    def changes_since(self, run: Checkpoint) -> list[str]:
        """How the code behind this run's trials differs from today's. The settings are the same."""

    @abc.abstractmethod
    def take_over(self, run: Checkpoint) -> None:
        """Record today's code in a run that is new, or that may go on."""

    @abc.abstractmethod
    def chunks_per_round(self, chunk: int) -> int:
        """How many this process counts for one `Submit`."""

    @abc.abstractmethod
    def counting(self, chunk: int, threads: int) -> AbstractContextManager[Submit]: ...

    def conflicts_with(self, run: Checkpoint) -> list[str]:
        """The settings that keep this study from extending a stored run."""
        stored, budget, kind = run.settings, self.budget, kind_of(self.settings)
        if _maker(stored) != _maker(self.settings):
            return [f"{_maker(stored)} there, {_maker(self.settings)} here"]
        conflicts = sorted(differences(stored, self.settings))
        done = max((point.trials for point in run.points_at(self.places)), default=0)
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

    def replay(self, run: Checkpoint, is_doubtful: list[bool]) -> list[str]:
        """Count stored trials again, and name the first doubtful series that now errs otherwise."""
        chunk, series = run.settings["chunk"], np.flatnonzero(is_doubtful).tolist()
        if not series:
            return []
        with self.counting(chunk, self.threads) as submit:
            for point, stored in _replays(run):
                again = self.empty_point(point.place)
                _recount(submit, self.chunks_per_round(chunk), run, again, stored)
                for index in series:
                    if change := _change(kind_of(run.settings), stored, again, index):
                        name = run.series[index]["detector"]
                        return [f"on the same draws at {point.name}, {name!r} has {change}"]
        return []


def distinct_values(name: str, given: Any, least: float, most: float) -> list[float]:
    values = np.asarray(as_real(name, given), float)
    if values.ndim > 1 or values.size == 0 or not np.all((least <= values) & (values <= most)):
        raise ValueError(f"{name} must be one or more numbers from {least} to {most}; got {given}")
    # Rounded, so that 0.1 + 0.2 dB resumes the point at 0.3 dB.
    return list(dict.fromkeys((values.ravel().round(9) + 0.0).tolist()))


def decibels(name: str, given: Any) -> list[float]:
    return distinct_values(name, given, -_MAX_DB, _MAX_DB)


def grid(
    snr_db: Any, ebn0_db: Any, data_bits: float, noise_is_complex: bool
) -> dict[float, float | None]:
    """Each SNR with its Eb/N0, if the run is by that. A vector carries `data_bits`."""
    if ebn0_db is None:
        return dict.fromkeys(decibels("snr_db", _USUAL_SNR_DB if snr_db is None else snr_db))
    if snr_db is not None:
        raise ValueError("give snr_db or ebn0_db, not both")
    gain_db = snr_over_ebn0_db(data_bits, noise_is_complex)
    return {round(value + gain_db, 9): value for value in decibels("ebn0_db", ebn0_db)}


def snr_over_ebn0_db(data_bits: float, noise_is_complex: bool) -> float:
    return 10 * math.log10(data_bits * (1 if noise_is_complex else 2))  # real noise has N0/2


def checked_budget(kind: Kind, most: Any, *targets: Any) -> dict[str, Any]:
    """`targets` are in the order of the kind's own."""
    return {kind.budget: whole_number(kind.budget, most, 1, 10**18)} | {
        name: None if given is None else whole_number(name, given)
        for name, given in zip(kind.targets, targets, strict=True)
    }


def differences(stored: Any, asked: Any, name: str = "") -> Iterator[str]:
    """Each setting that differs, with both values."""
    if stored == asked:
        return
    are_lists = isinstance(stored, list) and isinstance(asked, list)
    if name == "settings":  # a link's own, where a missing one differs too
        for key in stored.keys() | asked.keys():
            yield from _difference(key, stored.get(key), asked.get(key))
    elif isinstance(stored, dict) and isinstance(asked, dict):
        if stored.get("type") != asked.get("type"):
            yield from _difference(name, stored.get("type"), asked.get("type"))
            return
        # An option that the stored run lacks is newer than it, and cannot be compared.
        for key in stored.keys() & asked.keys():
            yield from differences(stored[key], asked[key], f"{name} {key}".strip())
    elif name == "detectors":
        labels = [[entry["name"] for entry in side] for side in (stored, asked)]
        if labels[0] != labels[1]:
            yield f"detectors: {' '.join(labels[0])} there, {' '.join(labels[1])} here"
            return
        for old, new in zip(stored, asked, strict=True):
            yield from differences(old, new, old["name"])
    elif are_lists and len(stored) == len(asked) and len(repr(stored)) > _SHOWN:
        # A message would cut the whole lists short, perhaps before they differ.
        place = next(k for k, entry in enumerate(stored) if entry != asked[k])
        yield from differences(stored[place], asked[place], f"{name} [{place}]")
    else:
        yield from _difference(name, stored, asked)


def _difference(name: str, stored: Any, asked: Any) -> Iterator[str]:
    if stored != asked:
        yield f"{name}: {stored!r:.{_SHOWN}} there, {asked!r:.{_SHOWN}} here"


def _maker(settings: dict[str, Any]) -> str:
    return "an LDPCLink" if "ldpc" in settings else kind_of(settings).function


def _replays(run: Checkpoint) -> list[tuple[Point, Replay]]:
    """If the run has kept no chunk's counts, its shortest point with errors serves whole."""
    points = [point for point in (run.probe, *run.points) if point and point.trials]
    if stored := [(point, point.replay) for point in points if point.replay]:
        return stored
    column = kind_of(run.settings).counts.index("bit_errors")
    point = min(points, key=lambda p: (sum(not x[column] for x in p.counts), p.trials))
    return [(point, Replay(0, point.trials, point.counts, point.losses))]


def _recount(submit: Submit, width: int, run: Checkpoint, point: Point, stored: Replay) -> None:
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
    if new.losses[index] and old.losses[index]:
        counts["lost bits of information"] = old.losses[index][0], new.losses[index][0]
    wrong = counts[kind.wrong][0]
    share = _ROUNDING + (1.5 / wrong if wrong >= _MANY else 0)
    for name, (there, here) in counts.items():
        if abs(here - there) > max(share * there, 0.5):
            return f"{there:,.0f} {name.replace('_', ' ')} there and {here:,.0f} here"
    return None
