"""Whether rounding could have changed which vector is the best."""

import jax.numpy as jnp
from jaxtyping import Array, Float

from ..model.problem import MIN_VARIANCE, Problem

# Two vectors are a near tie if their costs differ by less than this share. In float32, the
# rounding of an ordinary link stays below it up to about 63 dB.
NEAR_TIE = 2e-3


def needed_margin(problem: Problem, energy: Float[Array, "*lanes"]) -> Float[Array, "*lanes"]:
    """By how much a vector whose residual has this energy must beat its rivals, to be the best
    for the caller's own numbers. It is zero where rounding can decide no more than a near tie.
    """
    # A tree's distances hold its ridge's rows too, which stay even where there is no noise.
    in_ridge = problem.dimensions * jnp.maximum(problem.variance, problem.variance_floor)
    error = problem.rounding * (2 * jnp.sqrt(energy + in_ridge) + problem.rounding)
    noise = jnp.where(problem.variance > MIN_VARIANCE, problem.variance, 0)  # the floor is no noise
    return jnp.where(error > NEAR_TIE * (energy + noise), error, 0)
