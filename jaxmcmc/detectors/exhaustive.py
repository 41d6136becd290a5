"""Maximum likelihood by trying every vector."""

import math

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int

from ..engine.lanes import loop, places, take
from ..engine.sums import dot, logsumexp, matmul, total
from ..model.constellation import level_at
from ..model.problem import Problem
from .base import Detector, Solution

MAX_STATES = 2**30
_BLOCK = 256


class Exhaustive(Detector):
    """Exact ML (MAP with a prior) and exact LLRs, in bounded memory, for up to 2³⁰ vectors."""

    def workspace(self, rows: int, sites: int, levels: int, soft: bool) -> int:
        if levels**sites > MAX_STATES:
            raise ValueError(
                f"Exhaustive would try {levels}^{sites} vectors a problem; the limit is 2^30. "
                "SphereDecoder is exact too, and goes further"
            )
        return min(levels**sites, _BLOCK) * (2 * rows + soft * 8 * levels)

    @property
    def matrices_depend_on(self) -> tuple[str, ...]:
        return ()

    def solve(self, problem: Problem, seed: Array, soft: bool) -> Solution:
        """The first few sites take all their values at once, and a loop counts through the rest."""
        levels, ndim = len(problem.levels), problem.y.ndim
        inner = min(problem.sites, int(math.log(_BLOCK + 0.5, levels)))
        outer, block = problem.sites - inner, levels**inner
        heat = 2 * problem.variance[None]

        def effect(first: int, indices: Int[Array, "width k *#lanes"]) -> tuple[Array, Array]:
            """The signal and the penalty of the sites from `first` on."""
            if not len(indices):
                return jnp.zeros_like(problem.y[:, None]), jnp.zeros_like(heat)
            own, x = (
                slice(first, first + len(indices)),
                level_at(problem.levels, indices, heat.dtype),
            )
            penalty = jnp.zeros_like(heat)
            if problem.penalty is not None:
                penalty = total(
                    take(problem.penalty[:, own], indices.swapaxes(0, 1)).swapaxes(0, 1)
                )
            return matmul(problem.h[:, own], x), penalty

        signal, penalty = effect(0, _digits(places(block, ndim), levels, inner))

        def visit(count: Array, carry: tuple) -> tuple:
            least, when, by_block, by_outer = carry
            rest = _digits(count.reshape((1,) * ndim), levels, outer)
            rest_signal, rest_penalty = effect(inner, rest)
            miss = problem.y[:, None] - rest_signal - signal
            cost = dot(miss, miss) + penalty + rest_penalty
            if soft:
                by_block = jnp.logaddexp(by_block, -cost / heat)
                is_held = rest[None, :, 0] == places(levels, ndim + 1)
                mass = jnp.where(is_held, logsumexp(-cost / heat)[None, None], -jnp.inf)
                by_outer = jnp.logaddexp(by_outer, mass)
            return (
                jnp.minimum(cost, least),
                jnp.where(cost < least, count, when),
                by_block,
                by_outer,
            )

        def never(*shape: int) -> Array:
            return jnp.full((*shape, *problem.lanes), -jnp.inf, heat.dtype)

        first = (
            -never(block),
            jnp.zeros_like(never(block), jnp.int32),
            never(block),
            never(levels, outer),
        )
        least, when, by_block, by_outer = loop(levels**outer, visit, first)
        slot = lax.argmin(least, 0, jnp.int32)[None]
        indices = _digits((take(when, slot) * block + slot)[0], levels, problem.sites)
        if not soft:
            return Solution(indices)
        return Solution(indices, jnp.concatenate([_by_site(by_block, levels, inner), by_outer], 1))


def _digits(numbers: Int[Array, "*shape"], base: int, width: int) -> Int[Array, "width *shape"]:
    powers = np.array([base**place for place in range(width)], np.int32)
    return numbers[None] // powers.reshape(width, *[1] * numbers.ndim) % base


def _by_site(
    by_block: Float[Array, "block *lanes"], levels: int, width: int
) -> Float[Array, "levels width *lanes"]:
    digits = np.arange(len(by_block))[:, None] // levels ** np.arange(width) % levels
    holders = np.argsort(digits, 0, stable=True).reshape(levels, -1, width)
    return logsumexp(by_block[holders.swapaxes(0, 1)])
