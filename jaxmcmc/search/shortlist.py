"""The best few vectors that a search has found, and how much of the posterior they lack.

Each path that a beam drops takes a subtree with it. EP's stand-ins estimate that subtree's share
of the posterior, so a search knows when it has failed, and also when the posterior is too broad
for any short list.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from ..engine import costs
from ..engine.lanes import at, diagonal, loop, stored, take
from ..engine.selection import least
from ..engine.sums import log_softmax, logsumexp, peak, squares
from ..model.problem import Problem
from .beam import beam_search
from .evidence import distinct_cost
from .gaussians import Belief, least_variance, propagate
from .tree import Tree, grow

# The paths that a beam drops at one depth weigh about this many times the last one that it keeps.
_DROPPED_PER_CUTOFF = 4.0
# A residual this many standard deviations too large shows that the caller understated the noise.
_MOST_MISFIT = 3.0


class Guide(NamedTuple):
    """A tree, and what each of its depths is expected to add to a path."""

    tree: Tree
    solo: Float[Array, "levels sites *lanes"]  # a level's cost, with no other site decided
    narrowing: Float[Array, "sites *lanes"]  # ln of how the earlier depths scale its deviation
    marginals: Float[Array, "levels sites *lanes"]  # EP's log-probabilities, by site

    @staticmethod
    def of(problem: Problem, belief: Belief) -> "Guide":
        """Only `marginals` has derivatives."""
        marginals, (problem, belief) = (
            log_softmax(belief.logits),
            jax.lax.stop_gradient((problem, belief)),
        )
        tree = grow(problem, belief.sites, belief.root)
        spread = take(stored(squares(belief.root, axis=1)), tree.order)
        miss = problem.level_array - take(belief.mean, tree.order)[None]
        narrowing = -jnp.log(stored(spread * diagonal(tree.lower) ** 2)) / 2
        return Guide(tree, miss**2 / spread[None] + tree.extra, narrowing, marginals)


def guide_for(problem: Problem) -> Guide:
    # More or bolder EP iterations commit to mistakes that a beam cannot undo.
    return Guide.of(problem, propagate(problem, iterations=2, damping=0.6, least_spread=0.01))


class Shortlist(NamedTuple):
    """Candidates in no order. A vector's weight is exp(−cost / heat)."""

    x: Float[Array, "sites k *lanes"]
    cost: Float[Array, "k *lanes"]  # infinite for an empty place
    heat: Float[Array, "*lanes"]
    rest: Float[Array, "*lanes"]  # a vector of this cost would weigh as much as all unlisted ones

    @property
    def least_cost(self) -> Float[Array, "*lanes"]:
        return -peak(-self.cost)

    @property
    def missed(self) -> Float[Array, "*lanes"]:
        """An estimate of the posterior probability of all that the list lacks."""
        return jax.nn.sigmoid(-logsumexp((self.rest[None] - self.cost) / self.heat[None]))

    def joined(self, problem: Problem, more: Float[Array, "sites more *lanes"]) -> "Shortlist":
        """The best of these and of `more`, whose length is a multiple of the list's."""
        x = jnp.concatenate([self.x, more], 1)
        return Shortlist(*_cheapest(x, distinct_cost(problem, x), len(self.cost)), *self[2:])


def search(problem: Problem, guide: Guide, length: int, strands: int = 1) -> Shortlist:
    """The best `length` vectors from a beam that is `strands` times as wide."""
    paths, path_costs, cutoffs = beam_search(guide.tree, problem.levels, length, strands)
    if strands > 1:
        paths, path_costs = _cheapest(paths, path_costs, length)
    x = guide.tree.to_sites(paths)
    cost = stored(jnp.where(jnp.isinf(path_costs), jnp.inf, costs.cost(problem, x)))

    least_cost, rows = -peak(-cost), problem.rows
    needed = least_cost / (rows + _MOST_MISFIT * math.sqrt(2 * rows))
    heat = stored(2 * jnp.maximum(problem.variance, jnp.maximum(needed, least_variance(problem))))
    growth = stored(logsumexp(-guide.solo / heat[None, None]) + guide.narrowing)

    def descend(depth: Array, dropped: Array) -> Array:
        return jnp.logaddexp(dropped + at(growth, depth), -at(cutoffs, depth) / heat)

    dropped = loop(problem.sites, descend, jnp.full_like(heat, -jnp.inf))
    if strands > 1:
        dropped = jnp.logaddexp(dropped + math.log(strands), -peak(path_costs) / heat)
    constant = least_cost + peak(-path_costs)  # what a path's cost leaves out
    return Shortlist(x, cost, heat, constant - heat * (dropped + math.log(_DROPPED_PER_CUTOFF)))


def _cheapest(
    x: Float[Array, "sites many *lanes"], cost: Float[Array, "many *lanes"], length: int
) -> tuple[Float[Array, "sites length *lanes"], Float[Array, "length *lanes"]]:
    chosen = least(cost.reshape(-1, length, *cost.shape[1:]))
    return take(x, chosen, axis=1), take(cost, chosen)
