"""Host threads on a CPU: how many to use, and keeping BLAS's own out of their way."""

import contextlib
import contextvars
import functools
import importlib
import os
import threading
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from typing import Any, TypeVar

import jax
import threadpoolctl

from . import platform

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
