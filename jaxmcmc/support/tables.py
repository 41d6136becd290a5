"""Rows of values: their axes, and their forms as text, HTML and CSV."""

import csv
import io
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from tabulate import tabulate

from .storage import replacing

Rows = Sequence[Mapping[str, Any]]

LEVELS = ("snr_db", "ebn0_db")
LENGTHS = ("sweeps", "steps")
RATES = {
    "ber": "bit error rate",
    "ser": "symbol error rate",
    "ver": "vector error rate",
    "bler": "block error rate",
}


def is_effort(x: str) -> bool:
    """Whether this column grows along a chain, as all counts of work do."""
    return x not in (*LEVELS, "alpha", "acceptance", "prior_information")


def level_axis(rows: Rows) -> str:
    return "ebn0_db" if any("ebn0_db" in row for row in rows) else "snr_db"


def natural_axis(rows: Rows) -> str:
    """The column to plot against: the prior, a chain's length or α at one SNR, or the SNR."""
    if len({row.get("prior_information") for row in rows}) > 1:
        return "prior_information"
    if len({row[level_axis(rows[:1])] for row in rows}) == 1:
        for x in ("steps", "sweeps", "alpha"):
            if len({row.get(x) for row in rows} - {None}) > 2:
                return x
    return level_axis(rows)


def text(rows: Rows, style: str = "simple") -> str:
    """In one of tabulate's styles. That of "html" escapes its cells."""
    return str(tabulate(rows, "keys", style, disable_numparse=True))


def write_csv(path: Path, rows: Rows) -> None:
    buffer = io.StringIO()
    writer = csv.DictWriter(buffer, list(rows[0]), lineterminator="\n")
    writer.writerow({name: _inert(name) for name in rows[0]})
    writer.writerows({name: _inert(value) for name, value in row.items()} for row in rows)
    with replacing(path) as file:
        file.write(buffer.getvalue().encode())


def _inert(value: Any) -> Any:
    """Keep a spreadsheet from running a label as a formula."""
    is_risky = isinstance(value, str) and value.startswith(("=", "+", "-", "@", "\t", "\r"))
    return f"'{value}" if is_risky else value
