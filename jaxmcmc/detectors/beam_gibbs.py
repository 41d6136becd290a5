"""The default detector: a proof where one is cheap, and otherwise EP, beams and Gibbs chains."""

import dataclasses
from typing import Any, ClassVar, NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jax import lax
from jax.tree_util import Partial
from jaxtyping import Array, Bool, Float, Inexact

from ..chain.repair import RepairRule, polish, repair
from ..engine import costs
from ..engine.autodiff import differentiated_as, has_derivatives, saved_for_backward, stop_gradient
from ..engine.gathering import where_needed
from ..engine.regroup import one_by_one_if_huge, one_by_one_if_large
from ..engine.stages import stage
from ..engine.sums import log_softmax
from ..model.problem import Problem
from ..model.shape import Shape
from ..search import escalation, proof, soft_output
from ..search.beam import Beam, beam_workspace
from ..search.candidates import CandidateList, Guide, GuidedTree, from_narrow_beam, from_wide_beam
from ..search.counter_hypotheses import counter_workspace
from ..search.decision import symbolwise_map
from ..search.ep import ep_history
from ..search.mixture import Mixture
from ..search.tall import is_tall, square_equivalent
from ..search.thresholds import Thresholds
from ..search.tree import Tree, sorted_qr_tree
from ..search.wide_beam import WideBeams
from ..support.checks import one_of, positive, whole_number
from .base import Detector, Plan, Solution
from .first_pass import FirstPass

_CHAINS = 64  # at an effort of one
_CHAINS_PER_CANDIDATE = 4
_PATHS_PER_CHAIN = 16  # a group waits for its slowest problem, so the chains' groups are small


class _Answer(NamedTuple):
    solution: Solution
    mixture: Mixture | None  # from which its soft output came


