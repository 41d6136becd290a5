"""The default detector: EP, two beams and Gibbs chains, each for the problems still in doubt."""

import functools
from typing import ClassVar, NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from ..chain.repair import RepairRule, polish, repair
from ..engine import costs
from ..engine.gathering import where_needed
from ..engine.regroup import one_by_one_if_huge, one_by_one_if_large
from ..engine.slopes import differentiated_as, remembered
from ..engine.sums import log_softmax, total
from ..engine.tiles import how_many
from ..model.constellation import nearest
from ..model.problem import Problem
from ..model.shape import Shape
from ..search import doubt, evidence
from ..search.beam import beam_workspace
from ..search.blending import Basis
from ..search.gaussians import Belief, compressed, is_tall, propagate
from ..search.shortlist import Guide, Shortlist, guide_for, search
from ..support.checks import one_of, positive, whole_number
from .base import Detector, Solution

_CHAINS = 64  # at an effort of one
_CHAINS_PER_CANDIDATE = 4
_PATHS_PER_CHAIN = 16  # a group waits for its slowest problem, so the chains' groups are small
_FEW_VECTORS = 2**16  # up to here, a wider beam finds nothing more
_FEW_SITES = 32  # and up to here, chains do not
# The list's probabilities are estimates, so only a clear lead overrules its best vector.
_LEAD = 0.2


class _Found(NamedTuple):
    solution: Solution
    basis: Basis | None  # of its soft output


