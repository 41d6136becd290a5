"""A run's folder. results.json is both the result and the checkpoint."""

import dataclasses
import os
import shutil
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import filelock
import numpy as np

from ..support import storage, tables
from .results import Point, Results

_FORMAT, _VERSION = "jaxmcmc results", 2
_JSON, _BACKUP, _CSV, _PLOT = "results.json", "results.backup.json", "results.csv", "ber.png"


def load_results(path: str | os.PathLike[str]) -> Results:
    """Open a run, finished or not, from its folder or its results.json."""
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


def to_json(results: Results) -> dict[str, Any]:
    return {name.lstrip("_"): value for name, value in dataclasses.asdict(results).items()}


def from_json(record: dict[str, Any]) -> Results:
    points = [Point(**point) for point in record["points"]]
    settings = record["settings"]
    settings.setdefault("bits_per_vector", settings["tx"] * settings["bits_per_symbol"])
    if record.get("version") == 1:
        settings |= {"ml_bound": False, "begun_in_format": 1}
    return Results(settings, record["versions"], record["complete"], record["series"], points)


class Folder:
    """The right to write one run's files. The system drops the lock if the process dies."""

    def __init__(self, path: str | os.PathLike[str]) -> None:
        self.path = Path(path).expanduser()
        self._lock = filelock.FileLock(self.path / ".lock", blocking=False)

    def open(self) -> Results | None:
        """Take the folder, and return the run that it holds, if any."""
        storage.ensure_writable(self.path)
        try:
            self._lock.acquire()
        except filelock.Timeout:
            raise ValueError(
                f"{self.path} is in use by another run; wait for it, or choose another folder"
            ) from None
        if (self.path / _JSON).exists():
            storage.remove_leftovers(self.path, (_JSON, _BACKUP, _CSV, _PLOT))
            return load_results(self.path)
        storage.refuse_existing(self.path / name for name in (_BACKUP, _CSV, _PLOT))
        return None

    def close(self) -> None:
        self._lock.release()

    def save(self, results: Results) -> None:
        record = to_json(results) | {"rows": results.rows}
        storage.write_record(self.path / _JSON, _FORMAT, _VERSION, record)
        with storage.replacing(self.path / _BACKUP) as copy, (self.path / _JSON).open("rb") as file:
            shutil.copyfileobj(file, copy)

    def export(self, results: Results) -> None:
        from .. import plotting  # Matplotlib is slow to import

        if results.rows:
            tables.write_csv(self.path / _CSV, results.rows)
            rates = ["ber", "ver"] if results.settings["ml_bound"] else ["ber"]
            figure, axes = plotting.new_figure(1, len(rates))
            for ax, rate in zip(np.ravel(axes), rates, strict=True):
                results.plot(ax, plotting.natural_axis(results.rows), rate)
            plotting.save(figure, self.path / _PLOT)


def differences(stored: Any, asked: Any, name: str = "") -> Iterator[str]:
    """Each setting that differs, with both values."""
    if stored == asked:
        return
    if isinstance(stored, dict) and isinstance(asked, dict):
        if stored.get("type") != asked.get("type"):
            yield from differences(stored.get("type"), asked.get("type"), name)
            return
        # An option that the stored run lacks is from a later release, and cannot be compared.
        for key in stored.keys() & asked.keys():
            yield from differences(stored[key], asked[key], f"{name} {key}".strip())
    elif name == "detectors":
        labels = [[entry["name"] for entry in side] for side in (stored, asked)]
        if labels[0] != labels[1]:
            yield f"detectors: {' '.join(labels[0])} there, {' '.join(labels[1])} here"
            return
        for old, new in zip(stored, asked, strict=True):
            yield from differences(old, new, old["name"])
    else:
        yield f"{name}: {stored!r:.80} there, {asked!r:.80} here"
