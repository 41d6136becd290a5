"""Sweeps of N updates, each keeping the best state seen after any single update.

Sweeps in blocks, in singles and in jumps walk the same path. The scan and the size choose one.
"""

import dataclasses
import functools
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.tree_util import Partial
from jaxtyping import Array, Float, Inexact, Int

from ..engine import platform
from ..engine.gauss_seidel import Turn, in_turn
from ..engine.lanes import at, contiguous, iota, materialized, take
from ..engine.loops import fori_loop, loop, scan, while_loop
from ..engine.regroup import per_lane
from ..engine.selection import least_index
from ..engine.sums import dot, total
from ..support.complex_numbers import conj
from .site import WRITTEN_OUT_LEVELS, RunningCost, Site, noise_at, other_level, site_at
from .state import GibbsModel, State, sweep_word

S = TypeVar("S")
T = TypeVar("T")


# Beyond these many sites, visiting every update costs more than looking for the next flip.
_FEWEST_SITES = {"sequential": 65, "random": 24}
_FEWEST_SHARED_SITES = 128
_MANY_SHARERS = 16


class Kept(NamedTuple):
    """What a chain has at each of its stops."""

    best: Inexact[Array, "stops sites *lanes"]
    visited: Inexact[Array, "stops sites *lanes"]
    moves: Int[Array, "stops *lanes"] | None

    @staticmethod
    def of(state: State) -> "Kept":
        return Kept(state.best_x, state.x, state.moves)


def run(model: GibbsModel, state: State, beta_at: Partial, stops: Sequence[int]) -> Kept:
    """`stops` are counts of sweeps."""
    if not _jumping_pays_off(model, state):
        _, kept = scan_to_stops(lambda k, s: sweep(model, s, beta_at(k), k), state, stops, Kept.of)
        kept = kept._replace(best=contiguous(kept.best), visited=contiguous(kept.visited))
    elif platform.compiles_whole_loops():  # no chain then waits for another's flips
        jumping = functools.partial(_run_in_jumps, stops=stops)
        kept = per_lane(jumping, state.excess.ndim, model, state, beta_at)
    else:
        kept = _run_in_jumps(model, state, beta_at, stops)
    return Kept(kept.best[:, : model.sites], kept.visited[:, : model.sites], kept.moves)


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


def sweep(model: GibbsModel, state: State, beta: Array, index: Array) -> State:
    """Sweep number `index`."""
    return scored_sweep(model, state, beta, index, None)[0]


def scored_sweep(
    model: GibbsModel, state: State, beta: Array, index: Array, score: Array | None
) -> tuple[State, Any]:
    """The same sweep, and `score` plus ∂ ln P(its path) / ∂ ln β."""
    method = _sweep_in_blocks if model.scheme.goes_in_blocks else _sweep_in_singles
    state, score = method(model, state, beta, score)
    return _ready_for(index + 1, state), score


def _ready_for(index: Array, state: State) -> State:
    # Carried, the word is hashed once a sweep; XLA would otherwise hash it again for every site.
    return dataclasses.replace(state, word=sweep_word(state.seed, index))


class _Account(NamedTuple):
    tally: RunningCost
    best_step: Int[Array, "*lanes"]  # noting when spares copying the best state at every step
    score: Float[Array, "*lanes"] | None


def _sweep_in_blocks(
    model: GibbsModel, state: State, beta: Array, score: Array | None
) -> tuple[State, Array | None]:
    """A sequential scan, which passes on the moves of a few sites at a time."""

    def update(turn: Turn, account: _Account) -> tuple[Array, _Account]:
        tally, best_step, score = account
        x, norm = turn.of(state.x), turn.of(model.norms)
        penalty, points = (a if a is None else turn.of(a, 1) for a in (model.penalty, model.points))
        site = Site(model, x, turn.field, norm, penalty, tally.cost, points)
        value = site.draw(turn.noise(), beta) if turn.drawn is None else turn.drawn
        tally = tally.after(site.cost_change(value))
        score = None if score is None else score + site.score(value, beta)
        return value, _Account(tally, jnp.where(tally.is_record, turn.site, best_step), score)

    never = jnp.full(state.excess.shape, -1, jnp.int32)
    x, field, (tally, best_step, score) = in_turn(
        update,
        state.x,
        state.cache,
        _Account(RunningCost(state.excess, state.cost), never, score),
        columns=model.columns,
        norms=model.norms,
        noise_at=lambda step: noise_at(model, state.word[None] if step.ndim else state.word, step),
        weight=_weight(model),
    )
    at_best = jnp.where(iota(len(x), x.ndim) <= best_step[None], x, state.x)
    best_x = jnp.where(best_step[None] < 0, state.best_x, at_best)
    if state.moves is not None:
        state = state.with_moves(total((x != state.x)[: model.sites].astype(jnp.int32)))
    return dataclasses.replace(state, x=x, cache=field, best_x=best_x, **tally._asdict()), score


