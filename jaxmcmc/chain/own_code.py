"""The trace of a user's kernels and temperatures, by which programs are reused or compiled anew.

It shows a change in a global that their code reads, which their fields alone would not.
"""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, PyTree

from ..engine.programs import program
from ..engine.tracing import Trace, first_of, own_modules, trace_of
from ..engine.whitening import whiten
from ..model.inputs import Inputs
from ..model.problem import Problem
from ..support.arrays import precise
from .hastings import log_proposal, propose
from .kernel import Kernel, Target, targets
from .temperature import Temperature


def own_trace(tree: PyTree, inputs: Inputs) -> Trace | None:
    """That of the modules in `tree`, on a problem of this kind, or None if all are built in."""
    modules = [x for x in jax.tree.leaves(tree, _is_part) if _is_part(x) and own_modules(x)]
    if not modules:
        return None
    return trace_of(_answers, modules, *eqx.filter_eval_shape(_example, inputs.blank()))


def _is_part(x: Any) -> bool:
    return isinstance(x, Kernel | Temperature)


@program
@precise
def _example(inputs: Inputs) -> tuple[Problem, Target, Array, Array, Array]:
    problem = whiten(inputs.flat())[0]
    x = jnp.zeros(problem.sites, jnp.int32)
    return problem, first_of(targets(problem, problem.variance)), jax.random.key(0), x, x


def _answers(
    modules: list[Any], problem: Problem, target: Target, key: Array, x: Array, new: Array
) -> list[Any]:
    def of(own: Kernel | Temperature) -> Any:
        if isinstance(own, Temperature):
            return own.knots(problem, 1, "squared")
        given = target, own.prepare(target), x
        return propose(own, key, *given), log_proposal(own, *given, new)

    return [of(own) for own in modules]
