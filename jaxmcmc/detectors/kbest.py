"""The K-best detector: a beam search on the sorted MMSE model."""

import equinox as eqx
from jaxtyping import Array

from ..chain.layout import Layout
from ..checks import whole_number
from ..problem import Problem
from .base import Detector, Solution, cheapest
from .beam import beam_search, beam_workspace
from .ep import Gaussians
from .evidence import list_logits, list_workspace
from .tree import grow


class KBest(Detector):
    """Fix one real site at a time, surest first, and keep the `k` cheapest partial vectors."""

    k: int = eqx.field(static=True)

    def __init__(self, k: int = 64) -> None:
        self.k = whole_number("k", k, 1, 2**20)

    def workspace(self, rows: int, sites: int, levels: int, soft: bool) -> int:
        k = min(self.k, levels**sites)
        return beam_workspace(k, sites, levels) + soft * list_workspace(k, sites, levels)

    def solve(self, problem: Problem, seeds: Array, layout: Layout, soft: bool) -> Solution:
        tree = grow(problem, Gaussians.like_prior(problem), layout)
        found = beam_search(tree, problem.levels, self.k, layout)
        logits = list_logits(problem, found) if soft else None
        return Solution(cheapest(found, problem.cost(found)), logits)
