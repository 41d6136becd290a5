"""Whether a link's models follow their seeds, and never repeat a batch."""

import collections
import hashlib
import math

import numpy as np
from jaxtyping import Bool
from scipy.special import gammaln

from .models import Batch, Model, tally
from .schedule import ticket

ADVICE = "Draw its data and its noise from a parameter `seed` or `key`, and fix no seed inside it"
_KEPT = 1024  # different batches
_FALSE_ALARMS = 1e-12
_SEEDS = 2**31  # two batches may get the same one by chance


class RepeatWatch:
    """For one model at one Eb/N0. It finds a model that cycles through a store of batches."""

    def __init__(self) -> None:
        self._times = collections.Counter[bytes]()  # by the digest of a batch's errors
        self._batches = 0

    def has_repeated(self, is_wrong: Bool[np.ndarray, "series batch blocks bits"]) -> bool:
        """Whether these errors have now come more often than chance explains."""
        self._batches += 1
        digest = hashlib.sha256(np.packbits(is_wrong).tobytes()).digest()
        if not is_wrong.any() or (digest not in self._times and len(self._times) >= _KEPT):
            return False
        self._times[digest] += 1
        n, times = self._batches, self._times[digest]
        if times == 1:
            return False
        log_ways = gammaln(n + 1) - gammaln(times + 1) - gammaln(n - times + 1)
        surprise = min(_log_orders(is_wrong), math.log(_SEEDS))
        return log_ways - (times - 1) * surprise < math.log(_FALSE_ALARMS / n)


def _log_orders(is_wrong: Bool[np.ndarray, "series batch blocks bits"]) -> float:
    """A batch's entries are independent, so each of their different orders is as likely."""
    entries = np.packbits(is_wrong.swapaxes(0, 1).reshape(is_wrong.shape[1], -1), 1)
    copies = np.array([*collections.Counter(map(bytes, entries)).values()])
    return float(gammaln(len(entries) + 1) - gammaln(copies + 1).sum())


_TELLING_ERRORS = 32
_STEPS_DOWN = 10, 20, 30  # dB
_SAME_BATCHES = 16  # so many alike are no chance, even if a batch is a few bits
_ROUNDING = 0.1  # of the errors: a GPU need not round alike twice, and a decoder amplifies that


def probe(
    models: list[Model], batch_size: int, ebn0_db: float, seed: int
) -> tuple[float, list[list[float]]]:
    """An Eb/N0 at which the models make errors, and their tallies of its first batch.

    A batch without errors would show neither that it repeats, nor later that its model has changed.
    So the Eb/N0 may be below the run's lowest.
    """

    def batches(level: float, index: int) -> list[Batch]:
        words = ticket(seed, level, index, 0, 0)[:3]
        return [model.batch(batch_size, level, words) for model in models]

    level, first, second = ebn0_db, batches(ebn0_db, 0), batches(ebn0_db, 1)
    for lower in (ebn0_db - step for step in _STEPS_DOWN):
        if all(map(_are_telling, first, second)):
            break
        try:
            level, first, second = lower, batches(lower, 0), batches(lower, 1)
        except ValueError:  # a model need know only the run's own values
            break

    for model, one, other in zip(models, first, second, strict=True):
        more = (
            model.batch(batch_size, level, ticket(seed, level, index, 0, 0)[:3])
            for index in range(2, _SAME_BATCHES)
        )
        if _is_repeated(one, other) and all(_is_repeated(one, batch) for batch in more):
            raise ValueError(
                f"model {model.name!r} gives the same batch for every seed, so its errors would be "
                f"counted many times over. {ADVICE}"
            )
    return level, np.concatenate([tally(batch.is_wrong) for batch in first]).tolist()


def refuse_own_generators(models: list[Model], batch_size: int, ebn0_db: float, so: str) -> None:
    for model in models:
        one, other = (model.batch(batch_size, ebn0_db, [0, 0, 0]) for _ in range(2))
        is_alike = np.array_equal(one.bits, other.bits) and (
            np.sum(one.is_wrong != other.is_wrong) <= _ROUNDING * one.is_wrong.sum()
        )
        if not is_alike:
            raise ValueError(
                f"model {model.name!r} gives two different batches for one seed, as a generator or "
                f"a state of its own does, so {so}. {ADVICE}"
            )


def _are_telling(one: Batch, other: Batch) -> bool:
    has_errors = one.is_wrong.sum((1, 2, 3)).min() >= _TELLING_ERRORS
    return has_errors and not _is_repeated(one, other)


def _is_repeated(one: Batch, other: Batch) -> bool:
    """By its errors, or without any, by its bits. One that is all alike cannot repeat."""
    shown = (one.is_wrong, other.is_wrong)
    if not (one.is_wrong.any() or other.is_wrong.any()):
        shown = one.bits, other.bits
    return np.array_equal(*shown) and bool(shown[0].any()) and not shown[0].all()
