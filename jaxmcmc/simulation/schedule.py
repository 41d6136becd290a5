"""Which chunks to run next, and when a point is finished.

Counts are accepted strictly in the chunks' order and the stopping rule is tried after each, so
they cannot depend on how many devices there are or on where a run was cut.
"""

import dataclasses
import itertools
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from .checkpoint import BLOCKS, VECTORS, Kind, Point
from .chunks import ticket, within


def targets_in(settings: dict[str, Any], kind: Kind) -> dict[str, int]:
    return {count: settings[name] for name, count in kind.targets.items() if settings[name]}


@dataclasses.dataclass(frozen=True)
class Schedule:
    points: list[Point]  # with a floor, by rising SNR
    seed: int
    budget: int  # for each point: exactly so many vectors, or whole batches with so many blocks
    targets: dict[str, int]  # the least of each count that ends a point early
    chunk: int
    width: int  # chunks per round, over all devices of all processes
    kind: Kind = VECTORS
    is_below_floor: Callable[[Point], bool] | None = None

    def is_finished(self, point: Point) -> bool:
        if not self.is_below_floor:
            return self._has_enough(point)
        return all(other is not point for other in self._unfinished())

    def remaining(self) -> int:
        return sum(self.budget - self._spent(point) for point in self._unfinished())

    def rounds(self) -> Iterator[tuple[Point, list[list[int]]]]:
        """Each round's tickets. It is lazy, so a point that finishes early gets no more."""
        for point in self.points:
            done = point.trials
            for first in itertools.count(done // self.chunk, self.width):
                if first * self.chunk >= self.budget or self.is_finished(point):
                    break
                indices = range(first, first + self.width)
                yield point, [self._ticket(point, index, done) for index in indices]

    def accept(self, point: Point, tickets: list[list[int]], tallies: np.ndarray) -> None:
        for (*_, first, last), tally in zip(tickets, tallies.tolist(), strict=True):
            if not self._has_enough(point):
                point.add(last - first, tally)

    def _unfinished(self) -> Iterator[Point]:
        floored = set()  # each prior has a curve of its own
        for point in self.points:
            if point.prior_information in floored:
                continue
            if not self._has_enough(point):
                yield point
            elif self.is_below_floor and self.is_below_floor(point):
                floored.add(point.prior_information)

    def _has_enough(self, point: Point) -> bool:
        if self._spent(point) >= self.budget:
            return True
        # A run that was extended may stand inside a chunk, where an unbroken one would not stop.
        if not self.targets or point.trials % self.chunk:
            return False
        return all(self._least(point, name) >= least for name, least in self.targets.items())

    def _spent(self, point: Point) -> int:
        return self._least(point, "blocks") if self.kind is BLOCKS else point.trials

    def _least(self, point: Point, name: str) -> int:
        column = self.kind.counts.index(name)
        return min(counts[column] for counts in point.counts)

    def _ticket(self, point: Point, index: int, done: int) -> list[int]:
        first, last = within(index, self.chunk, done, self.budget)
        last = self.chunk if self.kind is BLOCKS else last
        return ticket(self.seed, point.snr_db, index, first, last)
