"""Expectation propagation (EP), whose first iteration is LMMSE.

EP replaces each site's discrete prior by a Gaussian *site approximation*. A site's *cavity* is its
Gaussian marginal without its own approximation, and its *tilted* distribution is the cavity times
the true prior. An update matches the tilted moments. This is the detector of Céspedes, Olmos,
Sánchez-Fernández and Pérez-Cruz (2014), with the options of Sionna's `EPDetector`.
"""

import dataclasses
import operator
from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Inexact

from ..engine import costs
from ..engine.autodiff import rematerialized, saved_for_backward, with_jvp
from ..engine.lanes import diagonal, iota, materialized, materialized_tangent
from ..engine.linalg import invert_triangle, regularized_qr
from ..engine.loops import cond, loop, scan
from ..engine.platform import CPU
from ..engine.sums import (
    dot,
    matmul,
    matvec,
    maximum,
    squared_norm,
    tangent_times,
    times_tangent,
    total,
)
from ..model.alphabet import Alphabet, Levels, Points, Shape
from ..model.problem import Problem
from ..support.complex_numbers import abs_squared, conj, divided, parts_of, real_product

_LEAST_VARIANCE = 1e-4
EP_ACROSS_LANES = CPU.library_beyond  # dimensions. LAPACK factorizes larger problems one by one


class Gaussians(NamedTuple):
    """One for each site, in natural parameters: exp(shift·x − precision·|x|²/2).

    A complex one is circular.
    """

    precision: Float[Array, "sites *#lanes"]
    shift: Inexact[Array, "sites *#lanes"]

    @staticmethod
    def like_prior(problem: Problem) -> "Gaussians":
        return Gaussians.with_moments(*_prior_moments(problem))

    @staticmethod
    def like_softened_prior(problem: Problem, most_surprisal: float) -> "Gaussians":
        """A firm prior's own Gaussian would make a level that contradicts it all but impossible."""
        if not problem.has_prior:
            return Gaussians.like_prior(problem)
        softened = jnp.maximum(problem.log_prior, -most_surprisal)
        softened = jnp.where(jnp.isinf(problem.log_prior), -jnp.inf, softened)
        return Gaussians.with_moments(*_moments(problem, softened))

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


def expectation_propagation(problem: Problem, iterations: int, damping: float) -> EPState:
    """The last state of a run with equal steps."""

    @rematerialized
    def iterate(_: Array, carry: tuple[Gaussians, EPState]) -> tuple[Gaussians, EPState]:
        state = _ep_state(problem, carry[0])
        return ep_update(problem, state, 1 - damping, _LEAST_VARIANCE), state

    first = _first_sites(problem)
    logits = jnp.zeros((len(problem.levels), *first.shift.shape), problem.real_dtype)
    blank = EPState(first, first.precision, first.shift, first, logits)
    return loop(iterations, iterate, (first, blank))[1]


def ep_history(
    problem: Problem,
    steps: Sequence[float],
    least_variances: Sequence[float | Float[Array, "sites *#lanes"]],
) -> list[EPState]:
    """LMMSE's state, and EP's after each of these steps."""

    @rematerialized
    def iterate(sites: Gaussians, settings: tuple[Array, Array]) -> tuple[Gaussians, EPState]:
        state = _ep_state(problem, sites)
        is_last = settings[0] == 0
        return cond(is_last, lambda: sites, lambda: ep_update(problem, state, *settings)), state

    floors = jnp.stack(jnp.broadcast_arrays(*least_variances, 1.0)).astype(problem.real_dtype)
    schedule = jnp.asarray([*steps, 0], problem.real_dtype), floors
    states = scan(iterate, _first_sites(problem), schedule)[1]
    return [jax.tree.map(operator.itemgetter(k), states) for k in range(len(floors))]


def _first_sites(problem: Problem) -> Gaussians:
    zero = jnp.zeros((problem.sites, *problem.lanes), problem.real_dtype)
    return jax.tree.map(lambda x: x + zero, Gaussians.like_prior(problem))


def _ep_state(problem: Problem, sites: Gaussians) -> EPState:
    """`problem` needs its products, which carry the derivatives."""
    inverse_diagonal, mean, cavity = gaussian_marginals(problem, sites)
    return EPState(sites, inverse_diagonal, mean, cavity, cavity.tilted_logits(problem))


