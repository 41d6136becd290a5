"""Soft output from a list of candidate vectors."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from ..problem import Problem


def list_logits(
    problem: Problem, candidates: Int[Array, "batch k sites"]
) -> Float[Array, "batch sites levels"]:
    """Log-posteriors as if the list held all of the probability.

    Each candidate contributes a site's exact distribution given its other sites, so every level
    gets a finite score even where no candidate holds it.
    """
    weights = log_weights(problem, candidates)
    return jax.nn.logsumexp(weights[..., None, None] + conditionals(problem, candidates), 1)


def list_workspace(k: int, sites: int, levels: int) -> int:
    return k * (2 * sites * levels + k)


def log_weights(
    problem: Problem, candidates: Int[Array, "batch k sites"]
) -> Float[Array, "batch k"]:
    """Posterior probabilities within the list. Repeats of a candidate get none."""
    salt = np.random.default_rng(0).integers(2**32, size=(1, 1, problem.sites), dtype=np.uint32)
    digest = jnp.sum(candidates.astype(jnp.uint32) * (salt | 1), -1, dtype=jnp.uint32)
    is_repeat = jnp.tril(digest[:, :, None] == digest[:, None], -1).any(-1)
    cost = jnp.where(is_repeat, jnp.inf, problem.cost(candidates))
    excess = jnp.maximum(cost - cost.min(1, keepdims=True), 0)
    return jax.nn.log_softmax(-excess / (2 * problem.variance[:, None]))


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
    excess = jnp.maximum(gain - gain.min(-1, keepdims=True), 0)
    return jax.nn.log_softmax(-excess / (2 * problem.variance[:, None, None, None]))
