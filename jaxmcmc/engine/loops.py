"""JAX's loops and branches, in forms that also work inside a caller's `shard_map`.

There a value's type says whether it differs between devices, and a loop's carry may not change its
type. A carry often starts as zeros, so these mark it as differing wherever any input does.
"""

import contextvars
import functools
import math
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, PyTree

from ..support.arrays import is_traced
from . import platform
from .lanes import at, put

S = TypeVar("S")
T = TypeVar("T")

_PASSES_PER_TEST = 128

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


def fori_loop(first: Any, end: Any, body: Callable[[Array, T], T], carry: T) -> T:
    """For a length that depends on the data."""
    return lax.fori_loop(*varying((first, end)), _typed(body), varying(carry))


def while_loop(goes_on: Callable[[T], Array], body: Callable[[T], T], carry: T) -> T:
    return lax.while_loop(goes_on, _typed(body), varying(carry))


def scan(body: Callable[[T, Any], tuple[T, PyTree]], carry: T, xs: PyTree) -> tuple[T, PyTree]:
    return lax.scan(_typed(body), varying(carry), xs)


def scan_to_stops(
    body: Callable[[Array, S], S], carry: S, stops: Sequence[int], keep: Callable[[S], T]
) -> tuple[S, T]:
    """A loop that stacks what `keep` takes from the carry after each of these ascending counts.

    A GPU waits for its host in any loop of unknown length. So an accelerator keeps at every
    multiple of the stops' divisor, and overwrites a place until its stop has come.
    """
    if len(stops) > 1 and platform.current().is_serial:

        def until(carry: S, span: Array) -> tuple[S, T]:
            carry = fori_loop(span[0], span[1], body, carry)
            return carry, keep(carry)

        return scan(until, carry, jnp.asarray(np.array([(0, *stops[:-1]), stops], np.int32).T))

    distinct, places = np.unique(np.array(stops, np.int32), return_inverse=True)
    stride = math.gcd(*stops) or 1

    def one_stride(index: Array, so_far: tuple[S, T, Array]) -> tuple[S, T, Array]:
        carry, kept, place = so_far
        place += at(jnp.asarray(distinct), place) <= index * stride
        carry = loop(stride, lambda k, carry: body(index * stride + k, carry), carry)
        return carry, jax.tree.map(lambda old, new: put(old, place, new), kept, keep(carry)), place

    kept = jax.tree.map(lambda x: jnp.broadcast_to(x, (len(distinct), *x.shape)), keep(carry))
    carry, kept, _ = loop(stops[-1] // stride, one_stride, (carry, kept, jnp.int32(0)))
    return carry, kept if len(distinct) == len(stops) else jax.tree.map(lambda x: x[places], kept)


def until_done(goes_on: Callable[[T], Array], body: Callable[[T], T], carry: T, most: Array) -> T:
    """About `most` passes at most, of a `body` that does no harm once `goes_on` is false.

    A GPU waits for its host at every test, so an accelerator makes many passes between two.
    """
    stride = 1 if platform.current().is_serial else _PASSES_PER_TEST

    def one_stride(so_far: tuple[Array, T]) -> tuple[Array, T]:
        return so_far[0] + stride, loop(stride, lambda _, carry: body(carry), so_far[1])

    return while_loop(lambda s: (s[0] < most) & goes_on(s[1]), one_stride, (jnp.int32(0), carry))[1]


def as_one_kernel(function: Callable[..., T]) -> Callable[..., T]:
    """For a CPU: `function`, whose loops of small operations compile as one piece of code.

    Each operation would otherwise have a fixed price. From JAX 0.12, XLA sees to that by itself,
    so this can go with the releases before it. Those end the process unless the function reads all
    its arguments and calls no library, which it might under `vmap`.
    """
    if jax.__version_info__ >= (0, 12):
        return function
    from jax.experimental.xla_metadata import set_xla_metadata

    context = contextvars.copy_context()  # `vmap` traces it again once `platform.assume` has ended

    def marked(*args: Any) -> T:
        found = jax.jit(lambda: context.copy().run(function, *args))()  # of only what it reads
        return set_xla_metadata(found, xla_cpu_small_call="true", inlineable="false")

    return jax.custom_batching.sequential_vmap(marked)


def cond(is_first: Array, first: Callable[..., T], second: Callable[..., T], *args: PyTree) -> T:
    return lax.cond(is_first, _typed(first), _typed(second), *args)


def _typed(function: Callable[..., T]) -> Callable[..., T]:
    return lambda *args: varying(function(*args))


def _varying_axes(x: Any) -> frozenset[Any]:
    kind = jax.typeof(x)  # JAX 0.7 calls these axes `vma`
    return kind.manual_axis_type.varying if hasattr(kind, "manual_axis_type") else kind.vma
