"""The best few integer vectors for reduced bases, in bounded memory and on all cores.

Babai's point and its neighbours are the first candidates. Every other lattice point is at least the
neighbours' *reach* from Babai's, so the triangle inequality may prove them the best. The problems
that it leaves go to the tree search.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Inexact, Int
from scipy.special import gammaln

from ..engine import platform
from ..engine.chunks import fill_in_chunks
from ..engine.dispatch import host_threads, in_threads
from ..engine.lanes import materialized
from ..engine.loops import while_loop
from ..engine.stages import compiled
from ..engine.tiles import VECTOR, how_many
from ..search import depth_first
from ..search.depth_first import Integers
from ..search.lll import lll
from ..support.progress import progress_bar
from .inputs import MAX_CANDIDATES

SAMPLE = 256  # of a matrix's uses, which set how far its neighbours should reach
_MANY_USES = 1000  # of one matrix. They repay a search for its short vectors
_MARGIN = 1 + 1e-8  # for rounding
_FEW = 8  # fewer bases are reduced one at a time
_NUMBERS = 2**18  # in a block's largest array
_MOST_USES = 2**11  # that a thread takes at once

# The vectors, their costs in rising order, and whether the search has proved them the best.
Candidates = tuple[
    Float[np.ndarray, "*batch k n"], Float[np.ndarray, "*batch k"], Bool[np.ndarray, "*batch"]
]
Solve = Callable[[slice], None]


class Neighbours(NamedTuple):
    """Short lattice vectors, zero among them. None that is shorter than `reach` is missing."""

    steps: Float[np.ndarray, "count n"]  # in the reduced basis
    reach: Float[np.ndarray, " matrices"]


def babai(
    upper: Float[np.ndarray, "matrices n n"],
    z: Float[np.ndarray, "matrices uses n"],
    reals: int = 0,
) -> Float[np.ndarray, "matrices uses n"]:
    """Back substitution that rounds every unknown but the first `reals`."""
    x = z.transpose(2, 0, 1).copy()
    for j in reversed(range(len(x))):
        x[j] -= np.einsum("mi,imu->mu", upper[:, j, j + 1 :], x[j + 1 :])
        x[j] /= upper[:, j, j, None]
        if j >= reals:
            np.rint(x[j], out=x[j])
    return x.transpose(1, 2, 0)


def neighbours_for(
    upper: Float[np.ndarray, "matrices n n"],
    sample: Callable[[], Float[np.ndarray, "matrices some n"]],
    k: int,
    uses: int,
) -> Neighbours:
    """Multiples of the basis vectors; or, for a matrix with many uses, all vectors up to a length
    that proves most of the `sample` of its problems.
    """
    n = upper.shape[1]
    along_axes = Neighbours(_along_axes(n, k), np.abs(np.linalg.diagonal(upper)).min(1))
    if uses < _MANY_USES or len(upper) > 1:
        return along_axes
    z = sample()
    miss = z - babai(upper, z) @ upper.mT
    needed = _needed_reach(miss, _cheapest(upper, miss, along_axes.steps, k)[1])
    capacity = min(max(8 * n, 2 * k), MAX_CANDIDATES)
    reach = min(1.02 * needed.max(), _radius_holding(capacity, upper[0]))
    if reach <= along_axes.reach[0] or np.mean(needed < reach) < 0.25:
        return along_axes
    steps, lengths = np.zeros((1, capacity, n)), np.full((1, capacity), np.inf)
    lengths[0, 0], budget = 0, min(16 * n * uses, 2**30)
    origin = np.zeros(1, int), steps[:, 0]
    steps, lengths, has_ended = _searched(upper, *origin, steps, lengths, budget, reach**2)
    if not has_ended[0] or lengths[0, k - 1] == np.inf:
        return along_axes
    return Neighbours(steps[np.isfinite(lengths)], np.minimum(np.sqrt(lengths[:, -1]), reach))


def nearest(
    upper: Float[np.ndarray, "matrices n n"],
    z: Float[np.ndarray, "matrices uses n"],
    k: int,
    neighbours: Neighbours,
    max_nodes: int,
    is_wanted: Bool[np.ndarray, "matrices #uses"],
) -> Candidates:
    """The k integer vectors with the least ‖z − upper @ x‖², and whether they are proved so."""
    centre = babai(upper, z)
    miss = z - centre @ upper.mT
    x, cost = _cheapest(upper, miss, neighbours.steps, k)
    is_proved = _needed_reach(miss, cost) < neighbours.reach[:, None]
    due = np.nonzero(is_wanted & ~is_proved)
    x[due], cost[due], is_proved[due] = _searched(
        upper, due[0], miss[due], x[due], cost[due], max_nodes
    )
    return centre[:, :, None] + x, cost, is_proved


def _along_axes(n: int, k: int) -> Float[np.ndarray, "count n"]:
    """Zero and enough multiples of each basis vector to make k in all."""
    sizes = np.arange(1, -(-(k - 1) // (2 * n)) + 1)
    return np.vstack([np.zeros(n), *(m * np.eye(n) for m in np.append(sizes, -sizes))])


def _cheapest(
    upper: Float[np.ndarray, "matrices n n"],
    miss: Float[np.ndarray, "matrices uses n"],
    steps: Float[np.ndarray, "count n"],
    k: int,
) -> tuple[Float[np.ndarray, "matrices uses k n"], Float[np.ndarray, "matrices uses k"]]:
    """The k steps that bring `miss` nearest to zero, and the costs there."""
    vectors = (upper.reshape(-1, upper.shape[2]) @ steps.T).reshape(*upper.shape[:2], -1)
    gains = miss @ vectors
    gains -= np.einsum("mnc,mnc->mc", vectors, vectors)[:, None] / 2
    chosen = np.empty((*miss.shape[:2], k), int)
    for rank in range(k):
        chosen[..., rank] = gains.argmax(2)
        np.put_along_axis(gains, chosen[..., rank, None], -np.inf, 2)
    left = miss[:, :, None] - vectors.mT[np.arange(len(upper))[:, None, None], chosen]
    return steps[chosen], np.vecdot(left, left)


def _needed_reach(miss: np.ndarray, cost: np.ndarray) -> Float[np.ndarray, "matrices uses"]:
    """A point that is farther than this from Babai's costs more than every candidate."""
    return _MARGIN * (np.sqrt(np.vecdot(miss, miss)) + np.sqrt(cost[..., -1]))


