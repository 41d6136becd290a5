"""`simulate_link`: block error rates of any link, such as a Sionna model."""

import collections
import contextlib
import json
import os
from collections.abc import Callable, Iterator, Mapping
from concurrent.futures import Future
from typing import Any

import numpy as np

from ..support.arrays import as_seed
from ..support.checks import whole_number
from . import hosts
from .checkpoint import BLOCKS, Checkpoint, Place, Point
from .driver import drive
from .models import Model, checked_models, globals_restored, tally
from .probing import ADVICE, RepeatWatch, probe, refuse_own_generators
from .results import Results
from .resuming import first_mismatch
from .study import Study, Submit, Tickets, checked_budget, decibels

MAX_PASSES = 100


def simulate_link(
    model: Callable[..., Any] | Mapping[str, Callable[..., Any]],
    ebn0_db: Any,
    batch_size: int,
    *,
    blocks: int = 10_000,
    target_block_errors: int | None = None,
    target_errors: int | None = None,
    passes: int | None = None,
    settings: Mapping[str, Any] | None = None,
    key: Any = 0,
    out: str | os.PathLike[str] | None = None,
    time_limit: float | None = None,
    floor: float | None = None,
    progress: bool = True,
) -> Results:
    """Measure the block and bit error rates of any link, called as by Sionna's `sim_ber`.

    Args:
        model: A function `model(batch_size, ebn0_db) -> (bits, decided)`, or a dict of them, which
            run on the same seeds. Both results are zeros and ones, `[batch_size, ..., block
            length]`, from NumPy, PyTorch or JAX. If the model has a parameter `key` or `seed`,
            each batch gets its own JAX key or integer. The global generators of Sionna, PyTorch,
            NumPy and Python are seeded for each batch too, each with a stream of its own.
        ebn0_db: What the model gets, one value or several.
        batch_size: The independent entries in a batch. Blocks of one entry may share a channel.
        blocks: Each Eb/N0 gets whole batches until every model has sent this many blocks.
        target_block_errors: End an Eb/N0 early, once every row has this many wrong blocks.
        target_errors: The same for bit errors. If both are given, both must be met.
        passes: For an iterative receiver. `decided` then has a first axis of this length, with the
            decisions after each pass, and each pass has its own rows.
        settings: A dict of numbers and texts that describe the link. They become columns, and a run
            resumes only with the same.
        key: A JAX key or an integer seed.
        out: A folder for results.json, results.csv and ber.png, from which the run resumes.
        time_limit: Stop after the first batch that ends later than this many seconds.
        floor: Skip each Eb/N0 beyond the first at which every `bler_high` is below this.
        progress: Whether to show a progress bar.

    Returns:
        A `Results`, whose `rows` have `bler` and `ber` with their 95% intervals.

    Raises:
        ValueError: If a model raises, returns anything else, or repeats its batches. The counts so
            far are saved.

    Examples:
        >>> def uncoded(batch_size, ebn0_db, seed):
        ...     noise = np.random.default_rng(seed).normal(size=(batch_size, 100))
        ...     return np.zeros(noise.shape), noise > (2 * 10 ** (ebn0_db / 10)) ** 0.5
        >>> results = simulate_link(uncoded, [0, 20], 50, blocks=200, progress=False)
        >>> [(row["blocks"], row["block_errors"]) for row in results.rows]
        [(200, 200), (200, 0)]
    """
    passes = None if passes is None else whole_number("passes", passes, 1, MAX_PASSES)
    models = checked_models(model, passes)
    described = {"settings": _checked_settings(settings), "seed": as_seed(key)}
    places = [Place(value, value) for value in decibels("ebn0_db", ebn0_db)]
    budget = checked_budget(BLOCKS, blocks, target_errors, target_block_errors)
    study = LinkStudy(models, batch_size, places, described, budget)
    return drive(study, out, progress, time_limit, floor)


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
        self._batch_size = whole_number("batch_size", batch_size, 1, 2**31)
        self._series = [series for model in models for series in model.series()]
        names = [{"name": model.name} for model in models]
        own = {"detectors": names, "batch_size": self._batch_size, "passes": models[0].passes}
        self.settings = own | described

    def new_run(self) -> Checkpoint:
        return Checkpoint(self.settings | {"chunk": self._batch_size}, {}, False, self._series, [])

    def empty_point(self, place: Place) -> Point:
        counts = [[0] * len(BLOCKS.counts) for _ in self._series]
        return Point(place.snr_db, [], counts, ebn0_db=place.ebn0_db)

    def changes_since(self, run: Checkpoint) -> list[str]:
        self._refuse_own_generators(run, "a run cannot resume")
        if mismatch := first_mismatch(self, run, range(len(self._series))):
            cause = "the model has changed"
            older = ", or it mixes generators that shared one seed when this run was made"
            return [f"{cause}{'' if run.probe else older}: {mismatch}"]
        return []

    def take_over(self, run: Checkpoint) -> None:
        if not run.probe or not any(point.trials for point in run.points):
            lowest = min(place.snr_db for place in self.places)
            with globals_restored():
                level, tallies = probe(self._models, self._batch_size, lowest, run.settings["seed"])
            run.probe = self.empty_point(Place(level, level))
            run.probe.add(self._batch_size, tallies)
        if hosts.has_peers():
            self._refuse_own_generators(run, "processes may repeat each other's batches")

    def _refuse_own_generators(self, run: Checkpoint, so: str) -> None:
        level = run.probe.snr_db if run.probe else min(point.snr_db for point in run.points)
        with globals_restored():
            refuse_own_generators(self._models, self._batch_size, level, so)

    def chunks_per_round(self, chunk: int) -> int:
        return 1

    @contextlib.contextmanager
    def counting(self, chunk: int, threads: int) -> Iterator[Submit]:
        watches = collections.defaultdict[tuple[int, float], RepeatWatch](RepeatWatch)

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
        self, point: Point, words: list[int], watches: Mapping[Any, RepeatWatch]
    ) -> np.ndarray:
        assert point.ebn0_db is not None
        tallies: list[np.ndarray] = []
        for model in self._models:
            is_wrong = model.batch(self._batch_size, point.ebn0_db, words).is_wrong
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
                    f"batches, so they are not independent. {ADVICE}"
                )
            tallies.extend(tally(is_wrong))
        return np.stack(tallies)


def _checked_settings(given: Any) -> dict[str, Any]:
    """As JSON gives them back, so that they compare equal to the stored ones."""
    try:
        plain = {**({} if given is None else given)}
        text = json.dumps(plain, allow_nan=False, default=lambda array: array.tolist())
    except (TypeError, ValueError, AttributeError):
        raise ValueError(
            f"settings must be a dict of finite numbers, texts and lists; got {given!r:.60}"
        ) from None
    settings: dict[str, Any] = json.loads(text)
    if taken := settings.keys() & _OWN_COLUMNS:
        raise ValueError(f"settings cannot hold {min(taken)!r}, which is a column of the results")
    return settings


_OWN_COLUMNS = {
    *("detector", "passes", "ebn0_db", "snr_db", "trials", *BLOCKS.counts),
    *(rate + end for rate in ("ber", "bler") for end in ("", "_low", "_high")),
}
