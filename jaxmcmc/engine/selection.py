"""Each lane's few least values, by the same comparisons in every lane."""

import functools
from collections.abc import Callable, Sequence

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int, UInt32

from . import platform
from .lanes import iota, materialized, pick, put
from .loops import loop
from .sums import least_from, minimum

# A key is a cost whose lowest bits make way for its index. This many costs leave it 11 bits.
_MOST_PACKED = 2**12
_MOST_PASSES = 257
_REGISTER = 16  # int32s


def min_k(
    costs: Float[Array, "n *lanes"], k: int
) -> tuple[Int[Array, "k *lanes"], Float[Array, "k *lanes"]]:
    """Where the k least costs are, and those costs, ascending. No cost may be negative.

    The costs are rounded down, by a share of at most `resolution(n, k)`.
    """
    count = len(costs)
    if not resolution(count, k):
        index, least = min_k_along_last(jnp.moveaxis(costs, 0, -1), k)
        return jnp.moveaxis(index, -1, 0), jnp.moveaxis(least, -1, 0)

    keys = _packed(costs, iota(count, costs.ndim), count)
    return _unpacked(platform.for_each(lambda: _min_k_keys(keys, k)), count, costs.dtype)


def min_k_of_sorted(
    least: Float[Array, "lists *lanes"],
    cost_at: Callable[..., Array],
    by_list: Sequence[Float[Array, "lists *lanes"]],
    length: int,
    k: int,
) -> tuple[Int[Array, "k *lanes"], Int[Array, "k *lanes"], Float[Array, "k *lanes"]]:
    """`min_k` of ascending lists of this `length`: each one's rank, its list, and its cost.

    The lists start with `least`, and `cost_at(rank, *by_list)` gives any entry, elementwise.
    """
    lists, count = len(least), len(least) * length
    far = jnp.full_like(least[:1], jnp.inf)

    def all_at_once() -> tuple[Array, Array]:
        costs = cost_at(iota(length, least.ndim + 1), *(x[None] for x in by_list))
        return min_k(costs.reshape(count, *least.shape[1:]), k)

    def list_of(key: Array) -> Array:
        return _unpacked(key, count, least.dtype)[0].astype(jnp.uint32) % np.uint32(lists)

    def advance(place: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        """A second `materialized` would make this more than eight operations, and twice as slow."""
        heads, found = carry
        taken = minimum(heads)[None]
        (index, cost), source = _unpacked(taken, count, least.dtype), list_of(taken)
        rank = (index.astype(jnp.uint32) // np.uint32(lists)).astype(jnp.int32) + 1
        # Rounding must not put an entry before the one that it follows.
        after = jnp.maximum(cost_at(rank, *(pick(x, source) for x in by_list)), cost)
        head = jnp.where(
            rank < length, _packed(after, index + lists, count), _packed(far, index, count)
        )
        head = materialized(head)
        is_source = iota(lists, heads.ndim).astype(jnp.uint32) == list_of(head)
        return jnp.where(is_source, head, heads), put(found, place, taken[0])

    def select() -> tuple[Array, Array]:
        if not (platform.current().is_serial and resolution(count, k)):
            return all_at_once()
        heads = _packed(least, iota(lists, least.ndim), count)
        found = loop(k, advance, (heads, jnp.zeros((k, *least.shape[1:]), jnp.uint32)))[1]
        return _unpacked(found, count, least.dtype)

    index, costs = platform.for_each(select)
    rank, source = divmod(index.astype(jnp.uint32), np.uint32(lists))
    return rank.astype(jnp.int32), source.astype(jnp.int32), costs


def min_k_along_last(
    costs: Float[Array, "*rest n"], k: int
) -> tuple[Int[Array, "*rest k"], Float[Array, "*rest k"]]:
    """`min_k` along the last axis, and without rounding."""
    negated, index = lax.top_k(-costs, k)
    return index, -negated


def _packed(costs: Array, index: Int[Array, "..."], count: int) -> UInt32[Array, "..."]:
    """Keys. Floats that are not negative sort as their bits do."""
    spare = (count - 1).bit_length()
    bits = lax.bitcast_convert_type(jnp.abs(costs).astype(jnp.float32), jnp.uint32)
    return bits >> spare << spare | index.astype(jnp.uint32)


def _unpacked(keys: UInt32[Array, "..."], count: int, dtype: np.dtype) -> tuple[Array, Array]:
    spare = (count - 1).bit_length()
    rounded = lax.bitcast_convert_type(keys >> spare << spare, jnp.float32)
    return (keys & np.uint32((1 << spare) - 1)).astype(jnp.int32), rounded.astype(dtype)


def _min_k_keys(keys: UInt32[Array, "n *lanes"], k: int) -> UInt32[Array, "k *lanes"]:
    """An accelerator sorts in one launch. A CPU sorts slowly, but vectorizes a pass per rank."""
    if not platform.current().is_serial:
        return lax.sort(keys, 0, is_stable=False)[:k]
    keys, lanes, one = materialized(keys), keys.shape[1:], np.uint32(1)

    def find_next(rank: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        floor, found = carry
        floor += least_from(floor, keys) + one
        return floor, put(found, rank, floor)

    first = jnp.zeros(lanes, jnp.uint32), jnp.zeros((k, *lanes), jnp.uint32)
    return loop(k, find_next, first)[1] - one


def approx_argmin(x: Float[Array, "n *lanes"]) -> Int[Array, "*lanes"]:
    """The argmin of |x|, ignoring the last few bits, which make way for the index."""
    spare = (len(x) - 1).bit_length()
    bits = lax.bitcast_convert_type(jnp.abs(x).astype(jnp.float32), jnp.int32)
    return minimum(bits >> spare << spare | iota(len(x), x.ndim)) & (1 << spare) - 1


def approx_argmax(x: Float[Array, "n *lanes"]) -> Int[Array, "*lanes"]:
    """`approx_argmin`'s counterpart."""
    return approx_argmin(1 / x)


def minimum_of(arrays: Sequence[Array]) -> Array:
    """Their elementwise minimum, without the instructions that `jnp.minimum` spends on NaN."""
    return functools.reduce(lambda a, b: jnp.where(a < b, a, b), arrays)


def least_index(indices: Int[Array, " n"]) -> Int[Array, ""]:
    """Their minimum. A CPU vectorizes it if it is first folded to the width of a register."""
    while (count := len(indices)) > _REGISTER:
        width = _REGISTER * -(-count // _REGISTER**2)
        firsts = (min(first, count - width) for first in range(0, count, width))
        indices = minimum_of([indices[first : first + width] for first in firsts])
    return indices.min()


def resolution(count: int, k: int) -> float:
    is_packed = count <= _MOST_PACKED and k <= _MOST_PASSES
    return 2.0 ** ((count - 1).bit_length() - 23) if is_packed else 0.0
