"""Running tiles from Python, so that the compiled programs never learn the size of the batch."""

import contextlib
import contextvars
import functools
import importlib
import math
import os
import threading
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
import threadpoolctl
from jaxtyping import PyTree

from ..support.arrays import float64, has_float64
from . import platform
from .programs import program
from .stages import Stacked, empty_stack
from .tiles import VECTOR, Footprint, Tiling, how_many

T = TypeVar("T")

_lock, _restore, _users = threading.Lock(), contextlib.ExitStack(), 0


def host_threads() -> int:
    """XLA runs a CPU loop on one core, so it takes this many callers to use them all."""
    has_affinity = hasattr(os, "sched_getaffinity")
    return len(os.sched_getaffinity(0)) if has_affinity else os.cpu_count() or 1


def callers(devices: list[Any]) -> int:
    """How many threads keep these devices busy. An accelerator needs one call queued."""
    return max(host_threads() // len(devices), 1) if platform.of(devices[0]).is_serial else 2


def in_threads(function: Callable[[int], T], count: int, threads: int | None = None) -> list[T]:
    """`function` of 0 … count − 1, by default on all cores."""
    threads = min(threads or host_threads(), count)
    with serial_blas():
        if threads == 1:
            return [function(index) for index in range(count)]
        context, device = contextvars.copy_context(), platform.chosen_device()

        def as_the_caller(index: int) -> T:
            with jax.default_device(device):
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


Cut = Callable[[Any, Tiling, Any], Any]

# A call from Python costs about a millisecond, so it takes a stack of several small tiles.
_PROBLEMS_PER_STACK = 2**14
_BYTES_PER_STACK = 2**25


def run_tiles(
    function: Callable[[Any], T],
    cut: Cut,
    data: PyTree,
    tiling: Tiling,
    footprint: Footprint,
    device: Any,
    threads: int | None = None,
) -> T:
    """`function(cut(data, tiling, indices))` for stacks of tiles, joined. It consists of stages.

    For a CPU, or for data that is on the host, the tiles are cut and joined there, and the result
    holds NumPy arrays. A batch on an accelerator stays there, at the price of two tiny programs for
    each size.
    """
    target, is_x64 = platform.of(device), has_float64()

    def run(tiles: PyTree, count: int) -> T:
        # A thread does not inherit the caller's `with` blocks.
        with float64(is_x64), jax.default_device(device), platform.assume(target):
            return function(jax.tree.map(lambda x: Stacked(x, count), tiles))

    on_device = any(isinstance(x, jax.Array) and x.ndim for x in jax.tree.leaves(data))
    if target.is_serial or not on_device:
        room = _room(tiling, footprint) if target.is_serial else 1
        return _from_host(run, cut, data, tiling, room, threads or callers([device]))
    data = jax.device_put(data, device)
    found = [
        run(_cut(cut, tiling, data, np.array([index], np.int32)), 1)
        for index in range(tiling.count)
    ]
    return _join(tiling, jax.tree.map(lambda x: x.tiles, found))


def _room(tiling: Tiling, footprint: Footprint) -> int:
    """The tiles in a stack. Stages must not let that depend on the batch or on rx."""
    lanes = math.prod(tiling.lanes)
    is_stacked = tiling.is_large or tiling.count > 1
    problems, memory = _PROBLEMS_PER_STACK, _BYTES_PER_STACK
    if footprint.stack is not None:  # only a small part of a footprint passes between stages
        is_stacked, problems, memory = is_stacked or lanes >= VECTOR, footprint.stack, 8 * memory
    room = min(how_many(problems, lanes), how_many(memory, footprint.per_tile(tiling)))
    return room if is_stacked else 1


def _from_host(
    run: Callable[[PyTree, int], T], cut: Cut, data: PyTree, tiling: Tiling, room: int, threads: int
) -> T:
    """NumPy cuts and joins, which needs no compiling, and a thread for each core makes calls."""
    data = jax.tree.map(np.asarray, data)
    calls = min(-(-tiling.count // (room * threads)) * threads, tiling.count)
    share = -(-tiling.count // calls)

    def call(index: int) -> tuple[list[np.ndarray], Any]:
        first = index * share
        count = min(share, tiling.count - first)
        # With two tiles or more, only what they share has a first axis of one.
        tiles = cut(data, tiling, first + np.arange(min(max(count, 2), room)))
        leaves, structure = jax.tree.flatten(run(jax.tree.map(with_room, tiles), count))
        return [x.on_host() for x in leaves], structure

    def with_room(x: np.ndarray) -> np.ndarray:
        if len(x) in (1, room):
            return x
        stack = empty_stack((room, *x.shape[1:]), x.dtype)
        stack[: len(x)] = x
        return stack

    _keep_freed_memory()
    parts, structures = zip(*in_threads(call, -(-tiling.count // share), threads), strict=True)
    joined = [tiling.join(np.concatenate(leaf)) for leaf in zip(*parts, strict=True)]
    return jax.tree.unflatten(structures[0], joined)


@functools.cache
def _keep_freed_memory() -> None:
    """glibc keeps twice the largest block that it has freed, up to 64 MiB, and returns the rest.

    Without such a block, every stack would have its pages mapped anew, which costs up to a third.
    """
    np.empty(2**25 - 2**16, np.uint8)


@program
def _cut(cut: Cut, tiling: Tiling, data: PyTree, indices: Any) -> Any:
    return cut(data, tiling, indices)


@program
def _join(tiling: Tiling, stacks: list[T]) -> T:
    return jax.tree.map(lambda *parts: tiling.join(jnp.concatenate(parts)), *stacks)