def _weight(model: GibbsModel) -> int:
    """What a draw costs, against one between two levels by the paper's rule and energy."""
    if len(model.levels) > WRITTEN_OUT_LEVELS:
        return len(model.levels)
    is_plain = (model.scheme.energy, model.scheme.rule) == ("squared", "gibbs")
    return 1 if model.is_binary and is_plain else 4


class _Move(NamedTuple):
    site: Array  # one for all lanes, or one each
    column: Array
    value: Array
    change: Array
    cost_change: Array
    score: Array


def _sweep_in_singles(
    model: GibbsModel, state: State, beta: Array, score: Array | None
) -> tuple[State, Array | None]:
    """One update in each iteration of a loop, whose move the next iteration applies.

    If one iteration read the cache and then wrote it, XLA would copy the cache and draw the move
    again for each element.
    """
    place = iota(model.sites, state.x.ndim)
    noise = noise_at(model, state.word[None], place)
    order = site_at(model, state.word[None], place) if model.scheme.scan == "random" else None

    def of(x: Array, site: Array, axis: int = 0) -> Array:
        return at(x, site, axis=axis) if order is None else take(x, site[None], axis).squeeze(axis)

    def draw(state: State, step: Array) -> _Move:
        """Past the last step the move is meaningless, but safe to compute."""
        j = step if order is None else at(order, step)
        column = materialized(of(model.columns, j))
        is_gram = model.scheme.form == "gram"
        field = materialized(of(state.cache, j) if is_gram else dot(conj(column), state.cache))
        penalty, points = (a if a is None else of(a, j, 1) for a in (model.penalty, model.points))
        site = Site(model, of(state.x, j), field, of(model.norms, j), penalty, state.cost, points)
        value = site.draw(at(noise, step), beta)
        own = jnp.zeros(()) if score is None else site.score(value, beta)
        return _Move(j, column, value, value - site.x, site.cost_change(value), own)

    def update(step: Array, carry: tuple[State, _Move, Array | None]) -> tuple:
        state, move, score = carry
        x = jnp.where(
            place == jnp.broadcast_to(move.site, state.x.shape), move.value[None], state.x
        )
        tally = RunningCost(state.excess, state.cost).after(move.cost_change)
        state = dataclasses.replace(
            state.with_moves(move.change != 0),
            x=x,
            cache=state.cache - move.change[None] * move.column,
            best_x=jnp.where(tally.is_record[None], x, state.best_x),
            **tally._asdict(),
        )
        return state, draw(state, step + 1), None if score is None else score + move.score

    state, _, score = loop(model.sites, update, (state, draw(state, jnp.int32(0)), score))
    return state, score


class _Flip(NamedTuple):
    step: Array
    site: Array
    change: Array
    cost_change: Array


def _jumping_pays_off(model: GibbsModel, state: State) -> bool:
    """Chains that share a Gram matrix find it in the cache, and so stay longer with blocks."""
    is_shared = state.excess.size >= _MANY_SHARERS * math.prod(model.columns.shape[2:])
    is_large = model.sites >= _FEWEST_SHARED_SITES and platform.compiles_whole_loops()
    is_dense = is_shared and model.scheme.goes_in_blocks and not is_large
    is_sparse = model.is_binary and model.sites >= _FEWEST_SITES[model.scheme.scan]
    return model.scheme.form == "gram" and is_sparse and not is_dense


