"""A K-best step that visits only the children that it keeps, however many levels there are.

On evenly spaced levels and with no prior, a child's distance is a parabola in its level. So each
path's children are known in the order of Schnorr and Euchner, and the step merges K sorted lists.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from ..engine.lanes import materialized, pick
from ..engine.selection import min_k_of_sorted
from ..model.alphabet import Levels


class Parabola(NamedTuple):
    """A level cost of the form height − ridge·(level − centre)²."""

    height: Float[Array, "..."]
    ridge: Float[Array, "..."]
    centre: Float[Array, "..."]


def nearest_children(
    residual: Float[Array, "k *lanes"],
    distance: Float[Array, "k *lanes"],
    pivot: Float[Array, "*#lanes"],
    level_cost: Parabola,
    levels: Levels,
) -> tuple[Int[Array, "k *lanes"], Int[Array, "k *lanes"], Float[Array, "k+1 *lanes"]]:
    """The level and the parent of the k nearest children, and the k + 1 least distances."""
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
