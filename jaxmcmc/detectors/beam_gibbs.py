"""The default detector: many short Gibbs chains, started from the survivors of a beam search."""

import equinox as eqx
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int

from ..chain import sweep
from ..chain.state import Rule, begin, inverse_temperature
from ..engine import costs, random
from ..engine.regroup import one_by_one_if_large, with_chains
from ..engine.sums import log_softmax, total
from ..model.constellation import nearest
from ..model.problem import Problem
from ..search import evidence
from ..search.beam import beam_search, beam_workspace
from ..search.gaussians import propagate
from ..search.tree import Tree, grow
from ..support.checks import one_of, positive, whole_number
from .base import Detector, Solution

_WIDTH = 64  # at an effort of one
_ALPHA = 3**0.5
# More or bolder EP iterations commit to mistakes that the beam cannot undo.
_EP_ITERATIONS, _EP_DAMPING, _EP_LEAST_SPREAD = 2, 0.6, 0.01
# The list's probabilities are estimates, so only a clear lead overrules its best vector.
_LEAD = 0.2


class BeamGibbs(Detector):
    """Near-ML decisions and calibrated LLRs for any constellation, with no tuning.

    Two EP iterations guide a beam search on the sorted model. A tempered chain starts from each
    survivor. What they find is weighed by the posterior, and blended with EP's marginals as far
    as the list looks incomplete.

    Args:
        effort: the beam's width and the number of chains, in units of 64.
        sweeps: per chain. Zero leaves the starts as they are.
        decision: "symbol" aims for the fewest symbol errors, so it departs from the best vector
            where the posterior is spread out. "vector" gives the least cost found, as integer
            least squares asks.
    """

    width: int = eqx.field(static=True)
    sweeps: int = eqx.field(static=True)
    decision: str = eqx.field(static=True)

    def __init__(
        self, effort: float | int = 1, *, sweeps: int = 4, decision: str = "symbol"
    ) -> None:
        self.width = max(round(_WIDTH * positive("effort", effort)), 1)
        self.sweeps = whole_number("sweeps", sweeps, 0, 2**14)
        self.decision = one_of("decision", decision, ("symbol", "vector"))

    def workspace(self, rows: int, sites: int, levels: int, soft: bool) -> int:
        k = min(self.width, levels**sites)
        weighing = evidence.list_workspace(2 * k, sites, levels if soft else 2)
        return beam_workspace(k, sites, levels) + 4 * k * rows + weighing

    def solve(self, problem: Problem, seed: Array, soft: bool) -> Solution:
        problem = costs.with_products(problem)
        tree, broad = one_by_one_if_large(_guide, problem)
        found = tree.to_sites(beam_search(tree, problem.levels, self.width).paths)
        if self.sweeps:
            found = jnp.concatenate([found, self._refine(problem, found, seed)], 1)
        cost = evidence.distinct_cost(problem, found)
        best = costs.cheapest(problem, found, cost)
        if self.decision == "vector" and not soft:
            return Solution(nearest(problem.levels, best))

        weights, missed = evidence.log_weights(problem, cost), evidence.missed_mass(problem, cost)
        logits = None
        if soft:
            listed = evidence.average_conditionals(problem, found, weights)
            # A list with a heavy tail has left much out too. The floor covers the rare miss
            # that shows no sign, which would otherwise get a huge LLR of the wrong sign.
            doubt = jnp.clip(missed + evidence.tail_mass(weights), 1e-3, 0.99)[None, None]
            logits = jnp.logaddexp(jnp.log1p(-doubt) + listed, jnp.log(doubt) + broad)
        if self.decision == "vector":
            return Solution(nearest(problem.levels, best), logits)
        return Solution(_likeliest(problem, found, best, jnp.exp(weights), missed, broad), logits)

    def _refine(
        self, problem: Problem, starts: Float[Array, "sites k *lanes"], seed: Array
    ) -> Float[Array, "sites k *lanes"]:
        """Each chain's best state. A problem's chains run side by side on one Gram matrix."""

        def run(problem: Problem, own: tuple[Array, Array]) -> Array:
            beta = inverse_temperature(jnp.asarray(_ALPHA, starts.dtype), problem.variance)
            model, state = begin(problem, *own, Rule())
            return sweep.run(model, state, lambda _: beta, [self.sweeps])[0][0]

        own = starts, random.chain_seeds(seed, starts.shape[1])
        return with_chains(run, problem.lanes, problem, own)


def _guide(problem: Problem) -> tuple[Tree, Float[Array, "levels sites *lanes"]]:
    """The tree that EP's stand-ins regularize, and EP's log-marginals."""
    belief = propagate(problem, _EP_ITERATIONS, _EP_DAMPING, _EP_LEAST_SPREAD)
    return grow(problem, belief.sites, belief.root), log_softmax(belief.logits)


def _likeliest(
    problem: Problem,
    found: Float[Array, "sites k *lanes"],
    best: Float[Array, "sites *lanes"],
    weights: Float[Array, "k *lanes"],
    missed: Float[Array, "*lanes"],
    broad: Float[Array, "levels sites *lanes"],
) -> Int[Array, "sites *lanes"]:
    def share(level: Array) -> Array:
        held = jnp.where(found == level, weights[None], 0)
        return total(held, axis=1) + _LEAD * (best == level).astype(weights.dtype)

    listed, missed = lax.map(share, problem.level_array.ravel()), missed[None, None]
    return Solution.likeliest((1 - missed) * listed + missed * jnp.exp(broad)).indices
