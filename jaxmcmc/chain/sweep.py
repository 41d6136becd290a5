"""Sweeps of N updates, each keeping the best state seen after any single update.

`blocks`, `singles` and `jumps` all walk the same path. The scan and the size choose among them.
"""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, TypeVar

import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial
from jaxtyping import Array, Inexact, Int

from ..engine import platform
from ..engine.lanes import contiguous
from ..engine.loops import fori_loop, loop, scan
from ..engine.regroup import lane_by_lane
from . import blocks, jumps, singles
from .state import Model, State, sweep_word

S = TypeVar("S")
T = TypeVar("T")


def sweep(model: Model, state: State, beta: Array, index: Array) -> State:
    """Sweep number `index`."""
    return scored_sweep(model, state, beta, index, None)[0]


def scored_sweep(
    model: Model, state: State, beta: Array, index: Array, score: Array | None
) -> tuple[State, Any]:
    """The same sweep, and `score` plus ∂ ln P(its path) / ∂ ln β."""
    method = blocks if model.scheme.goes_in_blocks else singles
    state, score = method.sweep(model, state, beta, score)
    return _ready_for(index + 1, state), score


class Kept(NamedTuple):
    """What a chain has at each of its stops."""

    best: Inexact[Array, "stops sites *lanes"]
    visited: Inexact[Array, "stops sites *lanes"]
    moves: Int[Array, "stops *lanes"] | None


def run(model: Model, state: State, beta_at: Partial, stops: Sequence[int]) -> Kept:
    """`stops` are counts of sweeps."""
    if jumps.pays_off(model, state):
        jumping = functools.partial(_run_in_jumps, stops=stops)
        if platform.compiles_whole_loops():  # no chain then waits for another's flips
            kept = lane_by_lane(jumping, state.excess.shape, model, state, beta_at)
        else:
            kept = jumping(model, state, beta_at)
    else:
        kept = _kept(lambda k, state: sweep(model, state, beta_at(k), k), state, stops)
        kept = kept._replace(best=contiguous(kept.best), visited=contiguous(kept.visited))
    return Kept(kept.best[:, : model.sites], kept.visited[:, : model.sites], kept.moves)


def _run_in_jumps(model: Model, state: State, beta_at: Partial, stops: Sequence[int]) -> Kept:
    model, state = jumps.sites_last(model, state)

    def one_sweep(index: Array, state: State) -> State:
        return _ready_for(index + 1, jumps.sweep(model, state, beta_at(index)))

    best, visited, moves = _kept(one_sweep, state, stops)
    moves = None if moves is None else moves[..., 0]
    return Kept(jnp.moveaxis(best, -1, 1), jnp.moveaxis(visited, -1, 1), moves)


def _kept(one_sweep: Callable[[Array, State], State], state: State, stops: Sequence[int]) -> Kept:
    return scan_to_stops(one_sweep, state, stops, lambda s: Kept(s.best_x, s.x, s.moves))[1]


def scan_to_stops(
    one_sweep: Callable[[Array, S], S], state: S, stops: Sequence[int], keep: Callable[[S], T]
) -> tuple[S, T]:
    """Sweep up to each count in `stops` in turn, and stack what `keep` takes there."""

    def until(state: S, span: Array) -> tuple[S, T]:
        if len(stops) == 1:  # a length that the compiler knows spares a GPU asking its host
            state = loop(stops[0], one_sweep, state)
        else:
            state = fori_loop(span[0], span[1], one_sweep, state)
        return state, keep(state)

    return scan(until, state, jnp.asarray(np.array([(0, *stops[:-1]), stops], np.int32).T))


def _ready_for(index: Array, state: State) -> State:
    # Carried, the word is hashed once a sweep; XLA would otherwise hash it again for every site.
    return dataclasses.replace(state, word=sweep_word(state.seed, index))
