"""Beam search over a `Tree`."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int

from ..chain.layout import Layout, map_problems, row, with_row
from ..constellation import nearest
from .tree import Tree

_MAX_BISECTED = 2**12


def beam_search(
    tree: Tree, alphabet: tuple[float, ...], width: int, layout: Layout
) -> Int[Array, "batch k sites"]:
    """Keep the `width` cheapest paths at each depth. A tree with fewer leaves gives them all."""
    sites, levels = tree.z.shape[1], jnp.asarray(alphabet, tree.z.dtype)
    width = min(width, len(levels) ** sites)
    bisects = layout is Layout.CPU and width * len(levels) <= _MAX_BISECTED and len(levels) <= 32

    def search(tree: Tree) -> Array:
        diagonal, columns = jnp.diagonal(tree.lower), tree.lower.T
        place = lax.broadcasted_iota(jnp.int32, (width, sites), 1)

        def descend(depth: Array, carry: tuple[Array, ...]) -> tuple[Array, ...]:
            # A path holds its levels above this depth, and what is left of z from there on.
            paths, cost, limit = carry
            miss = lax.dynamic_index_in_dim(paths, depth, 1, False, allow_negative_indices=False)
            children = (miss[None] - row(diagonal, depth) * levels[:, None]) ** 2
            children += cost[None] + row(tree.extra, depth)[:, None]
            if bisects:
                chosen, limit = _least(children, width, limit)
            else:
                chosen = lax.top_k(-children.ravel(), width)[1]
            level, parent = lax.div(chosen, np.int32(width)), lax.rem(chosen, np.int32(width))
            value = _pick(levels, level)[:, None]
            rest = _pick(paths, parent) - value * row(columns, depth)[None]
            return jnp.where(place == depth, value, rest), _pick(children.ravel(), chosen), limit

        root = jnp.where(jnp.arange(width) == 0, 0, jnp.full(width, jnp.inf, levels.dtype))
        first = (jnp.broadcast_to(tree.z, place.shape), root, jnp.int32(2**30))
        return lax.fori_loop(0, sites, descend, first)[0]

    paths = map_problems(search, layout, tree) if bisects else jax.vmap(search)(tree)
    return tree.to_sites(nearest(alphabet, paths))


def _pick(x: Array, indices: Int[Array, " k"]) -> Array:
    return x.at[indices].get(mode="promise_in_bounds", wrap_negative_indices=False)


def _least(costs: Float[Array, "levels k"], k: int, hint: Array) -> tuple[Int[Array, " k"], Array]:
    """Where the k least costs are, and their limit, which is the next depth's `hint`.

    On a CPU, bisecting for the limit is several times as fast as `top_k`.
    """
    # Floats that are not negative sort as their bits do. The lowest bits make way for a tie-break.
    spare = (costs.size - 1).bit_length()
    bits = lax.bitcast_convert_type(jnp.abs(costs).astype(jnp.float32), jnp.int32)
    level, parent = (lax.broadcasted_iota(jnp.int32, costs.shape, axis) for axis in (0, 1))
    keys = bits >> spare << spare | level * k + parent

    def narrow(bracket: tuple[Array, ...]) -> tuple[Array, ...]:
        low, high, reach = bracket
        probe = hint + jnp.clip(low + (high - low >> 1) - hint, -reach, reach)
        count = jnp.sum(
            sum((part <= probe).astype(jnp.int32) for part in jnp.split(keys, len(keys)))
        )
        low, high = jnp.where(count <= k, probe, low), jnp.where(count >= k, probe, high)
        return low, high, 2 * jnp.minimum(reach, 2**30 - 1) + 1

    bracket: tuple[Array, ...] = (jnp.int32(0), jnp.int32(2**31 - 1), jnp.int32(2**19))
    limit = lax.while_loop(lambda bracket: bracket[1] - bracket[0] > 1, narrow, bracket)[1]

    def append(index: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        chosen, count = carry
        is_kept = (row(keys.ravel(), index) <= limit).astype(jnp.int32)
        return with_row(chosen, count, index.astype(jnp.int32)), count + is_kept

    empty = (jnp.zeros(k + 1, jnp.int32), jnp.int32(0))
    return lax.fori_loop(0, costs.size, append, empty, unroll=8)[0][:k], limit


def beam_workspace(width: int, sites: int, levels: int) -> int:
    return 3 * width * (sites + levels)
