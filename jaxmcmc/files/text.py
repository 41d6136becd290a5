"""One problem as text: a table with a row per receive antenna, or blocks under their names."""

import itertools
import re
import warnings
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from .cells import Row, is_number, read_rows, to_number
from .nodes import FileError, ready
from .variables import NAMES, Contents

MAX_TEXT_BYTES = 2**26
Roles = Mapping[str, str]  # from the names that a file may use to ours
ROLES = {name: role for role in ("h", "y", "noise_var") for name in NAMES[role]}
_COLUMN = re.compile(r"(?:(re|real|im|imag)_)?(.*?)_?(\d*)(?:_?(re|real|im|imag))?")
INDEX_NAMES = ("", "index", "row", "rx", "antenna", "id", "unnamed_0")
_MOST_TITLES = 64  # lines above a header


def rows_of(path: Path) -> list[Row]:
    if path.stat().st_size > MAX_TEXT_BYTES:
        raise FileError("a text file may take up to 64 MiB; save larger arrays as .npz or .mat")
    return read_rows(path.read_bytes())


def contents(path: Path, with_y: bool, roles: Roles = ROLES) -> Contents:
    """`with_y` says whether a table without names ends in a column for y."""
    rows = rows_of(path)
    names = {_block_name(row, roles) for row in rows}
    if not (any(map(_is_data, rows)) or any(names)):
        raise FileError("it holds no numbers")
    if names & {"h", "noise_cov"} or sum(map(_opens_variable, rows)) > 1:
        arrays, note = _blocks(rows, roles), "blocks of text under their names"
    else:
        arrays, note = _table(rows, with_y, roles)
    if any(row.scale != 1 for row in rows):
        note += ", with the common scale factors"
    roots = {name: ready(x if x.imag.any() else x.real) for name, x in arrays.items()}
    return Contents(roots, note=note)


def _is_data(row: Row) -> bool:
    return not row.is_comment and any(map(is_number, row.cells))


def as_word(cell: str) -> str:
    return re.sub(r"[\W_]+", "_", cell.lower()).strip("_")


def _block_name(row: Row, roles: Roles) -> str | None:
    """The variable that this row opens, as in "H" alone or "noise_var, 0.1"."""
    rest = row.cells[1:]
    is_values = any(map(is_number, rest)) and not row.is_comment
    role = roles.get(row.cells[0]) or roles.get(as_word(row.cells[0]))
    return role if not rest or is_values else None


def _opens_variable(row: Row) -> bool:
    """As "A =" does on a console."""
    return row.is_assignment and len(row.cells) == 1


def matrix(rows: list[Row], columns: range | list[int] | None = None) -> np.ndarray:
    for row in rows if columns is None else ():
        if len(row.cells) != len(rows[0].cells):
            raise FileError(
                f"line {row.line} has {len(row.cells)} values, but line {rows[0].line} has "
                f"{len(rows[0].cells)}"
            )
    columns = range(len(rows[0].cells)) if columns is None else columns
    return np.array([[to_number(row, column) for column in columns] for row in rows])


def _blocks(rows: list[Row], roles: Roles) -> dict[str, np.ndarray]:
    blocks: dict[str, list[Row]] = {}
    current: list[Row] | None = None
    for row in rows:
        if name := _block_name(row, roles) or (_opens_variable(row) and row.cells[0]):
            if name in blocks:
                raise FileError(f"line {row.line}: a second {name}; a text file holds one problem")
            current = blocks[name] = [row._replace(cells=row.cells[1:])] if row.cells[1:] else []
        elif current is not None and not row.is_comment:
            current.append(row if row.cells[0] else row._replace(cells=row.cells[1:]))
    for name, block in blocks.items():
        if not block:
            raise FileError(f"no numbers follow the name {name}")
    return {name: matrix(block) for name, block in blocks.items()}


