"""Beam search over a `Tree`."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, UInt32

from ..engine.lanes import at, down, lanes_first, lanes_last, loop, places, put, stored, take
from ..engine.selection import RESOLUTION, least
from ..engine.sums import peak
from ..model.constellation import level_at
from .tree import Tree


class Beam(NamedTuple):
    paths: Float[Array, "sites k *lanes"]  # by depth
    cost: Float[Array, "k *lanes"]  # infinite where the tree has too few leaves
    cutoffs: Float[Array, "sites *lanes"]  # paths dropped at a depth cost about this much or more

    @property
    def least_dropped(self) -> Float[Array, "*lanes"]:
        """No other path costs less than this."""
        return -peak(-self.cutoffs) * (1 - RESOLUTION)


def beam_search(tree: Tree, levels: tuple[float, ...], k: int, strands: int = 1) -> Beam:
    """Keep the `k` cheapest paths at each depth. A tree with fewer leaves gives them all.

    A wide beam is made of `strands`, which each keep `k` paths and then deal them out among each
    other. That is nearly the best of all, at a price that grows only in proportion.
    """
    (sites, *lanes), dtype = tree.z.shape, tree.z.dtype
    k, rank = min(k, len(levels) ** sites), len(lanes)
    width = k * strands
    # A path is copied whole from its parent, so it lies in one piece, along the last axis.
    columns = lanes_first(tree.lower, rank).mT
    place = lax.broadcasted_iota(jnp.int32, (*[1] * rank, 1, sites), rank + 1)

    def descend(depth: Array, carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        # A path holds its levels above this depth, and what is left of z from there on.
        paths, cost, cutoffs = carry
        miss = stored(lanes_last(at(paths, depth, axis=rank + 1), rank))
        children = (miss[None] - at(tree.lower, depth, depth)[None, None] * down(levels, miss)) ** 2
        children = stored(children + cost[None] + at(tree.extra, depth, axis=1)[:, None])
        chosen, cost, cutoff = _survivors(children, strands)
        level, parent = (
            stored(lanes_first(x, rank))[..., None]
            for x in (level_at(levels, chosen // width, dtype), chosen % width)
        )
        rest = jnp.take_along_axis(paths, parent, -2, mode="promise_in_bounds")
        rest -= level * at(columns, depth, axis=rank)[..., None, :]
        return stored(jnp.where(place == depth, level, rest)), cost, put(cutoffs, depth, cutoff)

    far = jnp.full((width, *lanes), jnp.inf, dtype)
    root = jnp.where(places(width, far.ndim) == 0, 0, far)
    paths = jnp.broadcast_to(lanes_first(tree.z, rank)[..., None, :], (*lanes, width, sites))
    paths, *costs = loop(sites, descend, (paths, root, jnp.zeros_like(tree.z)), in_pairs=sites > 32)
    return Beam(stored(lanes_last(paths.mT, rank)), *costs)


def _survivors(
    children: Float[Array, "levels width *lanes"], strands: int
) -> tuple[UInt32[Array, "width *lanes"], Float[Array, "width *lanes"], Float[Array, "*lanes"]]:
    """Which children stay, their costs, and the cutoff. Path p is in strand p mod `strands`."""
    levels, width, *lanes = children.shape
    k = width // strands
    if strands == 1:
        chosen = least(children).astype(jnp.uint32)
        cost = take(children.reshape(-1, *lanes), chosen)
        return chosen, cost, peak(cost)
    chosen = least(children.reshape(levels, k, -1)).reshape(k, strands, *lanes) * strands
    chosen = (chosen + places(strands, 1 + len(lanes))[None]).reshape(width, *lanes)
    chosen = stored(chosen.astype(jnp.uint32))
    cost = stored(take(children.reshape(-1, *lanes), chosen))
    # Triangular numbers send a strand's paths to as many different strands as there can be.
    place = np.arange(k, dtype=np.uint32)[:, None]
    deal = (place * strands + (np.arange(strands) + place.cumsum(0)) % strands).astype(np.uint32)
    cutoff = peak(cost.reshape(k, strands, *lanes)).min(0)
    return chosen[deal.ravel()], cost[deal.ravel()], cutoff


def beam_workspace(width: int, sites: int, levels: int) -> int:
    return 3 * width * (sites + levels)
