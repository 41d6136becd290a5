"""Maximum likelihood by trying every vector."""

import math
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Int

from ..engine.lanes import loop, places, take
from ..engine.sums import dot, logsumexp, logsumexp_by, matmul, total
from ..model.constellation import level_at
from ..model.problem import Problem
from ..model.shape import Shape
from .base import Detector, Solution

MAX_STATES = 2**30
_BLOCK = 256


class Exhaustive(Detector):
    """Exact ML (MAP with a prior) and exact LLRs, in bounded memory, for up to 2³⁰ vectors."""

    def workspace(self, shape: Shape, soft: bool) -> int:
        if shape.vectors > MAX_STATES:
            raise ValueError(
                f"Exhaustive would try 2^{math.log2(shape.vectors):.4g} vectors a problem; the "
                "limit is 2^30. SphereDecoder is exact too, and goes further"
            )
        return min(shape.vectors, _BLOCK) * (2 * shape.rows + soft * 8 * shape.levels)

    @property
    def matrices_depend_on(self) -> tuple[str, ...]:
        return ()

    def solve(self, problem: Problem, seed: Array, soft: bool) -> Solution:
        """The first few sites take all their values at once, and a loop counts through the rest."""
        shape, ndim = problem.shape, problem.y.ndim
        inner = int(np.sum(np.cumprod(shape.choices) <= _BLOCK))
        outer, block = problem.sites - inner, math.prod(shape.choices[:inner])
        heat = 2 * problem.variance[None]

        def effect(own: slice, indices: Int[Array, "width k *#lanes"]) -> tuple[Array, Array]:
            """The signal and the penalty of these sites."""
            if not len(indices):
                return jnp.zeros_like(problem.y[:, None]), jnp.zeros_like(heat)
            x, penalty = level_at(problem.levels, indices, heat.dtype), jnp.zeros_like(heat)
            if problem.penalty is not None:
                penalty = total(
                    take(problem.penalty[:, own], indices.swapaxes(0, 1)).swapaxes(0, 1)
                )
            return matmul(problem.h[:, own], x), penalty

        head, tail = slice(inner), slice(inner, None)
        signal, penalty = effect(head, _indices(places(block, ndim), shape, head))

        def visit(count: Array, carry: tuple) -> tuple:
            least, when, by_block, by_outer = carry
            rest = _indices(count.reshape((1,) * ndim), shape, tail)
            rest_signal, rest_penalty = effect(tail, rest)
            miss = problem.y[:, None] - rest_signal - signal
            cost = dot(miss, miss) + penalty + rest_penalty
            if soft:
                by_block = jnp.logaddexp(by_block, -cost / heat)
                is_held = rest[None, :, 0] == places(shape.levels, ndim + 1)
                mass = jnp.where(is_held, logsumexp(-cost / heat)[None, None], -jnp.inf)
                by_outer = jnp.logaddexp(by_outer, mass)
            return (
                jnp.minimum(cost, least),
                jnp.where(cost < least, count, when),
                by_block,
                by_outer,
            )

        def never(*sizes: int) -> Array:
            return jnp.full((*sizes, *problem.lanes), -jnp.inf, heat.dtype)

        first = (
            -never(block),
            jnp.zeros_like(never(block), jnp.int32),
            never(block),
            never(shape.levels, outer),
        )
        least, when, by_block, by_outer = loop(shape.vectors // block, visit, first)
        slot = lax.argmin(least, 0, jnp.int32)[None]
        indices = _indices((take(when, slot) * block + slot)[0], shape, slice(None))
        if not soft:
            return Solution(indices)
        held = _indices(np.arange(block), shape, head).T
        by_inner = logsumexp_by(held, shape.levels, by_block)
        return Solution(indices, jnp.concatenate([by_inner, by_outer], 1))


def _indices(numbers: Int[Any, "*shape"], shape: Shape, sites: slice) -> Int[Any, "width *shape"]:
    """The levels of these sites: a number's digits, where each site counts in its own base."""
    bases = np.array(shape.choices[sites], np.int32)
    columns = np.cumprod(bases, dtype=np.int32) // bases, bases, shape.lowest[sites]
    power, base, lowest = (x.reshape(len(x), *[1] * numbers.ndim) for x in columns)
    return numbers[None] // power % base + lowest
