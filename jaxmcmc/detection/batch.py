"""A batch as tiles, and the memory that they need."""

import dataclasses
from typing import Any

import jax
from jaxtyping import Int

from ..detectors.base import Plan
from ..detectors.function import AnyDetector, FunctionDetector
from ..engine.platform import Platform
from ..engine.tiles import Footprint, Tiling, how_many
from ..model.inputs import Inputs
from ..model.shape import Shape
from ..support.checks import in_bytes
from .tile import Tile

MAX_BYTES_PER_PROBLEM, MAX_KEPT_BYTES = 2**33, 2**34
_ENTRIES_PER_STACK, _PROBLEMS_PER_STACK = 2**20, 2**13
_COVARIANCE_COPIES = 5  # while it is scaled, checked and factorized


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Batch:
    """The inputs, with a detector's values of α as one more batch axis in front."""

    inputs: Inputs
    has_variants: bool = dataclasses.field(metadata={"static": True})

    @staticmethod
    def of(detector: AnyDetector, inputs: Inputs) -> "Batch":
        shape = variant_axes(detector) + inputs.batch_shape
        return Batch(Inputs(inputs.arrays, inputs.constellation, shape), bool(detector.variants))

    def tiling(
        self, detector: AnyDetector, needs: Footprint, platform: Platform, is_eager: bool = False
    ) -> Tiling:
        shape = self.inputs.batch_shape
        if not isinstance(detector, FunctionDetector):
            return Tiling.whole(shape, self.inputs.channel_axes).within(needs, platform, is_eager)
        in_order = Tiling.whole(shape, tuple(range(len(shape))))  # a function shares no channel
        if detector.takes_whole_batch:
            return in_order
        return in_order.within(needs, platform, is_eager)

    def cut(self, tiling: Tiling, index: Any) -> Tile:
        coordinates = tiling.coordinates(index)
        return Tile(
            self.inputs.at(coordinates, tiling.lanes),
            tiling.positions(coordinates, skip=self.has_variants),
            tiling.is_padding(index),
            coordinates[0] if self.has_variants else None,
        )


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Chosen:
    """Some problems of a batch, for a pass of their own."""

    inputs: Inputs  # the whole batch, or these problems alone
    places: Int[Any, " count"]  # in those inputs. Padding has −1
    positions: Int[Any, " count"]  # in the caller's batch

    def cut(self, tiling: Tiling, index: Any) -> Tile:
        (lanes,) = tiling.coordinates(index)
        xp, places = lanes.__array_namespace__(), self.places[lanes]
        inputs = self.inputs.at_places(xp.maximum(places, 0), tiling.lanes)
        return Tile(inputs, self.positions[lanes], places < 0)


def checked_plan(detector: AnyDetector, shape: Shape, soft: bool) -> Plan:
    plan = detector.plan(shape, soft)
    if (needed := bytes_per_problem(plan, shape)) > MAX_BYTES_PER_PROBLEM:
        raise ValueError(
            f"{type(detector).__name__} with these options would need {in_bytes(needed)} for one "
            f"problem; the limit is {in_bytes(MAX_BYTES_PER_PROBLEM)}"
        )
    return plan


def check_kept_states(detector: AnyDetector, inputs: Inputs, soft: bool, devices: int) -> None:
    """Histories and samples grow with a chain's length as well as with the batch."""
    plan, points = checked_plan(detector, inputs.real_shape, soft), inputs.constellation
    tx, number = inputs.arrays["h"].shape[-1], inputs.arrays["noise_var"].dtype.itemsize
    state = tx * points.parts * number
    record = state + 4 * tx * points.bits_per_symbol + 4 * number
    needed = inputs.size * (detector.variants or 1) * (plan.samples * state + plan.records * record)
    if needed > MAX_KEPT_BYTES * devices:
        raise ValueError(
            f"the samples and records of {inputs.size:,} problems would take {in_bytes(needed)}; "
            f"the limit is {in_bytes(MAX_KEPT_BYTES)} for each device, so keep fewer of them, or "
            "pass fewer problems a call"
        )


def bytes_per_problem(plan: Plan, shape: Shape) -> int:
    return _matrix_bytes(shape) + 4 * shape.parts * plan.workspace


def footprint(detector: AnyDetector, inputs: Inputs, soft: bool) -> Footprint:
    shape = inputs.real_shape
    plan = checked_plan(detector, shape, soft)
    needed, names = bytes_per_problem(plan, shape), plan.matrices_depend_on
    is_shared = names is not None and set(inputs.axes_of(*names)) <= set(inputs.channel_axes)
    shared = _matrix_bytes(shape) if is_shared else 0
    own = needed - shared + 16 * (shape.rows + shape.dimensions)
    if inputs.axes_of("noise_cov", "whitener"):
        covariance = inputs.arrays["noise_cov" if "noise_cov" in inputs.arrays else "whitener"]
        shared += _COVARIANCE_COPIES * shape.rows * covariance.shape[-1] * 4
    doubling = inputs.arrays["noise_var"].dtype.itemsize // 4
    stack = min(how_many(_ENTRIES_PER_STACK, shape.dimensions**2), _PROBLEMS_PER_STACK)
    return Footprint(
        doubling * shared, doubling * own, plan.paths, stack if plan.has_stages else None
    )


def variant_axes(detector: AnyDetector) -> tuple[int, ...]:
    return () if detector.variants is None else (detector.variants,)


def _matrix_bytes(shape: Shape) -> int:
    """A few copies of h and of its Gram matrix."""
    return 16 * (shape.rows + shape.dimensions) * shape.dimensions
