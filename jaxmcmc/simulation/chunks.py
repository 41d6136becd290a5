"""The device's share of a run: draw a chunk of trials, detect, and count the errors."""

import functools
import hashlib
import struct
from concurrent.futures import Executor
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec
from jaxtyping import Array, UInt32

from ..channels import Channel, Transmission, transmit
from ..detection import Detection, bytes_per_problem, detect_traced
from ..detectors.base import Detector
from ..detectors.lmmse import LMMSE
from ..engine import platform
from ..engine.tiles import how_many
from ..model.inputs import check_inputs
from ..model.modulation import Modulation
from ..support.arrays import as_key, float64, has_float64, precise
from .experiment import Experiment

_EACH, _ALL = PartitionSpec("devices"), PartitionSpec()


def chunk_size(experiment: Experiment, memory: int | None) -> int:
    """Trials per chunk. It ignores the detectors, so that a seed's draws do too."""
    target = platform.of(jax.local_devices()[0])
    each = bytes_per_problem(LMMSE(), experiment.real_shape)
    usual = min(how_many(target.chunk, each), target.trials)
    size = usual if memory is None else how_many(memory, each)
    # The sum of squared bit errors must fit 32 bits.
    return min(size, how_many(2**32 - 1, experiment.bits_per_vector**2))


def ticket(seed: int, snr_db: float, index: int, first: int, last: int) -> list[int]:
    """A chunk's two keys, from the seed, point and index alone, and which trials to count.

    The keys are hashed on the host, since `fold_in` would add seconds of compiling.
    """
    digest = hashlib.sha256(f"{seed} {float(snr_db).hex()} {index}".encode()).digest()
    return [*struct.unpack("<4I", digest[:16]), first, last]


def draw_chunk(
    channel: Channel, snr_db: Array, ticket: UInt32[Array, " 6"], points: Modulation, size: int
) -> Transmission:
    return transmit(channel, snr_db, size, points, ticket[:2])


def count_chunk(
    detector: Detector,
    sent: Transmission,
    ticket: UInt32[Array, " 6"],
    points: Modulation,
    ml_bound: bool = False,
) -> UInt32[Array, "series counts"]:
    """The detector sees y, h and the noise variance; what was sent only scores its answer."""
    key = as_key(ticket[2:4])
    inputs = check_inputs(sent.y, sent.h, sent.noise_var, points)
    has_final = getattr(detector, "sweeps", None) in getattr(detector, "record", ())
    sent_cost = precise(inputs.cost)(sent.symbols) if ml_bound else None

    def score(found: Detection, positions: Array) -> Array:
        records = [] if found.history is None else [(found.history.bits, found.history.cost)]
        records += [] if has_final else [(found.bits[:, :, None], found.cost[:, :, None])]
        bits, cost = (jnp.concatenate(parts, 2) for parts in zip(*records, strict=True))
        wrong = bits != sent.bits[positions][:, :, None]
        errors = wrong.sum((-2, -1), dtype=jnp.uint32)
        doubtful = jnp.broadcast_to(found.status[..., None] != 0, errors.shape)
        counts = [errors, errors**2, wrong.any(-1).sum(-1), errors > 0, doubtful]
        if sent_cost is not None:
            counts.append((errors > 0) & (cost <= sent_cost[positions][:, :, None]))
        place = positions.astype(jnp.uint32)
        is_counted = ((ticket[4] <= place) & (place < ticket[5]))[..., None, None]
        return jnp.where(is_counted, jnp.stack([c.astype(jnp.uint32) for c in counts], -1), 0)

    counts = detect_traced(detector, inputs, key, False, score)  # [α, trial, record, counts]
    return counts.sum(-3, dtype=jnp.uint32).reshape(-1, counts.shape[-1])


