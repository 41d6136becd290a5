"""Writing detections and lattice candidates as .npz, .mat or .csv."""

import functools
from collections.abc import Callable
from pathlib import Path

import numpy as np
import scipy.io

from ..support import storage, tables

_SUFFIXES = (".npz", ".mat", ".csv")
_VERSION = 1
_MAX_CSV_ROWS = 2**21
_Row = dict[str, object]


def check_output(path: Path, symbols: int = 0, bits_per_symbol: int = 1) -> None:
    """Refuses, before any work is done, an output that could not be written."""
    suffix = path.suffix.lower()
    if suffix not in _SUFFIXES:
        raise ValueError(f"--out must end in {', '.join(_SUFFIXES)}; got {path}")
    if suffix == ".csv" and symbols > _MAX_CSV_ROWS:
        raise ValueError(
            f"{symbols:,} symbols are past the CSV limit of {_MAX_CSV_ROWS:,}; use .npz"
        )
    if suffix == ".mat" and 8 * symbols * max(bits_per_symbol, 2) >= 2**31:
        raise ValueError(f"{symbols:,} symbols are past .mat's limit of 2 GiB an array; use .npz")


def write_detection(path: Path, arrays: dict[str, np.ndarray]) -> None:
    """`arrays` holds a `Detection`'s fields, batch first."""
    _write(path, arrays, _rows)


def write_candidates(path: Path, arrays: dict[str, np.ndarray], reals: list[int]) -> None:
    """`arrays` holds the fields of a lattice's `Closest`, and `reals` those unknowns' places."""
    _write(path, arrays, functools.partial(_candidate_rows, reals))


def _write(path: Path, arrays: dict[str, np.ndarray], rows: Callable[..., list[_Row]]) -> None:
    suffix = path.suffix.lower()
    if suffix == ".csv":
        tables.write_csv(path, rows(arrays))
        return
    arrays = arrays | {"format_version": np.array(_VERSION)}
    with storage.replacing(path) as file:
        if suffix == ".npz":
            np.savez(file, **arrays)  # type: ignore[arg-type]
        else:
            scipy.io.savemat(file, arrays, oned_as="column")


def _rows(arrays: dict[str, np.ndarray]) -> list[_Row]:
    """A row per symbol."""
    tx, width = arrays["bits"].shape[-2:]
    symbols, cost, status = (arrays[name].ravel() for name in ("symbols", "cost", "status"))
    per_bit = {n: arrays[n].reshape(-1, width) for n in ("bits", "llr") if n in arrays}
    rows = []
    for index, symbol in enumerate(symbols):
        problem, stream = divmod(index, tx)
        row = {"problem": problem, "stream": stream} | _cells("symbols", symbol)
        for name, values in per_bit.items():
            row |= {f"{name}_{bit}": value for bit, value in enumerate(values[index])}
        rows.append(
            row | {"cost": cost[problem], "status": status[problem], "format_version": _VERSION}
        )
    return rows


def _candidate_rows(reals: list[int], arrays: dict[str, np.ndarray]) -> list[_Row]:
    """A row per candidate, with a column for each unknown."""
    count, (candidates, integers) = arrays["status"].size, arrays["integers"].shape[-2:]
    flat = {name: x.reshape(count, *x.shape[arrays["status"].ndim :]) for name, x in arrays.items()}
    rows = []
    for at in np.ndindex(count, candidates):
        values = list(flat["integers"][at])
        for k, place in enumerate(reals):
            values.insert(place, flat["reals"][at][k])
        row: _Row = {"problem": at[0], "candidate": at[1]}
        for place in range(integers + len(reals)):
            row |= _cells(f"x_{place}", values[place])
        row |= {name: flat[name][at[0]] for name in ("status", "ratio") if name in flat}
        rows.append(row | {"cost": flat["cost"][at], "format_version": _VERSION})
    return rows


def _cells(name: str, value: np.number) -> _Row:
    if np.iscomplexobj(value):
        return {f"{name}_real": value.real, f"{name}_imag": value.imag}
    return {name: value}
