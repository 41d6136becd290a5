"""A run's folder. results.json is both the result and the checkpoint."""

import dataclasses
import os
import shutil
from pathlib import Path
from typing import Any

from ..support import storage, tables
from ..support.locking import FolderLock
from .checkpoint import VECTORS, Checkpoint, Point, Replay, kind_of
from .figures import save_figure
from .results import Results, presented, rows_of

_FORMAT, _VERSION = "jaxmcmc results", 6
_JSON, _BACKUP, _CSV, _PLOT = "results.json", "results.backup.json", "results.csv", "ber.png"
_BEFORE_THE_OPTION = {
    "has_prior": False,
    "ml_bound": False,
    "soft": False,
    "csi_error": 0.0,
    "code_rate": None,
    "target_vector_errors": None,
}


def load_results(path: str | os.PathLike[str]) -> Results:
    """Open a stored run, finished or not, from this release or an earlier one.

    Args:
        path: The run's folder, or its results.json.

    Returns:
        Its `Results`.
    """
    return presented(_load(path))


def _load(path: str | os.PathLike[str]) -> Checkpoint:
    file = Path(path).expanduser()
    file = file / _JSON if file.is_dir() else file
    try:
        return from_json(storage.read_record(file, _FORMAT, _VERSION))
    except storage.DamagedError as error:
        backup = file.with_name(_BACKUP)
        if file == backup or not backup.exists():
            raise
        storage.read_record(backup, _FORMAT, _VERSION)
        raise storage.DamagedError(
            f"{error}. The last good state is in {backup}; copy it over {file.name} to go on"
        ) from None


def to_json(run: Checkpoint) -> dict[str, Any]:
    return dataclasses.asdict(run)


def from_json(record: dict[str, Any]) -> Checkpoint:
    points = [_point(point) for point in record["points"]]
    settings = record["settings"]
    if kind_of(settings) is VECTORS:
        bits = settings["tx"] * settings["bits_per_symbol"]
        for name, value in (_BEFORE_THE_OPTION | {"bits_per_vector": bits}).items():
            settings.setdefault(name, value)
    history = record.get("revisions", {}), record.get("notes", [])
    probe = record.get("probe") and _point(record["probe"])
    return Checkpoint(
        settings, record["versions"], record["complete"], record["series"], points, *history, probe
    )


def _point(record: dict[str, Any]) -> Point:
    replay = record.get("replay")
    return dataclasses.replace(Point(**record), replay=Replay(**replay) if replay else None)


class Folder:
    """The right to write one run's files."""

    def __init__(self, path: str | os.PathLike[str]) -> None:
        self.path = Path(path).expanduser()
        self._lock = FolderLock(self.path)

    def open(self) -> Checkpoint | None:
        """Take the folder, and return the run that it holds, if any."""
        storage.ensure_writable(self.path)
        self._lock.acquire()
        if (self.path / _JSON).exists():
            storage.remove_leftovers(self.path, (_JSON, _BACKUP, _CSV, _PLOT))
            return _load(self.path)
        storage.refuse_existing(self.path / name for name in (_BACKUP, _CSV, _PLOT))
        return None

    def close(self) -> None:
        self._lock.release()

    def save(self, run: Checkpoint) -> None:
        self._lock.confirm()
        record = to_json(run) | {"rows": rows_of(run)}
        storage.write_record(self.path / _JSON, _FORMAT, _VERSION, record)
        with storage.replacing(self.path / _BACKUP) as copy, (self.path / _JSON).open("rb") as file:
            shutil.copyfileobj(file, copy)

    def export(self, results: Results) -> None:
        if rows := results.rows:
            tables.write_csv(self.path / _CSV, rows)
            save_figure(results, self.path / _PLOT)
