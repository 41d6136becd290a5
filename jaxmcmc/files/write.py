"""Detections as .npz, .mat or .csv."""

from pathlib import Path

import numpy as np
import scipy.io

from ..support import storage, tables

SUFFIXES = (".npz", ".mat", ".csv")
_VERSION = 1
_MAX_CSV_ROWS = 2**21


def check_output(path: Path, symbols: int = 0, bits_per_symbol: int = 1) -> None:
    suffix = path.suffix.lower()
    if suffix not in SUFFIXES:
        raise ValueError(f"--out must end in {', '.join(SUFFIXES)}; got {path}")
    if suffix == ".csv" and symbols > _MAX_CSV_ROWS:
        raise ValueError(
            f"{symbols:,} symbols are past the CSV limit of {_MAX_CSV_ROWS:,}; use .npz"
        )
    if suffix == ".mat" and 8 * symbols * max(bits_per_symbol, 2) >= 2**31:
        raise ValueError(f"{symbols:,} symbols are past .mat's limit of 2 GiB an array; use .npz")


def write_detection(path: Path, arrays: dict[str, np.ndarray]) -> None:
    """`arrays` holds a `Detection`'s fields, batch first."""
    suffix = path.suffix.lower()
    if suffix == ".csv":
        tables.write_csv(path, _rows(arrays))
        return
    arrays = arrays | {"format_version": np.array(_VERSION)}
    with storage.replacing(path) as file:
        if suffix == ".npz":
            np.savez(file, **arrays)  # type: ignore[arg-type]
        else:
            scipy.io.savemat(file, arrays, oned_as="column")


def _rows(arrays: dict[str, np.ndarray]) -> list[dict[str, object]]:
    """One per symbol."""
    tx, width = arrays["bits"].shape[-2:]
    symbols, cost, status = (arrays[name].ravel() for name in ("symbols", "cost", "status"))
    per_bit = {n: arrays[n].reshape(-1, width) for n in ("bits", "llr") if n in arrays}
    rows = []
    for index, symbol in enumerate(symbols):
        problem, stream = divmod(index, tx)
        row: dict[str, object] = {"problem": problem, "stream": stream}
        if np.iscomplexobj(symbols):
            row |= {"symbols_real": symbol.real, "symbols_imag": symbol.imag}
        else:
            row["symbols"] = symbol
        for name, values in per_bit.items():
            row |= {f"{name}_{bit}": value for bit, value in enumerate(values[index])}
        rows.append(
            row | {"cost": cost[problem], "status": status[problem], "format_version": _VERSION}
        )
    return rows
