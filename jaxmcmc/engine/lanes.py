"""Indexing, sums and products along the leading axes, in forms that vectorize across lanes."""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int

from . import platform

T = TypeVar("T")

_TERMS = 64  # of a sum, in one kernel
_STRANDS = 4  # of a sum, so that each addition need not wait for the one before


def loop(steps: int, body: Callable[[Array, T], T], carry: T, in_pairs: bool = False) -> T:
    """A loop of fixed length, with an int32 counter whatever the precision.

    A carry that cannot change in place is copied at every step, unless steps go `in_pairs`.
    """
    return lax.fori_loop(
        0, steps, lambda index, x: body(jnp.int32(index), x), carry, unroll=1 + in_pairs
    )


def at(x: Array, *index: Array | int, axis: int = 0) -> Array:
    """`x[index]` from `axis` on, with one index for all lanes. It is clipped, never wrapped."""
    before, after = x.shape[:axis], x.shape[axis + len(index) :]
    starts = [_as_index(i) for i in (*[0] * axis, *index, *[0] * len(after))]
    sizes = (*before, *[1] * len(index), *after)
    return lax.dynamic_slice(x, starts, sizes, allow_negative_indices=False).reshape(before + after)


def put(x: Array, index: Array, value: Array) -> Array:
    """`x.at[index].set(value)`, in place and without a bounds check."""
    return lax.dynamic_update_index_in_dim(x, value, index, 0, allow_negative_indices=False)


def take(x: Array, index: Int[Array, "k *#lanes"], axis: int = 0) -> Array:
    """Each lane's own `k` entries along `axis`. The indices must be in range."""
    index = lax.expand_dims(index, [*range(axis), *range(axis + 1, x.ndim - index.ndim + 1)])
    return jnp.take_along_axis(x, index.astype(jnp.uint32), axis, mode="promise_in_bounds")


def lanes_last(x: Array, rank: int) -> Array:
    return jnp.moveaxis(x, range(rank), range(-rank, 0))


def lanes_first(x: Array, rank: int) -> Array:
    return jnp.moveaxis(x, range(-rank, 0), range(rank))


def places(size: int, ndim: int) -> Int[Array, "size ..."]:
    """0 … size − 1 down the first axis of an array of rank `ndim`."""
    return lax.broadcasted_iota(jnp.int32, (size, *[1] * (ndim - 1)), 0)


def down(values: Any, like: Array) -> Array:
    """A list of constants on a new first axis, to broadcast against `like`."""
    return jnp.asarray(values, like.dtype).reshape(-1, *[1] * like.ndim)


def stack(rows: Sequence[Array]) -> Array:
    """`jnp.stack`. A CPU vectorizes a selection where it does not a concatenation."""
    if not platform.current().is_serial:
        return jnp.stack(lax.optimization_barrier(rows))  # the barrier keeps the rows in one kernel
    place, stacked = places(len(rows), rows[0].ndim + 1), rows[0][None]
    for index, row in enumerate(rows[1:], 1):
        stacked = jnp.where(place == index, row[None], stacked)
    return stacked


@jax.custom_jvp
def stored(x: Array) -> Array:
    """`x`, computed once. XLA would otherwise compute it again inside each of its consumers.

    That is slow, and the copies may round differently. A CPU may ignore a barrier, but it keeps a
    loop's carry in memory, also where the loop turns out to have no passes.
    """

    def keep() -> Array:
        if not platform.current().is_serial:
            return lax.optimization_barrier(x)
        never = lax.optimization_barrier(np.False_)
        return lax.while_loop(
            lambda c: c[0], lambda c: (np.False_, lax.optimization_barrier(c[1])), (never, x)
        )[1]

    return platform.for_each(keep)


stored.defjvps(lambda tangent, *_: tangent)


def total(x: Float[Array, "..."], axis: int = 0) -> Array:
    return _fold(lax.add, jnp.sum, 0, lambda row: row, x, axis=axis)


def peak(x: Float[Array, "..."], axis: int = 0) -> Array:
    return _fold(lax.max, jnp.max, -np.inf, lambda row: row, x, axis=axis)


def dot(a: Float[Array, "n *#rest"], b: Float[Array, "n *#rest"]) -> Float[Array, "*#rest"]:
    """Σ a·b, without storing the products."""
    return _fold(lax.add, jnp.sum, 0, lax.mul, a, b)


def squares(x: Float[Array, "..."], axis: int = 0) -> Array:
    """Σ x² along `axis`."""
    return _fold(lax.add, jnp.sum, 0, lambda row: row * row, x, axis=axis)


