"""A detector's passes over a batch: a program each in an eager call, and one under a trace."""

import dataclasses
import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int, Key, UInt32

from ..engine import platform
from ..engine.autodiff import differentiated_as, rematerialized, without_derivatives
from ..engine.dispatch import Cut, run_tiles
from ..engine.loops import for_any_shard_map, fori_loop
from ..engine.programs import program
from ..engine.random import problem_seeds
from ..engine.sharding import Split, without_mesh
from ..engine.stages import stage
from ..engine.tiles import Footprint, Tiling
from ..engine.tracing import own_modules
from ..model.inputs import Inputs
from ..model.status import Status
from ..model.table import Table
from ..support.arrays import float64
from .base import UNSETTLED
from .function import AnyDetector, FunctionDetector
from .tile import (
    Batch,
    Chosen,
    Detection,
    after_earlier_pass,
    checked_plan,
    footprint,
    solve_tile,
    variant_axes,
)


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


Summarize = Callable[[Detection, Array], Any]


def _whole(found: Detection, positions: Array) -> Detection:
    return found


@program
def detect_sharded(
    detector: AnyDetector, inputs: Inputs, key: Key[Array, ""], soft: bool, split: Split
) -> Detection:
    """Each device detects its own share, with the seeds that those have in the whole batch."""

    def on_device(options: tuple[AnyDetector, Array], share: Inputs, positions: Array) -> Detection:
        return detect_traced(options[0], share, problem_seeds(options[1], positions), soft)

    # A user's loops do not say which of their values differ between devices.
    check_vma = not (isinstance(detector, FunctionDetector) or own_modules(detector))
    return split.map(on_device, (detector, key), inputs, len(variant_axes(detector)), check_vma)


@program
@for_any_shard_map
def detect_traced(
    detector: AnyDetector,
    inputs: Inputs,
    key: Key[Array, ""] | UInt32[Array, "2 batch"],
    soft: bool,
    summarize: Summarize = _whole,
) -> Any:
    """`summarize` can shrink the answers of problems on two lane axes, before they are joined."""
    first = checked_plan(detector, inputs.real_shape, soft).first_pass
    if first is None:
        return platform.for_each(lambda: _one_pass(detector, inputs, key, soft, summarize))

    def both_passes() -> Detection:
        fixed = lax.stop_gradient(inputs)
        return _second_pass(detector, fixed, key, _one_pass(first, fixed, key, soft, _whole))

    found = platform.for_each(both_passes)
    cost = differentiated_as(found.cost, _cost_of, inputs, found)
    shape, rank = inputs.batch_shape, len(inputs.batch_shape)
    found = dataclasses.replace(found, cost=cost)
    in_lanes = jax.tree.map(lambda x: x.reshape(1, inputs.size, *x.shape[rank:]), found)
    summary = summarize(in_lanes, jnp.arange(inputs.size, dtype=jnp.int32)[None])
    return jax.tree.map(lambda x: x.reshape(shape + x.shape[2:]), summary)


def _one_pass(
    detector: AnyDetector, inputs: Inputs, key: Array, soft: bool, summarize: Summarize
) -> Any:
    batch = Batch.of(detector, inputs)
    tiling = batch.tiling(detector, footprint(detector, inputs, soft), platform.current())

    @rematerialized
    def one_tile(index: Array) -> Any:
        tile = batch.cut(tiling, index)
        return summarize(solve_tile(detector, key, soft, tile), tile.positions)

    return tiling.map(one_tile)


def _second_pass(detector: AnyDetector, inputs: Inputs, key: Array, found: Detection) -> Detection:
    """Gather the unsettled problems of all tiles, so that the lanes are full again."""
    size, rank, needs = inputs.size, len(inputs.batch_shape), footprint(detector, inputs, False)
    # With no spare place, a lone tile's work is the same in every pass, and XLA does it up front.
    tiling = Tiling.whole(inputs.batch_shape, ()).for_some(size + 1, needs, platform.current())
    is_open = found.status.ravel() == UNSETTLED
    (places,) = jnp.nonzero(is_open, size=tiling.batch_shape[0], fill_value=-1)
    chosen = Chosen(inputs, *[places.astype(jnp.int32)] * 2)

    def solve(index: Array, found: Detection) -> Detection:
        tile = chosen.cut(tiling, index)
        new = after_earlier_pass(solve_tile(detector, key, False, tile), found, tile.positions)
        place = jnp.where(tile.positions < 0, size, tile.positions)
        return jax.tree.map(lambda x, new: x.at[place].set(new, mode="drop"), found, new)

    side = math.prod(tiling.lanes)
    due = (is_open.sum(dtype=jnp.int32) + side - 1) // side
    flat = jax.tree.map(lambda x: x.reshape(size, *x.shape[rank:]), found)
    flat = fori_loop(np.int32(0), due, solve, flat)
    return jax.tree.map(lambda x, old: x.reshape(old.shape), flat, found)


def _cost_of(inputs: Inputs, found: Detection) -> Float[Array, "*batch"]:
    """The cost of these symbols, for its derivatives. A bad problem has none."""
    is_valid = ~jnp.isnan(found.cost)
    good = inputs.with_all_axes().only_for(is_valid)
    points, symbols = inputs.constellation, lax.stop_gradient(found.symbols)
    if isinstance(points, Table):  # the symbols move with the points
        symbols = points.symbols(points.indices(symbols), found.cost.dtype)
    return jnp.where(is_valid, good.cost(symbols), 0)
