"""What a detector is: a module that solves a batch of whitened, real problems."""

import abc
from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float, Int, UInt32

from ..chain.layout import Layout
from ..problem import Problem


class Solution(NamedTuple):
    indices: Int[Array, "batch sites"]  # into the problem's levels
    logits: Float[Array, "batch sites levels"] | None = None  # log-posteriors, up to a constant
    status: Int[Array, " batch"] | None = None
    history: Int[Array, "batch records sites"] | None = None
    samples: Int[Array, "batch samples sites"] | None = None


class Detector(eqx.Module):
    @abc.abstractmethod
    def solve(
        self, problem: Problem, seeds: UInt32[Array, "batch 2"], layout: Layout, soft: bool
    ) -> Solution:
        """Solve each problem by itself, with its own seed. `logits` is needed only if `soft`."""

    def workspace(self, rows: int, sites: int, levels: int, soft: bool) -> int:
        """About how many numbers one problem needs, beyond a few copies of its matrix.

        It is asked before anything is allocated, and raises if the job is past a limit.
        """
        return sites * levels

    @property
    def given_start(self) -> Any:
        """Symbols that `detect` should broadcast with the batch and pass as `problem.start`."""
        return None

    @property
    def variants(self) -> int | None:
        """The length of the axis that this detector adds in front of every output, if any."""
        return None

    def variant(self, index: Array) -> "Detector":
        return self


def cheapest(
    candidates: Int[Array, "batch k sites"], cost: Float[Array, "batch k"]
) -> Int[Array, "batch sites"]:
    return jnp.take_along_axis(candidates, cost.argmin(1)[:, None, None], 1)[:, 0]
