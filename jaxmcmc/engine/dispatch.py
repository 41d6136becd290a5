"""Running tiles from Python threads, so that no compiled program learns the size of the batch."""

import contextlib
import contextvars
import functools
import importlib
import math
import os
import threading
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from typing import Any, Protocol, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
import threadpoolctl

from ..support.arrays import float64, has_float64
from . import platform
from .programs import program
from .stages import Bundle, with_capacity
from .tiles import VECTOR, Footprint, Tiling, how_many

T = TypeVar("T")

# A call from Python costs about a millisecond, so it takes a bundle of several small tiles.
_PROBLEMS_PER_BUNDLE = 2**14
_BYTES_PER_BUNDLE = 2**25

_lock, _restore, _users = threading.Lock(), contextlib.ExitStack(), 0  # of `serial_blas`


class Tileable(Protocol):
    """A pytree of arrays, from which `cut` takes the tiles with these indices."""

    def cut(self, tiling: Tiling, index: Any) -> Any: ...


def run_tiles(
    function: Callable[[Any], T],
    batch: Tileable,
    tiling: Tiling,
    footprint: Footprint,
    device: Any,
    threads: int | None = None,
) -> T:
    """`function`, which consists of stages, on all tiles of `batch`, and its results joined.

    For a CPU, or for a batch that is on the host, NumPy cuts and joins the tiles, which needs no
    compiling, and the result holds NumPy arrays. A batch on an accelerator stays there.
    """
    target = platform.of(device)
    if not target.is_serial and any(
        isinstance(x, jax.Array) and x.ndim for x in jax.tree.leaves(batch)
    ):
        return _on_accelerator(function, jax.device_put(batch, device), tiling, device)
    batch, threads = jax.tree.map(np.asarray, batch), threads or callers([device])
    capacity = _capacity(tiling, footprint) if target.is_serial else 1
    calls = min(-(-tiling.count // (capacity * threads)) * threads, tiling.count)
    share = -(-tiling.count // calls)

    def call(index: int) -> tuple[list[np.ndarray], Any]:
        def bundled(x: np.ndarray) -> Bundle:
            return Bundle(x if len(x) in (1, capacity) else with_capacity(x, capacity), count)

        count = min(share, tiling.count - index * share)
        # With two tiles or more, only what they share has a first axis of one.
        tiles = batch.cut(tiling, index * share + np.arange(min(max(count, 2), capacity)))
        leaves, structure = jax.tree.flatten(function(jax.tree.map(bundled, tiles)))
        return [x.on_host() for x in leaves], structure

    _keep_freed_memory()
    with jax.default_device(device), platform.assume(target):
        parts, structures = zip(*in_threads(call, -(-tiling.count // share), threads), strict=True)
    joined = [tiling.join(np.concatenate(leaf)) for leaf in zip(*parts, strict=True)]
    return jax.tree.unflatten(structures[0], joined)


def _capacity(tiling: Tiling, footprint: Footprint) -> int:
    """The tiles in a CPU's bundle. For stages, it must not depend on the batch or on rx."""
    lanes = math.prod(tiling.lanes)
    is_bundled = tiling.is_large or tiling.count > 1
    problems, memory = _PROBLEMS_PER_BUNDLE, _BYTES_PER_BUNDLE
    if footprint.bundle is not None:  # only a small part of a footprint passes between stages
        is_bundled, problems, memory = is_bundled or lanes >= VECTOR, footprint.bundle, 8 * memory
    capacity = min(how_many(problems, lanes), how_many(memory, footprint.per_tile(tiling)))
    return capacity if is_bundled else 1


@functools.cache
def _keep_freed_memory() -> None:
    """glibc keeps twice the largest block that it has freed, up to 64 MiB, and returns the rest.

    Without such a block, every bundle would have its pages mapped anew, which costs up to a third.
    """
    np.empty(2**25 - 2**16, np.uint8)


def _on_accelerator(function: Callable[[Any], T], batch: Any, tiling: Tiling, device: Any) -> T:
    """One tile at a time. Cutting and joining cost two tiny programs for each size of batch."""
    cut, found = program(type(batch).cut), []
    with jax.default_device(device), platform.assume(platform.of(device)):
        for index in np.arange(tiling.count, dtype=np.int32)[:, None]:
            tile = jax.tree.map(lambda x: Bundle(x, 1), cut(batch, tiling, index))
            found.append(jax.tree.map(lambda x: x.tiles, function(tile)))
    return _joined(tiling, found)


@program
def _joined(tiling: Tiling, tiles: list[T]) -> T:
    return jax.tree.map(lambda *parts: tiling.join(jnp.concatenate(parts)), *tiles)


def host_threads() -> int:
    """XLA runs a CPU loop on one core, so it takes this many callers to use them all."""
    has_affinity = hasattr(os, "sched_getaffinity")
    return len(os.sched_getaffinity(0)) if has_affinity else os.cpu_count() or 1


def callers(devices: list[Any]) -> int:
    """How many threads keep these devices busy. An accelerator needs one call queued."""
    return max(host_threads() // len(devices), 1) if platform.of(devices[0]).is_serial else 2


def in_threads(function: Callable[[int], T], count: int, threads: int | None = None) -> list[T]:
    """`function` of 0 … count − 1, by default on all cores, with the caller's JAX settings."""
    threads = min(threads or host_threads(), count)
    with serial_blas():
        if threads == 1:
            return list(map(function, range(count)))
        context, device = contextvars.copy_context(), platform.chosen_device()
        is_x64 = has_float64()

        def as_the_caller(index: int) -> T:
            with jax.default_device(device), float64(is_x64):
                return context.copy().run(function, index)

        with ThreadPoolExecutor(threads) as pool:
            return list(pool.map(as_the_caller, range(count)))


@contextlib.contextmanager
def serial_blas() -> Iterator[None]:
    """On matrices this small, BLAS's threads only spin, which halves the speed of ours.

    The limit holds for the whole process, so the last caller to leave lifts it.
    """
    global _users
    with _lock:
        if not _users:
            _restore.enter_context(_libraries().limit(limits=1, user_api="blas"))
        _users += 1
    try:
        yield
    finally:
        with _lock:
            _users -= 1
            if not _users:
                _restore.close()


@functools.cache
def _libraries() -> threadpoolctl.ThreadpoolController:
    importlib.import_module("scipy.linalg")  # jaxlib loads its LAPACK from here, on first use
    return threadpoolctl.ThreadpoolController()
