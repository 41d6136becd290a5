"""Maximum likelihood by trying every vector."""

import math

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Int

from ..chain.layout import Layout
from ..problem import Problem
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

    def solve(self, problem: Problem, seeds: Array, layout: Layout, soft: bool) -> Solution:
        """The first few sites take all their values at once, and a loop counts through the rest."""
        size, levels = len(problem.y), len(problem.levels)
        inner = min(problem.sites, int(math.log(_BLOCK + 0.5, levels)))
        outer = problem.sites - inner
        block = _digits(jnp.arange(levels**inner), levels, inner)
        signal = problem.h[..., :inner] @ problem.level_array[block].T
        block_penalty = _penalty(problem, 0, block)
        heat = 2 * problem.variance[:, None]

        def visit(count: Array, carry: tuple[Array, ...]) -> tuple[Array, ...]:
            best_cost, best, by_block, by_outer = carry
            rest = _digits(jnp.asarray(count)[None], levels, outer)
            y = problem.y - problem.h[..., inner:] @ problem.level_array[rest[0]]
            cost = jnp.sum((y[..., None] - signal) ** 2, 1)
            cost += block_penalty + _penalty(problem, inner, rest)
            found = (count * levels**inner + cost.argmin(1)).astype(jnp.int32)
            best = jnp.where(cost.min(1) < best_cost, found, best)
            if soft:
                by_block = jnp.logaddexp(by_block, -cost / heat)
                total = jax.nn.logsumexp(-cost / heat, 1)[:, None, None]
                held = jax.nn.one_hot(rest, levels, dtype=bool)
                by_outer = jnp.logaddexp(by_outer, jnp.where(held, total, -jnp.inf))
            return jnp.minimum(best_cost, cost.min(1)), best, by_block, by_outer

        def never(*shape: int) -> Array:
            return jnp.full((size, *shape), -jnp.inf, problem.y.dtype)

        first = (-never(), jnp.zeros(size, jnp.int32), never(len(block)), never(outer, levels))
        _, best, by_block, by_outer = lax.fori_loop(0, levels**outer, visit, first)
        indices = _digits(best, levels, problem.sites)
        if not soft:
            return Solution(indices)
        held = jax.nn.one_hot(block, levels, dtype=bool)[None]
        by_inner = jax.nn.logsumexp(jnp.where(held, by_block[..., None, None], -jnp.inf), 1)
        return Solution(indices, jnp.concatenate([by_inner, by_outer], 1))


def _digits(numbers: Int[Array, " k"], base: int, width: int) -> Int[Array, "k width"]:
    powers = jnp.asarray([base**place for place in range(width)], jnp.int32)
    return numbers.astype(jnp.int32)[:, None] // powers[None] % base


def _penalty(problem: Problem, first: int, indices: Int[Array, "k width"]) -> Array | float:
    if problem.penalty is None:
        return 0.0
    sites = first + jnp.arange(indices.shape[1], dtype=jnp.int32)
    return problem.penalty[:, sites[None], indices].sum(-1)
