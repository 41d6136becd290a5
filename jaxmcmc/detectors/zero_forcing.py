"""Zero forcing: undo the channel, whatever that does to the noise."""

import jax.numpy as jnp
from jaxtyping import Array

from ..engine.lanes import diagonal, iota
from ..engine.pseudoinverse import pseudoinverse
from ..engine.sums import matmul, matvec, squared_norm
from ..model.problem import Problem
from ..search.ep import Gaussians
from ..search.linear_model import linear_model
from ..support.complex_numbers import abs_squared, real_part
from .base import Solution
from .linear import LinearDetector


class ZeroForcing(LinearDetector):
    """The nearest symbols to `pinv(h) @ y`, each freed of its bias if h lacks full column rank.

    Coloured noise is whitened first.

    Args:
        widely_linear: Whether to filter real and imaginary parts by themselves. That is more
            accurate for real symbols on a complex channel.
    """

    def solve(self, problem: Problem, seed: Array, soft: bool) -> Solution:
        model, mean, variance = linear_model(problem, self.widely_linear)
        filters = pseudoinverse(model.h)
        response, site = matmul(filters, model.h), iota(model.sites, problem.y.ndim)
        gain = real_part(diagonal(response))
        leakage = jnp.where(site[:, None] == site[None], 0, response)
        estimate = matvec(filters, problem.y) - matvec(leakage, mean)
        noise = problem.variance[None] * squared_norm(filters, axis=1)
        noise += matvec(abs_squared(leakage), variance)
        weight = gain / jnp.maximum(noise, 1e-30)
        likelihood = Gaussians(weight * gain, weight * estimate).first(problem.sites)
        return Solution.likeliest(likelihood.tilted_logits(problem))
