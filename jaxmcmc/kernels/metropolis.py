"""The simplest proposal: one site, and any other level for it."""

import jax.numpy as jnp
from jaxtyping import Array, Bool

from ..chain.kernel import Kernel, Target
from .discrete import categorical, uniform


class Metropolis(Kernel):
    """A random site takes any other level, with equal probabilities. It has no options.

    One step changes one site. `jm.Gibbs(rule="metropolis", scan="random")` is the same chain in
    sweeps, and far faster, so this one is for mixing with other kernels.
    """

    def prepare(self, target: Target) -> Bool[Array, "sites levels"]:
        return target.log_prior > -jnp.inf

    def propose(self, key: Array, target: Target, prepared: Array, x: Array) -> Array:
        for_site, for_level = uniform(key, 2)
        site = (for_site * len(x)).astype(jnp.int32)
        is_other = prepared[site] & (jnp.arange(len(target.levels)) != x[site])
        level = categorical(for_level, jnp.where(is_other, 0.0, -jnp.inf))
        return jnp.where(jnp.arange(len(x)) == site, level, x)

    def log_proposal(self, target: Target, prepared: Array, x: Array, new: Array) -> Array:
        site = (new != x).argmax()
        is_possible = ((new != x).sum() == 1) & prepared[site, new[site]]
        return jnp.where(is_possible, -jnp.log(len(x) * (prepared[site].sum() - 1)), -jnp.inf)
