"""Turning on JAX's persistent compilation cache, so that a second process does not compile."""

import contextlib
import hashlib
import platform
import re
import warnings
from pathlib import Path

import jax
import platformdirs
from jax.experimental.compilation_cache import compilation_cache

_MAX_BYTES = 2**30


def enable_compilation_cache() -> Path | None:
    """Keep compiled programs on disk from now on, in the cache that the commands use.

    It changes JAX's settings for this process, so your own `jit` functions are kept too. A cache
    that you have set up for JAX is used as it is.

    Returns:
        The cache's folder, or None if there is no place for one. Everything then works as before.
    """
    if own := jax.config.values["jax_compilation_cache_dir"]:
        return Path(own)
    try:
        root = platformdirs.user_cache_path("jaxmcmc", appauthor=False)
        root.mkdir(0o700, parents=True, exist_ok=True)  # whoever writes here can run code as us
        (folder := root / _processor()).mkdir(exist_ok=True)
    except (OSError, RuntimeError):
        return None
    with contextlib.suppress(OSError):
        _trim(root)
    # Where JAX cannot read or write an entry it compiles, which is all that a user could want.
    warnings.filterwarnings("ignore", "Error (reading|writing) persistent compilation cache")
    jax.config.update("jax_compilation_cache_dir", str(folder))
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
    # Where XLA cannot write its autotuning cache for a GPU, it ends the compile.
    jax.config.update("jax_persistent_cache_enable_xla_caches", "none")
    compilation_cache.reset_cache()
    return folder


def _processor() -> str:
    """A name for this kind of processor, as hosts that share a home cannot share machine code.

    JAX 0.12 has the processor in its own key, so this can go with the older releases.
    """
    info = Path("/proc/cpuinfo")
    text = info.read_text(encoding="utf-8", errors="replace") if info.exists() else ""
    features = set(re.findall(r"^(?:flags|Features|model name)\s*:(.*)", text, re.MULTILINE))
    return hashlib.sha256(repr([platform.machine(), *sorted(features)]).encode()).hexdigest()[:12]


def _trim(root: Path) -> None:
    """Drop the programs that were used longest ago.

    JAX can evict too, but it then locks the folder for every read, and lists it for every write.
    """
    entries, total = {path: path.stat() for path in root.glob("*/*-cache")}, 0
    for path in sorted(entries, key=lambda path: -entries[path].st_atime):
        total += entries[path].st_size
        if total > _MAX_BYTES:
            path.unlink()
