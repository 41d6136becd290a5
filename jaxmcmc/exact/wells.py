"""The chain between wells. A well is the set of states whose steepest descent ends in one place.

The chain is quick within a well, so its slow modes are nearly constant on each.
"""

import functools
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from .space import Space

_MOST_WELLS = 2**11  # the highest of any more count as one
_LEAST_RATE = 1e-14


class Wells(NamedTuple):
    label: Int[np.ndarray, " states"]
    profile: Float[np.ndarray, " states"]  # √π, scaled to a length of one in each well
    inverse: Float[np.ndarray, "wells wells"]  # of their generator, with √π's eigenvalue at one
    gap: float  # the whole chain's is no larger, to within rounding

    @staticmethod
    def of(
        potential: Float[np.ndarray, " states"],
        space: Space,
        across: Float[np.ndarray, "edges states"],
    ) -> "Wells":
        """`across` holds √(P(s, t)·P(t, s)) for each of the space's edges."""
        label, floor = _labels(potential, space)
        count, weight = len(floor), np.exp(floor[label] - potential)
        profile = np.sqrt(weight / np.bincount(label, weight)[label])
        generator = np.zeros((count, count))
        for entries, ends in zip(across, space.neighbours(np.arange(space.size)), strict=True):
            state = np.flatnonzero(label != label[ends])
            other, entries = ends[state], entries[state]
            there = entries * np.exp(np.minimum((potential[state] - potential[other]) / 2, 700))
            generator += np.diag(np.bincount(label[state], profile[state] ** 2 * there, count))
            pair, shared = label[state] * count + label[other], profile[state] * profile[other]
            generator -= np.bincount(pair, shared * entries, count**2).reshape(count, count)
        stationary = np.bincount(label, np.exp(-potential))
        ground = np.sqrt(stationary / stationary.sum())
        rates, modes = np.linalg.eigh(generator + np.outer(ground, ground))
        inverse = modes / np.maximum(rates, _LEAST_RATE) @ modes.T
        return Wells(label, profile, inverse, float(rates[0]))

    def solve(self, residual: Float[np.ndarray, " states"]) -> Float[np.ndarray, " states"]:
        """The part of generator⁻¹ @ residual that is constant on each well."""
        totals = np.bincount(self.label, self.profile * residual)
        return self.profile * (self.inverse @ totals)[self.label]


def _labels(
    potential: np.ndarray, space: Space
) -> tuple[Int[np.ndarray, " states"], Float[np.ndarray, " wells"]]:
    """Each state's well, from the deepest up, and each well's least potential."""
    order, rank = np.argsort(potential), np.empty(len(potential), np.int32)
    rank[order] = np.arange(len(potential))  # ranks have no ties, so every descent ends
    end = functools.reduce(np.minimum, space.neighbours(rank), rank)[order]  # by rank
    while not np.array_equal(end, further := end[end]):
        end = further
    bottoms = np.flatnonzero(end == np.arange(len(end)))[:_MOST_WELLS]
    label = np.searchsorted(bottoms, end).clip(max=len(bottoms) - 1)
    return label[rank], potential[order[bottoms]]
