"""JAX's loops and branches, in forms that also work inside a caller's `shard_map`.

There a value's type says whether it differs between devices, and a loop's carry may not change its
type. A carry often starts as zeros, so these mark it as differing wherever any input does.
"""

import contextvars
import functools
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, PyTree

from ..support.arrays import is_traced

T = TypeVar("T")

_axes: contextvars.ContextVar[frozenset[Any]] = contextvars.ContextVar("axes", default=frozenset())


def for_any_shard_map(function: Callable[..., T]) -> Callable[..., T]:
    """For an entry point, directly inside its `jit`: the loops below follow its arguments."""

    @functools.wraps(function)
    def wrapped(*args: Any) -> T:
        traced = filter(is_traced, jax.tree.leaves(args))
        token = _axes.set(frozenset().union(*map(_varying_axes, traced)))
        try:
            return function(*jax.tree.map(lambda x: varying(x) if is_traced(x) else x, args))
        finally:
            _axes.reset(token)

    return wrapped


def varying(tree: T) -> T:
    """The same values, typed as differing along every mesh axis along which an input does."""

    def cast(x: Any) -> Any:
        axes = tuple(sorted(_axes.get() - _varying_axes(x), key=str))
        if not axes or jax.typeof(x).dtype == jax.dtypes.float0:
            return x
        if hasattr(lax, "pcast"):
            return lax.pcast(x, axes, to="varying")
        return getattr(lax, "pvary")(x, axes)  # noqa: B009  its name in JAX 0.7

    return jax.tree.map(cast, tree) if _axes.get() else tree


def loop(steps: int, body: Callable[[Array, T], T], carry: T, unroll: int = 1) -> T:
    """A loop of fixed length, with an int32 counter whatever the precision.

    A carry that cannot change in place is copied at every step, unless `unroll` is 2 or more.
    """

    def step(index: Array, carry: T) -> T:
        return varying(body(jnp.int32(index), carry))

    if steps == 1:
        return step(jnp.int32(0), carry)
    return lax.fori_loop(0, steps, step, varying(carry), unroll=unroll)


def fori_loop(first: Any, end: Array, body: Callable[[Array, T], T], carry: T) -> T:
    """For a length that depends on the data."""
    return lax.fori_loop(*varying((first, end)), _typed(body), varying(carry))


def while_loop(goes_on: Callable[[T], Array], body: Callable[[T], T], carry: T) -> T:
    return lax.while_loop(goes_on, _typed(body), varying(carry))


def scan(body: Callable[[T, Any], tuple[T, PyTree]], carry: T, xs: PyTree) -> tuple[T, PyTree]:
    return lax.scan(_typed(body), varying(carry), xs)


def cond(is_first: Array, first: Callable[..., T], second: Callable[..., T], *args: PyTree) -> T:
    return lax.cond(is_first, _typed(first), _typed(second), *args)


def _typed(function: Callable[..., T]) -> Callable[..., T]:
    return lambda *args: varying(function(*args))


def _varying_axes(x: Any) -> frozenset[Any]:
    kind = jax.typeof(x)  # JAX 0.7 calls these axes `vma`
    return kind.manual_axis_type.varying if hasattr(kind, "manual_axis_type") else kind.vma
