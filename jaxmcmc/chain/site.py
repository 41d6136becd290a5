"""One update: draw a site's level given all the others. Every sweep is made of these.

A rule takes the logits of the site's levels given all other sites, and which level the site holds.
It returns the logits of the next level. A level that the site may not take has −∞ in both.
"""

import itertools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from ..engine import random
from ..engine.lanes import as_column, entry, take
from ..engine.selection import minimum_of
from ..engine.sums import log_softmax, minimum, total
from ..support.complex_numbers import real_product
from .model import Model

ByLevel = Sequence[Any] | Array  # a list of arrays, or one with the levels on its first axis


Rule = Callable[[ByLevel, ByLevel], ByLevel]


WRITTEN_OUT_LEVELS = 16  # a draw among more levels takes them as an array


def heat_bath(logits: ByLevel, is_held: ByLevel) -> ByLevel:
    """Gibbs sampling as in Hassibi et al., Section III-A: a draw from the conditional itself."""
    return logits


def metropolis(logits: ByLevel, is_held: ByLevel) -> ByLevel:
    """Offer any other level, and accept it with the probability min(1, its odds)."""
    logits = jnp.asarray(jnp.broadcast_arrays(*logits) if isinstance(logits, list) else logits)
    is_allowed, is_held = logits > -jnp.inf, jnp.asarray(is_held)
    is_held = is_allowed & jnp.expand_dims(is_held, range(is_held.ndim, logits.ndim))
    log_accept = jnp.minimum(logits - total(jnp.where(is_held, logits, 0))[None], 0)
    refused = total(jnp.where(is_allowed, -jnp.expm1(log_accept), 0))
    return jnp.where(is_held, jnp.log(jnp.maximum(refused, 1e-36))[None], log_accept)


RULES: dict[str, Rule] = {"gibbs": heat_bath, "metropolis": metropolis}


def flip_log_odds(rule: Rule, logit: Float[Any, "*shape"]) -> Float[Any, "*shape"]:
    """For two levels, of which the other has this logit and the held one has zero."""
    stay, flip = rule([0, logit], [True, False])
    return flip - stay


def log_rates(rule: Rule, logits: Sequence[Array]) -> list[Array]:
    """ln P(next level), for the held level and then for the others, which have these logits."""
    if len(logits) == 1:
        log_odds = flip_log_odds(rule, logits[0])
        return [jax.nn.log_sigmoid(-log_odds), jax.nn.log_sigmoid(log_odds)]
    every = jnp.stack([jnp.zeros_like(logits[0]), *logits])
    return list(log_softmax(jnp.asarray(rule(every, jnp.arange(len(every)) == 0))))


def flip_score(rule: Rule, logit: Array, has_flipped: Array) -> Array:
    """∂ ln P(what happened) / ∂ ln β, for two levels. A logit is in proportion to β."""
    log_odds, slope = jax.jvp(lambda logit: flip_log_odds(rule, logit), (logit,), (logit,))
    sign = jnp.where(has_flipped, 1, -1).astype(logit.dtype)
    return sign * slope * jax.nn.sigmoid(-sign * log_odds)


def score(rule: Rule, logits: Float[Array, "levels ..."], is_held: Array, is_drawn: Array) -> Array:
    """`flip_score`, for any number of levels."""
    is_allowed = logits > -jnp.inf
    tangent = jnp.where(is_allowed, logits, 0)
    new, slopes = jax.jvp(lambda logits: jnp.asarray(rule(logits, is_held)), (logits,), (tangent,))
    return total(jnp.where(is_allowed, slopes * (is_drawn - jnp.exp(log_softmax(new))), 0))