def _radius_holding(points: int, upper: Float[np.ndarray, "n n"]) -> float:
    """That of a ball whose volume is this many cells of the lattice: the Gaussian heuristic."""
    n, log_cell = len(upper), np.log(np.abs(np.diag(upper))).sum()
    return float(np.exp((np.log(points) + log_cell + gammaln(n / 2 + 1)) / n) / np.sqrt(np.pi))


def unimodular_for(upper: Inexact[np.ndarray, "count n n"]) -> Inexact[np.ndarray, "count n n"]:
    """The matrices that reduce these triangular bases."""
    count, target = len(upper), platform.for_float64()
    fitting = how_many(target.cache // 64, upper[0].nbytes)  # two matrices, and their copies
    lanes = 1 if count < _FEW else min(max(fitting, VECTOR // 2), target.widest // 8)
    lanes, result = _without_much_padding(lanes, count, target), np.empty_like(upper)
    program = compiled(_reduce, target)
    with platform.with_true_float64():
        fill_in_chunks(result, np.arange(count), lanes, lambda at, _: program(upper[at]))
    return result


def _without_much_padding(size: int, count: int, target: platform.Platform) -> int:
    """An accelerator's wide tile shrinks to fit few problems. A CPU keeps one program for all."""
    return size if target.is_serial else min(size, how_many(2 * count - 1, 1))


def _reduce(upper: Inexact[Array, "lanes n n"]) -> Inexact[Array, "lanes n n"]:
    return jnp.moveaxis(lll(materialized(jnp.moveaxis(upper, 0, -1))), -1, 0)


def _searched(
    upper: Float[np.ndarray, "matrices n n"],
    matrix: Int[np.ndarray, " count"],
    z: Float[np.ndarray, "count n"],
    x: Float[np.ndarray, "count k n"],
    cost: Float[np.ndarray, "count k"],
    max_nodes: int,
    slack: float = np.inf,
) -> Candidates:
    """The k integer vectors with the least ‖z − upper[matrix] @ x‖², in rising order, given k
    to beat; and whether the search ended. Those that trail the best by `slack` may be left out.
    """
    (count, k, n), target = x.shape, platform.for_float64()
    pool = min(how_many(8 * target.paths, k * n), how_many(target.memory, 64 * n * n))
    # With a slack, it is a search for one lattice's short vectors.
    pool = _without_much_padding(pool, count, target) if slack == np.inf else 1
    width = min(target.paths // 8, how_many(target.memory, 16 * n * n))
    program = compiled(_search, target, width)
    x, cost, has_ended = x.copy(), cost.copy(), np.empty(count, bool)

    def run(at: np.ndarray, due: int) -> tuple[Array, Array, Array]:
        limits = np.int32(due), np.int32(max_nodes), np.float64(slack)
        return program(upper[matrix[at]], z[at], x[at], cost[at], *limits)

    with platform.with_true_float64():
        fill_in_chunks((x, cost, has_ended), np.arange(count), pool, run)
    order = np.argsort(cost, 1, stable=True)
    return np.take_along_axis(x, order[..., None], 1), np.take_along_axis(cost, order, 1), has_ended


def _search(
    width: int,
    upper: Array,
    z: Array,
    x: Array,
    cost: Array,
    due: Array,
    budget: Array,
    slack: Array,
) -> tuple[Array, Array, Array]:
    lower = upper[:, ::-1, ::-1]  # the last unknown is the first to be decided
    columns, pivots = jnp.triu(lower.mT, 1), jnp.diagonal(lower, axis1=1, axis2=2)
    trees = depth_first.Trees(
        z[:, ::-1], materialized(columns), materialized(pivots), Integers(), slack
    )
    first = depth_first.begin(trees, depth_first.Leaves(x[..., ::-1], cost), due, budget, width)
    last = while_loop(lambda s: s.goes_on, functools.partial(depth_first.step, width, trees), first)
    return last.best.x[..., ::-1], last.best.cost, last.budget >= 0


class Group(NamedTuple):
    """Matrices that have the same number of uses. `prepare(matrices)` gives `solve(uses)`."""

    matrices: int
    uses: int
    prepare: Callable[[slice], Solve]


def run_blocks(groups: list[Group], per_matrix: int, per_use: int) -> None:
    """Prepare and solve the groups in threads, in blocks of bounded memory.

    The sizes count numbers. A problem's bad values make no floating-point warnings.
    """
    step = min(how_many(_NUMBERS, per_use), _MOST_USES)
    blocks = []
    for group in groups:
        size = (
            how_many(_NUMBERS, per_matrix + group.uses * per_use) if group.uses < _MANY_USES else 1
        )
        blocks += [(group, span) for span in _spans(group.matrices, size)]
    inner_threads = max(host_threads() // max(len(blocks), 1), 1)
    total = sum(group.matrices * group.uses for group in groups)

    def run(index: int) -> None:
        group, matrices = blocks[index]
        with np.errstate(all="ignore"):
            solve, spans = group.prepare(matrices), _spans(group.uses, step)

        def run_span(index: int) -> None:
            with np.errstate(all="ignore"):
                solve(uses := spans[index])
            bar.update((matrices.stop - matrices.start) * (uses.stop - uses.start))

        in_threads(run_span, len(spans), inner_threads)

    if total:
        with progress_bar(total, "lattice", " problems", delay=10) as bar:
            in_threads(run, len(blocks))


def _spans(count: int, size: int) -> list[slice]:
    return [slice(first, min(first + size, count)) for first in range(0, count, size)]
