"""An eager call. Each later pass is a program of its own, which compiles only if it is needed."""

import functools
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Array, Int, Key, UInt32

from ..detectors.base import UNSETTLED
from ..detectors.function import AnyDetector, FunctionDetector
from ..engine import platform
from ..engine.autodiff import without_derivatives
from ..engine.dispatch import Cut, run_tiles
from ..engine.sharding import without_mesh
from ..engine.stages import stage
from ..engine.tiles import Footprint, Tiling
from ..model.inputs import Inputs
from ..model.status import Status
from ..support.arrays import float64
from .batch import Batch, Chosen, checked_plan, footprint
from .tile import Detection, after_earlier_pass, solve_tile


class _Job(NamedTuple):
    detector: AnyDetector
    key: Array | None
    soft: bool
    device: Any
    threads: int | None = None

    def run(self, cut: Cut, data: Batch | Chosen, tiling: Tiling, needs: Footprint) -> Detection:
        plan = self.detector.plan(data.inputs.real_shape, self.soft)
        options = self.detector, self.key if plan.is_random else None, self.soft
        solve = functools.partial(solve_tile if plan.has_stages else stage(solve_tile), *options)
        if isinstance(self.detector, FunctionDetector):
            # It may call LAPACK on a batch, and two such calls at once can deadlock.
            return run_tiles(solve, cut, data, tiling, needs, self.device, threads=1)
        with without_derivatives():
            return run_tiles(solve, cut, data, tiling, needs, self.device, self.threads)


def detect_eagerly(
    detector: AnyDetector,
    inputs: Inputs,
    key: Key[Array, ""] | UInt32[Any, "2 batch"] | None,
    soft: bool,
    device: Any,
    threads: int | None = None,
) -> Detection:
    """Its arrays may be on the host. A detector that draws no random numbers needs no key."""
    first = checked_plan(detector, inputs.real_shape, soft).first_pass or detector
    batch, needs = Batch.of(first, inputs), footprint(first, inputs, soft)
    tiling = batch.tiling(first, needs, platform.of(device), is_eager=True)
    job = _Job(first, key, soft, device, threads)
    found = job.run(Batch.cut, batch, tiling, needs)
    if first is detector:
        return found
    return _solve_again(found, UNSETTLED, job._replace(detector=detector), inputs)


def redone_in_float64(
    found: Detection, detector: AnyDetector, given: Inputs, key: Key[Array, ""], soft: bool
) -> Detection:
    """Solve again, from the caller's own numbers, the problems for which float32 was too coarse."""
    is_imprecise = np.any(np.asarray(found.status) == Status.INSUFFICIENT_PRECISION)
    if not is_imprecise or found.cost.dtype != np.float32:
        return found
    first, status = detector.plan(given.real_shape, soft).first_pass or detector, found.status
    device = platform.with_float64(min(status.devices(), key=lambda device: device.id))
    if device is None:
        return found
    with float64(), jax.default_device(device), without_mesh():
        key, on_host = jax.device_put(key, device), jax.tree.map(np.asarray, given)
        job = _Job(first, key, soft, device)
        new = _solve_again(found, Status.INSUFFICIENT_PRECISION, job, on_host, True)
        new = _solve_again(new, UNSETTLED, job._replace(detector=detector), on_host, True)
    return jax.device_put(new, jax.tree.map(lambda x: x.sharding if x.committed else None, found))


def _solve_again(
    found: Detection, status: int, job: _Job, inputs: Inputs, in_float64: bool = False
) -> Detection:
    """With new answers for the problems that have this status."""
    positions = np.flatnonzero(np.asarray(found.status) == status).astype(np.int32)
    if not len(positions):
        return found
    target = platform.of(job.device)
    some = _gathered(inputs, positions, is_on_host=target.is_serial)
    if in_float64:
        some = jax.tree.map(lambda x: x.astype(np.result_type(x, float)), some)
    needs = footprint(job.detector, some, job.soft)
    tiling = Tiling.whole(inputs.batch_shape, ()).for_some(len(positions), needs, target)
    padding = 0, tiling.batch_shape[0] - len(positions)
    places = np.pad(np.arange(len(positions), dtype=np.int32), padding, constant_values=-1)
    chosen = Chosen(some, places, np.pad(positions, padding))
    found = jax.tree.map(np.asarray, found)
    new = after_earlier_pass(job.run(Chosen.cut, chosen, tiling, needs), found, chosen.positions)
    return jax.tree.map(lambda old, new: _replaced(old, positions, new, inputs.size), found, new)


def _gathered(inputs: Inputs, positions: Int[np.ndarray, " count"], is_on_host: bool) -> Inputs:
    """These problems on the host. The others stay on their accelerator."""
    if is_on_host:
        return jax.tree.map(np.asarray, inputs).take(positions)
    rounded_up = np.resize(positions, 1 << (len(positions) - 1).bit_length())  # for fewer programs
    return jax.tree.map(np.asarray, inputs.take(rounded_up))


def _replaced(old: np.ndarray, positions: np.ndarray, new: np.ndarray, size: int) -> np.ndarray:
    flat = np.require(np.reshape(old, (size, *new.shape[1:])), requirements="W")
    with np.errstate(over="ignore", under="ignore"):  # a float64 cost may not fit
        flat[positions] = new[: len(positions)]
    return flat.reshape(old.shape)
