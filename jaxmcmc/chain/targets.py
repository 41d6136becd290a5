"""From a `Problem`'s lanes to a batch of `Target`s, and back."""

import math

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Inexact, Int

from ..model.alphabet import Points
from ..model.problem import Problem
from ..support.complex_numbers import divided
from .kernel import Target


def targets(problem: Problem, alpha: Float[Array, "*#lanes"]) -> Target:
    """With the problems on a first axis, which has size one for what they share."""
    deviation = jnp.sqrt(jnp.maximum(problem.variance, problem.variance_floor))
    y, h = divided(problem.y, deviation[None]), divided(problem.h, deviation[None, None])
    levels, log_prior = problem.level_array.swapaxes(0, 1), problem.log_prior.swapaxes(0, 1)
    if _has_points_by_site(problem):  # all go into one list, of which a site may take its own
        is_own = np.eye(problem.sites, dtype=bool)[..., *[None] * (log_prior.ndim - 1)]
        log_prior = jnp.where(is_own, log_prior[:, None], -jnp.inf)
        log_prior = log_prior.reshape(problem.sites, -1, *log_prior.shape[3:])
    y, h, log_prior, alpha = (batch_first(x, problem.lanes) for x in (y, h, log_prior, alpha))
    return Target(y, h, levels.reshape(1, -1), log_prior, alpha)


def as_states(
    problem: Problem, x: Inexact[Array, "sites chains *lanes"]
) -> Int[Array, "batch chains sites"]:
    indices = batch_first(problem.levels.nearest(x), problem.lanes).mT
    return indices + level_offsets(problem)[None, None]


def level_offsets(problem: Problem) -> Int[np.ndarray, " sites"]:
    """Where each site's own levels begin among those of a `Target`."""
    stride = len(problem.levels) if _has_points_by_site(problem) else 0
    return stride * np.arange(problem.sites, dtype=np.int32)


def as_indices(
    states: Int[Array, "batch chains sites"], levels: int, lanes: tuple[int, ...]
) -> Int[Array, "sites chains *lanes"]:
    """Into a site's own `levels`."""
    return batch_last(states.mT % levels, lanes)


def batch_first(x: Array, lanes: tuple[int, ...]) -> Array:
    core = x.shape[: x.ndim - len(lanes)]
    x = x if x.size == math.prod(core) else jnp.broadcast_to(x, core + lanes)
    return jnp.moveaxis(x.reshape(*core, -1), -1, 0)


def batch_last(x: Array, lanes: tuple[int, ...]) -> Array:
    return jnp.moveaxis(x, 0, -1).reshape(x.shape[1:] + lanes)


def _has_points_by_site(problem: Problem) -> bool:
    return isinstance(problem.levels, Points) and problem.levels.values.shape[1] > 1