def _table(rows: list[Row], with_y: bool, roles: Roles) -> tuple[dict[str, np.ndarray], str]:
    arrays = {
        name: matrix([r._replace(cells=r.cells[1:])])
        for r in rows
        if (name := _block_name(r, roles)) and r.cells[1:]
    }
    rows = [row for row in rows if not (_block_name(row, roles) and row.cells[1:])]
    rows = _without_row_names(rows, roles)
    header = next((row for row in rows if _names_columns(row, roles)), None)
    if header:
        body = [row for row in rows if row.line > header.line and not row.is_comment]
        named, note = _by_header(header, body, roles)
        if twice := arrays.keys() & named.keys():
            raise FileError(f"{min(twice)} is given both as a column and on a line of its own")
        return arrays | named, note
    body = without_titles([row for row in rows if not row.is_comment])
    table, has_y = matrix(body), with_y and "y" not in arrays
    if _may_count_rows(body):
        raise FileError(
            "the first column may be row numbers or data; save it without row numbers, or name "
            f"the columns h1, h2, …{' and y' * has_y}"
        )
    for unknown in headers_of(body, rows)[:1]:
        _check_unknown_header(unknown, has_y, roles)
    if not has_y:
        return arrays | {"h": table}, "a table without names, all of it h"
    if table.shape[1] < 2:
        raise FileError("it has one column, but needs h's columns and then one for y")
    note = "a table without names: the last column is y, and the others are h"
    return arrays | {"h": table[:, :-1], "y": table[:, -1]}, note


def _without_row_names(rows: list[Row], roles: Roles) -> list[Row]:
    """R and pandas write them under an empty name or under none. Their default header goes too."""
    lines = [row for row in rows if not row.is_comment]
    for place, header in enumerate(lines[:_MOST_TITLES]):
        if not (body := lines[place + 1 :]) or not _is_data(body[0]):
            continue
        has_corner = as_word(header.cells[0]) in INDEX_NAMES
        names = header._replace(cells=header.cells[has_corner:])
        width, is_default = len(names.cells), names.cells in _default_names(len(names.cells))
        is_row_wider, are_words = (
            len(body[0].cells) == width + 1,
            not any(map(is_number, names.cells)),
        )
        is_header = is_default or (are_words and (has_corner or _names_columns(names, roles)))
        is_sure = is_default and (has_corner or are_words)
        if width and is_header and is_row_wider and (is_sure or _are_row_names(body)):
            kept = [row._replace(cells=row.cells[1:] or [""], skipped=1) for row in body]
            return kept if is_default else [names, *kept]
    return rows


def _default_names(count: int) -> list[list[str]]:
    """Those of pandas, of R's matrices and data frames, and of R's console."""
    by_r = [[form.format(k + 1) for k in range(count)] for form in ("V{}", "X{}", "[,{}]")]
    return [[str(k) for k in range(count)], *by_r]


def _are_row_names(body: list[Row]) -> bool:
    """Whether the first cells are words, or different whole numbers."""
    cells = [row.cells[0] for row in body]
    is_numbered = all(map(str.isdecimal, cells)) and len(set(cells)) == len(cells)
    return is_numbered or (all(cells) and not any(map(is_number, cells)))


def _may_count_rows(body: list[Row]) -> bool:
    first, *others = zip(*(row.cells for row in body), strict=True)
    counts = ([str(start + k) for k in range(len(body))] for start in (0, 1))
    has_decimals = [any(not cell.lstrip("+-").isdecimal() for cell in column) for column in others]
    return len(body) > 1 and list(first) in counts and bool(others) and all(has_decimals)


def headers_of(body: list[Row], rows: list[Row]) -> list[Row]:
    """The rows above a table that may name its columns. R leaves the first name out."""
    width = len(body[0].cells)
    above = [r for r in rows if r.line < body[0].line and not any(map(is_number, r.cells))]
    full = [row for row in above if len(row.cells) == width]
    return full or [row for row in above if 1 < len(row.cells) == width - 1]


def listed(names: list[str]) -> str:
    shown = ", ".join(repr(name[:40]) for name in names[:8])
    return shown + f" and {len(names) - 8} more" * (len(names) > 8)


def warn_of_guess(header: Row, unknown: list[str], guess: str) -> None:
    text = f"line {header.line}: the column names {listed(unknown)} are unknown, so {guess}"
    warnings.warn(text, RuntimeWarning, stacklevel=1)


def _check_unknown_header(header: Row, has_y: bool, roles: Roles) -> None:
    names = [cell for cell in header.cells if as_word(cell) not in INDEX_NAMES]
    if len(header.cells) == 1 and roles.get(as_word(header.cells[0])) == "h":
        return
    stems = [re.sub(r"_?\d+$", "#", as_word(name)) for name in names]
    advice = f"name the columns h1, h2, …{' and y' * has_y}"
    if has_y and len(set(stems)) > 1 and stems[-1].endswith("#") and stems[-1] in stems[:-1]:
        raise FileError(
            f"line {header.line}: the column names {listed(names)} are unknown, and the last "
            f"looks like a column of h. Which one is y? To say so, {advice}"
        )
    guess = "the last is taken for y, and all others for h" if has_y else "all are taken for h"
    warn_of_guess(header, header.cells, f"{guess}. To be sure, {advice}")


