"""K-best searches of any width in one program, as wide as each problem turns out to need.

A wide beam is made of *strands*: small K-best searches that shuffle their survivors among each
other at every depth. They keep nearly the best K paths of all, without sorting them all.
"""

import dataclasses
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.tree_util import Partial
from jaxtyping import Array, Bool, Float, Int, PyTree

from ..engine import platform
from ..engine.gathering import search_where_needed
from ..engine.lanes import at, contiguous, gather, iota, materialized, put, select
from ..engine.loops import fori_loop, loop, while_loop
from ..engine.packing import Packing
from ..engine.selection import min_k_along_last
from .beam import Beam, Paths, as_beam, beam_nodes, extend
from .tree import Tree

T = TypeVar("T")

_STRANDS = 64  # of the first round. A block's strands run side by side, and the blocks in turn
_MOST_PATHS = 2**18


@dataclasses.dataclass(frozen=True)
class WideBeams:
    """Wide beams, each four times as wide as the one before."""

    kept: int  # paths in a strand
    rounds: int

    @staticmethod
    def within(kept: int, rounds: int, nodes: int) -> "WideBeams":
        """Without the rounds that are far wider than these `nodes`, or than memory allows."""
        most = min(4 * nodes, _MOST_PATHS)
        fits = (not r or WideBeams(kept, rounds).width(r) <= most for r in range(rounds))
        return WideBeams(kept, sum(fits))

    def width(self, round_index: int) -> int:
        return self.kept * _STRANDS * 4**round_index

    def nodes(self, round_index: Int[Array, ""], tree: Tree) -> Float[Array, ""]:
        size = len(tree.z), len(tree.levels)
        each = [beam_nodes(self.width(index), *size) for index in range(self.rounds)]
        return at(jnp.array(each, tree.pivots.dtype), round_index)

    def search(
        self,
        is_due: Bool[Any, "*lanes"],
        update: Callable[..., tuple[T, Bool[Array, " problems"]]],
        tree: Tree,
        k: int,
        n0: Callable[[T], Float[Array, " problems"]],
        state: T,
        *inputs: PyTree,
    ) -> T:
        """Find the best `k` leaves of ever wider beams, for as long as a problem needs another.

        `update(round_index, beam, log_dropped, state, tree, *inputs)` gives the new state, and
        which problems go on.

        On a CPU, one search takes a problem through all rounds, in ever more blocks. An accelerator
        gathers the problems again for each round, which has a single block and a smaller group.
        """
        words, given = Packing(tree.levels, len(tree.z)).words, (tree, *inputs)
        span = max(self.rounds, 1) if platform.current().is_serial else 1
        for first in range(0, self.rounds, span):
            end, strands = first + span, _STRANDS * 4**first
            rounds = Partial(_in_rounds, first, end, update, k, n0)
            shape = 4 ** (span - 1), words, self.kept, strands
            store = Partial(_new_store, *shape, tree.pivots.dtype)
            # Many levels count as more paths, so that a group's children fit in memory.
            paths = self.kept * strands * max(len(tree.levels) // 4, 1)
            is_due, state = search_where_needed(
                is_due, rounds, given, (is_due, state), paths=paths, scratch=store
            )
        return state


def _new_store(
    blocks: int, words: int, kept: int, strands: int, dtype: np.dtype, problems: int
) -> Paths:
    """It has two halves, for the paths of one depth and for their children."""
    shape = kept, problems, strands
    packed = jnp.zeros((2 * blocks, words, *shape), jnp.uint32)
    return Paths(packed, jnp.zeros((2 * blocks, *shape), dtype))


def _in_rounds(
    first: int,
    end: int,
    update: Callable[..., tuple[T, Array]],
    k: int,
    n0: Callable[[T], Array],
    store: Paths,
    is_due: Bool[Array, " problems"],
    before: tuple[Array, T],
    tree: Tree,
    *inputs: PyTree,
) -> tuple[tuple[Bool[Array, " problems"], T], Paths]:
    """Which problems go on after these rounds and their state, and the store."""

    def one_round(carry: tuple[Array, Array, T, Paths]) -> tuple[Array, Array, T, Paths]:
        done, is_active, old, store = carry
        blocks = 1 << 2 * (done - first) if end > first + 1 else 1
        beam, log_dropped, store = _search(tree, store, blocks, k, n0(old))
        new, goes_on = update(done, beam, log_dropped, old, tree, *inputs)
        # A problem that is through keeps its state, however long its neighbours take.
        return done + 1, is_active & goes_on, select(is_active, new, old), store

    start = jnp.int32(first), is_due, before[1], store
    last = while_loop(lambda carry: (carry[0] < end) & carry[1].any(), one_round, start)
    return last[1:3], last[3]


def _search(
    tree: Tree,
    store: Paths,
    blocks: Int[Array, ""] | int,
    k: int,
    n0: Float[Array, " problems"],
) -> tuple[Beam, Float[Array, "sites problems"], Paths]:
    """The best `k` leaves, `log_dropped`, and the store.

    `log_dropped` counts what each depth dropped, in units of the nearest such path. It is
    ln Σ exp((the depth's cutoff − distance) / n0). The sum is over the strands' own cutoffs,
    and at the last depth over the leaves that are not listed.
    """
    (capacity, kept, *lanes), sites = store.distance.shape, len(tree.z)
    by_strand, n0 = jax.tree.map(lambda x: x[..., None], (tree, n0))
    packing = Packing(by_strand.levels, sites)
    far, half = jnp.full(lanes, jnp.inf, n0.dtype), capacity // 2
    # A root with more children than a strand keeps starts in several, each with a share of them.
    shares, strand = min(-(-len(tree.levels) // kept), _STRANDS), jnp.arange(lanes[1])[None, None]
    is_first = (iota(kept, 3) == 0) & (strand < shares)
    is_others = iota(len(tree.levels), 3) % shares != strand

    def descend(depth: Array, carry: tuple[Paths, Array]) -> tuple[Paths, Array]:
        layer, old, new = by_strand.layer(depth), depth % 2 * half, (depth + 1) % 2 * half
        if shares > 1:
            level_cost = jnp.where(is_others & (depth == 0), jnp.inf, layer.level_cost)
            layer = layer._replace(level_cost=level_cost, parabola=None)

        def one_block(
            block: Array, carry: tuple[Paths, Array, Array]
        ) -> tuple[Paths, Array, Array]:
            store, nearest, weight = carry
            root = Paths(jnp.uint32(0), jnp.where(is_first & (block == 0), 0, far[None]))
            paths = jax.tree.map(
                lambda first, later: materialized(jnp.where(depth == 0, first, later)),
                root,
                _shuffled(store, old, block, blocks, depth),
            )
            paths, cutoff = extend(paths, layer, packing)
            store = jax.tree.map(
                lambda x, part: put(x, new + block, materialized(part)), store, paths
            )
            return store, jnp.minimum(nearest, cutoff), jnp.logaddexp(weight, -cutoff / n0)

        store, *dropped = fori_loop(np.int32(0), blocks, one_block, (carry[0], far, -far))
        return store, put(carry[1], depth, jnp.stack(dropped))

    store, dropped = loop(sites, descend, (store, jnp.zeros((sites, 2, *lanes), far.dtype)))
    leaves, others = _nearest_leaves(store, sites % 2 * half, blocks, k + 1, n0)
    cutoffs = dropped[:, 0].min(-1).at[-1].min(leaves.distance[k])
    weights = jax.nn.logsumexp(dropped[:, 1], -1)
    weights = weights.at[-1].set(jnp.logaddexp(others, -leaves.distance[k] / n0[:, 0]))
    # With hardly any noise, the weights are mostly rounding.
    most = jnp.log(kept * lanes[1] * jnp.asarray(blocks, far.dtype))
    log_dropped = jnp.clip(jnp.nan_to_num(weights + cutoffs / n0.T), 0, most)
    listed = Paths(leaves.words[:, :k], leaves.distance[:k])
    return as_beam(tree, listed, cutoffs, kept), log_dropped, store


def _shuffled(store: Paths, first: Array, block: Array, blocks: Any, depth: Array) -> Paths:
    """A block's paths. A strand takes each rank from another of those that start at `first`."""
    _, words, kept, problems, strands = store.words.shape
    first, block, blocks, depth = map(jnp.uint32, (first, block, blocks, depth))
    rank, problem, strand = (
        lax.broadcasted_iota(jnp.uint32, store.distance.shape[1:], axis) for axis in range(3)
    )
    # Triangular numbers, times anything odd, reach as many different strands as there can be.
    shift = (rank * (rank + 1) >> 1) * (depth * np.uint32(0x9E3779BA) | 1)
    source = block * strands + strand + shift & blocks * strands - 1
    start, size = first + source // strands, kept * problems * strands
    within = (rank * problems + problem) * strands + source % strands
    word = iota(words, 4).astype(jnp.uint32) * size
    places_in = Paths((start * (words * size) + within)[None] + word, start * size + within)
    return jax.tree.map(lambda x, places: gather(x.ravel(), places), store, places_in)


def _nearest_leaves(
    store: Paths, first: Array | int, blocks: Any, k: int, n0: Float[Array, "problems 1"]
) -> tuple[Paths, Float[Array, " problems"]]:
    """The best `k` of these blocks, over all strands, and the log-weight of the others."""
    _, words, _, problems, _ = store.words.shape

    def merge(block: Array, carry: tuple[Paths, Array]) -> tuple[Paths, Array]:
        def joined(old: Array, x: Array) -> Array:
            new = contiguous(at(x, first + block)).swapaxes(-2, -3)
            return jnp.concatenate([old, new.reshape(*old.shape[:-1], -1)], -1)

        both = jax.tree.map(joined, carry[0], store)
        distance = materialized(both.distance)
        chosen, least = map(materialized, min_k_along_last(distance, k))
        others = jax.nn.logsumexp(jnp.where(distance > least[:, -1:], -distance / n0, -jnp.inf), 1)
        best = Paths(jnp.take_along_axis(both.words, chosen[None], -1, mode="clip"), least)
        return best, jnp.logaddexp(carry[1], others)

    far = jnp.full((problems, k), jnp.inf, n0.dtype)
    none = Paths(jnp.zeros((words, problems, k), jnp.uint32), far)
    best, others = fori_loop(np.int32(0), blocks, merge, (none, -far[:, 0]))
    return jax.tree.map(lambda x: x.mT, best), others
