"""Where a run measures and how much, and what the driver needs to know of it."""

import abc
import math
import numbers
from collections.abc import Callable
from concurrent.futures import Future
from contextlib import AbstractContextManager
from typing import Any

import numpy as np
from jaxtyping import Float

from ..support.arrays import as_real
from ..support.checks import whole_number
from .checkpoint import Checkpoint, Kind, Place, Point

_MAX_DB = 200
_USUAL_SNR_DB = (6, 10, 14)


def decibels(name: str, given: Any) -> list[float]:
    values = np.asarray(as_real(name, given), float)
    if values.ndim > 1 or values.size == 0 or not np.all(np.abs(values) <= _MAX_DB):
        raise ValueError(
            f"{name} must be one or more numbers from -{_MAX_DB} to {_MAX_DB}; got {given}"
        )
    # Rounded, so that 0.1 + 0.2 dB resumes the point at 0.3 dB.
    return list(dict.fromkeys((values.ravel().round(9) + 0.0).tolist()))


def checked_budget(kind: Kind, most: Any, *targets: Any) -> dict[str, Any]:
    """`targets` are in the order of the kind's own."""
    return {kind.budget: whole_number(kind.budget, most, 1, 10**18)} | {
        name: None if given is None else whole_number(name, given)
        for name, given in zip(kind.targets, targets, strict=True)
    }


def checked_rate(code_rate: Any, ebn0_db: Any) -> float | None:
    """None for a run by SNR."""
    if ebn0_db is None:
        if code_rate is not None:
            raise ValueError("code_rate only converts ebn0_db; give that in place of snr_db")
        return None
    rate = 1 if code_rate is None else code_rate
    if not (isinstance(rate, numbers.Real) and 1e-6 <= float(rate) <= 1):
        raise ValueError(f"code_rate must be a number from 1e-6 to 1; got {code_rate!r}")
    return round(float(rate), 9)


def grid(
    snr_db: Any, ebn0_db: Any, data_bits: float, noise_is_complex: bool
) -> dict[float, float | None]:
    """Each SNR with its Eb/N0, if the run is by that. A vector carries `data_bits`."""
    if ebn0_db is None:
        return dict.fromkeys(decibels("snr_db", _USUAL_SNR_DB if snr_db is None else snr_db))
    if snr_db is not None:
        raise ValueError("give snr_db or ebn0_db, not both")
    # Real noise has a variance of N0/2.
    gain_db = 10 * math.log10(data_bits * (1 if noise_is_complex else 2))
    return {round(value + gain_db, 9): value for value in decibels("ebn0_db", ebn0_db)}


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
