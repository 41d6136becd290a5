"""The K-best search of a `Tree`, also known as the M-algorithm or beam search.

It goes breadth first, and keeps the K paths with the least partial Euclidean distance.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Inexact, Int, UInt32

from ..engine.lanes import iota, materialized, pick, put
from ..engine.loops import loop
from ..engine.packing import Packing
from ..engine.selection import min_k, min_k_of_sorted, resolution
from ..engine.sums import minimum
from ..model.alphabet import Levels
from ..support.complex_numbers import abs_squared
from .tree import Layer, Parabola, Tree

# Up to this many levels, or children of all paths, comparing them all is quicker than merging.
_FEW_LEVELS, _FEW_CHILDREN = 4, 64


class Beam(NamedTuple):
    """The leaves that a search reached, the nearest first, and what it dropped on the way."""

    x: Inexact[Array, "sites k *lanes"]
    distance: Float[Array, "k *lanes"]  # infinite where the tree has too few leaves
    cutoffs: Float[Array, "sites *lanes"]  # the distance of the nearest path dropped at each depth
    margin: Float[Array, "*lanes"]  # the other listed leaves are this much farther than the first
    proved_margin: Float[Array, "*lanes"]  # the same for all leaves; a proof unless negative


class Paths(NamedTuple):
    words: UInt32[Array, "..."]  # their levels, packed: [words, k, *lanes]
    distance: Float[Array, "..."]  # [k, *lanes]. A store of them has an axis of blocks in front


def beam_search(tree: Tree, k: int) -> Beam:
    """Keep the `k` nearest paths at each depth. With k = 1 the result is the Babai point."""
    packing, (sites, *lanes) = Packing(tree.levels, len(tree.z)), tree.z.shape

    def descend(depth: Array, carry: tuple[Paths, Array]) -> tuple[Paths, Array]:
        paths, cutoff = extend(carry[0], tree.layer(depth), packing)
        return paths, put(carry[1], depth, cutoff)

    real = tree.pivots.dtype
    first = root_paths(packing, k, tuple(lanes), real), jnp.zeros_like(tree.z, real)
    paths, cutoffs = loop(sites, descend, first)
    return as_beam(tree, paths, cutoffs, k)


def beam_workspace(width: int, sites: int, levels: int) -> int:
    return width * (sites + 2 * levels)


def beam_nodes(width: int, sites: int, levels: int) -> float:
    """The nodes that a beam visits: at each depth its width, or all that the tree has there."""
    return float(sum(min(width, levels ** min(depth, 32)) for depth in range(1, sites + 1)))


def root_paths(packing: Packing, k: int, lanes: tuple[int, ...], dtype: np.dtype) -> Paths:
    distance = jnp.where(iota(k, 1 + len(lanes)) == 0, 0, jnp.full((k, *lanes), jnp.inf, dtype))
    return Paths(jnp.zeros((packing.words, k, *lanes), jnp.uint32), distance)


def extend(paths: Paths, layer: Layer, packing: Packing) -> tuple[Paths, Array]:
    """The nearest children of these paths, as many again, and the distance of the next one."""
    (row, pivot, z, level_cost, site, levels, parabola), k = layer, len(paths.distance)
    residual = materialized(z[None] - packing.dot(row, paths.words))
    if parabola is not None and len(levels) > _FEW_LEVELS and k * len(levels) > _FEW_CHILDREN:
        assert isinstance(packing.levels, Levels)
        level, parent, distance = _nearest_children(
            residual, paths.distance, pivot, parabola, packing.levels
        )
    else:
        children = abs_squared(residual[None] - pivot[None, None] * levels[:, None])
        children += paths.distance[None] + level_cost[:, None]
        chosen, distance = min_k(children.reshape(-1, *residual.shape[1:]), k + 1)
        level, parent = divmod(chosen[:k].astype(jnp.uint32), np.uint32(k))
    words = pick(paths.words, parent, axis=1)
    return Paths(packing.with_level(words, site, level), distance[:k]), distance[k]


def as_beam(tree: Tree, paths: Paths, cutoffs: Array, kept: int) -> Beam:
    """The leaves, with their margins. No leaf is nearer than a path that leads to it, so the best
    one is optimal if every dropped path was already farther.
    """
    packing = Packing(tree.levels, len(tree.z))
    # Each depth has rounded the distances down.
    lost = (1 + resolution(kept * len(packing.levels), kept + 1)) ** (packing.sites + 1)
    best, x = lost * paths.distance[0], packing.values(paths.words, tree.z.dtype)
    margin = (paths.distance[1] if len(paths.distance) > 1 else cutoffs[-1]) - best
    return Beam(x, paths.distance, cutoffs, margin, jnp.minimum(minimum(cutoffs) - best, margin))


def _nearest_children(
    residual: Float[Array, "k *lanes"],
    distance: Float[Array, "k *lanes"],
    pivot: Float[Array, "*#lanes"],
    level_cost: Parabola,
    levels: Levels,
) -> tuple[Int[Array, "k *lanes"], Int[Array, "k *lanes"], Float[Array, "k+1 *lanes"]]:
    """The level and the parent of the k nearest children, and the k + 1 least distances.

    On evenly spaced levels and with no prior, a child's distance is a parabola in its level. So
    each path's children are known in the order of Schnorr and Euchner, and this merges k sorted
    lists. It visits only the children that it keeps, however many levels there are.
    """
    count, first, step = len(levels), levels.values[0], 2 * levels.half_spacing
    pivot, height, ridge, centre = (x[None] for x in (pivot, *level_cost))
    curvature = jnp.maximum(pivot**2 - ridge, jnp.finfo(pivot.dtype).tiny)
    vertex = ((pivot * residual - ridge * centre) / curvature - first) / step
    vertex = materialized(jnp.clip(vertex, 0, count - 1))  # in units of the levels' indices

    nearest = first + step * jnp.round(vertex)
    miss, off_centre = residual - pivot * nearest, nearest - centre
    least = materialized(distance + miss**2 + (height - ridge * off_centre**2))
    slope = materialized(-2 * step * (pivot * miss + ridge * off_centre))
    curvature = materialized(curvature * step**2)

    def distance_at(rank: Array, vertex: Array, slope: Array, least: Array) -> Array:
        steps = _zigzag(rank, vertex, count) - jnp.round(vertex)
        return least + steps * (slope + steps * jnp.broadcast_to(curvature, steps.shape))

    k, by_parent = len(distance), (vertex, slope, least)
    rank, parent, found = min_k_of_sorted(least, distance_at, by_parent, count, k + 1)
    level = _zigzag(rank[:k], pick(vertex, parent[:k]), count)
    return level.astype(jnp.int32), parent[:k], found


def _zigzag(rank: Int[Array, "..."], vertex: Float[Array, "..."], count: int) -> Array:
    """Of the integers below `count`, the one that is nearest to `vertex` but for `rank` others."""
    nearest, place = jnp.round(vertex), rank.astype(vertex.dtype)
    reach = (rank + 1 >> 1).astype(vertex.dtype)
    alternating = jnp.where((rank & 1 == 1) == (vertex > nearest), reach, -reach) + nearest
    from_edge = jnp.where(2 * nearest < count, place, count - 1 - place)
    return jnp.where(place > 2 * jnp.minimum(nearest, count - 1 - nearest), from_edge, alternating)
