"""Maximum likelihood by trying every vector."""

import math
from typing import ClassVar

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from ..engine.lanes import iota, take
from ..engine.loops import loop
from ..engine.sums import logsumexp_by
from ..model.alphabet import Shape
from ..model.problem import Problem
from ..search.enumeration import BLOCK, Blocks, masses_with_jvp
from .base import Detector, Plan, Solution

MAX_STATES = 2**30


class Exhaustive(Detector):
    """Exact ML, or MAP with a prior, and exact LLRs, by trying every vector.

    It has no options, and takes systems with up to 2³⁰ vectors in bounded memory.
    """

    optimality: ClassVar[str] = "always"

    def plan(self, shape: Shape, soft: bool) -> Plan:
        if shape.vectors > MAX_STATES:
            raise ValueError(
                f"Exhaustive would try 2^{math.log2(shape.vectors):.4g} vectors a problem; the "
                "limit is 2^30. SphereDecoder is exact too, and goes further"
            )
        workspace = min(shape.vectors, BLOCK) * (2 * shape.rows + soft * 8 * shape.levels)
        return Plan(workspace, matrices_depend_on=())

    def solve(self, problem: Problem, seed: Array, soft: bool) -> Solution:
        fixed, shape = lax.stop_gradient(problem), problem.shape
        blocks, n0 = Blocks(fixed), 2 * fixed.variance[None]

        def visit(count: Array, carry: tuple) -> tuple:
            least, second, when, by_block, by_outer = carry
            cost = blocks.cost(count)
            if soft:
                by_block = jnp.logaddexp(by_block, -cost / n0)
                by_outer = jnp.logaddexp(by_outer, blocks.mass(count, -cost / n0))
            return (
                jnp.minimum(cost, least),
                jnp.minimum(jnp.maximum(cost, least), second),
                jnp.where(cost < least, count, when),
                by_block,
                by_outer,
            )

        def never(*sizes: int) -> Array:
            return jnp.full((*sizes, *problem.lanes), -jnp.inf, n0.dtype)

        each, outer = never(blocks.size), never(shape.levels, problem.sites - blocks.inner)
        first = -each, -each, jnp.zeros_like(each, jnp.int32), each, outer
        least, second, when, *masses = loop(blocks.count, visit, first)
        slot = lax.argmin(least, 0, jnp.int32)[None]
        indices = blocks.indices((take(when, slot) * blocks.size + slot)[0], slice(None))
        rivals = jnp.where(iota(blocks.size, least.ndim) == slot, second, least)
        margin = rivals.min(0) - least.min(0)
        is_proved, stats = (
            jnp.ones_like(margin, bool),
            {"nodes": jnp.full_like(margin, shape.vectors)},
        )
        solution = Solution(indices, margin=margin, is_proved=is_proved, stats=stats)
        if not soft:
            return solution
        by_block, by_outer = masses_with_jvp(problem, *masses)
        held = blocks.indices(np.arange(blocks.size), blocks.head).T
        by_inner = logsumexp_by(held, shape.levels, by_block)
        return solution._replace(logits=jnp.concatenate([by_inner, by_outer], 1))
