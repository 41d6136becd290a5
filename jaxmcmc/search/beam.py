"""The K-best search of a `Tree`, also known as the M-algorithm or beam search.

It goes breadth first, and keeps the K paths with the least partial Euclidean distance.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Inexact, UInt32

from ..engine.lanes import iota, materialized, pick, put
from ..engine.loops import loop
from ..engine.packing import Packing
from ..engine.selection import min_k, resolution
from ..engine.sums import minimum
from ..model.alphabet import Levels
from ..support.complex_numbers import abs_squared
from .on_demand import nearest_children
from .tree import Layer, Tree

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
        level, parent, distance = nearest_children(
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
