"""Progress bars for terminals, notebooks and logs."""

import contextlib
import contextvars
import sys
import warnings
from collections.abc import Iterator
from typing import Any

with warnings.catch_warnings():
    warnings.filterwarnings("ignore", "IProgress not found")  # the text bar serves as well
    from tqdm.auto import tqdm


_is_silenced = contextvars.ContextVar("is_silenced", default=False)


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


def status_line(text: str) -> Any:
    """A line for a terminal or a notebook alone, which `close` removes."""
    is_shown = _is_watched() and not _is_silenced.get()
    options = {} if is_shown else {"disable": True}
    return tqdm(desc=text, bar_format="{desc}", leave=False, **options)


def _is_watched() -> bool:
    return bool(sys.stderr and sys.stderr.isatty()) or "ipykernel" in sys.modules


@contextlib.contextmanager
def silenced(is_quiet: bool) -> Iterator[None]:
    """For a `with` block, hide the bars of functions that have no option for that."""
    token = _is_silenced.set(is_quiet)
    try:
        yield
    finally:
        _is_silenced.reset(token)
