"""One line that tells a waiting user that a call is compiling. Logs and pipes never get it."""

import contextlib
import contextvars
import threading
import time
from collections.abc import Iterator
from typing import Any

import jax

from .progress import status_line

_PATIENCE, _BLINK = 2.0, 0.2  # seconds


class _Notice:
    """It adds up the waits of one call, whose threads may compile at the same time."""

    def __init__(self, problem: str) -> None:
        self._problem, self._lock = problem, threading.Lock()
        self._depth, self._waited, self._line = 0, 0.0, None

    def __enter__(self) -> None:
        with self._lock:
            self._depth += 1
            if self._depth == 1:
                self._began = time.monotonic()
                delay, context = max(_PATIENCE - self._waited, _BLINK), contextvars.copy_context()
                self._timer = threading.Timer(delay, context.run, [self._show])
                self._timer.daemon = True
                self._timer.start()

    def __exit__(self, *_: Any) -> None:
        with self._lock:
            self._depth -= 1
            if not self._depth:
                self._waited += time.monotonic() - self._began
                self._timer.cancel()
                if self._line is not None:
                    self._line.close()
                self._line = None

    def _show(self) -> None:
        is_cached = jax.config.values["jax_compilation_cache_dir"]
        advice = "" if is_cached else "; jm.enable_compilation_cache() keeps the result"
        with self._lock:
            if self._depth and self._line is None:
                self._line = status_line(f"Compiling for {self._problem}{advice}")


_notice: contextvars.ContextVar[_Notice | None] = contextvars.ContextVar("notice", default=None)


@contextlib.contextmanager
def announced(problem: str) -> Iterator[None]:
    """Whatever compiles in this `with` block does so for `problem`, unless an outer one says."""
    token = _notice.set(_notice.get() or _Notice(problem))
    try:
        yield
    finally:
        _notice.reset(token)


def under_way() -> contextlib.AbstractContextManager[None]:
    """For a `with` block around a program's first call."""
    return _notice.get() or _Notice("this kind of problem")
