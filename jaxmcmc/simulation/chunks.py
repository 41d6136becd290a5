"""The devices' share of a run: chunks of trials, and the programs that count them."""

import hashlib
import struct
import threading
from collections.abc import Callable
from concurrent.futures import Executor
from typing import Any

import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec
from jaxtyping import Array, Float

from ..channels import Transmission
from ..detection import bytes_per_problem
from ..detectors.lmmse import LMMSE
from ..engine import platform
from ..engine.programs import Lowered, Parted
from ..engine.tiles import how_many
from ..support.arrays import float64, has_float64
from .experiment import Experiment
from .scoring import Tally, count_chunks, draw_chunks

_EACH, _ALL = PartitionSpec("devices"), PartitionSpec()
_CHUNK_BYTES = 2**24  # a CPU's share of its cache
_CHUNK_TRIALS = 2**13  # more gain nothing there, and stop a point later
_FEWEST_CALLS = 16  # for each SNR
_LAPACK = threading.Lock()  # two batched calls at once can deadlock jaxlib's thread pool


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
    target = platform.of(jax.local_devices()[0])
    if target.is_serial or memory is not None:
        return 1
    each = chunk * _bytes_per_trial(experiment)
    return min(how_many(target.memory, each), how_many(trials, _FEWEST_CALLS * chunk))


def _bytes_per_trial(experiment: Experiment) -> int:
    shape = experiment.real_shape
    return bytes_per_problem(LMMSE().plan(shape, False), shape)


def ticket(seed: int, snr_db: float, index: int, first: int, last: int) -> list[int]:
    """A chunk's two keys, from the seed, point and index alone, and which trials to count.

    The keys are hashed on the host, since `fold_in` would add seconds of compiling.
    """
    digest = hashlib.sha256(f"{seed} {float(snr_db).hex()} {index}".encode()).digest()
    return [*struct.unpack("<4I", digest[:16]), first, last]


class Counter:
    """The compiled programs of a run: one that draws, and one per detector."""

    def __init__(
        self, experiment: Experiment, size: int, per_call: int, devices: list[Any], pool: Executor
    ) -> None:
        self._mesh = mesh = Mesh(np.array(devices), ("devices",))
        self._is_x64 = has_float64()  # a thread does not inherit the caller's `with` block
        on_all, points = NamedSharding(mesh, _ALL), experiment.constellation
        sender = jax.device_put(Parted.of((experiment.channel, points)), on_all)
        receivers = [Parted.of((entry.detector, points)) for entry in experiment.entries]
        softs = [experiment.soft and entry.has_llr for entry in experiment.entries]
        self._sender = sender, size, experiment.csi_error, mesh
        self._receivers = [
            (jax.device_put(receiver, on_all), experiment.ml_bound, soft, mesh)
            for receiver, soft in zip(receivers, softs, strict=True)
        ]
        snr_db, tickets = self._place(0.0, [[ticket(0, 0, 0, 0, 0)] * per_call] * len(devices))

        # Each program compiles in the pool while the next is traced.
        flags = platform.compiler_options(platform.of(devices[0]))
        draw = Lowered(_draw, *self._sender, snr_db, tickets)
        programs = [pool.submit(draw.compile, flags)]
        drawn = jax.tree.map(
            lambda x: jax.ShapeDtypeStruct(x.shape, x.dtype, sharding=tickets.sharding), draw.shapes
        )
        for receiver in self._receivers:
            programs.append(pool.submit(Lowered(_count, *receiver, drawn, tickets).compile, flags))
        self._draw, *counts = (program.result() for program in programs)
        self._counts = [
            _one_at_a_time(count) if entry.calls_lapack else count
            for count, entry in zip(counts, experiment.entries, strict=True)
        ]

    def __call__(
        self, snr_db: float, tickets: list[list[int]]
    ) -> Float[np.ndarray, "chunks series columns"]:
        """Count these chunks, an equal share on each device: the counts, then the losses."""
        with float64(self._is_x64):
            # The programs place these themselves, faster than `device_put` would.
            snr, placed = np.array(snr_db), np.array(tickets, np.uint32)
            placed = placed.reshape(self._mesh.size, -1, placed.shape[-1])
            drawn = self._draw(*self._sender, snr, placed)
            pairs = zip(self._counts, self._receivers, strict=True)
            tallies = jax.device_get([count(*given, drawn, placed) for count, given in pairs])
        joined = np.concatenate([np.concatenate(tally, -1, dtype=float) for tally in tallies], -2)
        return joined.reshape(len(tickets), *joined.shape[2:])

    def _place(self, snr_db: float, tickets: list[list[list[int]]]) -> tuple[Array, Array]:
        shardings = tuple(NamedSharding(self._mesh, spec) for spec in (_ALL, _EACH))
        return jax.device_put((np.array(snr_db), np.array(tickets, np.uint32)), shardings)


def _one_at_a_time(program: Callable[..., Tally]) -> Callable[..., Tally]:
    def run(*args: Any) -> Tally:
        with _LAPACK:
            return jax.block_until_ready(program(*args))

    return run


def _per_device(function: Any, mesh: Mesh, shared: tuple[Any, ...], own: tuple[Any, ...]) -> Any:
    def local(shared: tuple[Any, ...], own: tuple[Any, ...]) -> Any:
        result = function(*shared, *jax.tree.map(lambda x: x[0], own))
        return jax.tree.map(lambda x: x[None], result)

    mapped = jax.shard_map(
        local, mesh=mesh, in_specs=(_ALL, _EACH), out_specs=_EACH, check_vma=False
    )
    return mapped(shared, own)


def _draw(
    sender: Parted, size: int, csi_error: float, mesh: Mesh, snr_db: Array, tickets: Array
) -> Transmission:
    def draw(sender: Parted, snr_db: Array, tickets: Array) -> Transmission:
        channel, points = sender.joined()
        return draw_chunks(channel, snr_db, tickets, points, size, csi_error)

    return _per_device(draw, mesh, (sender, snr_db), (tickets,))


def _count(
    receiver: Parted, ml_bound: bool, soft: bool, mesh: Mesh, drawn: Transmission, tickets: Array
) -> Tally:
    def count(receiver: Parted, drawn: Transmission, tickets: Array) -> Tally:
        detector, points = receiver.joined()
        return count_chunks(detector, drawn, tickets, points, ml_bound, soft)

    with platform.assume(platform.of(mesh.devices.flat[0])):
        return _per_device(count, mesh, (receiver,), (drawn, tickets))
