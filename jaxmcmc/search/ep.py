"""Expectation propagation (EP), whose first iteration is LMMSE.

EP replaces each site's discrete prior by a Gaussian *site approximation*. A site's *cavity* is its
Gaussian marginal without its own approximation, and its *tilted* distribution is the cavity times
the true prior. An update matches the tilted moments. This is the detector of Céspedes, Olmos,
Sánchez-Fernández and Pérez-Cruz (2014), with the options of Sionna's `EPDetector`.
"""

import operator
from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Inexact

from ..engine.autodiff import rematerialized, with_jvp
from ..engine.lanes import materialized, materialized_tangent
from ..engine.loops import cond, loop, scan
from ..engine.sums import dot, maximum, total
from ..model.alphabet import Alphabet, Levels, Points
from ..model.problem import Problem
from ..support.complex_numbers import abs_squared, divided, parts_of, real_product
from .ridge import ridge_fit

_LEAST_VARIANCE = 1e-4


class Gaussians(NamedTuple):
    """One for each site, in natural parameters: exp(shift·x − precision·|x|²/2).

    A complex one is circular.
    """

    precision: Float[Array, "sites *#lanes"]
    shift: Inexact[Array, "sites *#lanes"]

    @staticmethod
    def like_prior(problem: Problem) -> "Gaussians":
        return Gaussians.with_moments(*prior_moments(problem))

    @staticmethod
    def like_softened_prior(problem: Problem, most_surprisal: float) -> "Gaussians":
        """A firm prior's own Gaussian would make a level that contradicts it all but impossible."""
        if not problem.has_prior:
            return Gaussians.like_prior(problem)
        softened = jnp.maximum(problem.log_prior, -most_surprisal)
        softened = jnp.where(jnp.isinf(problem.log_prior), -jnp.inf, softened)
        return Gaussians.with_moments(*moments(problem, softened))

    @staticmethod
    def with_moments(
        mean: Inexact[Array, "sites *#lanes"], variance: Float[Array, "sites *#lanes"]
    ) -> "Gaussians":
        precision = 1 / jnp.maximum(variance, _LEAST_VARIANCE)
        return Gaussians(precision, precision * mean)

    def first(self, count: int) -> "Gaussians":
        return Gaussians(self.precision[:count], self.shift[:count])

    @property
    def mean(self) -> Inexact[Array, "sites *#lanes"]:
        return divided(self.shift, self.precision)

    def logits(self, problem: Problem) -> Float[Array, "levels sites *#lanes"]:
        """The logarithm of these at the levels, up to a constant."""
        levels = problem.level_array
        return real_product(levels, self.shift[None] - self.precision[None] * levels * 0.5)

    def tilted_logits(self, problem: Problem) -> Float[Array, "levels sites *#lanes"]:
        """The same, times the discrete prior."""
        logits = self.logits(problem)
        return logits if problem.penalty is None else logits + problem.log_prior


class EPState(NamedTuple):
    """The site approximations, and the Gaussian posterior that they give."""

    sites: Gaussians
    inverse_diagonal: Float[Array, "sites *#lanes"]  # the posterior variances, over σ²
    mean: Inexact[Array, "sites *#lanes"]  # the posterior mean
    cavity: Gaussians
    tilted_logits: Float[Array, "levels sites *#lanes"]


def ep_state(problem: Problem, sites: Gaussians) -> EPState:
    """`problem` needs its products, which carry the derivatives."""
    inverse_diagonal, mean, cavity = gaussian_marginals(problem, sites)
    return EPState(sites, inverse_diagonal, mean, cavity, cavity.tilted_logits(problem))


def gaussian_marginals(
    problem: Problem, sites: Gaussians, is_centred: bool = False
) -> tuple[Float[Array, "sites *#lanes"], Inexact[Array, "sites *#lanes"], Gaussians]:
    """The posterior variances over σ², the posterior means, and the cavities.

    With the prior's moments as `sites`, the cavities are the unbiased LMMSE estimates.
    """
    # The inputs' own rounding is a noise too, and this much of it.
    variance = jnp.maximum(problem.variance, float(jnp.finfo(problem.y.dtype).eps) ** 2)[None]
    ridge, centre = variance * sites.precision, sites.mean
    _, inverse_diagonal, gain, mean_offset = ridge_fit(problem, ridge, centre, is_centred)
    precision = 1 / (inverse_diagonal * variance)
    # The same as the marginal over the site approximation, but no terms cancel.
    cavity = Gaussians(
        materialized(gain * precision), materialized((gain * centre + mean_offset) * precision)
    )
    return inverse_diagonal, centre + mean_offset, cavity


