"""The default detector: a proof where one is cheap, and otherwise EP, beams and Gibbs chains."""

import functools
from typing import ClassVar

import equinox as eqx
import jax.numpy as jnp
from jax.tree_util import Partial
from jaxtyping import Array

from ..engine.autodiff import stop_gradient
from ..engine.regroup import one_by_one_if_huge
from ..engine.stages import stage
from ..model.alphabet import Shape
from ..model.problem import Problem
from ..search import escalation, proof, soft_output
from ..search.beam import beam_workspace
from ..search.counter_hypotheses import counter_workspace
from ..search.thresholds import Thresholds
from ..search.tree import is_tall, sorted_qr_tree, square_equivalent
from ..search.wide_beam import WideBeams
from ..support.checks import one_of, positive, whole_number
from .base import Detector, Plan, Solution
from .cascade import CHAINS_PER_CANDIDATE, COUNTS, Cascade
from .first_pass import FirstPass

_CHAINS = 64  # at an effort of one


class BeamGibbs(Detector):
    """The default detector: near-ML decisions and calibrated LLRs, with no tuning.

    A hard decision first tries for a short proof of ML. The problems that this leaves, and all that
    need LLRs, get a K-best search that expectation propagation (EP) guides. If that may have missed
    the best vector, ever wider searches follow, and on a large system tempered Gibbs chains. The
    LLRs mix the marginals of the best vectors with EP's, by the share of the posterior that those
    vectors lack.

    Args:
        effort: A factor on the widths of the searches and on the number of chains.
        sweeps: The sweeps in each round of the chains. A problem gets at most 256 rounds, and zero
            runs no chains.
        decision: "symbol" aims for the fewest symbol errors, so it departs from the best vector
            where the posterior is spread out. "vector" gives the least cost found, as integer least
            squares asks, and ends with an exact search within a budget.
        thresholds: For the project's own ablations. They may change in any release.

    Examples:
        >>> import jaxmcmc as jm
        >>> y, h = [0.4, -1.6], [[1.0, 0.5], [0.2, 2.0]]
        >>> jm.detect(y, h, 0.1, detector=jm.BeamGibbs(effort=2)).proved.item()
        True
    """

    optimality: ClassVar[str] = "mostly"
    width: int = eqx.field(static=True)
    sweeps: int = eqx.field(static=True)
    decision: str = eqx.field(static=True)
    thresholds: Thresholds = eqx.field(static=True, repr=False)

    def __init__(
        self,
        effort: float | int = 1,
        *,
        sweeps: int = 4,
        decision: str = "symbol",
        thresholds: Thresholds | None = None,
    ) -> None:
        self.width = max(round(_CHAINS * positive("effort", effort)), 1)
        self.sweeps = whole_number("sweeps", sweeps, 0, 2**14)
        self.decision = one_of("decision", decision, ("symbol", "vector"))
        self.thresholds = thresholds or Thresholds()

    def plan(self, shape: Shape, soft: bool) -> Plan:
        cascade, sites, levels = _cascade(self, shape), shape.sites, shape.levels
        length, wide_beams = cascade.length, cascade.wide_beams
        narrow = beam_workspace(cascade.narrow_width, sites, levels) + 2 * length * shape.rows
        # Wide beams run a few at a time, so only a huge one counts against each problem.
        wide = beam_workspace(wide_beams.width(0), sites, levels) if wide_beams.rounds else 0
        weighing = soft_output.list_workspace(2 * length, sites, levels if soft else 2) // 2
        exact = proof.stack_workspace(sites, levels) if self.decision == "vector" else 0
        weighing += counter_workspace(shape, self.thresholds)
        return Plan(
            narrow + weighing + exact + (wide if wide > 2**22 else 0),
            paths=length,
            has_stages=True,
            is_random=bool(cascade.sweeps),
            first_pass=None if soft else FirstPass(length, self.decision, self.thresholds, COUNTS),
        )

    def solve(self, problem: Problem, seed: Array, soft: bool) -> Solution:
        cascade = _cascade(self, problem.shape)
        solve = Partial(Cascade.solve, cascade, soft)
        found = one_by_one_if_huge(solve, square_equivalent(problem), seed)
        if not cascade.by_symbol:
            nodes = min(max(self.thresholds.exact_nodes * self.width // _CHAINS, 1), 2**31 - 1)
            return _proved(stop_gradient(problem), found, nodes, self.thresholds)
        return found._replace(margin=None) if soft else found


@stage
def _proved(problem: Problem, found: Solution, nodes: int, thresholds: Thresholds) -> Solution:
    """A sphere search, whose first radius is the cost of the vector found so far."""
    is_due = jnp.broadcast_to(escalation.may_be_proved(problem, thresholds), problem.lanes)
    assert found.margin is not None and found.stats is not None
    x = problem.levels.at(found.indices, problem.y.dtype)
    best = proof.Optimum(
        x, stop_gradient(found.margin), jnp.zeros_like(is_due), found.stats["nodes"]
    )
    best = proof.sphere_search(problem, sorted_qr_tree(problem), best, is_due, nodes)
    stats = found.stats | {"nodes": best.nodes}
    return Solution.of_search(problem.levels, best)._replace(logits=found.logits, stats=stats)


@functools.lru_cache
def _cascade(detector: BeamGibbs, shape: Shape) -> Cascade:
    thresholds, by_symbol = detector.thresholds, detector.decision == "symbol"
    length = min(-(-detector.width // CHAINS_PER_CANDIDATE), shape.vectors)
    return Cascade(
        length,
        _narrow_width(shape, length, thresholds),
        _wide_beams(shape, length, thresholds),
        sweeps=detector.sweeps if shape.dimensions > thresholds.few_sites else 0,
        by_symbol=by_symbol,
        ep_may_end=by_symbol and is_tall(shape),
        thresholds=thresholds,
    )


def _narrow_width(shape: Shape, length: int, thresholds: Thresholds) -> int:
    """With many levels, a wider beam for all costs less than the wide ones that it spares."""
    if shape.has_prior or shape.parts == 2 or shape.levels < thresholds.many_levels:
        return length
    if shape.sites > thresholds.few_sites:
        return length
    lengths = shape.sites * shape.levels // thresholds.levels_per_length
    return length * min(max(lengths, 1), thresholds.most_lengths)


def _wide_beams(shape: Shape, length: int, thresholds: Thresholds) -> WideBeams:
    rounds, most = thresholds.wide_beams, thresholds.wide_beams_if_large
    if doublings := ((shape.dimensions - 1) // thresholds.few_sites).bit_length():
        rounds = min(max(most + 1 - doublings, 1), most)
    is_small = shape.vectors <= thresholds.few_vectors and shape.levels <= thresholds.few_levels
    inner_nodes = shape.vectors // min(shape.choices)  # a beam that holds these loses nothing
    is_needless = (is_small and shape.rows >= shape.dimensions) or length >= inner_nodes
    # A strand must hold all of a path's children, in case y says nothing about their site.
    kept = max(-(-length // 2), min(shape.levels, length))
    return WideBeams.within(kept, 0 if is_needless else rounds, inner_nodes)
