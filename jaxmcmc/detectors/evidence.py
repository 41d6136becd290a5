"""Soft output from a list of candidate vectors."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int

from ..problem import Problem
from . import linear

# The Gaussian evidence counts the list's own vectors too. This discount, in nats, gave the best
# LLRs from 4×4 to 64×64 and on badly conditioned channels; 1 or 3 does nearly as well.
_OVERLAP = 2.0


def list_logits(
    problem: Problem, candidates: Int[Array, "batch k sites"]
) -> Float[Array, "batch sites levels"]:
    """Log-posteriors as if the list held all of the probability."""
    weights = log_weights(problem, distinct_cost(problem, candidates))
    return average_conditionals(problem, candidates, weights)


def list_workspace(k: int, sites: int, levels: int) -> int:
    return k * (2 * sites * levels + k)


def distinct_cost(
    problem: Problem, candidates: Int[Array, "batch k sites"]
) -> Float[Array, "batch k"]:
    """Each candidate's cost, but infinite where it repeats an earlier one."""
    salt = np.random.default_rng(0).integers(2**32, size=(1, 1, problem.sites), dtype=np.uint32)
    digest = jnp.sum(candidates.astype(jnp.uint32) * (salt | 1), -1, dtype=jnp.uint32)
    order = jnp.arange(digest.shape[1], dtype=jnp.float32)
    is_repeat = (digest[:, :, None] == digest[:, None]) & (order[None, :, None] > order[None, None])
    return jnp.where(is_repeat.any(-1), jnp.inf, problem.cost(candidates))


def log_weights(problem: Problem, cost: Float[Array, "batch k"]) -> Float[Array, "batch k"]:
    """Posterior probabilities within the list."""
    return _log_boltzmann(cost, problem.variance[:, None])


def tail_mass(log_weights: Float[Array, "batch k"]) -> Float[Array, " batch"]:
    """The probability outside the likeliest sixteenth of the list."""
    head = lax.top_k(jnp.exp(log_weights), max(log_weights.shape[1] // 16, 1))[0]
    return 1 - head.sum(1)


def missed_mass(problem: Problem, cost: Float[Array, "batch k"]) -> Float[Array, " batch"]:
    """An estimate of the posterior probability of all that the list lacks.

    Far from the sent vector, the lattice's points are as good as random, so together they explain
    y about as well as Gaussian symbols would. That evidence is set against the list's own.
    """
    rows, sites = problem.h.shape[1:]
    if cost.shape[1] >= len(problem.levels) ** sites:
        return jnp.zeros_like(problem.variance)
    # If the caller understated the noise, the best cost shows it.
    least = jnp.maximum(cost.min(1) / rows, linear.least_variance(problem))
    noisy = dataclasses.replace(problem, variance=jnp.maximum(problem.variance, least))
    heat = 2 * noisy.variance[:, None]
    listed = jax.nn.logsumexp(-cost / heat, 1) - jax.nn.logsumexp(noisy.log_prior, 2).sum(1)

    mean, spread = linear.moments(noisy, noisy.log_prior)
    ridge = linear.ridge(noisy, spread)
    diagonal = jnp.diagonal(linear.triangle(problem, ridge, mean), axis1=1, axis2=2) ** 2
    gaussian = -diagonal[:, -1] / heat[:, 0] - jnp.log(diagonal[:, :-1] / ridge).sum(1) / 2
    return jax.nn.sigmoid(gaussian - listed - _OVERLAP)


def average_conditionals(
    problem: Problem, candidates: Int[Array, "batch k sites"], log_weights: Float[Array, "batch k"]
) -> Float[Array, "batch sites levels"]:
    """Rao–Blackwell's estimate, which scores every level, also where no candidate holds it."""
    return jax.nn.logsumexp(log_weights[..., None, None] + conditionals(problem, candidates), 1)


def conditionals(
    problem: Problem, candidates: Int[Array, "batch k sites"]
) -> Float[Array, "batch k sites levels"]:
    """ln P(x_j = level | the candidate's other sites)."""
    levels = problem.level_array
    field = problem.residual(candidates) @ problem.h
    change = levels[None, None, None] - levels[candidates][..., None]
    norms = jnp.sum(problem.h**2, 1)[:, None, :, None]
    gain = change * (change * norms - 2 * field[..., None])
    if problem.penalty is not None:
        gain += problem.penalty[:, None]
    return _log_boltzmann(gain, problem.variance[:, None, None, None])


def _log_boltzmann(cost: Array, variance: Array) -> Array:
    # The minimum goes first, since its rounding error over a tiny variance would be huge.
    excess = jnp.maximum(cost - cost.min(-1, keepdims=True), 0)
    return jax.nn.log_softmax(-excess / (2 * variance))