def ep_update(
    problem: Problem, state: EPState, step: Array | float, least_variance: Array | float
) -> Gaussians:
    """Moment matching, damped by `step`. A site whose precision would turn negative stays.

    No tilted variance is taken below `least_variance`, in units of `half_spacing` squared, unless
    the prior's own is lower. A floor above that would move a settled site off its level.
    """
    mean, variance = moments(problem, state.tilted_logits)
    floor = jnp.broadcast_to(least_variance * problem.levels.half_spacing**2, variance.shape)
    if problem.has_prior:
        floor = jnp.minimum(floor, jnp.maximum(prior_moments(problem)[1], _LEAST_VARIANCE))
    precision = 1 / jnp.maximum(variance, floor)
    new = Gaussians(precision - state.cavity.precision, precision * mean - state.cavity.shift)
    share = jnp.where(new.precision > 0, step, jnp.zeros_like(variance))
    # As a + share·(b − a), a full step from a firm prior would round a small precision to zero.
    return jax.tree.map(lambda a, b: (1 - share) * a + share * b, state.sites, new)


def expectation_propagation(problem: Problem, iterations: int, damping: float) -> EPState:
    """The last state of a run with equal steps."""

    @rematerialized
    def iterate(_: Array, carry: tuple[Gaussians, EPState]) -> tuple[Gaussians, EPState]:
        state = ep_state(problem, carry[0])
        return ep_update(problem, state, 1 - damping, _LEAST_VARIANCE), state

    first = _first_sites(problem)
    logits = jnp.zeros((len(problem.levels), *first.shift.shape), problem.real_dtype)
    blank = EPState(first, first.precision, first.shift, first, logits)
    return loop(iterations, iterate, (first, blank))[1]


def ep_history(
    problem: Problem, steps: Sequence[float], least_variances: Sequence[float]
) -> list[EPState]:
    """LMMSE's state, and EP's after each of these steps."""

    @rematerialized
    def iterate(sites: Gaussians, settings: Array) -> tuple[Gaussians, EPState]:
        state = ep_state(problem, sites)
        is_last = settings[0] == 0
        return cond(is_last, lambda: sites, lambda: ep_update(problem, state, *settings)), state

    schedule = jnp.asarray([*zip(steps, least_variances, strict=True), (0, 1)], problem.real_dtype)
    states = scan(iterate, _first_sites(problem), schedule)[1]
    return [jax.tree.map(operator.itemgetter(k), states) for k in range(len(schedule))]


def moments(
    problem: Problem, logits: Float[Array, "levels sites *#lanes"]
) -> tuple[Inexact[Array, "sites *#lanes"], Float[Array, "sites *#lanes"]]:
    """Each site's mean, and its variance per real dimension."""
    logits, levels = materialized(logits), problem.level_array
    weights = _weights(jax.lax.stop_gradient(logits))
    mean = divided(dot(weights, levels), total(weights))
    variance = dot(weights, abs_squared(levels - mean[None])) / (problem.parts * total(weights))
    return with_jvp((mean, variance), _moments_jvp, logits, problem.levels)


def prior_moments(
    problem: Problem,
) -> tuple[Inexact[Array, "sites *#lanes"], Float[Array, "sites *#lanes"]]:
    levels = problem.levels
    if problem.penalty is not None or not isinstance(levels, Levels):
        return moments(problem, problem.log_prior)
    one = jnp.ones((problem.sites, *[1] * len(problem.lanes)), problem.y.dtype)
    return float(np.mean(levels.values)) * one, float(np.var(levels.values)) * one


def _first_sites(problem: Problem) -> Gaussians:
    zero = jnp.zeros((problem.sites, *problem.lanes), problem.real_dtype)
    return jax.tree.map(lambda x: x + zero, Gaussians.like_prior(problem))


def _moments_jvp(
    value: tuple, args: tuple[Array, Alphabet], tangents: tuple[Array, Alphabet]
) -> tuple[Array, Array]:
    (mean, variance), (logits, levels), (d_logits, d_levels) = value, args, tangents
    weights, offset = materialized(_weights(logits)), levels.table(mean) - mean[None]
    shares = weights / materialized(total(weights))[None]
    moved = shares * materialized_tangent(d_logits)
    d_mean = jnp.sum(moved * offset, 0)
    d_variance = jnp.sum(moved * (abs_squared(offset) / parts_of(mean) - variance[None]), 0)
    if isinstance(d_levels, Points):
        d_mean += jnp.sum(shares * d_levels.values, 0)
        d_variance += (
            jnp.sum(shares * real_product(offset, d_levels.values), 0) * 2 / parts_of(mean)
        )
    return d_mean, d_variance


def _weights(logits: Float[Array, "levels sites *#lanes"]) -> Array:
    return jnp.exp(logits - maximum(jax.lax.stop_gradient(logits))[None])
