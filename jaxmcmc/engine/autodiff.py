"""Custom derivatives, defined on an answer and not through the steps that found it."""

import contextlib
import contextvars
from collections.abc import Callable, Iterator
from typing import Any, TypeVar

import jax
from jax import lax
from jax.ad_checkpoint import checkpoint_name
from jaxtyping import PyTree

from ..support.arrays import precise
from .loops import varying

T = TypeVar("T")

LOG_ZERO = -1e30  # a log-probability of −∞ would turn derivatives into NaN
_KEPT = "jaxmcmc"  # the name under which `jax.checkpoint` saves a value

_has_derivatives = contextvars.ContextVar("has_derivatives", default=True)


@contextlib.contextmanager
def without_derivatives() -> Iterator[None]:
    """For the stages of an eager call, which no one can differentiate."""
    token = _has_derivatives.set(False)
    try:
        yield
    finally:
        _has_derivatives.reset(token)


def has_derivatives() -> bool:
    """Whether a stage must pass on what only derivatives read."""
    return _has_derivatives.get()


def stop_gradient(value: T) -> T:
    """JAX's, for use between stages."""
    return lax.stop_gradient(value) if has_derivatives() else value


def with_jvp(value: T, jvp: Callable[[T, Any, Any], T], *args: PyTree) -> T:
    """`value`, whose tangent is `jvp(value, args, tangents of args)`.

    `jvp` must get every array through these. Without a derivative, it never runs.
    """
    if not has_derivatives():
        return value
    context = contextvars.copy_context()  # JAX may call the rule after `platform.assume` has ended

    @jax.custom_jvp
    def known(value: T, args: Any) -> T:
        return value

    @known.defjvp
    @precise
    def rule(primals: tuple[T, Any], tangents: tuple[T, Any]) -> tuple[T, T]:
        value = known(*primals)
        return value, context.copy().run(lambda: varying(jvp(value, primals[1], tangents[1])))

    return known(varying(lax.stop_gradient(value)), args)


def differentiated_as(value: T, model: Callable[..., T], *args: PyTree) -> T:
    """`value`, with the derivatives of `model(*args)`."""
    return with_jvp(value, lambda _, args, tangents: jax.jvp(model, args, tangents)[1], *args)


def linear_with_loop(linear: Callable[[Any], T], tangents: PyTree) -> T:
    """`linear(tangents)`, for a rule with a loop.

    JAX 0.7 transposes only the loops that its own `jvp` made, so this can go with that release.
    """
    return jax.jvp(linear, (jax.tree.map(jax.numpy.zeros_like, tangents),), (tangents,))[1]


def saved_for_backward(value: T) -> T:
    """A costly value with no derivative. `rematerialized` saves these, and nothing else."""

    def named(x: jax.Array) -> jax.Array:
        # Up to 0.12.2 at least, JAX gives a saved array to `reduce_precision`, which is real.
        if jax.numpy.iscomplexobj(x):
            return lax.complex(named(x.real), named(x.imag))
        return checkpoint_name(x, _KEPT)

    return jax.tree.map(named, lax.stop_gradient(value)) if has_derivatives() else value


def rematerialized(function: Callable[..., T]) -> Callable[..., T]:
    """`jax.checkpoint`, which keeps only what is `saved_for_backward`. Use it in a loop."""
    if not has_derivatives():
        return function
    policy = jax.checkpoint_policies.save_only_these_names(_KEPT)
    return jax.checkpoint(function, policy=policy, prevent_cse=False)
