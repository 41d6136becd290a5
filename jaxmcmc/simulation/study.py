"""What the driver needs to know of a run, whether it counts vectors or a link's blocks."""

import abc
from collections.abc import Callable
from concurrent.futures import Future
from contextlib import AbstractContextManager
from typing import Any

import numpy as np
from jaxtyping import Float

from .checkpoint import Checkpoint, Place, Point

Tickets = list[list[int]]
Submit = Callable[[Point, Tickets], Future[Float[np.ndarray, "chunks series columns"]]]


class Study(abc.ABC):
    settings: dict[str, Any]  # a run resumes only with the same
    budget: dict[str, Any]  # the settings that may change when it resumes
    places: list[Place]
    devices: int = 1
    threads: int = 0  # that count ahead. With none, `Submit` counts at once
    first_step: str  # for the progress bar

    @abc.abstractmethod
    def new_run(self) -> Checkpoint:
        """One without points, whose settings have the trials in a "chunk"."""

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
        """For this process."""

    @abc.abstractmethod
    def counting(self, chunk: int, threads: int) -> AbstractContextManager[Submit]: ...
