"""A sweep of N updates. Its random numbers are drawn first; two drivers then walk the same path.

`_visit` takes every update in turn, which suits many short chains in lockstep. `_jump` goes
straight to the next update that changes a level, which is one in ten at N = 50.

Both carry the drawn move into the next iteration and apply it there. If one iteration read the
cache and then wrote it, XLA would copy the cache and draw the move again for each element.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, PyTree

from . import random, site
from .layout import TILE, Layout, map_problems, map_tiles, row
from .site import Move, take
from .state import VECTOR, Model, State, in_whole_vectors

# From a state and a step, the next step that changes a level, and its move.
_Seek = Callable[[State, Array], tuple[Array, Move]]

UNROLLED_SITES = 16


def sweep(model: Model, state: State, beta: Array, index: Array, layout: Layout) -> State:
    """Sweep number `index`, keeping the best state seen after any single update."""
    plan = _Plan.draw(model, state, beta, index)
    sites, is_alone = model.sites, state.cost.ndim == 0
    if layout is Layout.CPU:
        if not (is_alone and len(model.levels) == 2 and model.form == "gram"):
            return _visit(plan, state)[0]
        if model.scan == "sequential" and model.energy == "squared":
            return _jump(plan, state, _by_threshold(plan, state))
        return _jump(plan, state, functools.partial(_scan_ahead, plan))
    if sites <= UNROLLED_SITES or model.form != "gram":
        return _visit(plan, state, unroll=sites <= UNROLLED_SITES)[0]
    return _jump(plan, state, functools.partial(_look_ahead, plan))


def scored_sweep(
    model: Model, state: State, beta: Array, index: Array
) -> tuple[State, Float[Array, "*lanes"]]:
    """The same sweep, and ∂ ln P(its path) / ∂ ln β."""
    return _visit(_Plan.draw(model, state, beta, index), state, scored=True)


def run_with_stops(
    one_sweep: Callable[[Array, State], State],
    state: State,
    stops: list[int],
    keep: Callable[[State], Array],
) -> tuple[State, Array]:
    """Sweep up to each count in `stops` in turn, and stack what `keep` takes there."""

    def until(state: State, span: Array) -> tuple[State, Array]:
        state = lax.fori_loop(span[0], span[1], one_sweep, state)
        return state, keep(state)

    return lax.scan(until, state, jnp.asarray(np.array([(0, *stops[:-1]), stops], np.int32).T))


def map_chains(
    function: Callable[..., Array], layout: Layout, model: Model, state: State, *args: PyTree
) -> Array:
    """Map `function(model, state, *args)` over one chain a problem, side by side if that is faster.

    The function returns states, whose axis of sites comes last in the result.
    """
    longest = 24 if len(model.levels) == 2 and model.form == "gram" else 64
    in_lockstep = (
        model.scan == "sequential" and model.sites <= longest and len(state.x) >= TILE // 2
    )
    if layout is Layout.WIDE or in_lockstep:
        return map_tiles(function, layout, model, state, *args)
    return map_problems(function, layout, *in_whole_vectors(model, state), *args)[
        ..., : model.sites
    ]


class _Plan(NamedTuple):
    model: Model
    beta: Array
    noise: Array  # [steps, *lanes]
    order: Array | None  # [steps, *lanes] for the random scan

    @staticmethod
    def draw(model: Model, state: State, beta: Array, index: Array) -> "_Plan":
        sites, count = model.sites, len(state.x)
        first = index.astype(jnp.uint32) * sites
        uniform = random.uniform(random.words(state.seed, random.LEVEL, first, count), beta.dtype)
        order = None
        if model.scan == "random":
            order = random.below(random.words(state.seed, random.SITE, first, count), sites)
        return _Plan(model, beta, site.randomness(model, uniform), order)

    def move(self, state: State, step: Array) -> Move:
        """The move at `step`. Past the last step it is meaningless, but safe to compute."""
        where = step if self.order is None else take(self.order, step)
        return site.draw(self.model, state, where, take(self.noise, step), self.beta)


class _Walk(NamedTuple):
    """A sweep under way. A sequential one notes only *when* it was best, to spare a copy."""

    state: State
    best_step: Array

    @staticmethod
    def begin(state: State) -> "_Walk":
        return _Walk(state, jnp.full(state.cost.shape, -1, jnp.int32))

    def advance(self, plan: _Plan, step: Array, move: Move) -> "_Walk":
        state = site.apply(plan.model, self.state, move)
        improved = state.cost < state.best_cost
        state = dataclasses.replace(state, best_cost=jnp.minimum(state.cost, state.best_cost))
        if plan.order is None:
            return _Walk(state, jnp.where(improved, step, self.best_step))
        best_x = jnp.where(improved[None], state.x, state.best_x)
        return _Walk(dataclasses.replace(state, best_x=best_x), self.best_step)

    def end(self, before: State) -> State:
        state, best_step = self.state, self.best_step[None]
        updated = lax.broadcasted_iota(jnp.int32, state.x.shape, 0) <= best_step
        best_x = jnp.where(best_step < 0, state.best_x, jnp.where(updated, state.x, before.x))
        return dataclasses.replace(state, best_x=best_x)


def _visit(
    plan: _Plan, state: State, unroll: bool = False, scored: bool = False
) -> tuple[State, Array]:
    sites = plan.model.sites

    def draw(state: State, step: Array, total: Array) -> tuple[Move, Array]:
        move = plan.move(state, step)
        if scored:
            total += jnp.where(step < sites, site.score(plan.model, state, move, plan.beta), 0)
        return move, total

    def update(step: Array, carry: tuple[_Walk, Move, Array]) -> tuple[_Walk, Move, Array]:
        walk, move, total = carry
        walk = walk.advance(plan, step.astype(jnp.int32), move)
        return walk, *draw(walk.state, step.astype(jnp.int32) + 1, total)

    first = (_Walk.begin(state), *draw(state, jnp.int32(0), jnp.zeros_like(state.cost)))
    walk, _, total = lax.fori_loop(0, sites, update, first, unroll=unroll)
    return walk.end(state), total


def _jump(plan: _Plan, state: State, seek: _Seek) -> State:
    sites = plan.model.sites

    def update(carry: tuple[_Walk, Array, Move]) -> tuple[_Walk, Array, Move]:
        walk, step, move = carry
        walk = walk.advance(plan, step, move)
        return walk, *seek(walk.state, step + 1)

    first = (_Walk.begin(state), *seek(state, jnp.zeros(state.cost.shape, jnp.int32)))
    return lax.while_loop(lambda carry: jnp.any(carry[1] < sites), update, first)[0].end(state)


def _scan_ahead(plan: _Plan, state: State, start: Array) -> tuple[Array, Move]:
    """For one chain on a CPU: try the updates one by one."""

    def stays(step: Array) -> Array:
        return (step < plan.model.sites) & (plan.move(state, step).change == 0)

    step = lax.while_loop(stays, lambda step: step + 1, start)
    return step, plan.move(state, step)


def _by_threshold(plan: _Plan, before: State) -> _Seek:
    """For one sequential, two-level chain on the squared energy.

    A site keeps its level until its turn, so all of its rule but the field is known ahead.
    """
    view = site.Site.all(plan.model, before.x, jnp.zeros_like(before.x))
    other = view.other()
    change, offset = other - before.x, view.gain(other)
    limit = (offset - plan.noise * (1 / plan.beta)) / 2
    steps = jnp.arange(len(change), dtype=jnp.int32)

    def seek(state: State, start: Array) -> tuple[Array, Move]:
        due = jnp.where((change * state.cache > limit) & (steps >= start), steps, len(steps))
        # Folding a short row first spares XLA's slow reduction most of its work.
        folds = len(due) // VECTOR if len(due) <= 16 * VECTOR else 1
        step = functools.reduce(jnp.minimum, jnp.split(due, folds)).min()
        gain = row(offset, step) - 2 * row(change, step) * row(state.cache, step)
        return step, Move(step, row(other, step), row(change, step), gain)

    return seek


def _look_ahead(plan: _Plan, state: State, start: Array) -> tuple[Array, Move]:
    """For an accelerator: try all the updates at once."""
    sites = plan.model.sites

    def changes_at(step: Array) -> Array:
        return jnp.where((step >= start) & (plan.move(state, step).change != 0), step, sites)

    step = jax.vmap(changes_at)(jnp.arange(sites, dtype=jnp.int32)).min(0)
    move = plan.move(state, step)
    # Lanes that have finished the sweep idle until the last one has.
    idle = Move(move.site, take(state.x, move.site), 0 * move.change, 0 * move.gain)
    return step, jax.tree.map(lambda a, b: jnp.where(step >= sites, a, b), idle, move)
