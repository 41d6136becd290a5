"""Updating sites in turn, where each sees the moves before it through its local field.

A block of sites settles among itself, and then passes its moves on. Each platform has its own
schedule for that, and both give the same values.
"""

import dataclasses
import functools
import itertools
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Inexact, Int

from ..support.complex_numbers import conj
from . import platform
from .lanes import at, iota, put, stack
from .loops import loop

T = TypeVar("T")

_MOST_UNROLLED = 6  # blocks. More go in pairs, which also spares a copy of the field


class Turn(NamedTuple):
    """One site, when its update is due."""

    site: Int[Array, ""]
    field: Inexact[Array, "*lanes"]
    of: Callable[..., Array]  # `of(array, axis=0)` is the site's own entry
    noise: Callable[[], Float[Array, "*lanes"]]
    drawn: Array | None  # its new value, if the update has run before and need not draw again


class _Walk(NamedTuple):
    x: Inexact[Array, "blocks size *lanes"]
    field: Inexact[Array, "sites *lanes"]
    carry: Any


def in_turn(
    update: Callable[[Turn, T], tuple[Array, T]],
    x: Inexact[Array, "sites *lanes"],
    field: Inexact[Array, "sites *lanes"],
    carry: T,
    *,
    columns: Inexact[Array, "sites sites *#lanes"],
    norms: Float[Array, "sites *#lanes"],
    noise_at: Callable[[Array], Array],
    weight: int,
) -> tuple[Array, Array, T]:
    """x, the field and the carry, after `update` has given each site its new value.

    Changing site j by δ subtracts `δ · columns[j]` from the field. That matrix is Hermitian, with
    `norms` on its diagonal. `weight` is an update's cost, as `platform.block_size` takes it.
    """
    is_serial = platform.current().is_serial
    noises = noise_at(iota(len(x), x.ndim)) if is_serial else None
    size = platform.block_size(len(x), weight)
    blocks = _Blocks(update, x, columns, norms, noise_at, noises, size)
    walk = _Walk(blocks.split(x), field, carry)
    if is_serial:
        walk = loop(blocks.count, blocks.update_in_place, walk)
        walk = walk._replace(field=blocks.passed_on(blocks.count - 1, walk))
    else:
        unroll = blocks.count if blocks.count <= _MOST_UNROLLED else 2
        walk = loop(blocks.count, blocks.update_at_front, walk, unroll)
    return walk.x.reshape(x.shape), walk.field, walk.carry


@dataclasses.dataclass(frozen=True)
class _Blocks:
    """One sweep's inputs, in blocks of `size` sites."""

    update: Callable[[Turn, Any], tuple[Array, Any]]
    before: Inexact[Array, "sites *lanes"]
    columns: Inexact[Array, "sites sites *#lanes"]
    norms: Float[Array, "sites *#lanes"]
    noise_at: Callable[[Array], Array]
    noises: Float[Array, "sites *lanes"] | None  # if they are drawn beforehand
    size: int

    @property
    def count(self) -> int:
        return len(self.before) // self.size

    def update_in_place(self, block: Array, walk: _Walk) -> _Walk:
        """For a CPU, whose fusions have one output each.

        It first passes on the previous block's moves, and reads its own back from `x` once they
        are stored. In that order XLA updates every array in place, and draws each level once.
        """
        field = self.passed_on(block - 1, walk) if self.count > 1 else walk.field
        fields = [self.of(block, k, field) for k in range(self.size)]
        x = put(walk.x, block, stack(self.settle(block, fields, walk.carry)[0]))
        values = [at(x, block, k) for k in range(self.size)]
        return _Walk(x, field, self.settle(block, fields, walk.carry, values)[1])

    def passed_on(self, block: Array | int, walk: _Walk) -> Array:
        """The field after this block's moves."""
        field = walk.field
        for k in range(self.size):
            change = at(walk.x, block, k) - self.of(block, k, self.before)
            field -= self.of(block, k, self.columns) * jnp.where(block >= 0, change, 0)[None]
        return field

    def update_at_front(self, block: Array, walk: _Walk) -> _Walk:
        """For an accelerator, where a sweep should read the matrix only once.

        One fusion settles the block and updates its own fields. A second passes the moves on to
        the other blocks, and turns the field so that the next block's sites come first.
        """
        sites, own = range(self.size), list(walk.field[: self.size])
        values, carry = self.settle(block, own, walk.carry)
        changes = [values[k] - self.of(block, k, self.before) for k in sites]
        for k, j in itertools.product(sites, sites):
            own[k] -= self.coupling(block, j, k) * changes[j]
        values, own, carry = lax.optimization_barrier((values, own, carry))
        x, field = put(walk.x, block, jnp.stack(values)), jnp.stack(own)
        if self.count > 1:
            others = (block + jnp.arange(1, self.count, dtype=jnp.int32)) % self.count
            columns, rest = self.split(self.columns, 1), walk.field[self.size :]
            for k in sites:
                column = columns.at[block * self.size + k, others].get(mode="promise_in_bounds")
                change = values[k] - self.of(block, k, self.before)
                rest -= column.reshape(len(rest), *column.shape[2:]) * change[None]
            field = jnp.concatenate([rest, field])
        return _Walk(x, field, carry)

    def settle(
        self, block: Array, fields: list[Array], carry: T, drawn: list[Array] | None = None
    ) -> tuple[list[Array], T]:
        """The block's updates in turn, from the `fields` before it."""
        values: list[Array] = []
        changes: list[Array] = []
        for k, field in enumerate(fields):
            for j, change in enumerate(changes):
                field -= self.coupling(block, j, k) * change
            of, noise = (functools.partial(f, block, k) for f in (self.of, self.noise))
            turn = Turn(block * self.size + k, field, of, noise, drawn[k] if drawn else None)
            value, carry = self.update(turn, carry)
            values.append(value)
            changes.append(value - of(self.before))
        return values, carry

    def noise(self, block: Array, k: int) -> Array:
        if self.noises is None:
            return self.noise_at(block * self.size + k)
        return self.of(block, k, self.noises)

    def coupling(self, block: Array, j: int, k: int) -> Array:
        """Between two of the block's sites. One triangle serves for both orders."""
        if j == k:
            return self.of(block, k, self.norms)
        entry = at(self.split(self.split(self.columns), 2), block, min(j, k), block, max(j, k))
        return entry if j < k else conj(entry)

    def of(self, block: Array | int, k: int, x: Array, axis: int = 0) -> Array:
        return at(self.split(x, axis), block, k, axis=axis)

    def split(self, x: Array, axis: int = 0) -> Array:
        """Call it inside the loop, or XLA would copy each array to pass it in."""
        return x.reshape(*x.shape[:axis], self.count, self.size, *x.shape[axis + 1 :])