def ep_update(
    problem: Problem, state: EPState, step: Array | float, least_variance: Array | float
) -> Gaussians:
    """Moment matching, damped by `step`. A site whose precision would turn negative stays.

    No tilted variance is taken below `least_variance`, in units of `half_spacing` squared, unless
    the prior's own is lower. A floor above that would move a settled site off its level.
    """
    mean, variance = _moments(problem, state.tilted_logits)
    floor = least_variance * jnp.broadcast_to(problem.levels.half_spacing**2, variance.shape)
    if problem.has_prior:
        floor = jnp.minimum(floor, jnp.maximum(_prior_moments(problem)[1], _LEAST_VARIANCE))
    precision = 1 / jnp.maximum(variance, floor)
    new = Gaussians(precision - state.cavity.precision, precision * mean - state.cavity.shift)
    share = jnp.where(new.precision > 0, step, jnp.zeros_like(variance))
    # As a + share·(b − a), a full step from a firm prior would round a small precision to zero.
    return jax.tree.map(lambda a, b: (1 - share) * a + share * b, state.sites, new)


def gaussian_marginals(
    problem: Problem, sites: Gaussians, is_centred: bool = False
) -> tuple[Float[Array, "sites *#lanes"], Inexact[Array, "sites *#lanes"], Gaussians]:
    """The posterior variances over σ², the posterior means, and the cavities.

    With the prior's moments as `sites`, the cavities are the unbiased LMMSE estimates.
    """
    # The inputs' own rounding is a noise too, and this much of it.
    variance = jnp.maximum(problem.variance, float(jnp.finfo(problem.y.dtype).eps) ** 2)[None]
    ridge, centre = variance * sites.precision, sites.mean
    _, inverse_diagonal, gain, mean_offset = _ridge_fit(problem, ridge, centre, is_centred)
    precision = 1 / (inverse_diagonal * variance)
    # The same as the marginal over the site approximation, but no terms cancel.
    cavity = Gaussians(
        materialized(gain * precision), materialized((gain * centre + mean_offset) * precision)
    )
    return inverse_diagonal, centre + mean_offset, cavity


def _moments(
    problem: Problem, logits: Float[Array, "levels sites *#lanes"]
) -> tuple[Inexact[Array, "sites *#lanes"], Float[Array, "sites *#lanes"]]:
    """Each site's mean, and its variance per real dimension."""
    logits, levels = materialized(logits), problem.level_array
    weights = _weights(lax.stop_gradient(logits))
    mean = divided(dot(weights, levels), total(weights))
    variance = dot(weights, abs_squared(levels - mean[None])) / (problem.parts * total(weights))
    return with_jvp((mean, variance), _moments_jvp, logits, problem.levels)


def _prior_moments(
    problem: Problem,
) -> tuple[Inexact[Array, "sites *#lanes"], Float[Array, "sites *#lanes"]]:
    levels = problem.levels
    if problem.penalty is not None or not isinstance(levels, Levels):
        return _moments(problem, problem.log_prior)
    one = jnp.ones((problem.sites, *[1] * len(problem.lanes)), problem.y.dtype)
    return float(np.mean(levels.values)) * one, float(np.var(levels.values)) * one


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
    return jnp.exp(logits - maximum(lax.stop_gradient(logits))[None])


class _RidgeFit(NamedTuple):
    inverse: Inexact[Array, "sites sites *#lanes"]  # of hᴴh + diag(ridge)
    inverse_diagonal: Float[Array, "sites *#lanes"]  # each site's posterior variance, over σ²
    gain: Float[Array, "sites *#lanes"]  # the MMSE filter's: 1 − ridge·inverse_diagonal
    mean_offset: Inexact[Array, "sites *#lanes"]  # x − centre


def _ridge_fit(
    problem: Problem,
    ridge: Float[Array, "sites *#lanes"],
    centre: Inexact[Array, "sites *#lanes"],
    is_centred: bool = False,
) -> _RidgeFit:
    """The x that minimizes ‖y − hx‖² + Σ ridge·|x − centre|².

    `is_centred` promises a centre of zero, which spares a pass over h.
    """
    fixed = lax.stop_gradient((problem, ridge, None if is_centred else centre))
    fit = saved_for_backward(_by_factoring(*fixed))
    return with_jvp(fit, _ridge_fit_jvp, problem.gram, problem.matched, ridge, centre)


