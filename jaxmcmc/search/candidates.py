"""The candidate list of a K-best search that EP guides, and how much of the posterior it lacks.

A vector's weight is exp(−distance / n0), and each dropped path takes a subtree with it. That
subtree weighs as much as its path, times a *growth* factor for each depth below it, which is
estimated here. A large missing mass shows that a search has failed, or that the posterior is too
broad for any short list.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Inexact

from ..engine import costs
from ..engine.lanes import at, iota, materialized, take
from ..engine.loops import loop
from ..engine.selection import min_k
from ..engine.sums import logsumexp, minimum, total
from ..model.problem import Problem
from ..support.complex_numbers import abs_squared, parts_of
from .beam import Beam, beam_nodes, beam_search
from .ep import EPState, Gaussians
from .soft_output import distinct_cost
from .thresholds import Thresholds
from .tree import Tree, by_depth, sorted_qr_tree


class Guide(NamedTuple):
    """What a tree takes from a state of EP."""

    sites: Gaussians
    mean: Inexact[Array, "sites *lanes"]
    inverse_diagonal: Float[Array, "sites *lanes"]

    @staticmethod
    def of(state: EPState) -> "Guide":
        return Guide(state.sites, state.mean, state.inverse_diagonal)


class GuidedTree(NamedTuple):
    """A sorted QR of h, regularized by EP's Gaussian approximations, and EP's marginals."""

    tree: Tree
    mean: Inexact[Array, "sites *lanes"]  # by depth: its site's, with no other site decided
    inverse_diagonal: Float[Array, "sites *lanes"]  # by depth: that site's variance, over σ²

    @staticmethod
    def of(problem: Problem, state: Guide) -> "GuidedTree":
        tree = sorted_qr_tree(problem, state.sites)
        by_order = take(state.mean, tree.order), take(state.inverse_diagonal, tree.order)
        return GuidedTree(tree, *by_order)

    def log_growth(
        self, problem: Problem, n0: Float[Array, "*lanes"]
    ) -> Float[Array, "sites *lanes"]:
        """Each depth's growth factor, averaged over EP's Gaussian posterior."""
        tree, variance = self.tree, self.inverse_diagonal
        levels = by_depth(problem.level_array, tree.order)
        marginal_cost = abs_squared(levels - self.mean[None]) / variance[None] + tree.level_cost
        # Deciding the sites above lowers the variance from the marginal's to 1 / pivot².
        log_width = jnp.log(materialized(variance * tree.pivots**2)) * (problem.parts / 2)
        return logsumexp(-marginal_cost / n0[None, None]) - log_width


class CandidateList(NamedTuple):
    """Candidates in no order. A vector's posterior weight is exp(−cost / n0)."""

    x: Inexact[Array, "sites k *lanes"]
    cost: Float[Array, "k *lanes"]  # infinite for an empty place
    n0: Float[Array, "*lanes"]  # 2σ², or more if the residual shows that σ² was understated
    # One vector of this cost would weigh as much as all unlisted ones together …
    unlisted_cost: Float[Array, "*lanes"]
    # … and one of this cost as much as those that the search never reached.
    unreached_cost: Float[Array, "*lanes"]
    has_best: Bool[Array, "*lanes"]  # the search dropped no path that could lead to a better one
    nodes: Float[Array, "*lanes"] | None = None  # that all beams so far have visited
    updates: Float[Array, "*lanes"] | None = None  # of all chains so far, if any may have run

    @property
    def least_cost(self) -> Float[Array, "*lanes"]:
        return minimum(self.cost)

    @property
    def margin(self) -> Float[Array, "*lanes"]:
        """How much more the second best costs."""
        is_best = iota(len(self.cost), self.cost.ndim) == jnp.argmin(self.cost, 0)[None]
        return minimum(jnp.where(is_best, jnp.inf, self.cost)) - self.least_cost

    @property
    def missing_mass(self) -> Float[Array, "*lanes"]:
        """The estimated share of the posterior outside the list."""
        best = self.least_cost  # `unlisted_cost` is infinite where the list holds every vector
        listed = logsumexp((best[None] - self.cost) / self.n0[None])
        return jax.nn.sigmoid((best - self.unlisted_cost) / self.n0 - listed)

    def joined(
        self, problem: Problem, more: Inexact[Array, "sites more *lanes"]
    ) -> "CandidateList":
        """The best of these and of `more`."""
        x = jnp.concatenate([self.x, more], 1)
        cost = materialized(distinct_cost(problem, x))
        chosen, _ = min_k(cost - minimum(cost)[None], len(self.cost))
        return self._replace(x=take(x, chosen, axis=1), cost=take(cost, chosen))


