"""Sweeps of N updates, each keeping the best state seen after any single update.

`blocks`, `singles` and `jumps` all walk the same path. The scan and the size choose among them.
"""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, TypeVar

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Inexact, Int

from ..engine.lanes import contiguous
from ..engine.loops import fori_loop, loop, scan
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


def run(
    model: Model, state: State, beta_at: Callable[[Array], Array], stops: Sequence[int]
) -> Kept:
    """`stops` are counts of sweeps."""
    is_jumping = jumps.pays_off(model, state)
    if is_jumping:
        model, state = jumps.sites_last(model, state)

    def one_sweep(index: Array, state: State) -> State:
        if is_jumping:
            return _ready_for(index + 1, jumps.sweep(model, state, beta_at(index)))
        return sweep(model, state, beta_at(index), index)

    _, kept = scan_to_stops(one_sweep, state, stops, lambda s: Kept(s.best_x, s.x, s.moves))
    best, visited = (jnp.moveaxis(x, -1, 1) if is_jumping else contiguous(x) for x in kept[:2])
    moves = kept.moves[..., 0] if is_jumping and kept.moves is not None else kept.moves
    return Kept(best[:, : model.sites], visited[:, : model.sites], moves)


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