def without_titles(rows: list[Row]) -> list[Row]:
    """A title has few numbers, or fewer cells than the table; a row with a typo has neither."""
    widest = max((len(row.cells) for row in rows if _is_data(row)), default=0)

    def is_title(row: Row) -> bool:
        numbers, width = sum(map(is_number, row.cells)), len(row.cells)
        return not (numbers == width or (numbers and width == widest))

    if not (rows := list(itertools.dropwhile(is_title, rows))):
        raise FileError("it holds no row of numbers")
    first = rows[0].cells
    counts = ([str(start + k) for k in range(len(first))] for start in (0, 1))
    if first in counts and any(not c.lstrip("-").isdigit() for r in rows[1:] for c in r.cells):
        raise FileError(
            f"line {rows[0].line} may be column numbers or data; name the columns h1, h2, …, y"
        )
    return rows


def _column(cell: str, roles: Roles) -> tuple[str | None, str, bool]:
    """A header cell's variable, its number, and whether it is an imaginary part."""
    match = _COLUMN.fullmatch(as_word(cell)[:100])
    assert match
    before, name, number, after = match.groups()
    role = roles.get(name + number, roles.get(name))
    if role == "floats" and number:  # a1, a2, … are the columns of a matrix A
        role = None
    return role, number, (before or after or "")[:2] == "im"


def _names_columns(row: Row, roles: Roles) -> bool:
    """A header names a variable for at least half of its cells, or y among several words."""
    named = [_column(cell, roles)[0] for cell in row.cells if cell]
    if len(named) < 2 or any(map(is_number, row.cells)):
        return False
    return ("y" in named and "h" not in named) or 2 * sum(map(bool, named)) >= len(named)


def _by_header(header: Row, body: list[Row], roles: Roles) -> tuple[dict[str, np.ndarray], str]:
    if not body:
        raise FileError(f"no numbers follow the header on line {header.line}")
    for row in body:
        if len(row.cells) > len(header.cells):
            raise FileError(f"line {row.line} has more values than line {header.line} has names")
    parsed = [_column(cell, roles) for cell in header.cells]
    has_h = any(role in ("h", "floats") for role, *_ in parsed)
    columns: dict[str, dict[tuple[str, bool], int]] = {}
    ignored = []
    for place, (cell, (role, number, is_imaginary)) in enumerate(
        zip(header.cells, parsed, strict=True)
    ):
        if role is None and (has_h or as_word(cell) in INDEX_NAMES):
            if re.match(r"h_?\d", as_word(cell)):
                raise FileError(f"line {header.line}: cannot tell which part of h {cell!r} is")
            ignored.append(repr(cell))
            continue
        key = (number if role else str(place), is_imaginary)
        if columns.setdefault(role or "h", {}).setdefault(key, place) != place:
            raise FileError(f"line {header.line} names {cell!r} twice")
    arrays = {role: _gather(role, places, body) for role, places in columns.items()}
    unknown = [c for c, (role, *_) in zip(header.cells, parsed, strict=True) if role is None]
    if unknown := [cell for cell in unknown if as_word(cell) not in INDEX_NAMES]:
        as_h = "they are taken for the real columns of h. To be sure, name them h1, h2, …"
        warn_of_guess(header, unknown, "they are left out" if has_h else as_h)
    note = f"a table with named columns{', ignoring ' if ignored else ''}{', '.join(ignored)}"
    return arrays, note


def _gather(role: str, places: dict[tuple[str, bool], int], body: list[Row]) -> np.ndarray:
    if role == "noise_var":  # often filled in on the first row alone
        place = min(places.values())
        filled = [row for row in body if row.cells[place:] and row.cells[place]]
        values = np.unique(matrix(filled or body, [place]))
        if len(values) > 1:
            raise FileError("the noise variance differs between rows; a problem has just one")
        return values
    numbers = sorted({number for number, _ in places}, key=lambda number: int(number or 0))
    if role == "y" and len(numbers) > 1:
        raise FileError("several columns are named y; a text file holds one problem")
    columns: dict[str, Any] = dict.fromkeys(numbers, 0)
    for (number, is_imaginary), place in places.items():
        values = matrix(body, [place])[:, 0]
        columns[number] += 1j * values if is_imaginary else values
    return np.stack(list(columns.values()), 1)
