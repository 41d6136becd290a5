"""`detect`: check the input, run a detector in bounded memory, and dress the answer."""

import dataclasses
import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import chex
import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Inexact, Int, Key

from .detectors.base import Detector
from .detectors.beam_gibbs import BeamGibbs
from .engine import costs, platform
from .engine.dispatch import run_tiles
from .engine.lanes import lanes_first, stored
from .engine.random import problem_seeds
from .engine.slopes import forgetful, remembered, warns_if_differentiated
from .engine.sums import squares
from .engine.tiles import Coordinates, Footprint, Tiling
from .engine.whitening import whiten_for_slopes
from .model.constellation import level_at
from .model.inputs import COLOURED, Inputs, check_inputs
from .model.shape import Shape
from .model.status import Status, warn_about
from .search.doubt import is_implausible
from .search.evidence import bit_llrs
from .support.arrays import as_key, is_traced, precise
from .support.checks import in_bytes
from .suspicions import Answers, noise_fault, suspicion

MAX_BYTES_PER_PROBLEM = 2**33


class Detection(eqx.Module):
    """What `detect` found. A vector of α adds a leading axis to every field."""

    symbols: Inexact[Array, "... tx"]
    bits: Int[Array, "... tx bits"]
    cost: Float[Array, "..."]  # ‖y − h @ symbols‖², in the caller's units
    status: Int[Array, "..."]  # values of `Status`
    llr: Float[Array, "... tx bits"] | None = None  # ln P(1)/P(0), the prior included
    history: "Detection | None" = None  # by recorded sweep, on an axis after the batch's
    samples: Inexact[Array, "... samples tx"] | None = None  # from `ParallelTempering`
    # Whether the noise leaves so large a residual less than once in a hundred times.
    implausible: Bool[Array, "..."] | None = None


def detect(
    y: Any,
    h: Any,
    noise_var: Any = None,
    *,
    constellation: Any = "bpsk",
    detector: Detector | None = None,
    key: Any = 0,
    soft: bool = False,
    prior: Any = None,
    noise_cov: Any = None,
) -> Detection:
    """Find the symbols x in `y = h @ x + noise`. It works eagerly and under `jit` and `vmap`.

    `llr` and `cost` can be differentiated in `y`, `h`, `noise_var`, `noise_cov` and `prior`.

    Args:
        y: `[..., rx]`. The leading axes of all arrays broadcast.
        h: `[..., rx, tx]`.
        noise_var: E|n|² per receive antenna; a scalar or one value per problem.
        constellation: a name such as "16qam", a tuple with a name for each stream, or an array of
            real levels.
        detector: None is the most accurate general one, which may improve between releases.
        key: a JAX key or an integer.
        soft: whether to give `llr`, the a-posteriori LLRs. Subtract `prior` for extrinsic ones.
        prior: a-priori LLRs, `[..., tx, bits per symbol]`.
        noise_cov: `[..., rx, rx]`. The noise's covariance is `noise_var * noise_cov`, so leave
            `noise_var` out if this is the whole of it.

    >>> detect([0.4, -1.6], [[1.0, 0.5], [0.2, 2.0]], 0.1).symbols.tolist()
    [1.0, -1.0]
    """
    detector = BeamGibbs() if detector is None else detector
    if not isinstance(detector, Detector):
        raise ValueError(f"detector must be an instance such as jm.Gibbs(); got {detector!r}")
    if noise_var is None and noise_cov is None:
        raise ValueError("noise_var is missing: give the noise power per antenna, or noise_cov")
    inputs = check_inputs(
        y,
        h,
        1.0 if noise_var is None else noise_var,
        constellation,
        prior=prior,
        noise_cov=noise_cov,
        init=detector.given_start,
    )
    detector, key, soft = _without_slopes(detector), as_key(key), bool(soft)
    needs = footprint(detector, inputs, soft)
    # Inside a jit, even a constant's first operation is traced.
    is_traced_call = is_traced((inputs, detector, key, jnp.negative(0)))
    if not inputs.size:
        result = _nothing_found(detector, inputs, key, soft)
    elif is_traced_call or len(devices := _devices(inputs)) > 1:
        result = detect_traced(detector, inputs, key, soft)
    else:
        (device,), batch = devices, _Batch.of(detector, inputs)
        options = detector, key, soft
        result = run_tiles(_solve, options, _Batch.cut, batch, batch.tiling, needs, device)
    if not is_traced(result.status):
        warn_about(result.status, noise_fault=noise_fault(noise_cov, result.status))
    if inputs.size and not is_traced((inputs, result)):
        answers = Answers(result.symbols, result.cost, result.status, result.implausible)
        if advice := suspicion(inputs, answers, detector.optimality):
            warnings.warn(advice, RuntimeWarning, stacklevel=2)
    return result


def bytes_per_problem(detector: Detector, shape: Shape, soft: bool = False) -> int:
    """One problem's working memory. Past the limit, this raises."""
    needed = _matrix_bytes(shape) + 4 * detector.workspace(shape, soft)
    if needed > MAX_BYTES_PER_PROBLEM:
        raise ValueError(
            f"{type(detector).__name__} with these options would need {in_bytes(needed)} for one "
            f"problem; the limit is {in_bytes(MAX_BYTES_PER_PROBLEM)}"
        )
    return needed


def footprint(detector: Detector, inputs: Inputs, soft: bool) -> Footprint:
    shape, names = inputs.real_shape, detector.matrices_depend_on
    needed = bytes_per_problem(detector, shape, soft)
    is_shared = names is not None and set(inputs.axes_of(*names)) <= set(inputs.channel_axes)
    shared = _matrix_bytes(shape) if is_shared else 0
    return Footprint(shared, needed - shared + 16 * (shape.rows + shape.sites))


