"""K-best searches of one tree, each of which moves another site to the root.

The other sites keep their order, so no new QR is needed. With u = Rx − z, the moved site's value is
centre + Σ_d gain[d]·u[d]. The terms from depth d on are its *spike*, which involves only that site
and those above d. Each row above the site's old place takes one Givens rotation with the spike.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Inexact, Int

from ..engine.lanes import at, iota, materialized, take
from ..engine.linalg import invert_triangle
from ..engine.loops import loop, scan
from ..engine.packing import Packing
from ..engine.sums import dot, inverse_permutation
from ..support.complex_numbers import abs_squared, conj, divided
from .beam import Paths, extend, root_paths
from .tree import Layer, Tree, by_depth


class Roots(NamedTuple):
    """One for each search."""

    site: Int[Array, "searches *#lanes"]
    depth: Int[Array, "searches *#lanes"]  # its old one
    centre: Inexact[Array, "searches *#lanes"]
    gain: Inexact[Array, "sites searches *#lanes"]
    spread: Float[Array, "sites searches *#lanes"]  # the sum of |gain|² from each depth on
    level_cost: Float[Array, "levels searches *#lanes"]

    @staticmethod
    def of_all_sites(tree: Tree) -> "Roots":
        place, depth = iota(len(tree.z), tree.z.ndim), inverse_permutation(tree.order)
        beside = take(tree.rows, tree.order, axis=1).swapaxes(0, 1)
        transposed = jnp.where(place[:, None] == place[None], tree.pivots[None], beside)
        gain = materialized(take(invert_triangle(materialized(transposed)), depth, axis=1))
        squares = abs_squared(gain)[::-1]
        _, sums = scan(lambda below, x: (below + x, below + x), jnp.zeros_like(squares[0]), squares)
        centre, level_cost = dot(gain, tree.z[:, None]), take(tree.level_cost, depth, axis=1)
        return Roots(place, depth, centre, gain, sums[::-1], level_cost)


def rerooted_search(tree: Tree, roots: Roots, k: int) -> Paths:
    """Each search's `k` leaves, the nearest first. The searches are one more lane axis."""
    sites, lanes = len(tree.z), roots.level_cost.shape[1:]
    packing, place = Packing(tree.levels, sites), iota(sites, 1 + len(lanes))

    def descend(depth: Array, carry: tuple[Paths, Array, Array]) -> tuple[Paths, Array, Array]:
        paths, spike, centre = carry  # the spike is spike·x − centre
        is_root, is_lowered, above = depth == 0, depth <= roots.depth, jnp.maximum(depth - 1, 0)

        def old(x: Array, axis: int = 0) -> Array:
            """The layer that is now at this depth."""
            core = x.ndim - len(lanes)
            higher, same = (jnp.expand_dims(at(x, d, axis=axis), core) for d in (above, depth))
            return jnp.where(lax.expand_dims(is_lowered, range(core)), higher, same)

        row, pivot, z, site = map(old, (tree.rows, tree.pivots, tree.z, tree.order))
        gain = materialized(jnp.where(is_lowered & ~is_root, at(roots.gain, above), 0))
        before, after = at(roots.spread, above), at(roots.spread, depth)
        of_row = jnp.where(is_root, 0, jnp.where(is_lowered, jnp.sqrt(before / after), 1))
        of_spike = jnp.where(is_lowered, -divided(of_row * conj(gain), before), 0)
        of_spike = jnp.where(is_root, lax.rsqrt(before), of_spike)  # the root is the whole spike
        of_row, of_spike = materialized(of_row), materialized(of_spike)

        site = materialized(jnp.where(is_root, roots.site, site))
        layer = Layer(
            row=jnp.where(is_root, 0, of_row[None] * row + of_spike[None] * spike),
            pivot=materialized(jnp.where(is_root, of_spike.real, of_row * pivot)),
            z=materialized(of_row * z + of_spike * centre),
            level_cost=materialized(jnp.where(is_root, roots.level_cost, old(tree.level_cost, 1))),
            site=site,
            levels=by_depth(tree.levels.table(tree.z), site),
        )
        spike -= gain[None] * jnp.where(place == site[None], pivot[None], row)
        return extend(paths, layer, packing)[0], spike, centre - gain * z

    spike = jnp.broadcast_to(place == roots.site[None], (sites, *lanes)).astype(tree.z.dtype)
    first = root_paths(packing, k, lanes, tree.pivots.dtype), spike, roots.centre
    return loop(sites, descend, first)[0]
