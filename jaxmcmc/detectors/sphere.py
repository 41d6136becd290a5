"""The sphere decoder: exact ML by a depth-first search that prunes."""

from typing import Any, ClassVar

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ..engine.costs import cheapest
from ..engine.lanes import down
from ..model.constellation import level_at, nearest
from ..model.problem import Problem
from ..model.shape import Shape
from ..model.status import Status
from ..search.beam import beam_search, beam_workspace
from ..search.depth_first import depth_first, stack_workspace
from ..search.gaussians import Gaussians
from ..search.tree import grow
from ..support.arrays import as_numbers
from ..support.checks import whole_number
from .base import Detector, Solution


class SphereDecoder(Detector):
    """Exact ML (MAP with a prior). Status OK certifies that the answer is the optimum.

    Args:
        max_nodes: the budget per problem. Where it runs out, the answer is the best so far and
            the status is `BUDGET_EXHAUSTED`.
        init: a candidate to beat: symbols `[..., tx]`, or a detector that supplies them.
    """

    optimality: ClassVar[str] = "always"
    max_nodes: int = eqx.field(static=True)
    init: Any

    def __init__(self, max_nodes: int = 10**8, init: Any = None) -> None:
        self.max_nodes = whole_number("max_nodes", max_nodes, 1, 2**31 - 1)
        is_array = not (init is None or isinstance(init, Detector))
        self.init = as_numbers("init", init) if is_array else init
        if isinstance(init, Detector) and init.variants is not None:
            raise ValueError("init must be a detector with one alpha; got a vector of them")

    @property
    def given_start(self) -> Any:
        return self.init.given_start if isinstance(self.init, Detector) else self.init

    def workspace(self, shape: Shape, soft: bool) -> int:
        if soft:
            raise ValueError(
                "soft=True is not available from SphereDecoder, which prunes the rival vectors; "
                "use Exhaustive for exact LLRs, or the default detector"
            )
        sites, levels = shape.sites, shape.levels
        own = beam_workspace(_scout_width(shape), sites, levels) + stack_workspace(sites, levels)
        is_detector = isinstance(self.init, Detector)
        return own + (self.init.workspace(shape, False) if is_detector else 0)

    @property
    def matrices_depend_on(self) -> tuple[str, ...] | None:
        others = self.init.matrices_depend_on if isinstance(self.init, Detector) else ()
        return None if others is None else ("noise_var", *others)

    def solve(self, problem: Problem, seed: Array, soft: bool) -> Solution:
        # The ridge is free for constant-modulus symbols. Otherwise `extra` pays for it, and a
        # weaker one than LMMSE's prunes better.
        levels, dtype = problem.levels, problem.y.dtype
        middle, lowest = (levels[-1] + levels[0]) / 2, np.take(levels, problem.shape.lowest)
        precision = down((middle - lowest) ** -2, problem.variance)
        # Without the Gram matrix, the tree is accurate enough for a proof.
        tree = grow(problem, Gaussians(precision, middle * precision))

        width = _scout_width(problem.shape)
        beam = beam_search(tree, levels, width)
        starts, given = tree.to_sites(beam.paths), problem.start
        if isinstance(self.init, Detector):
            given = level_at(levels, self.init.solve(problem, seed, False).indices, dtype)
        if given is not None:
            given = jnp.broadcast_to(given[:, None], starts[:, :1].shape)
            starts = jnp.concatenate([given, starts], 1)
        start = cheapest(problem, starts)[:, None]

        path = tree.to_depths(start)[:, 0]
        radius = tree.cost(levels, path)
        # If all that the beam dropped lay outside the sphere, it has done the whole search.
        is_proven = (beam.least_dropped >= radius) & (width * problem.sites <= self.max_nodes)
        path, is_finished = depth_first(tree, levels, path, radius, is_proven, self.max_nodes)
        best = cheapest(problem, jnp.concatenate([start, tree.to_sites(path[:, None])], 1))
        status = jnp.where(is_finished, Status.OK.value, Status.BUDGET_EXHAUSTED.value)
        return Solution(nearest(levels, best), status=status.astype(jnp.int32))


def _scout_width(shape: Shape) -> int:
    """A beam search first shrinks the sphere, and settles the easy problems."""
    return 16 if shape.vectors <= 2**20 else 32
