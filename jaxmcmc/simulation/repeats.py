"""Noticing that a link's batches repeat, which would count the same errors many times."""

import collections
import hashlib
import math

import numpy as np
from jaxtyping import Bool
from scipy.special import gammaln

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
