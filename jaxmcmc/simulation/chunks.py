"""A run's chunks of trials: their size, how many a call takes, and their keys."""

import hashlib
import struct

from ..detection import bytes_per_problem
from ..detectors.lmmse import LMMSE
from ..engine import platform
from ..engine.tiles import LARGE_BATCH, how_many
from .experiment import Experiment

_CHUNK_BYTES = 2**24  # a CPU's share of its cache
_CHUNK_TRIALS = 2**13  # more gain nothing there, and stop a point later
_FEWEST_CALLS = 16  # for each SNR
_CHUNKS_FOR_STAGES = 8  # they fill two stacks or more


def chunk_size(experiment: Experiment, memory: int | None) -> int:
    """Trials per chunk. It ignores detectors and platforms, so that a seed's draws do too."""
    each = _bytes_per_trial(experiment)
    usual = min(how_many(_CHUNK_BYTES, each), _CHUNK_TRIALS)
    size = usual if memory is None else how_many(memory, each)
    # The sum of squared bit errors must fit 32 bits.
    return min(size, how_many(2**32 - 1, experiment.bits_per_vector**2))


def chunks_per_call(experiment: Experiment, chunk: int, trials: int, memory: int | None) -> int:
    """Enough to fill a device, but few enough that a short run still reaches every device.

    It ignores their number, so that the program and its rounding do too.
    """
    target = platform.of(platform.default_device())
    if memory is not None:
        return 1
    if target.is_serial:
        if not any(entry.has_stages for entry in experiment.entries):
            return 1
        return min(max(how_many(trials, 8 * chunk), fewest_chunks(chunk)), _CHUNKS_FOR_STAGES)
    each = chunk * _bytes_per_trial(experiment)
    return min(how_many(target.memory, each), how_many(trials, _FEWEST_CALLS * chunk))


def fewest_chunks(chunk: int) -> int:
    """A large batch, whose tiles and so whose rounding are those of any other."""
    return -(-LARGE_BATCH // chunk)


def _bytes_per_trial(experiment: Experiment) -> int:
    shape = experiment.real_shape
    return bytes_per_problem(LMMSE().plan(shape, False), shape)


def within(index: int, chunk: int, first: int, end: int) -> list[int]:
    """The same range of a point's trials, as places in the chunk with this index."""
    return [min(max(n - index * chunk, 0), chunk) for n in (first, end)]


def ticket(seed: int, snr_db: float, index: int, first: int, last: int) -> list[int]:
    """A chunk's two keys, from the seed, point and index alone, and which trials to count.

    The keys are hashed on the host, since `fold_in` would add seconds of compiling.
    """
    digest = hashlib.sha256(f"{seed} {float(snr_db).hex()} {index}".encode()).digest()
    return [*struct.unpack("<4I", digest[:16]), first, last]
