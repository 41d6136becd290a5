"""The default detector: many short Gibbs chains, started from the survivors of a beam search."""

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int

from ..chain import random
from ..chain.layout import TILE, Layout, map_problems
from ..chain.state import Model, State, build, inverse_temperature
from ..chain.sweep import sweep
from ..checks import one_of, positive, whole_number
from ..constellation import nearest
from ..problem import Problem
from . import evidence
from .base import Detector, Solution, cheapest
from .beam import beam_search, beam_workspace
from .ep import propagate
from .tree import grow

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
        self.width = max(round(TILE * positive("effort", effort)), 1)
        self.sweeps = whole_number("sweeps", sweeps, 0, 2**14)
        self.decision = one_of("decision", decision, ("symbol", "vector"))

    def workspace(self, rows: int, sites: int, levels: int, soft: bool) -> int:
        k = min(self.width, levels**sites)
        weighing = evidence.list_workspace(2 * k, sites, levels if soft else 2)
        return beam_workspace(k, sites, levels) + 4 * k * rows + weighing

    def solve(self, problem: Problem, seeds: Array, layout: Layout, soft: bool) -> Solution:
        belief = propagate(problem, _EP_ITERATIONS, _EP_DAMPING, layout, _EP_LEAST_SPREAD)
        tree = grow(problem, belief.sites, layout, belief.covariance)
        found = beam_search(tree, problem.levels, self.width, layout)
        if self.sweeps:
            found = jnp.concatenate([found, self._refine(problem, found, seeds, layout)], 1)
        cost = evidence.distinct_cost(problem, found)
        best = cheapest(found, cost)
        if self.decision == "vector" and not soft:
            return Solution(best)

        weights, missed = evidence.log_weights(problem, cost), evidence.missed_mass(problem, cost)
        broad, logits = jax.nn.log_softmax(belief.logits), None
        if soft:
            listed = evidence.average_conditionals(problem, found, weights)
            # A list with a heavy tail has left much out too. The floor covers the rare miss
            # that shows no sign, which would otherwise get a huge LLR of the wrong sign.
            doubt = jnp.clip(missed + evidence.tail_mass(weights), 1e-3, 0.99)[:, None, None]
            logits = jnp.logaddexp(jnp.log1p(-doubt) + listed, jnp.log(doubt) + broad)
        if self.decision == "symbol":
            best = _likeliest_levels(problem, found, best, jnp.exp(weights), missed, broad)
        return Solution(best, logits)

    def _refine(
        self, problem: Problem, starts: Int[Array, "batch k sites"], seeds: Array, layout: Layout
    ) -> Int[Array, "batch k sites"]:
        """Each chain's best state. A problem's chains run side by side on one Gram matrix."""
        chains = starts.shape[1]
        model, state = build(problem, starts, random.chain_seeds(seeds, chains))

        def run(model: Model, state: State, variance: Array) -> Array:
            beta = inverse_temperature(jnp.full(chains, _ALPHA, variance.dtype), variance)
            return lax.fori_loop(
                0, self.sweeps, lambda index, s: sweep(model, s, beta, index, layout), state
            ).best_x

        best = map_problems(run, layout, model.shared(), state, problem.variance)
        return nearest(problem.levels, best.mT)


def _likeliest_levels(
    problem: Problem,
    found: Int[Array, "batch k sites"],
    best: Int[Array, "batch sites"],
    weights: Float[Array, "batch k"],
    missed: Float[Array, " batch"],
    broad: Float[Array, "batch sites levels"],
) -> Int[Array, "batch sites"]:
    def share(level: Array) -> Array:
        holders = (found == level).astype(weights.dtype)
        return jnp.vecmat(weights, holders) + _LEAD * (best == level).astype(weights.dtype)

    listed = jnp.moveaxis(lax.map(share, jnp.arange(len(problem.levels), dtype=best.dtype)), 0, -1)
    missed = missed[:, None, None]
    return ((1 - missed) * listed + missed * jnp.exp(broad)).argmax(-1)
