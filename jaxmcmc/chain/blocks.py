"""The sequential sweep: every site in turn, which the engine takes a block at a time."""

import dataclasses
from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from ..engine.gauss_seidel import Turn, in_turn
from ..engine.lanes import iota
from ..engine.sums import total
from .site import WRITTEN_OUT_LEVELS, Site, Tally, noise_at
from .state import Model, State


class _Account(NamedTuple):
    tally: Tally
    best_step: Int[Array, "*lanes"]  # noting when spares copying the best state at every step
    score: Float[Array, "*lanes"] | None


def sweep(
    model: Model, state: State, beta: Array, score: Array | None
) -> tuple[State, Array | None]:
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
        _Account(Tally(state.excess, state.cost), never, score),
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


def _weight(model: Model) -> int:
    """What a draw costs, against one between two levels by the paper's rule and energy."""
    if len(model.levels) > WRITTEN_OUT_LEVELS:
        return len(model.levels)
    is_plain = (model.scheme.energy, model.scheme.rule) == ("squared", "gibbs")
    return 1 if model.is_binary and is_plain else 4
