"""The sequential sweep: a block of sites settles among itself, then passes its moves on."""

import dataclasses
import itertools
from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float, Inexact, Int

from ..engine import platform
from ..engine.lanes import at, iota, materialized_together, put, stack
from ..engine.loops import loop
from ..engine.sums import total
from ..support.complex_numbers import conj
from .site import WRITTEN_OUT_LEVELS, Site, Tally, noise_at
from .state import Model, State

_MOST_UNROLLED = 6  # blocks. More go in pairs, which also spares a copy of the field


class _Walk(NamedTuple):
    x: Inexact[Array, "blocks size *lanes"]
    field: Inexact[Array, "sites *lanes"]
    tally: Tally
    best_step: Int[Array, "*lanes"]  # noting when spares copying the best state at every step
    score: Float[Array, "*lanes"] | None


def sweep(
    model: Model, state: State, beta: Array, score: Array | None
) -> tuple[State, Array | None]:
    step, is_serial = iota(len(state.x), state.x.ndim), platform.current().is_serial
    noises = noise_at(model, state.word[None], step) if is_serial else None
    blocks = _Blocks(model, state, beta, platform.block_size(len(step), _weight(model)), noises)
    never = jnp.full(state.excess.shape, -1, jnp.int32)
    walk = _Walk(blocks.split(state.x), state.cache, Tally(state.excess, state.cost), never, score)
    if is_serial:
        walk = loop(blocks.count, blocks.update_in_place, walk)
        walk = walk._replace(field=blocks.passed_on(blocks.count - 1, walk))
    else:
        unroll = blocks.count if blocks.count <= _MOST_UNROLLED else 2
        walk = loop(blocks.count, blocks.update_at_front, walk, unroll)
    x, best_step = walk.x.reshape(state.x.shape), walk.best_step[None]
    best_x = jnp.where(best_step < 0, state.best_x, jnp.where(step <= best_step, x, state.x))
    changed = {"x": x, "cache": walk.field, "best_x": best_x}
    if state.moves is not None:
        state = state.with_moves(total((x != state.x)[: model.sites].astype(jnp.int32)))
    return dataclasses.replace(state, **changed, **walk.tally._asdict()), walk.score


@dataclasses.dataclass(frozen=True)
class _Blocks:
    """One sweep's inputs, in blocks of `size` sites."""

    model: Model
    state: State  # before the sweep
    beta: Array
    size: int
    noises: Float[Array, "sites *lanes"] | None  # if they are drawn beforehand

    @property
    def count(self) -> int:
        return len(self.state.x) // self.size

    def update_in_place(self, block: Array, walk: _Walk) -> _Walk:
        """For a CPU, whose kernels have one output each.

        It first passes on the previous block's moves, and reads its own back from `x` once they
        are stored. In that order XLA updates every array in place, and draws each level once.
        """
        if self.count > 1:
            walk = walk._replace(field=self.passed_on(block - 1, walk))
        fields = [self.of(walk.field, block, k) for k in range(self.size)]
        x = put(walk.x, block, stack(self.settle(block, walk, fields)[0]))
        values = [at(x, block, k) for k in range(self.size)]
        return self.settle(block, walk, fields, values)[1]._replace(x=x)

    def passed_on(self, block: Array | int, walk: _Walk) -> Array:
        """The field after this block's moves."""
        field = walk.field
        for k in range(self.size):
            change = at(walk.x, block, k) - self.of(self.state.x, block, k)
            field -= self.of(self.model.columns, block, k) * jnp.where(block >= 0, change, 0)[None]
        return field

    def update_at_front(self, block: Array, walk: _Walk) -> _Walk:
        """For an accelerator, where a sweep should read the Gram matrix only once.

        One kernel settles the block and updates its own fields. A second passes the moves on to
        the other blocks, and turns the field so that the next block's sites come first.
        """
        sites, own = range(self.size), list(walk.field[: self.size])
        values, walk = self.settle(block, walk, own)
        changes = [values[k] - self.of(self.state.x, block, k) for k in sites]
        for k, j in itertools.product(sites, sites):
            own[k] -= self.coupling(block, j, k) * changes[j]
        values, own, tail = materialized_together((values, own, walk[2:]))
        x, field = put(walk.x, block, jnp.stack(values)), jnp.stack(own)
        if self.count > 1:
            others = (block + jnp.arange(1, self.count, dtype=jnp.int32)) % self.count
            columns, rest = self.split(self.model.columns, 1), walk.field[self.size :]
            for k in sites:
                column = columns.at[block * self.size + k, others].get(mode="promise_in_bounds")
                change = values[k] - self.of(self.state.x, block, k)
                rest -= column.reshape(len(rest), *column.shape[2:]) * change[None]
            field = jnp.concatenate([rest, field])
        return _Walk(x, field, *tail)

    def settle(
        self, block: Array, walk: _Walk, fields: list[Array], drawn: list[Array] | None = None
    ) -> tuple[list[Array], _Walk]:
        """The block's updates in turn: their values, and the walk with their tally and score.

        `fields` are those from before the block. Values that are already `drawn` are taken as such.
        """
        model, (*_, tally, best_step, score) = self.model, walk
        values: list[Array] = []
        changes: list[Array] = []
        for k, field in enumerate(fields):
            for j, change in enumerate(changes):
                field -= self.coupling(block, j, k) * change
            x, norm = self.of(self.state.x, block, k), self.of(model.norms, block, k)
            by_level = model.penalty, model.points
            penalty, points = (None if a is None else self.of(a, block, k, 1) for a in by_level)
            site = Site(model, x, field, norm, penalty, tally.cost, points)
            step = block * self.size + k
            value = drawn[k] if drawn else site.draw(self.noise(block, k), self.beta)
            tally = tally.after(site.cost_change(value))
            best_step = jnp.where(tally.is_record, step, best_step)
            score = None if score is None else score + site.score(value, self.beta)
            values.append(value)
            changes.append(value - x)
        return values, _Walk(walk.x, walk.field, tally, best_step, score)

    def noise(self, block: Array, k: int) -> Array:
        if self.noises is None:
            return noise_at(self.model, self.state.word, block * self.size + k)
        return self.of(self.noises, block, k)

    def coupling(self, block: Array, j: int, k: int) -> Array:
        """Between two of the block's sites. One triangle serves for both orders."""
        if j == k:
            return self.of(self.model.norms, block, k)
        by_block = self.split(self.split(self.model.columns), 2)
        entry = at(by_block, block, min(j, k), block, max(j, k))
        return entry if j < k else conj(entry)

    def of(self, x: Array, block: Array | int, k: int, axis: int = 0) -> Array:
        return at(self.split(x, axis), block, k, axis=axis)

    def split(self, x: Array, axis: int = 0) -> Array:
        """Call it inside the loop, or XLA would copy each array to pass it in."""
        return x.reshape(*x.shape[:axis], self.count, self.size, *x.shape[axis + 1 :])


def _weight(model: Model) -> int:
    """What a draw costs, against one between two levels by the paper's rule and energy."""
    if len(model.levels) > WRITTEN_OUT_LEVELS:
        return len(model.levels)
    is_plain = (model.scheme.energy, model.scheme.rule) == ("squared", "gibbs")
    return 1 if model.is_binary and is_plain else 4
