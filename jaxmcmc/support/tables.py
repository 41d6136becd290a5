"""Rows of values as text, HTML and CSV."""

import csv
import io
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from tabulate import tabulate

from .storage import replacing

Rows = Sequence[Mapping[str, Any]]


def text(rows: Rows, style: str = "simple") -> str:
    return str(tabulate(rows, "keys", style, disable_numparse=True))


def html(rows: Rows) -> str:
    """Cells are escaped."""
    return text(rows, "html")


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