class BeamGibbs(Detector):
    """Near-ML decisions and calibrated LLRs for any constellation, with no tuning.

    EP guides a narrow beam search. A problem whose answer is in doubt gets a wide beam, and then
    tempered Gibbs chains until the doubt is gone. The best vectors are weighed by the posterior,
    and blended with EP's marginals as far as their list looks incomplete.

    Args:
        effort: scales both beams' widths and the number of chains.
        sweeps: per round of the chains, of which a problem gets at most 256. Zero runs no chains.
        decision: "symbol" aims for the fewest symbol errors, so it departs from the best vector
            where the posterior is spread out. "vector" gives the least cost found, as integer
            least squares asks.
    """

    optimality: ClassVar[str] = "mostly"
    width: int = eqx.field(static=True)
    sweeps: int = eqx.field(static=True)
    decision: str = eqx.field(static=True)

    def __init__(
        self, effort: float | int = 1, *, sweeps: int = 4, decision: str = "symbol"
    ) -> None:
        self.width = max(round(_CHAINS * positive("effort", effort)), 1)
        self.sweeps = whole_number("sweeps", sweeps, 0, 2**14)
        self.decision = one_of("decision", decision, ("symbol", "vector"))

    def workspace(self, shape: Shape, soft: bool) -> int:
        (length, strands), sites, levels = self._widths(shape), shape.sites, shape.levels
        narrow = beam_workspace(length, sites, levels) + 2 * length * shape.rows
        # Wide beams run a few at a time, so only a huge one counts against each problem.
        wide = beam_workspace(length * strands, sites, levels)
        weighing = evidence.list_workspace(2 * length, sites, levels if soft else 2) // 2
        return narrow + weighing + (wide if wide > 2**22 else 0)

    def solve(self, problem: Problem, seed: Array, soft: bool) -> Solution:
        starts_with_ep = is_tall(problem) and self.decision == "symbol"
        solve = self._solve_tall if starts_with_ep else self._solve_square
        return one_by_one_if_huge(
            lambda problem, seed: solve(costs.with_products(problem), seed, soft),
            compressed(problem),
            seed,
        )

    def _solve_square(self, problem: Problem, seed: Array, soft: bool) -> Solution:
        guide = one_by_one_if_large(guide_for, problem)
        found = self._search(*lax.stop_gradient((problem, guide)), seed, soft)
        return _with_slopes(found, problem, guide.marginals)

    def _solve_tall(self, problem: Problem, seed: Array, soft: bool) -> Solution:
        """With antennas to spare, EP can be bolder, and is often all that a problem needs."""
        belief = one_by_one_if_large(lambda problem: propagate(problem, 3, 0.3, 0.01), problem)
        fixed, (length, _) = lax.stop_gradient((problem, belief)), self._widths(problem.shape)

        def search_on(problem: Problem, belief: Belief, seed: Array, is_due: Array) -> _Found:
            return self._search(problem, Guide.of(problem, belief), seed, soft, is_due)

        is_due = ~doubt.ep_suffices(*fixed, length)
        by_ep = Solution.likeliest(fixed[1].logits)
        otherwise = (
            _Found(by_ep, Basis.empty(problem, length))
            if soft
            else _Found(Solution(by_ep.indices), None)
        )
        found = where_needed(is_due, search_on, (*fixed, seed, is_due), otherwise, length)
        return _with_slopes(found, problem, log_softmax(belief.logits))

    def _search(
        self,
        problem: Problem,
        guide: Guide,
        seed: Array,
        soft: bool,
        is_wanted: Array | bool = True,
    ) -> _Found:
        """A problem that is not wanted only fills a lane, and skips the costly stages."""
        length, strands = self._widths(problem.shape)
        has_chains = self.sweeps and problem.sites > _FEW_SITES
        found = search(problem, guide, length)
        if strands > 1:
            # Where chains follow, they mend small misses more cheaply.
            is_due = is_wanted & doubt.is_lacking(problem, found, 0.02 if has_chains else 1e-4)
            if self.decision == "symbol":
                is_due &= doubt.misfits(problem, found.least_cost, -1.0)
            widen = functools.partial(search, length=length, strands=strands)
            found = where_needed(is_due, widen, (problem, guide), found, length, strands)
        if has_chains:
            is_due = is_wanted & doubt.has_failed(problem, found)
            inputs, chains = (problem, found, seed), _CHAINS_PER_CANDIDATE * length
            best = where_needed(is_due, self._repair, inputs, found.x, _PATHS_PER_CHAIN, chains)
            found = found.joined(problem, polish(problem, best, seed))
        return self._decide(problem, found, guide.marginals, soft)

    def _repair(
        self, problem: Problem, found: Shortlist, seed: Array
    ) -> Float[Array, "sites k problems"]:
        """The best that the chains from each candidate have seen."""

        def goes_on(rounds: Array, least_cost: Array) -> Array:
            return doubt.has_failed(problem, found._replace(cost=least_cost[None]), rounds)

        starts = jnp.tile(found.x, (1, _CHAINS_PER_CANDIDATE, 1))
        x, cost = repair(problem, starts, seed, RepairRule().alpha(problem), self.sweeps, goes_on)
        shape = _CHAINS_PER_CANDIDATE, *found.cost.shape
        return costs.cheapest(problem, x.reshape(problem.sites, *shape), cost.reshape(shape))

    def _decide(
        self,
        problem: Problem,
        found: Shortlist,
        broad: Float[Array, "levels sites *lanes"],
        soft: bool,
    ) -> _Found:
        best, missed = costs.cheapest(problem, found.x, found.cost), found.missed[None, None]
        weights, basis, logits = evidence.log_weights(problem, found.cost), None, None
        if soft:
            basis = Basis.of(evidence.weigh(problem, found.x, weights), found.missed)
            logits = basis.blended(broad)
        if self.decision == "vector":
            return _Found(Solution(nearest(problem.levels, best), logits), basis)

        def share(level: Array) -> Array:
            held = jnp.where(found.x == level, jnp.exp(weights)[None], 0)
            return total(held, axis=1) + _LEAD * (best == level).astype(weights.dtype)

        shares = lax.map(share, problem.level_array.ravel())
        blend = (1 - missed) * shares + missed * jnp.exp(broad)
        return _Found(Solution(Solution.likeliest(blend).indices, logits), basis)

    def _widths(self, shape: Shape) -> tuple[int, int]:
        """The narrow beam's width, which is the list's length, and the wide beam's strands."""
        length = min(-(-self.width // _CHAINS_PER_CANDIDATE), shape.vectors)
        is_small = shape.vectors <= _FEW_VECTORS and shape.rows >= shape.sites
        strands = min(max(how_many(shape.sites, 2), 4), 64, -(-shape.vectors // length))
        return length, 1 if is_small and self.decision == "symbol" else strands


def _with_slopes(
    found: _Found, problem: Problem, broad: Float[Array, "levels sites *lanes"]
) -> Solution:
    if found.basis is None:
        return found.solution
    logits = differentiated_as(
        remembered(found.solution.logits), Basis.blended_for, found.basis, problem, broad
    )
    return found.solution._replace(logits=logits)
