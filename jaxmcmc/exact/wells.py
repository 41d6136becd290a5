"""The chain between wells. A well is the set of states whose steepest descent ends in one place.

The chain is quick within a well, so its slow modes are nearly constant on each.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int
from scipy.special import expit

from ..chain.rules import flip_log_odds, gibbs
from .enumeration import flipped, sites_of

_MOST_WELLS = 2**11  # the highest of any more count as one
_LEAST_RATE = 1e-14


class Wells(NamedTuple):
    label: Int[np.ndarray, " states"]
    profile: Float[np.ndarray, " states"]  # √π, scaled to a length of one in each well
    inverse: Float[np.ndarray, "wells wells"]  # of their generator, with √π's eigenvalue at one
    gap: float  # the whole chain's is no larger, to within rounding

    @staticmethod
    def of(level: Float[np.ndarray, " states"]) -> "Wells":
        label, floor = _labels(level)
        count, sites = len(floor), sites_of(level)
        weight = np.exp(floor[label] - level)
        profile = np.sqrt(weight / np.bincount(label, weight)[label])
        generator = np.zeros((count, count))
        for site in range(sites):
            state = np.flatnonzero(label != flipped(label, site))
            other = state ^ 1 << sites - 1 - site
            rise = level[other] - level[state]
            there, back = (expit(flip_log_odds(gibbs, x)) for x in (-rise, rise))
            leaving = profile[state] ** 2 * there
            across = profile[state] * profile[other] * np.sqrt(there * back)
            generator += np.diag(np.bincount(label[state], leaving, count))
            pair = label[state] * count + label[other]
            generator -= np.bincount(pair, across, count**2).reshape(count, count)
        stationary = np.bincount(label, np.exp(-level))
        ground = np.sqrt(stationary / stationary.sum())
        rates, modes = np.linalg.eigh(generator / sites + np.outer(ground, ground))
        inverse = modes / np.maximum(rates, _LEAST_RATE) @ modes.T
        return Wells(label, profile, inverse, float(rates[0]))

    def solve(self, residual: Float[np.ndarray, " states"]) -> Float[np.ndarray, " states"]:
        """The part of generator⁻¹ @ residual that is constant on each well."""
        totals = np.bincount(self.label, self.profile * residual)
        return self.profile * (self.inverse @ totals)[self.label]


def _labels(level: np.ndarray) -> tuple[Int[np.ndarray, " states"], Float[np.ndarray, " wells"]]:
    """Each state's well, from the deepest up, and each well's least level."""
    order, rank = np.argsort(level), np.empty(len(level), np.int32)
    rank[order] = np.arange(len(level))  # ranks have no ties, so every descent ends
    lowest = rank
    for site in range(sites_of(level)):
        lowest = np.minimum(lowest, flipped(rank, site))
    end = lowest[order]  # by rank
    while not np.array_equal(end, further := end[end]):
        end = further
    bottoms = np.flatnonzero(end == np.arange(len(end)))[:_MOST_WELLS]
    label = np.searchsorted(bottoms, end).clip(max=len(bottoms) - 1)
    return label[rank], level[order[bottoms]]
