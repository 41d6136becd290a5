"""How a batch meets the hardware: small tiles on a CPU, one wide batch elsewhere."""

import enum
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import lax
from jax.custom_batching import sequential_vmap
from jax.experimental.xla_metadata import set_xla_metadata
from jaxtyping import Array, Int, PyTree

T = TypeVar("T")

# Narrower loops than this LLVM unrolls instead of vectorizing.
TILE = 64
# For outermost programs only; XLA would otherwise leave half of an AVX-512 register idle.
COMPILER_OPTIONS: dict[str, Any] = {"xla_cpu_prefer_vector_width": 512}
# The attribute is no stable interface, so later releases of JAX run the same code without it.
_ATTRIBUTE_IS_TESTED = jax.__version_info__ < (0, 13)


class Layout(enum.Enum):
    """The value is the working memory, in bytes, that one pass over a batch aims for."""

    CPU = 2**24
    WIDE = 2**30


def for_platform(function: Callable[[Layout], T]) -> T:
    """Call `function` with the layout of whichever platform the program is lowered for."""
    return lax.platform_dependent(
        cpu=lambda: function(Layout.CPU), default=lambda: function(Layout.WIDE)
    )


def as_one_kernel(function: Callable[..., T], *args: PyTree) -> T:
    """Have XLA's CPU backend compile `function`, loops and all, to one native function.

    XLA otherwise dispatches each operation of a loop body by itself, which costs more than a
    site update does. It sets the attribute used here on small loops of its own accord. Such a
    function cannot hold a scatter, a sort or a LAPACK call, and `vmap` would turn its indexed
    writes into scatters, so `vmap` runs it once per element.
    """
    if not _ATTRIBUTE_IS_TESTED:
        return function(*args)
    closed, shapes = jax.make_jaxpr(function, return_shape=True)(*args)

    def call(captured: list[Array], leaves: list[Array]) -> tuple[list[Array], list[Array]]:
        # XLA aborts if it optimizes away every use of an argument, so each keeps one.
        uses = [x.ravel()[:1] != 0 for x in captured + leaves]
        return jax.core.eval_jaxpr(closed.jaxpr, captured, *leaves), uses

    @sequential_vmap
    def tagged(captured: list[Array], leaves: list[Array]) -> list[Array]:
        outputs = jax.jit(call)(captured, leaves)
        outputs = set_xla_metadata(outputs, xla_cpu_small_call="true", inlineable="false")
        return lax.optimization_barrier(outputs)[0]

    inputs = lax.stop_gradient(([jnp.asarray(c) for c in closed.consts], jax.tree.leaves(args)))
    return jax.tree.unflatten(jax.tree.structure(shapes), tagged(*inputs))


def map_problems(function: Callable[..., T], layout: Layout, *args: PyTree) -> T:
    """Map a function of one problem over the leading axis of `args`."""
    if layout is Layout.WIDE:
        return jax.vmap(function)(*args)
    return as_one_kernel(lambda *xs: lax.map(lambda x: function(*x), xs), *args)


def map_tiles(function: Callable[..., T], layout: Layout, *args: PyTree) -> T:
    """Apply a function of arrays whose *last* axis is the batch to a batch-first one.

    A CPU gets `TILE` problems at a time, side by side in its vector registers.
    """
    size = jax.tree.leaves(args)[0].shape[0]
    width = size if layout is Layout.WIDE else min(TILE, size)
    tiles = -(-size // width)

    def split(x: Array) -> Array:
        padded = jnp.pad(x, [(0, tiles * width - size)] + [(0, 0)] * (x.ndim - 1), mode="edge")
        return jnp.moveaxis(padded.reshape(tiles, width, *x.shape[1:]), 1, -1)

    def join(x: Array) -> Array:
        return jnp.moveaxis(x, -1, 1).reshape(tiles * width, *x.shape[1:-1])[:size]

    tiled = jax.tree.map(split, args)
    if layout is Layout.CPU:
        return jax.tree.map(join, map_problems(function, layout, *tiled))
    result = function(*jax.tree.map(lambda x: x[0], tiled))
    return jax.tree.map(lambda x: join(x[None]), result)


def map_variants(function: Callable[..., T], layout: Layout, *args: PyTree) -> T:
    """Map a function of a whole batch over a short axis, such as α or independent chains."""
    if layout is Layout.WIDE:
        return jax.vmap(function)(*args)
    return lax.map(lambda x: function(*x), args)


def chunk_size(budget: int, bytes_each: int) -> int:
    """How many problems fit a memory budget: a power of two."""
    return 1 << max(budget // bytes_each, 1).bit_length() - 1


def map_chunks(
    function: Callable[[Int[Array, " chunk"]], T], size: int, chunk: int, first: Array | int = 0
) -> T:
    """Call `function` on `size` positions from `first` on, a chunk at a time, and join the rows.

    The last chunk repeats its last position, so that one compiled body serves all.
    """
    count = -(-size // chunk)
    if count <= 1:
        return function(first + jnp.arange(size))
    chunk = min(chunk, -(-size // (count * TILE)) * TILE)  # even chunks waste the least

    def run(index: Array) -> T:
        return function(first + jnp.minimum(index * chunk + jnp.arange(chunk), size - 1))

    rows = lax.map(run, jnp.arange(count))
    return jax.tree.map(lambda x: x.reshape(count * chunk, *x.shape[2:])[:size], rows)


def row(x: Array, index: Array | int) -> Array:
    """`x[index]` for an index known to be in range, without NumPy's wrap-around."""
    return lax.dynamic_index_in_dim(x, index, 0, False, allow_negative_indices=False)


def with_row(x: Array, index: Array | int, value: Array) -> Array:
    """`x.at[index].set(value)` as a slice update, which a single kernel may hold."""
    return lax.dynamic_update_index_in_dim(x, value, index, 0, allow_negative_indices=False)
