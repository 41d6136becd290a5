"""What a Metropolis–Hastings kernel is, and the one problem that it sees."""

import abc
from typing import Any

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float, Inexact, Int, Key, PyTree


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
