"""A call under `jit`, `vmap` or `grad`: the whole batch as one program."""

import dataclasses
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Key, UInt32

from ..detectors.base import UNSETTLED
from ..detectors.function import AnyDetector, FunctionDetector
from ..engine import platform
from ..engine.autodiff import differentiated_as, rematerialized
from ..engine.loops import for_any_shard_map, fori_loop
from ..engine.programs import program
from ..engine.random import problem_seeds
from ..engine.sharding import Split
from ..engine.tiles import Tiling
from ..model.inputs import Inputs
from ..model.table import Table
from ..support.modules import own_modules
from .batch import Batch, Chosen, checked_plan, footprint, variant_axes
from .tile import Detection, after_earlier_pass, solve_tile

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