def logsumexp(x: Float[Array, "..."], axis: int = 0) -> Array:
    x = stored(x)
    top = lax.stop_gradient(jnp.maximum(peak(x, axis), jnp.finfo(x.dtype).min))
    return top + jnp.log(total(jnp.exp(x - jnp.expand_dims(top, axis)), axis))


def log_softmax(x: Float[Array, "n *rest"]) -> Float[Array, "n *rest"]:
    x = stored(x)
    below = x - lax.stop_gradient(peak(x))[None]
    return below - jnp.log(total(jnp.exp(below)))[None]


def matmul(
    a: Float[Array, "i j *#lanes"], b: Float[Array, "j k *#lanes"]
) -> Float[Array, "i k *#lanes"]:
    """Each lane's matrix product."""
    if _suits_library(len(b), a, b):
        return _by_library(a, b, contracted=1)
    return stored(
        _fold(lax.add, jnp.sum, 0, lax.mul, stored(a)[:, :, None], stored(b)[None], axis=1)
    )


def transposed_matmul(
    a: Float[Array, "j i *#lanes"], b: Float[Array, "j k *#lanes"]
) -> Float[Array, "i k *#lanes"]:
    """aᵀ @ b, with no copy of aᵀ."""
    if _suits_library(len(b), a, b):
        return _by_library(a, b, contracted=0)
    return stored(dot(stored(a)[:, :, None], stored(b)[:, None]))


def matvec(a: Float[Array, "i j *#lanes"], x: Float[Array, "j *#lanes"]) -> Array:
    return matmul(a, x[:, None])[:, 0]


def inverse_order(order: Int[Array, "n *lanes"]) -> Int[Array, "n *lanes"]:
    """Where each of 0 … n − 1 stands in a permutation of them."""
    place = places(len(order), order.ndim)
    return stored(total(jnp.where(stored(order)[:, None] == place[None], place[:, None], 0)))


def diagonal(a: Float[Array, "n n *lanes"]) -> Float[Array, "n *lanes"]:
    return a.reshape(len(a) ** 2, *a.shape[2:])[:: len(a) + 1]


def _suits_library(terms: int, a: Array, b: Array) -> bool:
    """Whether moving the lanes to the front pays: for long sums, or if many lanes share `a`."""
    lanes = math.prod(jnp.broadcast_shapes(a.shape[2:], b.shape[2:]))
    uses = b.shape[1] * lanes // max(math.prod(a.shape[2:]), 1)
    return terms > (16 if uses >= 64 or lanes < 32 else _TERMS)


def _by_library(a: Array, b: Array, contracted: int) -> Array:
    rank = a.ndim - 2
    if a.shape[2:] != b.shape[2:]:
        return jnp.einsum(["ji...,jk...->ik...", "ij...,jk...->ik..."][contracted], a, b)
    first, second = lanes_first(a, rank), lanes_first(b, rank)
    if contracted == 0 and b.shape[1] < a.shape[1]:  # transpose the smaller one
        return lanes_last((second.mT @ first).mT, rank)
    return lanes_last((first if contracted else first.mT) @ second, rank)


def _as_index(index: Array | int) -> Any:
    return np.int32(index) if isinstance(index, int) else index.astype(jnp.int32)


def _fold(
    combine: Callable[[Array, Array], Array],
    reduce: Callable[[Array, int], Array],
    identity: float,
    term: Callable[..., Array],
    *arrays: Array,
    axis: int = 0,
) -> Array:
    """`reduce(term(*arrays), axis)`. A CPU's own reductions down a leading axis are slow."""
    count = arrays[0].shape[axis]
    size = max(size for size in range(1, _TERMS + 1) if count % size == 0)

    def written_out(row: Callable[[Array, int], Array]) -> Array:
        terms = [term(*(row(x, k) for x in arrays)) for k in range(size)]
        strands = (terms[first::_STRANDS] for first in range(min(size, _STRANDS)))
        return functools.reduce(combine, (functools.reduce(combine, s) for s in strands))

    def add_terms(index: Array, partial: Array) -> Array:
        def row(x: Array, k: int) -> Array:
            split = x.reshape(*x.shape[:axis], -1, size, *x.shape[axis + 1 :])
            return at(split, index, k, axis=axis)

        return combine(partial, written_out(row))

    def fold() -> Array:
        shape = jnp.broadcast_shapes(*(x.shape[:axis] + x.shape[axis + 1 :] for x in arrays))
        if not platform.current().is_serial or math.prod(shape) == 1:
            return reduce(term(*arrays), axis).astype(arrays[0].dtype)
        if size == count:
            return written_out(lambda x, k: lax.index_in_dim(x, k, axis, keepdims=False))
        return loop(count // size, add_terms, jnp.full(shape, identity, arrays[0].dtype))

    return platform.for_each(fold)
