"""A sweep of single updates, for the random scan and for the paper's residual and QL forms.

A drawn move is carried into the next pass of the loop and applied there. If one pass read the
cache and then wrote it, XLA would copy the cache and draw the move again for each element.
"""

import dataclasses
from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array

from ..engine.lanes import at, iota, materialized, take
from ..engine.loops import loop
from ..engine.sums import dot
from ..support.complex_numbers import conj
from .site import Site, Tally, noise_at, site_at
from .state import Model, State


class _Move(NamedTuple):
    site: Array  # one for all lanes, or one each
    column: Array
    value: Array
    change: Array
    cost_change: Array
    score: Array


def sweep(
    model: Model, state: State, beta: Array, score: Array | None
) -> tuple[State, Array | None]:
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
        tally = Tally(state.excess, state.cost).after(move.cost_change)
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