class _Ending(NamedTuple):
    """EP's own answer, and the problems for which that is not enough."""

    solution: Solution
    is_due: Bool[Array, "*lanes"]
    others: Problem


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
        length, sites, levels = self._length(shape), shape.sites, shape.levels
        narrow = beam_workspace(self._narrow_width(shape), sites, levels) + 2 * length * shape.rows
        # Wide beams run a few at a time, so only a huge one counts against each problem.
        wide_beams = self._wide_beams(shape)
        wide = beam_workspace(wide_beams.width(0), sites, levels) if wide_beams.rounds else 0
        weighing = soft_output.list_workspace(2 * length, sites, levels if soft else 2) // 2
        exact = proof.stack_workspace(sites, levels) if self.decision == "vector" else 0
        weighing += soft * counter_workspace(shape, self.thresholds)
        return Plan(
            narrow + weighing + exact + (wide if wide > 2**22 else 0),
            paths=length,
            has_stages=True,
            first_pass=None if soft else FirstPass(length, self.decision, self.thresholds),
        )

    def solve(self, problem: Problem, seed: Array, soft: bool) -> Solution:
        ep_may_end = is_tall(problem) and self.decision == "symbol"
        with_ep = Partial(BeamGibbs._solve_with_ep, self, soft, ep_may_end)
        found = one_by_one_if_huge(with_ep, square_equivalent(problem), seed)
        if self.decision == "vector":
            return self._proved(stop_gradient(problem), found)
        return found._replace(margin=None) if soft else found

    def _solve_with_ep(
        self, soft: bool, ep_may_end: bool, problem: Problem, seed: Array
    ) -> Solution:
        if has_derivatives():  # otherwise, a stage that reads them forms them
            problem = costs.with_products(problem)
        marginals, guide, ending = self._run_ep(problem, ep_may_end)
        search, given = Partial(BeamGibbs._search, self, soft), stop_gradient((guide, marginals))
        if ending is None:
            found = search(stop_gradient(problem), *given, seed)
        else:
            by_ep, length = self._answer_of_ep(problem, ending.solution, soft), self._length(problem.shape)
            found = where_needed(ending.is_due, search, (ending.others, *given, seed), by_ep, length)
        return _with_derivatives(found, problem, marginals)

    @stage
    def _run_ep(
        self, given: Problem, ep_may_end: bool
    ) -> tuple[Float[Array, "levels sites *lanes"], Guide, _Ending | None]:
        """EP's log-marginals, and its state after one update, from which the tree is built."""
        problem, schedule = costs.with_products(given), self._ep_schedule(given, ep_may_end)
        states = one_by_one_if_large(lambda p: ep_history(p, *schedule), problem)
        marginals, guide = log_softmax(states[-1].tilted_logits), Guide.of(states[1])
        if not ep_may_end:
            return marginals, guide, None
        problem, states, length = *stop_gradient((problem, states)), self._length(problem.shape)
        has_ended = escalation.ep_suffices(problem, states[0], states[-1], length, self.thresholds)
        is_due = problem.unless_idle(~has_ended)
        no_rival = jnp.full(problem.lanes, jnp.inf, marginals.dtype)
        by_ep = Solution.likeliest(stop_gradient(marginals))._replace(margin=no_rival)
        return marginals, guide, _Ending(by_ep, is_due, _only(is_due, stop_gradient(given)))

    def _ep_schedule(
        self, problem: Problem, ep_may_end: bool
    ) -> tuple[tuple[float, ...], tuple[float, ...]]:
        """The step of each update, and its floor on the variances."""
        thresholds = self.thresholds
        is_small = problem.dimensions <= thresholds.few_sites
        steps = thresholds.ep_steps if is_small else thresholds.ep_steps_if_large
        later = thresholds.least_variance_if_tall if ep_may_end else thresholds.least_variance
        return steps, (thresholds.least_variance, *[later] * (len(steps) - 1))

    def _search(
        self,
        soft: bool,
        problem: Problem,
        guide: Guide,
        ep_log_marginals: Float[Array, "levels sites *lanes"],
        seed: Array,
    ) -> _Answer:
        wide_beams, length = self._wide_beams(problem.shape), self._length(problem.shape)
        (tree, *by_depth), found, is_due = self._narrow_beam(problem, guide)
        if wide_beams.rounds:
            update = Partial(BeamGibbs._after_wide_beam, self)
            found = wide_beams.search(is_due, update, tree, length, _n0, found, problem, *by_depth)
        if self._has_chains(problem) and problem.parts == 1:
            found = self._after_chains(problem, found, seed)
        elif self._has_chains(problem):
            is_due, due = self._lacks_mass(problem, found)
            chains = Partial(BeamGibbs._after_chains, self)
            found = where_needed(is_due, chains, (due, found, seed), found, length, length)
        return self._decide(problem, found, ep_log_marginals, soft)

    @stage
    def _narrow_beam(
        self, problem: Problem, guide: Guide
    ) -> tuple[GuidedTree, CandidateList, Bool[Array, "*lanes"] | None]:
        """The tree, its best leaves, and which problems need a wide beam."""
        shape, guided = problem.shape, GuidedTree.of(costs.with_products(problem), guide)
        width, length = self._narrow_width(shape), self._length(shape)
        found = from_narrow_beam(problem, guided, width, length, self.thresholds)
        if not self._wide_beams(shape).rounds:
            return guided, found, None
        return guided, found, problem.unless_idle(self._goes_on(problem, guided.tree, found, 0))

    def _after_wide_beam(
        self,
        round_index: Array,
        beam: Beam,
        log_dropped: Array,
        old: CandidateList,
        tree: Tree,
        problem: Problem,
        *by_depth: Array,
    ) -> tuple[CandidateList, Bool[Array, " problems"]]:
        guided = GuidedTree(tree, *by_depth)
        new = from_wide_beam(problem, guided, old, beam, log_dropped, self.thresholds)
        return new, self._goes_on(problem, tree, new, round_index + 1)

    def _goes_on(self, problem: Problem, tree: Tree, found: CandidateList, rounds: Any) -> Array:
        least_gain = (
            self.thresholds.least_gain_before_chains
            if self._has_chains(problem)
            else escalation.affordable_loss(problem, tree, found.n0, self.thresholds)
        )
        return escalation.is_worth_widening(problem, found, rounds, least_gain, self.thresholds)

    @stage
    def _lacks_mass(self, problem: Problem, found: CandidateList) -> tuple[Array, Problem]:
        is_due = found.missing_mass > self.thresholds.least_mass_for_complex_chains
        return problem.unless_idle(is_due), _only(problem.unless_idle(is_due), problem)

    def _after_chains(self, problem: Problem, found: CandidateList, seed: Array) -> CandidateList:
        is_due, repair = _has_failed(problem, found, self.thresholds), Partial(BeamGibbs._repair, self)
        inputs, chains = (problem, found, seed), _CHAINS_PER_CANDIDATE * len(found.cost)
        best = where_needed(is_due, repair, inputs, found.x, _PATHS_PER_CHAIN, chains)
        return _with_polished(problem, found, best, seed)

    @stage
    def _repair(
        self, problem: Problem, found: CandidateList, seed: Array
    ) -> Inexact[Array, "sites k problems"]:
        """The best that the chains from each candidate have seen."""

        def goes_on(rounds: Array, least_cost: Array) -> Bool[Array, " problems"]:
            so_far = found._replace(cost=least_cost[None])
            return escalation.has_failed(problem, so_far, self.thresholds, rounds)

        starts = jnp.tile(found.x, (1, _CHAINS_PER_CANDIDATE, 1))
        x, cost = repair(problem, starts, seed, RepairRule().alpha(problem), self.sweeps, goes_on)
        shape = _CHAINS_PER_CANDIDATE, *found.cost.shape
        return costs.cheapest(problem, x.reshape(problem.sites, *shape), cost.reshape(shape))

    @stage
    def _decide(
        self,
        problem: Problem,
        found: CandidateList,
        ep_log_marginals: Float[Array, "levels sites *lanes"],
        soft: bool,
    ) -> _Answer:
        missing_mass = found.missing_mass
        weights, mixture, logits = soft_output.log_weights(problem, found.cost), None, None
        if soft:
            mixture = Mixture.of(problem, found, weights, self.thresholds)
            logits = mixture.logits(problem, ep_log_marginals)
        if self.decision == "vector":
            indices = problem.levels.nearest(costs.cheapest(problem, found.x, found.cost))
        else:
            is_best = found.cost == found.least_cost[None]
            shares = jnp.exp(weights) + jnp.where(is_best, self.thresholds.clear_margin, 0)
            listed, unlisted = problem.levels.nearest(found.x), (missing_mass, ep_log_marginals)
            indices = symbolwise_map(
                problem.streams, listed, (1 - missing_mass)[None] * shares, unlisted
            )
        solution = Solution(indices, logits, margin=found.margin)
        return _Answer(solution, mixture if has_derivatives() else None)

    def _answer_of_ep(self, problem: Problem, solution: Solution, soft: bool) -> _Answer:
        if not (soft and has_derivatives()):
            return _Answer(solution if soft else solution._replace(logits=None), None)
        length = self._length(problem.shape)
        return _Answer(solution, Mixture.ep_alone(problem, length, self.thresholds))

    @stage
    def _proved(self, problem: Problem, found: Solution) -> Solution:
        """A sphere search, whose first radius is the cost of the vector found so far."""
        is_due = jnp.broadcast_to(escalation.may_be_proved(problem, self.thresholds), problem.lanes)
        assert found.margin is not None
        x = problem.levels.at(found.indices, problem.y.dtype)
        best = proof.Optimum(x, lax.stop_gradient(found.margin), jnp.zeros_like(is_due))
        nodes = min(max(self.thresholds.exact_nodes * self.width // _CHAINS, 1), 2**31 - 1)
        x, margin, is_proved = proof.sphere_search(
            problem, sorted_qr_tree(problem), best, is_due, nodes
        )
        return found._replace(indices=problem.levels.nearest(x), margin=margin, is_proved=is_proved)

    def _has_chains(self, problem: Problem) -> bool:
        return bool(self.sweeps) and problem.dimensions > self.thresholds.few_sites

    def _length(self, shape: Shape) -> int:
        """The list's length, and the least width of a beam."""
        return min(-(-self.width // _CHAINS_PER_CANDIDATE), shape.vectors)

    def _narrow_width(self, shape: Shape) -> int:
        """With many levels, a wider beam for all costs less than the wide ones that it spares."""
        length, thresholds = self._length(shape), self.thresholds
        if shape.has_prior or shape.parts == 2 or shape.levels < thresholds.many_levels:
            return length
        if shape.sites > thresholds.few_sites:
            return length
        lengths = shape.sites * shape.levels // thresholds.levels_per_length
        return length * min(max(lengths, 1), thresholds.most_lengths)

    def _wide_beams(self, shape: Shape) -> WideBeams:
        thresholds, length = self.thresholds, self._length(shape)
        rounds, doublings = (
            thresholds.wide_beams,
            ((shape.dimensions - 1) // thresholds.few_sites).bit_length(),
        )
        if doublings:
            rounds = min(
                max(thresholds.wide_beams_if_large + 1 - doublings, 1),
                thresholds.wide_beams_if_large,
            )
        is_small = shape.vectors <= thresholds.few_vectors and shape.levels <= thresholds.few_levels
        inner_nodes = shape.vectors // min(shape.choices)  # a beam that holds these loses nothing
        is_needless = (is_small and shape.rows >= shape.dimensions) or length >= inner_nodes
        # A strand must hold all of a path's children, in case y says nothing about their site.
        kept = max(-(-length // 2), min(shape.levels, length))
        return WideBeams.within(kept, 0 if is_needless else rounds, inner_nodes)


def _only(is_due: Bool[Array, "*lanes"], problem: Problem) -> Problem:
    """With the others idle, since they may fill up a group."""
    return dataclasses.replace(problem, is_idle=~is_due)


def _n0(found: CandidateList) -> Float[Array, "*lanes"]:
    return found.n0


@stage
def _has_failed(problem: Problem, found: CandidateList, thresholds: Thresholds) -> Array:
    return problem.unless_idle(escalation.has_failed(problem, found, thresholds))


@stage
def _with_polished(problem: Problem, found: CandidateList, x: Array, seed: Array) -> CandidateList:
    return found.joined(problem, polish(problem, x, seed))


def _with_derivatives(
    found: _Answer, problem: Problem, ep_log_marginals: Float[Array, "levels sites *lanes"]
) -> Solution:
    if found.mixture is None:
        return found.solution
    logits = differentiated_as(
        saved_for_backward(found.solution.logits),
        Mixture.differentiable_logits,
        found.mixture,
        problem,
        ep_log_marginals,
    )
    return found.solution._replace(logits=logits)