def from_narrow_beam(
    problem: Problem, guided: GuidedTree, width: int, length: int, thresholds: Thresholds
) -> CandidateList:
    """The best `length` leaves of a K-best search with K = `width`."""
    beam = beam_search(guided.tree, width)
    listed = beam._replace(x=beam.x[:, :length], distance=beam.distance[:length])
    found = _listed(problem, guided, listed, math.log(thresholds.dropped_per_cutoff), thresholds)
    nodes = beam_nodes(width, problem.sites, len(problem.levels))
    found = found._replace(nodes=jnp.full_like(found.n0, nodes))
    if width == length:
        return found
    others = found.cost[0][None] + (beam.distance[length:] - beam.distance[:1])
    unlisted = jnp.concatenate([found.unlisted_cost[None], others])
    return found._replace(unlisted_cost=-found.n0 * logsumexp(-unlisted / found.n0[None]))


def from_wide_beam(
    problem: Problem,
    guided: GuidedTree,
    old: CandidateList,
    beam: Beam,
    log_dropped: Float[Array, "sites problems"],
    thresholds: Thresholds,
) -> CandidateList:
    """The leaves of a wide beam, in place of the old ones. The counts of work stay."""
    length = len(old.cost)
    log_paths = log_dropped.at[:-1].add(math.log(thresholds.dropped_per_cutoff))
    new = _listed(problem, guided, beam, log_paths, thresholds)
    # Once in a while a wider beam loses the best vector. It then takes the last place.
    best = costs.cheapest(problem, old.x, old.cost)[:, None]
    is_lost = (old.least_cost < new.least_cost) & (new.x != best).any(0).all(0)
    is_replaced = (iota(length, 2) == length - 1) & is_lost[None]
    cost = jnp.where(is_replaced, old.least_cost[None], new.cost)
    x = jnp.where(is_replaced[None], best, new.x)
    return new._replace(x=x, cost=cost, nodes=old.nodes, updates=old.updates)


def _listed(
    problem: Problem,
    guided: GuidedTree,
    beam: Beam,
    log_paths: Array | float,
    thresholds: Thresholds,
) -> CandidateList:
    cost = materialized(jnp.where(jnp.isinf(beam.distance), jnp.inf, costs.cost(problem, beam.x)))
    rows = problem.rows
    implied_variance = minimum(cost) / (rows + thresholds.most_misfit * math.sqrt(2 * rows))
    floor = jnp.maximum(implied_variance, problem.variance_floor)
    n0 = materialized(2 * jnp.maximum(problem.variance, floor))
    growth = guided.log_growth(problem, n0)
    unreached, unlisted = dropped_log_weight(beam.cutoffs, log_paths, growth, n0)
    constant = cost[0] - beam.distance[0]  # what a leaf's distance leaves out
    unlisted, unreached = constant - n0 * unlisted, constant - n0 * unreached
    return CandidateList(beam.x, cost, n0, unlisted, unreached, beam.proved_margin >= 0)


def dropped_log_weight(
    cutoffs: Float[Array, "sites *lanes"],
    log_paths: Float[Array, "sites *lanes"] | float,
    log_growth: Float[Array, "sites *lanes"],
    n0: Float[Array, "*lanes"],
) -> tuple[Float[Array, "*lanes"], Float[Array, "*lanes"]]:
    """The log-weight of the leaves that the beam never reached, and that of all unlisted ones.

    They differ by the leaves that were dropped at the last depth. At each depth the beam dropped
    exp(`log_paths`) paths, at about the cutoff's distance.
    """
    log_growth, dropped = materialized(log_growth), materialized(log_paths - cutoffs / n0[None])

    def descend(depth: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        below = carry[1] + at(log_growth, depth)
        return below, jnp.logaddexp(below, at(dropped, depth))

    none = jnp.full_like(dropped[0], -jnp.inf)
    return loop(len(cutoffs), descend, (none, none))


def cautious_log_growth(
    tree: Tree,
    best: Inexact[Array, "sites *lanes"],
    n0: Float[Array, "*lanes"],
) -> Float[Array, "sites *lanes"]:
    """Each depth's growth where EP's marginals are not at hand: the greater of two estimates.

    Where sites hardly interfere, another path gains the same increment as the best leaf. Where they
    do, its estimate of the next site falls anywhere among the levels.
    """
    reach = (jnp.sqrt(math.pi * n0) / (2 * tree.levels.half_spacing))[None] / tree.pivots
    count = total(jnp.isfinite(tree.level_cost).astype(n0.dtype))
    within_reach = jnp.minimum(reach ** parts_of(best) / count, 1)
    anywhere = logsumexp(-tree.level_cost / n0[None, None]) + jnp.log(within_reach)
    return jnp.maximum(anywhere, -tree.increments(best) / n0[None])
