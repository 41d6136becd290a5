"""Expectation propagation (Céspedes, Olmos, Sánchez-Fernández and Pérez-Cruz, 2014)."""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jax.scipy.linalg import solve_triangular
from jaxtyping import Array, Float

from ..arrays import per_matrix
from ..chain.layout import Layout, map_problems, row
from ..checks import whole_number
from ..problem import Problem
from .base import Detector, Solution
from .linear import moments

_MAX_ELIMINATED = 256


class EP(Detector):
    """Refine a Gaussian stand-in for each site's discrete prior, by matching moments.

    Args:
        iterations: each inverts one matrix. One iteration is LMMSE.
        damping: the share of the old stand-in that an iteration keeps, in [0, 1).
    """

    iterations: int = eqx.field(static=True)
    damping: float = eqx.field(static=True)

    def __init__(self, iterations: int = 10, damping: float = 0.9) -> None:
        self.iterations = whole_number("iterations", iterations, 1, 10**6)
        if not (isinstance(damping, int | float) and 0 <= damping < 1):
            raise ValueError(f"damping must be a number in [0, 1); got {damping!r}")
        self.damping = float(damping)

    def solve(self, problem: Problem, seeds: Array, layout: Layout, soft: bool) -> Solution:
        logits = propagate(problem, self.iterations, self.damping, layout).logits
        return Solution(logits.argmax(-1), logits)


class Gaussians(NamedTuple):
    """One a site, proportional to exp(shift·x − precision·x²/2)."""

    precision: Float[Array, "batch sites"]
    shift: Float[Array, "batch sites"]

    @staticmethod
    def like_prior(problem: Problem) -> "Gaussians":
        mean, spread = moments(problem, problem.log_prior)
        precision = 1 / jnp.maximum(spread, 1e-4)
        return Gaussians(precision, precision * mean)


class Belief(NamedTuple):
    """An iteration's stand-ins, their model's covariance over σ², and its log-posteriors."""

    sites: Gaussians
    covariance: Float[Array, "batch sites sites"]
    logits: Float[Array, "batch sites levels"]


def propagate(
    problem: Problem, iterations: int, damping: float, layout: Layout, least_spread: float = 1e-4
) -> Belief:
    """No site's variance is taken below `least_spread`, in units of `half_spacing` squared."""
    gram, levels = problem.gram, problem.level_array[None, None]
    # Below this much noise the Gram matrix's own rounding would dominate.
    floor = 4 * float(jnp.finfo(gram.dtype).eps) * problem.sites**0.5
    variance = jnp.maximum(problem.variance, floor)[:, None]

    def iterate(_: Array, carry: tuple[Gaussians, Belief]) -> tuple[Gaussians, Belief]:
        old = carry[0]
        covariance = inverse(gram, variance * old.precision, layout)
        cavity = _cavity(problem, gram, covariance, variance, old)
        evidence = levels * (cavity.shift[..., None] - cavity.precision[..., None] * levels / 2)
        mean, spread = moments(problem, evidence + problem.log_prior)
        precision = 1 / jnp.maximum(spread, least_spread * problem.half_spacing**2)
        new = Gaussians(precision - cavity.precision, precision * mean - cavity.shift)
        step = jnp.where(new.precision > 0, 1 - damping, jnp.zeros_like(mean))
        unfloored = evidence * (variance / problem.variance[:, None])[..., None]
        belief = Belief(old, covariance, unfloored + problem.log_prior)
        return jax.tree.map(lambda a, b: a + step * (b - a), old, new), belief

    first = Gaussians.like_prior(problem)
    return lax.fori_loop(0, iterations, iterate, (first, Belief(first, gram, problem.log_prior)))[1]


def inverse(
    gram: Float[Array, "batch n n"], ridge: Float[Array, "batch n"], layout: Layout
) -> Array:
    """(gram + diag(ridge))⁻¹, with the ridge kept above the Gram matrix's rounding error."""
    floor = 4 * float(jnp.finfo(gram.dtype).eps) * jnp.abs(gram).sum(-1)
    matrices = gram + jax.vmap(jnp.diag)(jnp.maximum(ridge, floor))
    if layout is Layout.CPU and ridge.shape[1] <= _MAX_ELIMINATED:
        return map_problems(_by_elimination, layout, matrices)
    return per_matrix(_by_cholesky, matrices)


def _by_cholesky(matrix: Float[Array, "n n"]) -> Float[Array, "n n"]:
    factor = lax.linalg.cholesky(matrix, symmetrize_input=False)
    root = solve_triangular(factor, jnp.eye(len(matrix), dtype=matrix.dtype), lower=True)
    return root.T @ root


def _by_elimination(matrix: Float[Array, "n n"]) -> Float[Array, "n n"]:
    """Symmetric Gauss–Jordan: two to five times LAPACK's speed while the matrix is in cache."""
    place = jnp.arange(len(matrix), dtype=jnp.int32)

    def pivot(matrix: Array, k: Array) -> tuple[Array, Array]:
        line = jnp.where(place == k, -1, row(matrix, k))
        return line, line / row(row(matrix, k), k)

    def eliminate(k: Array, carry: tuple[Array, ...]) -> tuple[Array, ...]:
        matrix, line, scaled = carry
        is_crossed = (place[:, None] == k) | (place[None] == k)
        matrix = jnp.where(is_crossed, 0, matrix) - line[:, None] * scaled[None]
        return matrix, *pivot(matrix, k + 1)

    return -lax.fori_loop(0, len(matrix), eliminate, (matrix, *pivot(matrix, jnp.int32(0))))[0]


def _cavity(
    problem: Problem, gram: Array, covariance: Array, variance: Array, sites: Gaussians
) -> Gaussians:
    """What y and the other sites say about each site."""
    ridge, centre = variance * sites.precision, sites.shift / sites.precision
    own = jnp.diagonal(covariance, axis1=1, axis2=2)
    # Two forms of one quantity; each cancels badly where the other does not.
    gain = jnp.where(ridge * own < 0.5, 1 - ridge * own, jnp.sum(covariance * gram, -1))
    field = jnp.vecmat(problem.y - jnp.matvec(problem.h, centre), problem.h)
    gain, scale = jnp.maximum(gain, 0), 1 / (own * variance)
    return Gaussians(gain * scale, (gain * centre + jnp.matvec(covariance, field)) * scale)
