"""Indexing along the leading axes in forms that vectorize across lanes, and limits to fusion."""

import itertools
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Inexact, Int, Integer

from . import platform

T = TypeVar("T")

_FEW_ENTRIES = 16


def at(x: Array, *index: Array | int, axis: int = 0) -> Array:
    """`x[index]` from `axis` on, with one index for all lanes. It is clipped, never wrapped."""
    before, after = x.shape[:axis], x.shape[axis + len(index) :]
    starts = [_as_index(i) for i in (*[0] * axis, *index, *[0] * len(after))]
    sizes = (*before, *[1] * len(index), *after)
    return lax.dynamic_slice(x, starts, sizes, allow_negative_indices=False).reshape(before + after)


def entry(x: Array, *index: Any) -> Array:
    """`x[index]` for one problem, with indices that are in range."""
    return x.at[index].get(mode="promise_in_bounds", wrap_negative_indices=False)


def put(x: Array, index: Array, value: Array) -> Array:
    """`x.at[index].set(value)`, in place and without a bounds check."""
    return lax.dynamic_update_index_in_dim(x, value, index, 0, allow_negative_indices=False)


def take(x: Array, index: Int[Array, "k *#lanes"], axis: int = 0) -> Array:
    """Each lane's own `k` entries along `axis`. The indices must be in range."""
    index = lax.expand_dims(index, [*range(axis), *range(axis + 1, x.ndim - index.ndim + 1)])
    return jnp.take_along_axis(x, index.astype(jnp.uint32), axis, mode="promise_in_bounds")


def pick(x: Array, index: Integer[Array, "k *#lanes"], axis: int = 0) -> Array:
    """`take`, as a tree of selections if there are few entries. A CPU vectorizes no gather."""

    def choose() -> Array:
        if x.shape[axis] > _FEW_ENTRIES or not platform.current().is_serial:
            return take(x, index, axis)
        entries = [lax.slice_in_dim(x, k, k + 1, axis=axis) for k in range(x.shape[axis])]
        for bit in range((len(entries) - 1).bit_length()):
            is_odd = lax.expand_dims(index, range(axis)) & 1 << bit != 0
            pairs = itertools.zip_longest(entries[::2], entries[1::2], fillvalue=entries[-1])
            entries = [jnp.where(is_odd, odd, even) for even, odd in pairs]
        return entries[0]

    return platform.for_each(choose)


def gather(x: Array, *index: Integer[Array, "*shape"]) -> Array:
    """`x[index]` for arrays of indices that are in range, as one flat gather."""
    flat = index[0]
    for size, inner in zip(x.shape[1:], index[1:], strict=False):
        flat = flat * size + inner
    x = x.reshape(-1, *x.shape[len(index) :])
    return x.at[flat.astype(jnp.uint32)].get(mode="promise_in_bounds")


def select(is_first: Bool[Array, "*lanes"], first: T, second: T) -> T:
    """`jnp.where` for pytrees, with each lane's own choice."""
    return jax.tree.map(
        lambda a, b: jnp.where(jnp.broadcast_to(is_first, b.shape), a, b), first, second
    )


def lanes_last(tree: T, rank: int) -> T:
    return jax.tree.map(lambda x: jnp.moveaxis(x, range(rank), range(-rank, 0)), tree)


def lanes_first(tree: T, rank: int) -> T:
    return jax.tree.map(lambda x: jnp.moveaxis(x, range(-rank, 0), range(rank)), tree)


def iota(size: int, ndim: int) -> Int[Array, "size ..."]:
    """0 … size − 1 down the first axis of an array of rank `ndim`."""
    return lax.broadcasted_iota(jnp.int32, (size, *[1] * (ndim - 1)), 0)


def as_column(values: Any, like: Array) -> Array:
    """A list of constants on a new first axis, to broadcast against `like`."""
    return jnp.asarray(values, like.dtype).reshape(-1, *[1] * like.ndim)


def stack(rows: Sequence[Array]) -> Array:
    """`jnp.stack` for a CPU, which vectorizes a selection where it does not a concatenation."""
    place, stacked = iota(len(rows), rows[0].ndim + 1), rows[0][None]
    for index, row in enumerate(rows[1:], 1):
        stacked = jnp.where(place == index, row[None], stacked)
    return stacked


def for_each_entry(count: int, entries: Callable[[int | slice], Array]) -> Array:
    """`entries(slice(None))`. An accelerator fuses a few with their readers only one by one."""

    def stacked() -> Array:
        is_whole = count > _FEW_ENTRIES or platform.current().is_serial
        return entries(slice(None)) if is_whole else jnp.stack([*map(entries, range(count))])

    return platform.for_each(stacked)


@jax.custom_jvp
def materialized(x: Array) -> Array:
    """`x`, computed once. XLA would otherwise compute it again inside each of its consumers.

    That is slow, and the copies may round differently. A CPU gets a loop that never runs, since it
    keeps a loop's carry in memory. JAX 0.10 fuses across an `optimization_barrier` there. JAX 0.12
    respects one and compiles it up to a quarter faster, but the default's hard decisions then take
    an eighth longer. The loop can go once a barrier is as fast in the oldest JAX that we support.
    """

    def keep() -> Array:
        if not platform.current().is_serial:
            return lax.optimization_barrier(x)
        never = lax.optimization_barrier(np.False_)
        return lax.while_loop(_goes_on, _last_pass, (never, x))[1]

    return platform.for_each(keep)


# These stay the same objects, so that JAX traces them once for each shape.
def _goes_on(carry: tuple[Array, Array]) -> Array:
    return carry[0]


def _last_pass(carry: tuple[Array, Array]) -> tuple[Any, Array]:
    return np.False_, lax.optimization_barrier(carry[1])


def materialized_on_cpu(x: Array) -> Array:
    """`materialized`, where that is for speed alone. An accelerator would only move more memory."""
    return platform.for_each(lambda: materialized(x) if platform.current().is_serial else x)


def materialized_parts(x: Array) -> list[Array]:
    """A complex array's two parts, which a CPU vectorizes only apart, or a real array as it is."""
    return list(map(materialized_on_cpu, (x.real, x.imag))) if jnp.iscomplexobj(x) else [x]


def materialized_tangent(x: Array) -> Array:
    """`materialized`, in both directions. JAX can transpose a linear solve, but no while loop."""
    return lax.custom_linear_solve(lambda x: x, x, lambda _, x: materialized(x), symmetric=True)


materialized.defjvps(lambda tangent, *_: materialized_tangent(tangent))


def contiguous(x: Array) -> Array:
    """`x`, with its lanes last in memory too. A later transpose would reorder its producers."""
    return materialized(x.ravel()).reshape(x.shape)


def diagonal(a: Inexact[Array, "n n *lanes"]) -> Inexact[Array, "n *lanes"]:
    return a.reshape(len(a) ** 2, *a.shape[2:])[:: len(a) + 1]


def _as_index(index: Array | int) -> Any:
    return np.int32(index) if isinstance(index, int) else index.astype(jnp.int32)
