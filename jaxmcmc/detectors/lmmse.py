"""The linear MMSE detector: filter, then treat each site's interference as Gaussian noise."""

from jaxtyping import Array

from ..engine.costs import with_products
from ..model.problem import Problem
from ..search.ep import Gaussians, gaussian_marginals
from ..search.linear_model import linear_model
from .base import Solution
from .linear import LinearDetector


class LMMSE(LinearDetector):
    """The unbiased linear minimum mean-square error detector.

    With a prior it cancels the other streams' expected interference first, as MMSE-PIC does.

    Args:
        widely_linear: Whether to filter real and imaginary parts by themselves. That is more
            accurate for real symbols on a complex channel, and for square QAM with a prior.
    """

    filter_depends_on = "noise_var", "prior"

    def solve(self, problem: Problem, seed: Array, soft: bool) -> Solution:
        model, mean, variance = linear_model(problem, self.widely_linear)
        is_centred = problem.penalty is None and problem.levels.has_zero_mean
        sites = Gaussians.with_moments(mean, variance)
        *_, cavity = gaussian_marginals(with_products(model), sites, is_centred)
        return Solution.likeliest(cavity.first(problem.sites).tilted_logits(problem))
