"""Zero forcing and LMMSE: filter, then treat each site's interference as Gaussian noise."""

import jax
import jax.numpy as jnp
from jax.scipy.linalg import solve_triangular
from jaxtyping import Array, Float, Int

from ..arrays import per_matrix
from ..chain.layout import Layout
from ..problem import Problem
from .base import Detector, Solution


class ZeroForcing(Detector):
    """The nearest symbols to `pinv(h) @ y`, each freed of its bias if h lacks full column rank."""

    def solve(self, problem: Problem, seeds: Array, layout: Layout, soft: bool) -> Solution:
        rtol = 4 * float(jnp.finfo(problem.h.dtype).eps)
        return _demap(problem, per_matrix(lambda h: jnp.linalg.pinv(h, rtol=rtol), problem.h))


class LMMSE(Detector):
    """The unbiased linear minimum mean-square error detector.

    With a prior it cancels the other streams' expected interference first (MMSE-PIC).
    """

    def solve(self, problem: Problem, seeds: Array, layout: Layout, soft: bool) -> Solution:
        _, spread = moments(problem, problem.log_prior)

        def filters(stacked: Array) -> Array:
            q, r = jnp.linalg.qr(stacked)
            return solve_triangular(r, q[: problem.h.shape[1]].T)

        return _demap(problem, per_matrix(filters, stack_ridge(problem.h, ridge(problem, spread))))


def moments(
    problem: Problem, logits: Float[Array, "batch sites levels"]
) -> tuple[Float[Array, "batch sites"], Float[Array, "batch sites"]]:
    """Each site's mean and variance."""
    weights, levels = jax.nn.softmax(logits), problem.level_array[None, None]
    mean = jnp.sum(weights * levels, -1)
    return mean, jnp.sum(weights * (levels - mean[..., None]) ** 2, -1)


def least_variance(problem: Problem) -> float:
    """A ridge this large lets a singular channel factorize accurately."""
    return float(jnp.finfo(problem.h.dtype).eps) / 16


def ridge(problem: Problem, spread: Float[Array, "batch sites"]) -> Float[Array, "batch sites"]:
    """σ²/spread: the weight of a Gaussian prior against the squared residual."""
    variance = jnp.maximum(problem.variance[:, None], least_variance(problem))
    return variance / jnp.maximum(spread, 1e-4)


def triangle(
    problem: Problem,
    ridge: Float[Array, "batch sites"],
    centre: Float[Array, "batch sites"],
    order: Int[Array, "batch sites"] | None = None,
) -> Float[Array, "batch sites+1 sites+1"]:
    """R such that ‖R @ [x[order], −1]‖² = ‖y − hx‖² + Σ ridge·(x − centre)²."""
    stacked = stack_ridge(problem.h, ridge)
    if order is not None:
        stacked = jax.vmap(lambda matrix, at: matrix.T[at].T)(stacked, order)
    target = jnp.concatenate([problem.y, jnp.sqrt(ridge) * centre], 1)
    both = jnp.concatenate([stacked, target[..., None]], 2)
    return per_matrix(lambda matrix: jnp.linalg.qr(matrix, mode="r"), both)


def stack_ridge(
    h: Float[Array, "batch rows sites"], ridge: Float[Array, "batch sites"]
) -> Float[Array, "batch stacked sites"]:
    """A matrix whose Gram matrix is hᵀh + diag(ridge); its QR does not square the condition."""
    return jnp.concatenate([h, jax.vmap(jnp.diag)(jnp.sqrt(ridge))], 1)


def _demap(problem: Problem, filters: Float[Array, "batch sites rows"]) -> Solution:
    mean, spread = moments(problem, problem.log_prior)
    response = filters @ problem.h
    gain = jnp.diagonal(response, axis1=1, axis2=2)
    leakage = jnp.where(jnp.eye(problem.sites, dtype=bool)[None], 0, response)
    estimate = jnp.matvec(filters, problem.y) - jnp.matvec(leakage, mean)
    noise = problem.variance[:, None] * jnp.sum(filters**2, -1) + jnp.matvec(leakage**2, spread)
    # The square of the estimate is common to all levels, and would swamp a weak site's evidence.
    signal = gain[..., None] * problem.level_array[None, None]
    logits = signal * (estimate[..., None] - signal / 2) / jnp.maximum(noise, 1e-30)[..., None]
    logits += problem.log_prior
    return Solution(logits.argmax(-1), logits)
