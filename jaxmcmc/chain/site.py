"""One Gibbs update: draw a site's level given all the others, then apply the change."""

import functools
import itertools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from . import random
from .layout import row, with_row
from .state import Model, State

_UNROLLED_LEVELS = 16


class Move(NamedTuple):
    site: Array  # one for all lanes, or one each
    value: Array
    change: Array  # value, less the old one
    gain: Array  # what it adds to the cost


def randomness(model: Model, uniform: Array) -> Array:
    """What `draw` consumes. For two levels it is a logistic threshold, which spares an exp."""
    return random.logistic(uniform) if len(model.levels) == 2 else uniform


def draw(model: Model, state: State, site: Array, noise: Array, beta: Array) -> Move:
    """The heat-bath rule: a level's probability is proportional to exp(−β·energy)."""
    view = Site.at(model, state, site)
    if len(model.levels) == 2:
        other = view.other()
        gain = view.gain(other)
        flips = beta * rise(model, state.cost, gain) < noise
        value = jnp.where(flips, other, view.x)
        return Move(site, value, jnp.where(flips, other - view.x, 0), jnp.where(flips, gain, 0))
    if len(model.levels) <= _UNROLLED_LEVELS:
        logits = [
            -beta * rise(model, state.cost, view.gain(level, index))
            for index, level in enumerate(model.levels)
        ]
        peak = functools.reduce(jnp.maximum, logits)
        *bounds, total = itertools.accumulate(jnp.exp(logit - peak) for logit in logits)
        value = jnp.full_like(view.x, model.levels[0])
        for bound, level in zip(bounds, model.levels[1:], strict=True):
            value = jnp.where(bound < noise * total, level, value)
    else:
        cumulative = jnp.cumsum(jax.nn.softmax(level_logits(model, state, site, beta), 0), 0)
        passed = jnp.sum(cumulative[:-1] < (noise * cumulative[-1])[None], 0)
        value = jnp.asarray(model.levels, view.x.dtype)[passed]
    return Move(site, value, value - view.x, view.gain(value))


def apply(model: Model, state: State, move: Move) -> State:
    """Carry out a move. The best state is left to the sweep."""
    cache = state.cache - move.change[None] * take(model.columns, move.site)
    x = _put(state.x, move.site, move.value)
    return State(x, cache, state.cost + move.gain, state.best_x, state.best_cost, state.seed)


def level_gains(model: Model, state: State, site: Array) -> Float[Array, "levels *lanes"]:
    """What setting the site to each level would add to the cost."""
    view = Site.at(model, state, site)
    levels = jnp.asarray(model.levels, view.x.dtype)
    return jax.vmap(lambda level: view.gain(jnp.full_like(view.x, level)))(levels)


def level_logits(
    model: Model, state: State, site: Array, beta: Array
) -> Float[Array, "levels *lanes"]:
    return -beta[None] * rise(model, state.cost[None], level_gains(model, state, site))


def score(model: Model, state: State, move: Move, beta: Array) -> Float[Array, "*lanes"]:
    """∂ ln P(move) / ∂ ln β, in the state that the move was drawn from."""
    view = Site.at(model, state, move.site)
    if len(model.levels) == 2:
        logit = -beta * rise(model, state.cost, view.gain(view.other()))
        return logit * jnp.where(move.change != 0, jax.nn.sigmoid(-logit), -jax.nn.sigmoid(logit))
    logits = level_logits(model, state, move.site, beta)
    expected = jnp.sum(jax.nn.softmax(logits, 0) * logits, 0)
    return -beta * rise(model, state.cost, move.gain) - expected


def rise(model: Model, cost: Array, gain: Array) -> Array:
    """The change of energy when `gain` is added to `cost`."""
    if model.energy == "squared":
        return gain
    # Rounding can take a running cost just below zero.
    return jnp.sqrt(jnp.maximum(cost + gain, 1e-30)) - jnp.sqrt(jnp.maximum(cost, 1e-30))


class Site(NamedTuple):
    """The cost as a function of one site's value: a parabola, plus the prior's penalty."""

    x: Array
    field: Array  # h_jᵀ(y − hx)
    norm: Array
    penalty: Array | None
    levels: tuple[float, ...]

    @staticmethod
    def at(model: Model, state: State, site: Array) -> "Site":
        if model.form == "gram":
            field = take(state.cache, site)
        else:
            field = jnp.sum(take(model.columns, site) * state.cache, 0)
        penalty = None if model.penalty is None else take(model.penalty, site)
        return Site(take(state.x, site), field, take(model.norms, site), penalty, model.levels)

    @staticmethod
    def all(model: Model, x: Array, field: Array) -> "Site":
        """Every site at once, as one more lane axis."""
        penalty = None if model.penalty is None else model.penalty.swapaxes(0, 1)
        return Site(x, field, model.norms, penalty, model.levels)

    def other(self) -> Array:
        """Of two levels, the one that the site does not hold."""
        low, high = self.levels
        return -self.x if low == -high else jnp.where(self.x == low, high, low + 0 * self.x)

    def gain(self, value: Array | float, index: int | None = None) -> Array:
        """`index` is that of the level `value`, for callers who know it."""
        change = value - self.x
        gain = change * (change * self.norm - 2 * self.field)
        if self.penalty is None:
            return gain
        new = self._penalty_of(value) if index is None else self.penalty[index]
        return gain + (new - self._penalty_of(self.x))

    def _penalty_of(self, value: Array | float) -> Array:
        assert self.penalty is not None
        lanes = range(1, self.penalty.ndim)
        levels = jnp.expand_dims(jnp.asarray(self.levels, self.x.dtype), tuple(lanes))
        return jnp.sum(jnp.where(levels == jnp.asarray(value)[None], self.penalty, 0), 0)


def take(x: Array, site: Array) -> Array:
    """`x[site]`, where `site` is one index or one per lane."""
    if site.ndim == 0:
        return row(x, site)
    index = jnp.expand_dims(site, tuple(range(x.ndim - site.ndim)))
    return jnp.take_along_axis(x, index, 0, mode="clip")[0]


def _put(x: Array, site: Array, value: Array) -> Array:
    if site.ndim == 0:
        return with_row(x, site, value)
    return jnp.where(lax.broadcasted_iota(site.dtype, x.shape, 0) == site[None], value[None], x)
