"""JAX's persistent compilation cache, so that a command's second run does not compile."""

import contextlib
import glob
import hashlib
import os
import platform
import re
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import jax
import platformdirs
from jax.experimental.compilation_cache import compilation_cache

# JAX can evict too, but only under a `flock`, which a cluster's home folder may lack.
_MAX_BYTES = 2**30
_COMPLAINT = r"Error (reading|writing) persistent compilation cache entry for '([^']*)'"


@contextlib.contextmanager
def cached(is_enabled: bool) -> Iterator[None]:
    """A cache that the user has set up for JAX is used as it is."""
    if not is_enabled:
        with _configured(jax_enable_compilation_cache=False):
            yield
    elif jax.config.values["jax_compilation_cache_dir"] or not (folder := _prepared()):
        yield
    else:
        options = {"jax_persistent_cache_min_compile_time_secs": 0}
        with _configured(jax_compilation_cache_dir=str(folder), **options), _mending(folder):
            yield


def _prepared() -> Path | None:
    """A folder for this kind of processor, as hosts that share a home cannot share machine code."""
    try:
        root = platformdirs.user_cache_path("jaxmcmc", appauthor=False)
        root.mkdir(0o700, parents=True, exist_ok=True)  # whoever writes here can run code as us
        (folder := root / _processor()).mkdir(exist_ok=True)
        os.listdir(folder)
    except (OSError, RuntimeError):
        return None
    with contextlib.suppress(OSError):
        _trim(root)
    return folder


def _processor() -> str:
    info = Path("/proc/cpuinfo")
    text = info.read_text(encoding="utf-8", errors="replace") if info.exists() else ""
    features = set(re.findall(r"^(?:flags|Features|model name)\s*:(.*)", text, re.MULTILINE))
    return hashlib.sha256(repr([platform.machine(), *sorted(features)]).encode()).hexdigest()[:12]


def _trim(root: Path) -> None:
    """Drop the programs that were used longest ago."""
    entries, total = {path: path.stat() for path in root.glob("*/*-cache")}, 0
    for path in sorted(entries, key=lambda path: -entries[path].st_atime):
        total += entries[path].st_size
        if total > _MAX_BYTES:
            path.unlink()


@contextlib.contextmanager
def _configured(**options: Any) -> Iterator[None]:
    def apply(values: dict[str, Any]) -> None:
        for name, value in values.items():
            jax.config.update(name, value)
        compilation_cache.reset_cache()

    before = {name: jax.config.values[name] for name in options}
    apply(options)
    try:
        yield
    finally:
        apply(before)


@contextlib.contextmanager
def _mending(folder: Path) -> Iterator[None]:
    """JAX warns of a damaged entry and compiles, but never replaces it, so remove it first."""
    show = warnings.showwarning

    def mend_or_show(message: Any, *details: Any, **more: Any) -> None:
        complaint = re.match(_COMPLAINT, str(message))
        if not complaint:
            return show(message, *details, **more)
        for entry in folder.glob(f"{glob.escape(complaint[2])}-*"):
            with contextlib.suppress(OSError):
                entry.unlink()
        return None

    with warnings.catch_warnings():
        warnings.filterwarnings("always", _COMPLAINT)
        warnings.showwarning = mend_or_show
        yield
