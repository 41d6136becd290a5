"""What a waiting user sees: progress bars, and one line while a call compiles."""

import contextlib
import contextvars
import sys
import threading
import time
import warnings
from collections.abc import Iterator
from typing import Any

import jax

with warnings.catch_warnings():
    warnings.filterwarnings("ignore", "IProgress not found")  # the text bar serves as well
    from tqdm.auto import tqdm

# In seconds: the line appears once a call's waits add up to 2, and the present one is over 0.2.
_PATIENCE, _BLINK = 2.0, 0.2

_is_silenced = contextvars.ContextVar("is_silenced", default=False)
_notice: contextvars.ContextVar["_Notice | None"] = contextvars.ContextVar("notice", default=None)


def progress_bar(
    total: int, label: str, unit: str, is_shown: bool = True, done: int = 0, delay: float = 0
) -> Any:
    """It appears after `delay` seconds. `TQDM_DISABLE=1` in the environment hides it."""
    return tqdm(
        total=total,
        initial=done,
        desc=label,
        unit=unit,
        unit_scale=total > 9999,
        mininterval=0.2 if _is_watched() else 10,
        delay=delay,
        **({} if is_shown and not _is_silenced.get() else {"disable": True}),
    )


@contextlib.contextmanager
def silenced(is_quiet: bool) -> Iterator[None]:
    """For a `with` block, hide the bars of functions that have no option for that."""
    token = _is_silenced.set(is_quiet)
    try:
        yield
    finally:
        _is_silenced.reset(token)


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
        text = f"Compiling for {self._problem}{advice}"
        with self._lock:
            if self._depth and self._line is None and _is_watched() and not _is_silenced.get():
                self._line = tqdm(desc=text, bar_format="{desc}", leave=False)


def _is_watched() -> bool:
    """Whether the output goes to a terminal or a notebook, and not to a log or a pipe."""
    return bool(sys.stderr and sys.stderr.isatty()) or "ipykernel" in sys.modules
