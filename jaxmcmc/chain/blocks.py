"""Sweeps in the Gram form that settle a few sites among themselves, and then pass their moves on.

The sites of a block are known before its moves are, so its updates fuse into one kernel.
"""

import dataclasses
from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int, UInt32

from ..engine import platform
from ..engine.gauss_seidel import Turn, in_turn
from ..engine.lanes import entry, iota, materialized, materialized_on_cpu
from ..engine.loops import loop
from ..engine.sums import total
from .gibbs import State
from .model import Model, padded_with_last
from .site import WRITTEN_OUT_LEVELS, Site, noise_from

_LARGEST_BLOCK = platform.ACCELERATOR.block


class _Tally(NamedTuple):
    """What a run of updates adds up. Noting the best step spares copying the best state at each."""

    excess: Float[Array, "*lanes"]
    cost: Float[Array, "*lanes"] | None
    score: Float[Array, "*lanes"] | None
    best_step: Int[Array, "*lanes"]  # −1 until there is a new best state

    @staticmethod
    def of(state: State) -> "_Tally":
        return _Tally(state.excess, state.cost, state.score, jnp.full_like(state.moves, -1))

    def after(self, step: Array | int, site: Site, new: Array, beta: Array) -> "_Tally":
        cost_change = site.cost_change(new)
        excess = self.excess + cost_change
        return _Tally(
            jnp.where(excess < 0, 0, excess),
            None if self.cost is None else self.cost + cost_change,
            None if self.score is None else self.score + site.score(new, beta),
            jnp.where(excess < 0, step, self.best_step),
        )


def padded(model: Model, state: State) -> tuple[Model, State]:
    """With the idle sites that `sequential_sweep` needs for blocks of a useful size."""
    sizes = range(_LARGEST_BLOCK // 2, _LARGEST_BLOCK + 1)
    idle = min(-model.sites % size for size in sizes) if model.sites > _LARGEST_BLOCK else 0

    def pad(array: Array, *axes: int) -> Array:
        widths = [(0, idle if axis in axes else 0) for axis in range(array.ndim)]
        return jnp.pad(array, widths) if idle else array

    penalty = None if model.penalty is None else pad(model.penalty, 1)
    columns, norms = pad(model.columns, 0, 1), pad(model.norms, 0)
    x = padded_with_last(state.x, idle, axis=0)
    model = dataclasses.replace(model, columns=columns, norms=norms, penalty=penalty)
    return model, state._replace(x=x, residual=pad(state.residual, 0), best_x=x)


def sequential_sweep(
    model: Model, beta: Float[Array, "*#lanes"], state: State, word: UInt32[Array, "*lanes"]
) -> State:
    """For `padded` chains that lie side by side along the lanes."""
    word = materialized(word)  # or XLA would hash it again for every site

    def noise_at(step: Array) -> Array:
        return noise_from(model, model.uniform_at(word[None] if step.ndim else word, step))

    def update(turn: Turn, tally: _Tally) -> tuple[Array, _Tally]:
        x, norm = turn.of(state.x), turn.of(model.norms)
        penalty, points = (a if a is None else turn.of(a, 1) for a in (model.penalty, model.points))
        site = Site(model, x, turn.field, norm, penalty, tally.cost, points)
        new = site.draw(turn.noise(), beta) if turn.drawn is None else turn.drawn
        return new, tally.after(turn.site, site, new, beta)

    x, residual, (excess, cost, score, best_step) = in_turn(
        update,
        state.x,
        state.residual,
        _Tally.of(state),
        columns=model.columns,
        norms=model.norms,
        noise_at=noise_at,
        weight=_weight(model),
    )
    at_best = jnp.where(iota(len(x), x.ndim) <= best_step[None], x, state.x)
    best_x = jnp.where(best_step[None] < 0, state.best_x, at_best)
    moves = state.moves + total((x != state.x)[: model.sites].astype(jnp.int32))
    return State(x, residual, best_x, excess, moves, cost, score)


def random_sweep(
    model: Model, beta: Float[Array, ""], state: State, word: UInt32[Array, ""]
) -> State:
    """For one chain. Each site of a block reads its coupling with every earlier one."""
    most = platform.current().block // 2 if len(model.levels) <= WRITTEN_OUT_LEVELS else 1

    def block(first: Array | int, size: int, state: State) -> State:
        tally, moves = _Tally.of(state), state.moves
        made: list[tuple[Array, Array, Array]] = []  # each update's site, new value and change
        for k in range(size):
            j = model.site_at(word, step := jnp.int32(first + k))
            x, field = entry(state.x, j), entry(state.residual, j)
            for i, new, change in made:
                x, field = jnp.where(i == j, new, x), field - change * entry(model.columns, i, j)
            site = Site.at(model, j, x, field, tally.cost)
            new = site.draw(noise_from(model, model.uniform_at(word, step)), beta)
            new = materialized_on_cpu(new)
            tally, moves = tally.after(k, site, new, beta), moves + (new != x)
            made.append((j, new, new - x))

        made, tally = lax.optimization_barrier((made, tally))  # so that each is drawn only once
        x, residual, best_x = state[:3]
        for k, (j, new, change) in enumerate(made):
            x = jnp.where(jnp.arange(model.sites) == j, new, x)
            residual -= change * entry(model.columns, j)
            best_x = jnp.where(tally.best_step == k, x, best_x)
        return State(x, residual, best_x, tally.excess, moves, tally.cost, tally.score)

    size = -(-model.sites // -(-model.sites // most))
    count, rest = divmod(model.sites, size)
    state = loop(count, lambda index, state: block(index * size, size, state), state, min(count, 2))
    return block(count * size, rest, state) if rest else state


def _weight(model: Model) -> int:
    """What a draw costs, against one between two levels by the paper's rule and energy."""
    if len(model.levels) > WRITTEN_OUT_LEVELS:
        return len(model.levels)
    is_plain = (model.scheme.energy, model.scheme.rule) == ("squared", "gibbs")
    return 1 if model.levels.is_binary and is_plain else 4
