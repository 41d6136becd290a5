"""What a trace shows of a user's function, and mapping one over a batch."""

import re
from collections.abc import Callable
from typing import Any, TypeVar

import jax
from jaxtyping import Array, PyTree

from .regroup import per_matrix

T = TypeVar("T")

_LAPACK = re.compile(
    r"= (cholesky|eigh?|geq\w+|hessenberg|householder\w+|lu|qr|schur|svd|tri(angular|diag)\w+)\b"
)


def reads(function: Callable[[Array], Any], x: Array) -> bool:
    """Whether the result may depend on the values of `x`, and not only on its shape."""
    jaxpr = jax.make_jaxpr(function)(x).jaxpr
    used = [*jaxpr.outvars, *(value for step in jaxpr.eqns for value in step.invars)]
    return any(value is jaxpr.invars[0] for value in used)


def first_of(batch: T) -> T:
    return jax.tree.map(lambda x: x[0], batch)


def over_batch(function: Callable[..., T], *args: PyTree) -> T:
    """`vmap`, where an axis of size one is shared. LAPACK still gets one matrix at a time."""
    leaves, structure = jax.tree.flatten(args)
    own = [x if len(x) > 1 else None for x in leaves]

    @jax.jit  # so that it is traced once
    def call(own: list[Array | None]) -> T:
        each = [shared[0] if x is None else x for x, shared in zip(own, leaves, strict=True)]
        return function(*jax.tree.unflatten(structure, each))

    if not jax.tree.leaves(own):
        return jax.tree.map(lambda x: x[None], call(own))
    if _LAPACK.search(str(jax.make_jaxpr(call)(first_of(own)))):
        return per_matrix(call, own)
    return jax.vmap(call)(own)
