"""Running many chains of `gibbs.py` side by side, each by the fastest schedule that suits it.

A chain's random numbers depend only on its seed and the update's index, so every schedule walks the
same path.
"""

import dataclasses
import functools
import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

from jax.tree_util import Partial
from jaxtyping import Array, Float, Inexact, Int, UInt32

from ..engine import costs, platform
from ..engine.lanes import contiguous
from ..engine.loops import as_one_kernel, scan_to_stops, varying
from ..engine.regroup import over_lanes, per_lane
from ..model.problem import Problem
from . import blocks, gibbs, jumps
from .gibbs import State
from .model import Model, Scheme, sweep_word

Sweep = Callable[[Model, Array, State, Array], State]  # the last is its `sweep_word`

# From these many sites, a CPU finds the next flip sooner than it visits every update.
_FEWEST_SITES = {"sequential": 48, "random": 32}
_FEWEST_SHARED_SITES = 80  # chains that share a Gram matrix stay longer with blocks
_MANY_SHARERS = 16


class Kept(NamedTuple):
    """What a chain has at each of its stops."""

    best: Inexact[Array, "stops sites *lanes"]
    visited: Inexact[Array, "stops sites *lanes"]
    moves: Int[Array, "stops *lanes"]


def run(
    problem: Problem,
    x: Inexact[Array, "sites *lanes"],
    seed: UInt32[Array, "2 *lanes"],
    scheme: Scheme,
    beta_at: Partial,
    stops: Sequence[int],
) -> Kept:
    """Chains from `x`, at the inverse temperature `beta_at(sweep)`. `stops` count sweeps."""

    def walk(one_sweep: Sweep, model: Model, state: State, seed: Array, beta_at: Partial) -> Kept:
        def advance(index: Array, state: State) -> State:
            return one_sweep(model, beta_at(index), state, sweep_word(seed, index))

        def keep(state: State) -> Kept:
            return Kept(state.best_x[: model.sites], state.x[: model.sites], state.moves)

        return scan_to_stops(advance, state, stops, keep)[1]

    rank, sharers = x.ndim - 1, math.prod(x.shape[1:]) // math.prod(problem.h.shape[2:])
    has_sweeps = stops[-1] > 0  # without any, `as_one_kernel` would get arguments to spare
    if has_sweeps and _jumping_pays(problem, scheme, sharers):
        in_jumps = as_one_kernel(functools.partial(walk, _in_jumps))

        def from_channel(problem: Problem, x: Array, *others: Array) -> Kept:
            """A problem stays in the cache from its Gram matrix to its answer."""
            return in_jumps(*_started(dataclasses.replace(problem, gram=None), x, scheme), *others)

        if sharers == 1:
            return per_lane(from_channel, rank, problem, x, seed, beta_at)
        return per_lane(in_jumps, rank, *_started(problem, x, scheme), seed, beta_at)

    given = *begin(problem, x, scheme), seed, beta_at
    if not _goes_across_lanes(scheme):
        return over_lanes(functools.partial(walk, _of_one_chain), rank, *given)
    kept = walk(blocks.sequential_sweep, *given)
    return kept._replace(best=contiguous(kept.best), visited=contiguous(kept.visited))


def begin(
    problem: Problem, x: Inexact[Array, "sites *lanes"], scheme: Scheme
) -> tuple[Model, State]:
    """Chains at `x`, for a caller who does more between two calls of `sweep`."""
    model, state = _started(problem, x, scheme)
    return blocks.padded(model, state) if _goes_across_lanes(scheme) else (model, state)


def sweep(
    model: Model,
    beta: Float[Array, "*#lanes"],
    state: State,
    seed: UInt32[Array, "2 *lanes"],
    index: Int[Array, ""],
) -> State:
    """Sweep number `index` of the chains from `begin`."""
    given = model, beta, state, sweep_word(seed, index)
    if _goes_across_lanes(model.scheme):
        return blocks.sequential_sweep(*given)
    return over_lanes(_of_one_chain, seed.ndim - 1, *given)


def _of_one_chain(model: Model, beta: Array, state: State, word: Array) -> State:
    if model.scheme.form == "gram":
        return blocks.random_sweep(model, beta, state, word)
    return gibbs.sweep(model, beta, varying(state), *model.draws(word))


def _in_jumps(model: Model, beta: Array, state: State, word: Array) -> State:
    return jumps.sweep(model, beta, state, *model.draws(word))


def _goes_across_lanes(scheme: Scheme) -> bool:
    return scheme.scan == "sequential" and scheme.form == "gram"


def _jumping_pays(problem: Problem, scheme: Scheme, sharers: int) -> bool:
    """Never on an accelerator, which would wait for its host at every flip."""
    is_dense = sharers >= _MANY_SHARERS and _goes_across_lanes(scheme)
    is_large = problem.sites >= (_FEWEST_SHARED_SITES if is_dense else _FEWEST_SITES[scheme.scan])
    can_jump = problem.levels.is_binary and scheme.form == "gram"
    return can_jump and is_large and platform.current().is_serial


def _started(problem: Problem, x: Array, scheme: Scheme) -> tuple[Model, State]:
    model = Model.of(problem.y, problem.h, problem.levels, problem.penalty, scheme, problem.gram)
    cost = None if scheme.energy == "squared" else costs.cost(problem, x[:, None])[0]
    return model, gibbs.init(model, x)._replace(cost=cost)
