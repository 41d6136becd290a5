"""A chain written out over all states, from the same rule or kernel that the sampler runs."""

import abc
import functools
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from ..chain import rules
from ..chain.dynamics import Dynamics
from ..chain.hastings import Sampler, log_proposal
from ..chain.kernel import Kernel, Target
from ..chain.state import Scheme, inverse_temperature
from ..chain.targets import level_offsets, targets
from ..engine.lanes import materialized
from ..engine.tracing import over_batch
from ..model.problem import Problem
from ..support.modules import own_modules
from . import enumeration
from .space import Space

_ROUNDING = 2e-3


class Chain(eqx.Module):
    """One for each problem of a batch."""

    cost: Float[Array, "batch states"]  # in the units of `Problem`
    potential: Float[Array, "batch states"]  # −ln π, less its minimum
    space: Space
    unit: Float[Array, " #batch"] | None = eqx.field(default=None, kw_only=True)  # `Problem`'s

    @property
    def is_reversible(self) -> bool:
        return True

    @property
    def stationary(self) -> Float[Array, "batch states"]:
        return jax.nn.softmax(-self.potential)

    @abc.abstractmethod
    def matrix(self) -> Float[Array, "batch states states"]:
        """P. No entry off its diagonal comes from a subtraction."""

    def moves(self) -> Float[Array, "batch states states"]:
        """P without its diagonal."""
        return jnp.where(jnp.eye(self.space.size, dtype=bool)[None], 0, self.matrix())

    def escape(self) -> Float[Array, "batch states"]:
        """The chance that a step leaves each state."""
        return self.moves().sum(-1)

    def stepper(self) -> Callable[[Float[Array, "batch k states"]], Array]:
        """A function that takes distributions one step further, for use in a loop."""
        matrix = self.matrix()
        return lambda rows: rows @ matrix


class SiteChain(Chain):
    """A step is one update of the random scan, or a whole sequential sweep."""

    scheme: Scheme = eqx.field(static=True)

    @property
    def is_reversible(self) -> bool:
        return self.scheme.scan == "random"

    def log_rates(self, site: int) -> list[Float[Array, "batch states"]]:
        """ln P(an update shifts this site's digit by k), for each k from zero."""
        shifts = range(1, self.space.choices[site])
        drops = [self.potential - self.space.shifted(self.potential, site, k) for k in shifts]
        return rules.log_rates(rules.BY_NAME[self.scheme.rule], drops)

    def log_edge_rates(self) -> list[Float[Array, "batch states"]]:
        """The same for each of the space's edges."""
        return [rate for site in range(self.space.sites) for rate in self.log_rates(site)[1:]]

    def updated(self, rows: Float[Array, "batch k states"], site: int) -> Array:
        """Distributions after an update of this site."""
        staying, *leaving = (rows * jnp.exp(rate)[:, None] for rate in self.log_rates(site))
        arriving = (self.space.shifted(x, site, -k) for k, x in enumerate(leaving, 1))
        return sum(arriving, staying)

    def advanced(self, rows: Float[Array, "batch k states"]) -> Float[Array, "batch k states"]:
        sites = range(self.space.sites)
        if self.is_reversible:
            return functools.reduce(jnp.add, (self.updated(rows, j) for j in sites)) / len(sites)
        return functools.reduce(lambda rows, j: materialized(self.updated(rows, j)), sites, rows)

    def stepper(self) -> Callable[[Float[Array, "batch k states"]], Array]:
        return self.advanced

    def matrix(self) -> Float[Array, "batch states states"]:
        return self.advanced(jnp.eye(self.space.size, dtype=self.potential.dtype)[None])

    def escape(self) -> Float[Array, "batch states"]:
        if not self.is_reversible:
            return super().escape()
        return functools.reduce(jnp.add, map(jnp.exp, self.log_edge_rates())) / self.space.sites


class KernelChain(Chain):
    log_proposals: Float[Array, "#batch #states states"]  # from a row's state to a column's

    def moves(self) -> Float[Array, "batch states states"]:
        there, back = self.log_proposals, self.log_proposals.mT
        drop = self.potential[..., None] - self.potential[:, None]
        accepted = jnp.exp(jnp.minimum(there, back + drop))  # q · min(1, Hastings's ratio)
        return jnp.where(jnp.eye(self.space.size, dtype=bool)[None], 0, accepted)

    def matrix(self) -> Float[Array, "batch states states"]:
        return self.moves() + jax.vmap(jnp.diag)(jnp.maximum(1 - self.escape(), 0))


def enumerated(
    problem: Problem, cost: Array, alpha: Float[Array, " #batch"], dynamics: Dynamics
) -> Chain:
    """`cost` is `enumeration.costs(problem)`, which every α shares."""
    energy, space = dynamics.scheme.energy, Space(problem.choices)
    potential = enumeration.potential(
        cost, inverse_temperature(alpha, problem.variance, energy), energy
    )
    if dynamics.kernel is None:
        return SiteChain(cost, potential, space, dynamics.scheme, unit=problem.unit)
    log_proposals = _log_proposals(problem, dynamics.kernel, alpha)
    return KernelChain(cost, potential, space, log_proposals, unit=problem.unit)


def _log_proposals(problem: Problem, kernel: Kernel, alpha: Array) -> Array:
    sampler, space = Sampler.of(kernel, targets(problem, alpha)), Space(problem.choices)
    states = space.indices(jnp.arange(space.size)) + level_offsets(problem)[None]

    def row(x: Array) -> Float[Array, "#batch states"]:
        def of_problem(target: Target, prepared: Any) -> Array:
            return over_batch(functools.partial(log_proposal, kernel, target, prepared, x), states)

        return over_batch(of_problem, sampler.target, sampler.prepared)

    starts = states[:1] if sampler.is_independent else states
    log_proposals = lax.map(jax.checkpoint(row), starts).swapaxes(0, 1)
    if not own_modules(kernel):
        return log_proposals
    # A row may lack what goes to levels that a site may not take. Any other sum is no density's.
    sums = jnp.exp(lax.stop_gradient(log_proposals)).sum(-1, keepdims=True)
    is_all = len(sampler.target.levels[0]) ** problem.sites == space.size
    is_density = (sums < 1 + _ROUNDING) & (sums > is_all - _ROUNDING)
    return log_proposals + jnp.where(is_density, 0, jnp.nan).astype(sums.dtype)
