"""What a Metropolis–Hastings kernel is, and the `Target` that it sees of each problem."""

import abc
import math
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Inexact, Int, Key, PyTree

from ..model.alphabet import Points
from ..model.problem import Problem
from ..support.complex_numbers import divided


class Target(eqx.Module):
    """One problem, as a kernel sees it. A state `x[sites]` holds indices into `levels`.

    For PAM and square QAM, a site is one real part of a symbol, and all arrays are real. For other
    complex points, it is a whole symbol, and `y`, `h` and `levels` are complex.

    Attributes:
        y: The whitened received vector, `[rows]`. Each real part of its noise has variance one.
        h: The whitened channel, `[rows, sites]`.
        levels: The values of a site, `[levels]`. Each real part has a mean energy of about one.
        log_prior: ln P(level) for each site up to a constant, `[sites, levels]`. It is −∞ for a
            level that the site may not take, which happens if the streams' constellations differ.
        alpha: The temperature, a scalar. At 1 the target is the posterior.
    """

    y: Inexact[Array, " rows"]
    h: Inexact[Array, "rows sites"]
    levels: Inexact[Array, " levels"]
    log_prior: Float[Array, "sites levels"]
    alpha: Float[Array, ""]

    def log_prob(self, x: Int[Array, " sites"]) -> Float[Array, ""]:
        """The logarithm of the distribution that the chain samples, up to a constant.

        Args:
            x: A state, `[sites]`.

        Returns:
            (Σ log_prior[j, x[j]] − ‖y − h @ levels[x]‖² / 2) / α², a scalar. It is NaN if an
            index is out of range.
        """
        log_prior = self.log_prior[jnp.arange(len(x)), x].sum()
        residual = self.y - self.h @ self.levels.at[x].get(mode="fill", wrap_negative_indices=False)
        return (log_prior - jnp.vdot(residual, residual).real / 2) / self.alpha**2


class Kernel(eqx.Module):
    """The base class of proposals. Subclass it, and define `propose` and `log_proposal`.

    Write them for one problem, in plain JAX. `jm.MCMC` adds the Metropolis–Hastings test, the
    batch, the keys and the soft output. `jm.tuning.tune` fits the kernel's floating-point arrays.
    """

    def prepare(self, target: Target) -> PyTree:
        """Work that all steps share. It runs once for each problem and α.

        Args:
            target: The problem.

        Returns:
            Any pytree of arrays, which the other two methods get. By default it is None.
        """
        return None

    @abc.abstractmethod
    def propose(
        self, key: Key[Array, ""], target: Target, prepared: Any, x: Int[Array, " sites"]
    ) -> Int[Array, " sites"]:
        """Draw a new state.

        Args:
            key: A fresh JAX key.
            target: The problem.
            prepared: What `prepare` returned.
            x: The current state, `[sites]`.

        Returns:
            The proposed state, as indices into `target.levels`, `[sites]`.
        """

    @abc.abstractmethod
    def log_proposal(
        self, target: Target, prepared: Any, x: Int[Array, " sites"], new: Int[Array, " sites"]
    ) -> Float[Array, ""]:
        """The logarithm of the chance that `propose` draws `new` at `x`.

        Args:
            target: The problem.
            prepared: What `prepare` returned.
            x: The current state, `[sites]`.
            new: Any state, `[sites]`.

        Returns:
            ln q(new | x), a scalar. It must be normalized, and is −∞ for an impossible move.
        """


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
