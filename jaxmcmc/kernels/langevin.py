"""The discrete Langevin proposal: every site moves at once, along the target's gradient."""

from typing import Any

import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from ..chain.kernel import Kernel, Target
from ..support.arrays import as_positive
from .discrete import categorical, log_categorical, uniform


class Langevin(Kernel):
    """The gradient-informed proposal of Zhang, Liu and Liu, with a step for each site.

    Site j moves by δ with a probability in proportion to exp(∇_j·δ/2 − |δ|²/(2·step_j)), where ∇ is
    the gradient of `log_prob`, and step_j = step·α²/‖h_j‖².

    Args:
        step: The step size, in units of a site's variance given all others. At 2, a site's odds are
            the square roots of those in a Gibbs update.
    """

    log_step: Float[Array, ""]

    def __init__(self, step: Any = 2.0) -> None:
        self.log_step = jnp.log(as_positive("step", step))

    @property
    def step(self) -> Float[Array, ""]:
        """A scalar. It is held as its logarithm, so that any gradient step leaves it positive."""
        return jnp.exp(self.log_step)

    def prepare(self, target: Target) -> Float[Array, " sites"]:
        return (abs(target.h) ** 2).sum(0)

    def propose(self, key: Array, target: Target, prepared: Array, x: Array) -> Array:
        return categorical(uniform(key, len(x)), self._logits(target, prepared, x))

    def log_proposal(self, target: Target, prepared: Array, x: Array, new: Array) -> Array:
        return log_categorical(self._logits(target, prepared, x), new).sum()

    def _logits(
        self, target: Target, norms: Array, x: Int[Array, " sites"]
    ) -> Float[Array, "sites levels"]:
        values, is_allowed = target.levels[x], target.log_prior > -jnp.inf
        gradient = (target.y - target.h @ values) @ target.h.conj()
        move = target.levels[None] - values[:, None]
        gain = (gradient.conj()[:, None] * move).real + jnp.where(is_allowed, target.log_prior, 0)
        distance = abs(move) ** 2 * norms[:, None] / self.step.astype(norms.dtype)
        return jnp.where(is_allowed, (gain - distance) / (2 * target.alpha**2), -jnp.inf)
