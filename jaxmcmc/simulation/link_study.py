"""A run of links: counting their batches, and the checks that those are fresh."""

import collections
import contextlib
import hashlib
import math
from collections.abc import Collection, Iterator, Mapping
from concurrent.futures import Future
from typing import Any

import numpy as np
from jaxtyping import Bool
from scipy.special import gammaln

from ..support.checks import whole_number
from . import hosts
from .checkpoint import BLOCKS, Checkpoint, Place, Point
from .models import LinkBatch, Model, globals_restored
from .schedule import Tickets, ticket
from .study import Study, Submit

_ADVICE = "Draw its data and its noise from a parameter `seed` or `key`, and fix no seed inside it"

_TELLING_ERRORS = 32  # a trial batch should have so many
_STEPS_DOWN = 10, 20, 30  # in dB, to an Eb/N0 where it has them
_SAME_BATCHES = 16  # so many alike are no chance, even if a batch is a few bits
_ROUNDING = 0.1  # of the errors: a GPU need not round alike twice, and a decoder amplifies that

_REMEMBERED_BATCHES = 1024
_FALSE_ALARMS = 1e-12  # the chance that `_RepeatWatch` refuses a sound model
_SEEDS = 2**31  # two batches may get the same one by chance


class LinkStudy(Study):
    """It counts in the caller's thread, since a model may keep state, as Sionna's generators do."""

    first_step = "starting"

    def __init__(
        self,
        models: list[Model],
        batch_size: int,
        places: list[Place],
        described: dict[str, Any],
        budget: dict[str, Any],
    ) -> None:
        self._models, self.places, self.budget = models, places, budget
        self.chunk = whole_number("batch_size", batch_size, 1, 2**31)
        passes = [model.passes for model in models]
        blank = {"passes": None} if any(passes) else {}
        self.series = [x | blank | x for model in models for x in model.series()]
        names = [{"name": model.name} for model in models]
        own: dict[str, Any] = {"detectors": names, "batch_size": self.chunk}
        own |= {"passes": passes[0] if len(set(passes)) == 1 else passes}
        self.settings = own | described

    def empty_point(self, place: Place) -> Point:
        counts = [[0] * len(BLOCKS.counts) for _ in self.series]
        return Point(place.snr_db, [], counts, ebn0_db=place.ebn0_db)

    def changes_since(self, run: Checkpoint) -> list[str]:
        self._refuse_own_generators(run, "a run cannot resume")
        cause = "the model has changed"
        if not run.probe:  # the releases that made none gave all generators the same seed
            cause += ", or it mixes generators that shared one seed when this run was made"
        return [f"{cause}: {change}" for change in self.replay(run, [True] * len(self.series))]

    def take_over(self, run: Checkpoint) -> None:
        if not run.probe or not any(point.trials for point in run.points):
            with globals_restored():
                run.probe = self._probe(run.settings["seed"])
        if hosts.has_peers():
            self._refuse_own_generators(run, "processes may repeat each other's batches")

    def chunks_per_round(self, chunk: int) -> int:
        return 1

    @contextlib.contextmanager
    def counting(self, chunk: int, threads: int) -> Iterator[Submit]:
        self.chunk = chunk  # that of the stored run, if there is one
        watches = collections.defaultdict[tuple[int, float], _RepeatWatch](_RepeatWatch)

        def submit(point: Point, tickets: Tickets) -> Future[np.ndarray]:
            future: Future[np.ndarray] = Future()
            try:
                future.set_result(self._count(point, tickets[0][:3], watches)[None])
            except ValueError as error:
                future.set_exception(error)
            return future

        with globals_restored():
            yield submit

    def _count(
        self, point: Point, words: list[int], watches: Mapping[Any, "_RepeatWatch"]
    ) -> np.ndarray:
        assert point.ebn0_db is not None
        tallies: list[np.ndarray] = []
        for model in self._models:
            batch = model.batch(self.chunk, point.ebn0_db, words)
            is_wrong = batch.is_wrong
            bits, _, _, blocks, *_ = point.counts[len(tallies)]
            if point.trials and is_wrong.shape[2:] != (blocks // point.trials, bits // blocks):
                raise ValueError(
                    f"model {model.name!r} at {point.name} returned {is_wrong.shape[2]} blocks of "
                    f"{is_wrong.shape[3]} bits for each entry of its batch, but before that "
                    f"{blocks // point.trials} of {bits // blocks}; its shapes must stay the same"
                )
            if watches[id(model), point.snr_db].has_repeated(is_wrong):
                raise ValueError(
                    f"model {model.name!r} at {point.name} makes the very same errors in several "
                    f"batches, so they are not independent. {_ADVICE}"
                )
            tallies.extend(batch.tally())
        return np.stack(tallies)

    def _probe(self, seed: int) -> Point:
        """Count a trial batch where the models make errors, and refuse one that ignores its seed.

        A batch without errors would show neither that it repeats, nor later that its model has
        changed. So the Eb/N0 may be below the run's lowest.
        """

        def batch(model: Model, level: float, index: int) -> LinkBatch:
            return model.batch(self.chunk, level, ticket(seed, level, index, 0, 0)[:3])

        def first_two(level: float) -> list[list[LinkBatch]]:
            return [[batch(model, level, index) for model in self._models] for index in (0, 1)]

        level = lowest = min(place.snr_db for place in self.places)
        first, second = first_two(level)
        for step in _STEPS_DOWN:
            if all(map(_are_telling, first, second)):
                break
            try:
                (first, second), level = first_two(lowest - step), lowest - step
            except ValueError:  # a model need know only the run's own values
                break

        for model, one, other in zip(self._models, first, second, strict=True):
            more = (batch(model, level, index) for index in range(2, _SAME_BATCHES))
            if _is_repeated(one, other) and all(_is_repeated(one, later) for later in more):
                raise ValueError(
                    f"model {model.name!r} gives the same batch for every seed, so its errors "
                    f"would be counted many times over. {_ADVICE}"
                )
        point = self.empty_point(Place(level, level))
        point.add(self.chunk, np.concatenate([one.tally() for one in first]).tolist())
        return point

    def _refuse_own_generators(self, run: Checkpoint, consequence: str) -> None:
        level = run.probe.snr_db if run.probe else min(point.snr_db for point in run.points)
        for model in self._models:
            with globals_restored():
                one, other = (model.batch(self.chunk, level, [0, 0, 0]) for _ in range(2))
            is_alike = np.array_equal(one.bits, other.bits) and (
                np.sum(one.is_wrong != other.is_wrong) <= _ROUNDING * one.is_wrong.sum()
            )
            if not is_alike:
                raise ValueError(
                    f"model {model.name!r} gives two different batches for one seed, as a "
                    f"generator or a state of its own does, so {consequence}. {_ADVICE}"
                )


def refuse_columns(settings: dict[str, Any], ours: Collection[str]) -> None:
    if taken := settings.keys() & ours:
        raise ValueError(f"settings cannot hold {min(taken)!r}, which is a column of the results")


class _RepeatWatch:
    """For one model at one Eb/N0. It finds a model that cycles through a store of batches."""

    def __init__(self) -> None:
        self._times = collections.Counter[bytes]()  # by the digest of a batch's errors
        self._batches = 0

    def has_repeated(self, is_wrong: Bool[np.ndarray, "series batch blocks bits"]) -> bool:
        """Whether these errors have now come more often than chance explains."""
        self._batches += 1
        digest = hashlib.sha256(np.packbits(is_wrong).tobytes()).digest()
        is_full = len(self._times) >= _REMEMBERED_BATCHES
        if not is_wrong.any() or (is_full and digest not in self._times):
            return False
        self._times[digest] += 1
        n, times = self._batches, self._times[digest]
        if times == 1:
            return False
        log_ways = gammaln(n + 1) - gammaln(times + 1) - gammaln(n - times + 1)
        surprise = min(_log_orders(is_wrong), math.log(_SEEDS))
        return log_ways - (times - 1) * surprise < math.log(_FALSE_ALARMS / n)


def _log_orders(is_wrong: Bool[np.ndarray, "series batch blocks bits"]) -> float:
    """The log of the number of different orders of a batch's entries.

    The entries are independent, so no order has a probability above one over that number.
    """
    entries = np.packbits(is_wrong.swapaxes(0, 1).reshape(is_wrong.shape[1], -1), 1)
    copies = np.array([*collections.Counter(map(bytes, entries)).values()])
    return float(gammaln(len(entries) + 1) - gammaln(copies + 1).sum())


def _are_telling(one: LinkBatch, other: LinkBatch) -> bool:
    has_errors = one.is_wrong.sum((1, 2, 3)).min() >= _TELLING_ERRORS
    return has_errors and not _is_repeated(one, other)


def _is_repeated(one: LinkBatch, other: LinkBatch) -> bool:
    """By their errors, or without any, by their bits. All zeros or all ones are no repeat."""
    shown = (one.is_wrong, other.is_wrong)
    if not (one.is_wrong.any() or other.is_wrong.any()):
        shown = one.bits, other.bits
    return np.array_equal(*shown) and bool(shown[0].any()) and not shown[0].all()
