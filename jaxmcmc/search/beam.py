"""Beam search over a `Tree`."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from ..engine.lanes import at, down, lanes_first, lanes_last, loop, places, stored, take
from ..engine.selection import RESOLUTION, least
from ..engine.sums import peak
from ..model.constellation import level_at
from .tree import Tree


class Beam(NamedTuple):
    paths: Float[Array, "sites k *lanes"]  # by depth
    least_dropped: Float[Array, "*lanes"]  # no other path costs less than this


def beam_search(tree: Tree, levels: tuple[float, ...], width: int) -> Beam:
    """Keep the `width` cheapest paths at each depth. A tree with fewer leaves gives them all."""
    (sites, *lanes), dtype = tree.z.shape, tree.z.dtype
    width, rank = min(width, len(levels) ** sites), len(lanes)
    # A path is copied whole from its parent, so it lies in one piece, along the last axis.
    columns = lanes_first(tree.lower, rank).mT
    place = lax.broadcasted_iota(jnp.int32, (*[1] * rank, 1, sites), rank + 1)

    def descend(depth: Array, carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        # A path holds its levels above this depth, and what is left of z from there on.
        paths, cost, bound = carry
        miss = stored(lanes_last(at(paths, depth, axis=rank + 1), rank))
        children = (miss[None] - at(tree.lower, depth, depth)[None, None] * down(levels, miss)) ** 2
        children = stored(children + cost[None] + at(tree.extra, depth, axis=1)[:, None])
        chosen = least(children).astype(jnp.uint32)
        cost = take(children.reshape(-1, *lanes), chosen)
        level, parent = (
            stored(lanes_first(x, rank))[..., None]
            for x in (level_at(levels, chosen // width, dtype), chosen % width)
        )
        rest = jnp.take_along_axis(paths, parent, -2, mode="promise_in_bounds")
        rest -= level * at(columns, depth, axis=rank)[..., None, :]
        return stored(jnp.where(place == depth, level, rest)), cost, jnp.minimum(bound, peak(cost))

    far = jnp.full((width, *lanes), jnp.inf, dtype)
    root = jnp.where(places(width, far.ndim) == 0, 0, far)
    paths = jnp.broadcast_to(lanes_first(tree.z, rank)[..., None, :], (*lanes, width, sites))
    paths, _, bound = loop(sites, descend, (paths, root, far[0]), in_pairs=sites > 32)
    return Beam(stored(lanes_last(paths.mT, rank)), bound * (1 - RESOLUTION))


def beam_workspace(width: int, sites: int, levels: int) -> int:
    return 3 * width * (sites + levels)