class Site(NamedTuple):
    """The cost as a function of one site's value: a parabola, plus the prior's penalty."""

    model: Model
    x: Array
    field: Array  # h_jᴴ(y − hx)
    norm: Array
    penalty: Array | None  # [levels, ...]
    cost: Array | None  # the whole state's, which the norm-2 energy needs
    points: Array | None = None  # [levels, ...]: the site's own, if the model has such

    @staticmethod
    def at(
        model: Model, j: Int[Array, "..."], x: Array, field: Array, cost: Array | None
    ) -> "Site":
        """Site j of a single problem."""
        tables = model.norms, model.penalty, model.points
        norm, penalty, points = jax.tree.map(lambda table: entry(table, ..., j), tables)
        return Site(model, x, field, norm, penalty, cost, points)

    @property
    def levels(self) -> Any:
        """Numbers, or an array of points."""
        return self.model.levels.values if self.points is None else self.points

    @property
    def rule(self) -> Rule:
        return RULES[self.model.scheme.rule]

    def flips(self, noise: Array, beta: Array) -> Bool[Array, "..."]:
        """For two levels, where the heat bath flips with the chance 1 / (1 + exp(β·ΔE))."""
        return -flip_log_odds(self.rule, -beta * self.energy_change(self.other)) < noise

    def draw(self, noise: Array, beta: Array) -> Array:
        """The site's next value, by its rule, for P(level) ∝ exp(−β·energy).

        More than two levels are drawn by inverting their distribution function.
        """
        levels = self.levels
        if self.model.levels.is_binary:
            return jnp.where(self.flips(noise, beta), self.other, self.x)
        if len(levels) > WRITTEN_OUT_LEVELS:
            cumulative = jnp.cumsum(self.probabilities(beta), 0)
            passed = jnp.sum(cumulative[:-1] < (noise * cumulative[-1])[None], 0)
            value = self.level_at(passed)
            if self.penalty is None:
                return value
            # Rounding in the sum can leave a level of no weight a sliver.
            return jnp.where(jnp.isinf(self._penalty_of(value)), self.x, value)
        energy_changes = [self.energy_change(level, index) for index, level in enumerate(levels)]
        least = minimum_of(energy_changes)
        # For the best level, a fused multiply-add would leave β times a rounding error.
        logits = [jnp.where(each > least, beta * (least - each), 0) for each in energy_changes]
        weights = map(random.fast_exp, self.rule(logits, self._is_at(self.x)))
        *bounds, whole = itertools.accumulate(weights)
        value = jnp.zeros_like(whole, self.x.dtype) + levels[0]
        for bound, level in zip(bounds, levels[1:], strict=True):
            value = jnp.where(bound < noise * whole, level, value)
        return value

    def probabilities(self, beta: Array) -> Float[Array, "levels ..."]:
        """Those with which `draw` gives each level."""
        return jnp.exp(log_softmax(jnp.asarray(self.rule(self.logits(beta), self._is_at(self.x)))))

    def score(self, value: Array, beta: Array) -> Array:
        """∂ ln P(drawing `value`) / ∂ ln β."""
        if self.model.levels.is_binary:
            logit = -beta * self.energy_change(self.other)
            return flip_score(self.rule, logit, value != self.x)
        return score(self.rule, self.logits(beta), self._is_at(self.x), self._is_at(value))

    def logits(self, beta: Array) -> Float[Array, "levels ..."]:
        levels, indices = jnp.asarray(self.levels, self.x.dtype), jnp.arange(len(self.levels))
        return jax.vmap(lambda level, index: -beta * self.energy_change(level, index))(
            levels, indices
        )

    def cost_change(self, value: Array | float, index: Array | int | None = None) -> Array:
        """What `value` adds to the cost. `index` is that of its level, for callers who know it."""
        change = value - self.x
        cost_change = real_product(change, change * self.norm - 2 * self.field)
        if self.penalty is None:
            return cost_change
        new = self._penalty_of(value) if index is None else self.penalty[index]
        return cost_change + (new - self._penalty_of(self.x))

    def energy_change(self, value: Array | float, index: Array | int | None = None) -> Array:
        """What `value` adds to the energy."""
        cost_change = self.cost_change(value, index)
        if self.model.scheme.energy == "squared":
            return cost_change
        assert self.cost is not None
        # Rounding can take a running cost just below zero.
        before, after = (jnp.maximum(cost, 1e-30) for cost in (self.cost, self.cost + cost_change))
        return jnp.sqrt(after) - jnp.sqrt(before)

    @property
    def other(self) -> Array:
        """Of two levels, the one that the site does not hold."""
        low, high = self.levels
        return -self.x if low == -high else jnp.where(self.x == low, high, low + 0 * self.x)

    def _is_at(self, value: Array) -> Bool[Array, "levels ..."]:
        levels = as_column(self.levels, value) if self.points is None else self.points
        return levels == value[None]

    def level_at(self, index: Array) -> Array:
        if self.points is None:
            return self.model.levels.at(index, self.x.dtype)
        return take(self.points, index[None])[0]

    def _penalty_of(self, value: Array | float) -> Array:
        assert self.penalty is not None
        if self.points is not None:  # a point's barred repeats must not count
            return minimum(jnp.where(self._is_at(jnp.asarray(value)), self.penalty, jnp.inf))
        levels = self.levels
        if len(levels) > WRITTEN_OUT_LEVELS:
            is_held = self._is_at(jnp.broadcast_to(value, self.x.shape))
            return jnp.where(is_held, self.penalty, 0).sum(0)
        penalty = self.penalty[0]
        for index, level in enumerate(levels[1:], 1):
            penalty = jnp.where(value == level, self.penalty[index], penalty)
        return penalty


def noise_from(model: Model, uniform: Float[Array, "..."]) -> Float[Array, "..."]:
    """What `Site.draw` consumes. For two levels it is a logistic threshold, which spares an exp."""
    return random.logistic(uniform) if model.levels.is_binary else uniform