class Counter:
    """The compiled programs of a run: one that draws, and one per detector."""

    def __init__(
        self, experiment: Experiment, size: int, devices: list[Any], pool: Executor
    ) -> None:
        self._mesh = mesh = Mesh(np.array(devices), ("devices",))
        self._is_x64 = has_float64()  # a thread does not inherit the caller's `with` block
        points = experiment.constellation
        channel = _Split(experiment.channel, mesh)
        detectors = [_Split(detector, mesh) for _, detector in experiment.detectors]
        self._channel, self._detectors = channel.arrays, [d.arrays for d in detectors]
        snr_db, tickets = self._place(0.0, [ticket(0, 0, 0, 0, 0)] * len(devices))

        # Each program compiles in the pool while the next is traced.
        draw = _draw.lower(channel.arrays, snr_db, tickets, channel.static, points, size, mesh)
        programs = [pool.submit(draw.compile, platform.compiler_options())]
        drawn = jax.tree.map(
            lambda x: jax.ShapeDtypeStruct(x.shape, x.dtype, sharding=tickets.sharding),
            draw.out_info,
        )
        for detector in detectors:
            options = detector.static, points, experiment.ml_bound, mesh
            count = _count.lower(detector.arrays, drawn, tickets, *options)
            programs.append(pool.submit(count.compile, platform.compiler_options()))
        self._draw, *self._counts = (program.result() for program in programs)

    def __call__(
        self, snr_db: float, tickets: list[list[int]]
    ) -> UInt32[np.ndarray, "devices series counts"]:
        """Count one chunk on each device."""
        with float64(self._is_x64):
            snr, placed = self._place(snr_db, tickets)
            drawn = self._draw(self._channel, snr, placed)
            pairs = zip(self._counts, self._detectors, strict=True)
            counts = [count(detector, drawn, placed) for count, detector in pairs]
            return np.concatenate(jax.device_get(counts), 1)

    def _place(self, snr_db: float, tickets: list[list[int]]) -> tuple[Array, Array]:
        shardings = tuple(NamedSharding(self._mesh, spec) for spec in (_ALL, _EACH))
        return jax.device_put((np.array(snr_db), np.array(tickets, np.uint32)), shardings)


class _Split:
    """A tree's arrays, copied to every device, and its hashable remainder."""

    def __init__(self, tree: Any, mesh: Mesh) -> None:
        arrays, self.static = eqx.partition(tree, eqx.is_array)
        self.arrays = jax.device_put(arrays, NamedSharding(mesh, _ALL))


def _per_device(function: Any, mesh: Mesh, shared: tuple[Any, ...], own: tuple[Any, ...]) -> Any:
    def local(shared: tuple[Any, ...], own: tuple[Any, ...]) -> Any:
        result = function(*shared, *jax.tree.map(lambda x: x[0], own))
        return jax.tree.map(lambda x: x[None], result)

    mapped = jax.shard_map(
        local, mesh=mesh, in_specs=(_ALL, _EACH), out_specs=_EACH, check_vma=False
    )
    return mapped(shared, own)


@functools.partial(jax.jit, static_argnums=(3, 4, 5, 6))
def _draw(
    channel: Any,
    snr_db: Array,
    tickets: Array,
    static: Any,
    points: Modulation,
    size: int,
    mesh: Mesh,
) -> Transmission:
    def draw(channel: Any, snr_db: Array, ticket: Array) -> Transmission:
        return draw_chunk(eqx.combine(channel, static), snr_db, ticket, points, size)

    return _per_device(draw, mesh, (channel, snr_db), (tickets,))


@functools.partial(jax.jit, static_argnums=(3, 4, 5, 6))
def _count(
    detector: Any,
    drawn: Any,
    tickets: Array,
    static: Any,
    points: Modulation,
    ml_bound: bool,
    mesh: Mesh,
) -> Array:
    def count(detector: Any, drawn: Any, ticket: Array) -> Array:
        return count_chunk(eqx.combine(detector, static), drawn, ticket, points, ml_bound)

    with platform.assume(platform.of(mesh.devices.flat[0])):
        return _per_device(count, mesh, (detector,), (drawn, tickets))