def _by_factoring(problem: Problem, ridge: Array, centre: Array | None) -> _RidgeFit:
    residual = problem.y if centre is None else costs.residual(problem, centre[:, None])[:, 0]
    upper, z, _, signal_energy = regularized_qr(problem.h, ridge, residual, problem.gram)
    upper_inverse, site = invert_triangle(upper), iota(problem.sites, ridge.ndim)
    on_diagonal = materialized(abs_squared(diagonal(upper_inverse)))
    strictly_upper = jnp.where(site[:, None] < site[None], upper_inverse, 0)
    off_diagonal = materialized(squared_norm(strictly_upper, axis=1))
    gain = jnp.maximum(signal_energy * on_diagonal - ridge * off_diagonal, 0)
    inverse = materialized(matmul(upper_inverse, conj(upper_inverse).swapaxes(0, 1)))
    return _RidgeFit(inverse, on_diagonal + off_diagonal, gain, matvec(upper_inverse, z))


def _ridge_fit_jvp(fit: _RidgeFit, args: tuple, tangents: tuple) -> _RidgeFit:
    """From d(A⁻¹) = −A⁻¹ dA A⁻¹. A site's own terms stand apart, or a firm prior's would cancel."""
    (inverse, inverse_diagonal, gain, mean_offset), (*_, ridge, centre) = fit, args
    d_gram, d_matched, d_ridge, d_centre = tangents
    site = iota(len(inverse_diagonal), inverse_diagonal.ndim)
    others = jnp.where(site[:, None] == site[None], 0, inverse)

    def times(matrix: Array, d: Array) -> Array:
        return times_tangent(matrix, d[:, None])[:, 0]

    half = times_tangent(inverse, d_gram)
    d_coupling = jnp.sum(real_product(half, inverse), 1) + times(abs_squared(others), d_ridge)
    d_gram_x = conj(times_tangent(conj(centre + mean_offset)[None], d_gram)[0])
    d_rhs = d_matched - d_gram_x - d_ridge * mean_offset
    from_others = times(others, d_rhs + ridge * d_centre)
    return _RidgeFit(
        inverse=-tangent_times(half + inverse * d_ridge[None], inverse),
        inverse_diagonal=-d_coupling - inverse_diagonal**2 * d_ridge,
        gain=ridge * d_coupling - inverse_diagonal * gain * d_ridge,
        mean_offset=from_others + inverse_diagonal * d_rhs - gain * d_centre,
    )


class LinearModel(NamedTuple):
    """Its first sites are the problem's. Any others are imaginary parts that real symbols lack."""

    problem: Problem
    mean: Inexact[Array, "sites *#lanes"]
    variance: Float[Array, "sites *#lanes"]


def linear_model(problem: Problem, widely_linear: bool) -> LinearModel:
    """The problem and the prior's moments, as a linear filter sees them.

    The textbook filters multiply y by a complex matrix, and so treat every symbol as circular: its
    two parts have one variance, even if it is real. A widely linear filter also uses conj(y), which
    lets it treat each part by itself.
    """
    mean, variance = _prior_moments(problem)
    if widely_linear:
        return LinearModel(problem, mean, variance)
    streams = np.array(problem.streams)
    if problem.real_symbols:
        sites = np.array(problem.real_symbols, np.int32)
        real, imag = jnp.split(problem.h[:, sites], 2)
        h = jnp.concatenate([problem.h, jnp.concatenate([-imag, real])], 1)
        problem = dataclasses.replace(
            problem, h=h, penalty=None, start=None, gram=None, matched=None
        )
        mean, variance = (jnp.concatenate([x, jnp.zeros_like(x[sites])]) for x in (mean, variance))
        streams = np.append(streams, streams[sites])
    if len(set(streams)) < len(streams):
        pairs = np.argsort(streams, stable=True).reshape(-1, 2)
        other_part = np.empty(len(streams), np.int32)
        other_part[pairs] = pairs[:, ::-1]
        variance = (variance + variance[other_part]) / 2
    return LinearModel(problem, mean, variance)


def model_workspace(shape: Shape, widely_linear: bool) -> int:
    """The numbers that the added sites take, in a few copies of h and of its Gram matrix."""
    added = 0 if widely_linear else len(shape.real_symbols)
    return 4 * added * (shape.rows + 2 * shape.sites + added)
