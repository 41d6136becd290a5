"""Writing files so that a crash or a full disk damages nothing, and versioned JSON records."""

import contextlib
import glob
import hashlib
import importlib
import json
import os
import platform
import tempfile
import uuid
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import IO, Any

_MAX_RECORD_BYTES = 2**28


class DamagedError(ValueError):
    """A stored file does not hold what was written."""


@contextlib.contextmanager
def replacing(path: Path) -> Iterator[IO[bytes]]:
    """A file that takes `path`'s place only once it is whole and on the disk."""
    partial = path.with_name(f".{path.name}.{uuid.uuid4().hex[:8]}.partial")
    try:
        with partial.open("xb") as file:
            yield file
            file.flush()
            os.fsync(file.fileno())
        partial.replace(path)
    except OSError as error:
        cause = error.strerror or error
        raise OSError(f"cannot write {path}: {cause}. What was saved before is intact") from error
    finally:
        with contextlib.suppress(OSError):
            partial.unlink()


def remove_leftovers(folder: Path, names: Iterable[str]) -> None:
    """Delete what a killed `replacing` left behind."""
    for name in names:
        for partial in folder.glob(f".{glob.escape(name)}.????????.partial"):
            partial.unlink()


def ensure_writable(folder: Path) -> None:
    try:
        folder.mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryFile(dir=folder, buffering=0) as probe:
            probe.write(b"?")
    except OSError as error:
        cause = "it is a file" if folder.is_file() else error.strerror
        raise OSError(f"cannot write in the folder {folder}: {cause}") from error


def refuse_existing(paths: Iterable[Path]) -> None:
    for path in paths:
        if os.path.lexists(path):
            raise FileExistsError(f"{path} exists already; move it away, or choose another name")


def claim(paths: Iterable[Path], overwrite: bool = False) -> None:
    """Check, before any computing, that these files can be written and replace nothing unasked."""
    paths = list(paths)
    refuse_existing(path for path in paths if not overwrite or path.is_dir())
    for folder in {path.parent for path in paths}:
        ensure_writable(folder)


def write_record(path: Path, kind: str, version: int, body: dict[str, Any]) -> None:
    record = {"format": kind, "version": version} | body
    with replacing(path) as file:
        file.write(json.dumps(record | {"checksum": _checksum(record)}, indent=1).encode())


def read_record(path: Path, kind: str, version: int) -> dict[str, Any]:
    """A record of this kind, in this version or an earlier one."""
    if not path.is_file():
        raise FileNotFoundError(f"there is no file {path}")
    if path.stat().st_size > _MAX_RECORD_BYTES:
        raise ValueError(f"{path} is over 256 MiB, too large for a {kind} file")
    try:
        record = json.loads(path.read_bytes())
    except (ValueError, RecursionError) as error:
        raise DamagedError(f"{path} is damaged or not a {kind} file ({error})") from None
    if not isinstance(record, dict) or record.get("format") != kind:
        raise DamagedError(f"{path} is not a {kind} file")
    if isinstance(record.get("version"), int) and record["version"] > version:
        raise ValueError(
            f"{path} has format version {record['version']}, and this jaxmcmc reads up to "
            f"{version}; upgrade jaxmcmc"
        )
    if record.pop("checksum", None) != _checksum(record):
        raise DamagedError(f"{path} is damaged or was edited: its checksum does not match")
    return record


def library_versions() -> dict[str, str]:
    names = ("jaxmcmc", "jax", "jaxlib", "equinox", "numpy")
    versions = {name: importlib.import_module(name).__version__ for name in names}
    return versions | {"python": platform.python_version()}


def _checksum(record: dict[str, Any]) -> str:
    return hashlib.sha256(json.dumps(record, sort_keys=True).encode()).hexdigest()