@eqx.filter_jit
def detect_traced(
    detector: Detector,
    inputs: Inputs,
    key: Key[Array, ""],
    soft: bool,
    summarize: Callable[[Detection, Array], Any] = lambda found, positions: found,
) -> Any:
    """The whole batch as one program. `summarize` can shrink a tile's answer before the join."""
    batch, needs = _Batch.of(detector, inputs), footprint(detector, inputs, soft)

    def run() -> Any:
        tiling = batch.tiling.within(needs, platform.current())

        @forgetful
        def one_tile(coordinates: Coordinates) -> Any:
            tile = batch.cut(tiling, coordinates)
            return summarize(_solve((detector, key, soft), tile), tile.positions)

        return tiling.map(one_tile)

    return platform.for_each(run)


class _Tile(NamedTuple):
    inputs: Inputs
    positions: Int[Any, "*lanes"]  # in the caller's batch
    variant: Int[Any, "*#lanes"] | None


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class _Batch:
    """The inputs, with a detector's values of α as one more batch axis in front."""

    inputs: Inputs
    has_variants: bool = dataclasses.field(metadata={"static": True})

    @staticmethod
    def of(detector: Detector, inputs: Inputs) -> "_Batch":
        shape = _variant_axes(detector) + inputs.batch_shape
        return _Batch(Inputs(inputs.arrays, inputs.constellation, shape), bool(detector.variants))

    @property
    def tiling(self) -> Tiling:
        return Tiling.whole(self.inputs.batch_shape, self.inputs.channel_axes)

    def cut(self, tiling: Tiling, coordinates: Coordinates) -> _Tile:
        return _Tile(
            self.inputs.at(coordinates, tiling.lanes),
            tiling.positions(coordinates, skip=self.has_variants),
            coordinates[0] if self.has_variants else None,
        )


@precise
def _solve(options: tuple[Detector, Array, bool], tile: _Tile) -> Detection:
    """One tile's answer, with its lanes first."""
    detector, key, soft = options
    inputs, points = tile.inputs, tile.inputs.constellation
    if tile.variant is not None:
        detector = detector.variant(tile.variant)
    problem, status = whiten_for_slopes(inputs)
    seeds = problem_seeds(key, tile.positions)
    solution = detector.solve(problem if soft else jax.lax.stop_gradient(problem), seeds, soft)
    chex.assert_shape(solution.indices, (problem.sites, *problem.lanes))
    is_valid, dtype = status == Status.OK.value, problem.y.dtype
    if solution.status is not None:
        status = jnp.where(is_valid, solution.status, status)

    # The cost that is reported knows no whitening.
    plain = whiten_for_slopes(inputs.without(*COLOURED))[0] if inputs.is_coloured else problem

    def dress(indices: Int[Array, "sites *lanes"]) -> Detection:
        indices = remembered(stored(indices))
        x = level_at(problem.levels, indices, dtype)[:, None]
        white = stored(squares(costs.residual(problem, x))[0])
        cost = white if plain is problem else squares(costs.residual(plain, x))[0]
        cost = inputs.in_callers_units(jnp.where(cost == 0, 0, cost * plain.unit * plain.unit))
        indices = stored(lanes_first(indices, 2))
        symbols, bits = points.symbols(indices, dtype), points.bits(indices)
        cost, implausible = jnp.where(is_valid, cost, jnp.nan), is_implausible(problem, white)
        return Detection(symbols, bits, cost, status, implausible=is_valid & implausible)

    found, llr, history, samples = dress(solution.indices), None, None, None
    if soft:
        assert solution.logits is not None
        llr = jnp.where(is_valid[..., None, None], points.per_bit(bit_llrs, solution.logits), 0)
    if solution.history is not None:
        history = jax.vmap(dress, 0, 2)(solution.history)
    if solution.samples is not None:
        samples = points.symbols(lanes_first(solution.samples, 2), dtype)
    return dataclasses.replace(found, llr=llr, history=history, samples=samples)


def _without_slopes(detector: Detector) -> Detector:
    """A detector's only arrays are its temperature and its start, and neither has a gradient."""
    start = detector.given_start
    temperature, rest = eqx.partition(detector, lambda x: is_traced(x) and x is not start)
    advice = (
        "jm.detect has no gradient with respect to alpha, since its chains make discrete draws, so "
        "this one is zero. The objectives of jm.tuning, such as sampled_loss, have true ones. If "
        "you want none, pass jax.lax.stop_gradient(alpha)"
    )
    return eqx.combine(jax.lax.stop_gradient(warns_if_differentiated(temperature, advice)), rest)


def _nothing_found(detector: Detector, inputs: Inputs, key: Array, soft: bool) -> Detection:
    one = eqx.filter_eval_shape(detect_traced, detector, inputs.blank(), key, soft)
    front = _variant_axes(detector)
    return jax.tree.map(
        lambda x: jnp.zeros(front + inputs.batch_shape + x.shape[len(front) :], x.dtype), one
    )


def _devices(inputs: Inputs) -> set[Any]:
    """Where the caller has put the inputs, or else the default device."""
    placed = [x for x in inputs.arrays.values() if isinstance(x, jax.Array) and x.committed]
    return set().union(*(x.devices() for x in placed or [jnp.negative(0)]))


def _variant_axes(detector: Detector) -> tuple[int, ...]:
    return () if detector.variants is None else (detector.variants,)


def _matrix_bytes(shape: Shape) -> int:
    """A few copies of h and of its Gram matrix."""
    return 16 * (shape.rows + shape.sites) * shape.sites