def _run_in_jumps(model: GibbsModel, state: State, beta_at: Partial, stops: Sequence[int]) -> Kept:
    model, state = _sites_last(model, state)

    def one_sweep(index: Array, state: State) -> State:
        return _ready_for(index + 1, _sweep_in_jumps(model, state, beta_at(index)))

    _, kept = scan_to_stops(one_sweep, state, stops, Kept.of)
    moves = None if kept.moves is None else kept.moves[..., 0]
    return Kept(jnp.moveaxis(kept.best, -1, 1), jnp.moveaxis(kept.visited, -1, 1), moves)


def _sites_last(model: GibbsModel, state: State) -> tuple[GibbsModel, State]:
    """`[*lanes, sites]`, and `[*lanes, 1]` for a chain's own numbers.

    A jump reads one row of its own problem's Gram matrix, and is elementwise across the sites.
    """
    penalty = None if model.penalty is None else jnp.moveaxis(model.penalty, 1, -1)
    columns, norms = jnp.moveaxis(model.columns, (0, 1), (-2, -1)), jnp.moveaxis(model.norms, 0, -1)
    vectors = (jnp.moveaxis(x, 0, -1) for x in (state.x, state.cache, state.best_x))
    numbers = state.excess, state.cost, state.seed, state.word, state.moves
    return (
        dataclasses.replace(model, columns=columns, norms=norms, penalty=penalty),
        State(*vectors, *jax.tree.map(lambda x: x[..., None], numbers)),
    )


def _sweep_in_jumps(model: GibbsModel, before: State, beta: Array) -> State:
    """For two levels: each iteration goes straight to a chain's next flip."""
    end, beta = model.sites, beta[..., None]
    place = lax.broadcasted_iota(jnp.int32, before.x.shape, before.x.ndim - 1)
    noise = noise_at(model, before.word, place)
    order = site_at(model, before.word, place) if model.scheme.scan == "random" else None

    def sites(state: State, index: Array | None) -> Site:
        # A sequential sweep finds each site as it was at the start.
        arrays = before.x if order is None else state.x, state.cache, model.norms, model.penalty
        if index is not None:
            arrays = jax.tree.map(lambda x: _pick(x, index), arrays)
        return Site(model, *arrays, state.cost)

    def seek(state: State, after: Array) -> _Flip:
        ahead = sites(state, order)
        is_due = (ahead.draw(noise, beta) != ahead.x) & (place > after)
        step = least_index(jnp.where(is_due, place, end))
        is_left = step < end  # a chain that is through waits
        j = jnp.minimum(step, end - 1)
        j = j if order is None else _pick(order, j)
        site = sites(state, j)
        value = jnp.where(is_left, site.other, site.x)
        return _Flip(step, j, value - site.x, jnp.where(is_left, site.cost_change(value), 0))

    def apply(carry: tuple[State, _Flip]) -> tuple[State, _Flip]:
        state, flip = carry
        rows = model.columns.reshape(*model.columns.shape[:-2], -1)
        cache = state.cache - flip.change * _pick(rows, flip.site, run=state.x.shape[-1])
        moved = other_level(model, state.x)
        x = materialized(jnp.where((place == flip.site) & (flip.step < end), moved, state.x))
        tally = RunningCost(state.excess, state.cost).after(flip.cost_change)
        best_x = jnp.where(tally.is_record, x, state.best_x)
        state = dataclasses.replace(state, x=x, cache=cache, best_x=best_x, **tally._asdict())
        return state.with_moves(flip.step < end), seek(state, flip.step)

    first = before, seek(before, jnp.int32(-1))
    return while_loop(lambda carry: carry[1].step.min() < end, apply, first)[0]


def _pick(x: Array, index: Array, run: int = 1) -> Array:
    """Each lane's own entries of the last axis, or its own `run` consecutive ones."""
    lanes, count = x.shape[:-1], x.shape[-1] // run
    first = np.arange(math.prod(lanes), dtype=np.uint32).reshape(*lanes, 1) * np.uint32(count)
    index = jnp.add(first, jnp.expand_dims(index.astype(jnp.uint32), range(x.ndim - index.ndim)))
    picked = x.reshape(-1, run).at[index].get(mode="promise_in_bounds")
    return picked.reshape(*index.shape[:-1], -1)
