"""One problem as text: a table with a row per receive antenna, or blocks under their names.

`rows_of` undoes what a console did to the lines, and splits them into cells, however a spreadsheet
or an editor saved them. `contents` then says which cells are which variable.
"""

import csv
import itertools
import json
import re
import unicodedata
import warnings
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from .nodes import FileError, ready
from .variables import NAMES, Contents

Roles = Mapping[str, str]  # from the names that a file may use to ours
ROLES = {name: role for role in ("h", "y", "noise_var") for name in NAMES[role]}
_COLUMN_NAME = re.compile(r"(?:(re|real|im|imag)_)?(.*?)_?(\d*)(?:_?(re|real|im|imag))?")
INDEX_NAMES = ("", "index", "row", "rx", "antenna", "id", "unnamed_0")
_MOST_TITLES = 64  # lines above a header
_MAX_BYTES, _MAX_LINES, _MAX_CELLS = 2**26, 2**18, 2**23
_LINE_END = re.compile(r"\r\n|[\n\r\v\f\x1c-\x1e\x85\u2028\u2029]")
_CELL_END = re.compile(r"[,;\t|] *|[^\S\r\n]+")
_REAL = r"(?:(?:\d++[.,]?\d*+|[.,]\d++)(?:[edf][+-]?\d++)?|nan|inf(?:inity)?)"
_NUMBER = re.compile(rf"[+-]?{_REAL}|(?:[+-]?{_REAL}(?:[+-]|\+-)|[+-]?){_REAL}?[ij]", re.ASCII)
_MAYBE_THOUSANDS = re.compile(r"[+-]?[1-9]\d{0,2},\d{3}")
# Such as #DIV/0!, #N/A or a column too narrow to show, which could pass for a comment's start.
_SPREADSHEET_ERROR = re.compile(r"#[¡¿]?[A-Z/0]+[!?]|#N/?[ABDV]\b|#{3,}(?=[,;\t|] *[-+\d])")
# What MATLAB's and Octave's consoles print around a matrix.
_FACTOR = r"(\d+(?:[.,]\d*)?(?:e[+-]?\d+)?)"
_SCALE = re.compile(rf"{_FACTOR}\W*?\*|(?:common )?scale factor (?:is )?{_FACTOR}", re.I)
_WRAPPED_COLUMNS = re.compile(r"columns? (\d+)(?: (?:through|and) (\d+))?:?", re.I)
_REMARK = re.compile(
    r"(?:K?>>|octave:\d+>).*|\d+ ?[x×] ?\d+ [\w ]+ (?:matrix|vector|array)"
    r"|(?:diagonal|permutation) matrix",
    re.I,
)
_PAGE = re.compile(r"\w*\(:,:,[\d,]+\) *=")
_NAME = re.compile(r"(?!(?:nan|inf)\b)[^\W\d]", re.I)


class Row(NamedTuple):
    """The cells of one line."""

    line: int
    cells: list[str]
    is_comment: bool
    is_assignment: bool  # it starts with "name ="
    scale: float  # the factor that a console took out of its numbers
    delimiter: str
    skipped: int = 0  # cells before these, such as its name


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
    return Contents({name: ready(array) for name, array in arrays.items()}, note=note)


def rows_of(path: Path) -> list[Row]:
    """The rows that are not empty, without the empty columns at either side."""
    lines, scales = _unwrapped(_lines(path))
    declared = re.fullmatch(r'"?sep=(.)"?', lines[0]) if lines else None
    if declared:
        lines[0] = ""
    delimiter = declared[1] if declared else _delimiter(lines)
    rows = []
    for number, line in enumerate(lines, 1):
        if error := _SPREADSHEET_ERROR.match(line):
            raise FileError(f"line {number}, column 1: {error[0]!r} is not a number")
        cells = _split(line.lstrip("#% "), delimiter)
        while cells and not cells[-1]:
            cells.pop()
        if cells:
            is_assignment = bool(re.match(r"[^\W\d]\w* *=", line))
            is_comment = line.startswith(("#", "%"))
            rows.append(
                Row(number, cells, is_comment, is_assignment, scales[number - 1], delimiter)
            )
    if margin := min((_indent(row) for row in rows if _is_number(row.cells[-1])), default=0):
        rows = [row._replace(cells=row.cells[min(margin, _indent(row)) :]) for row in rows]
    _check_decimal_mark(rows, delimiter)
    return rows


def _lines(path: Path) -> list[str]:
    """The file's lines, with plain spaces, digits and minus signs."""
    if path.stat().st_size > _MAX_BYTES:
        raise FileError("a text file may take up to 64 MiB; save larger arrays as .npz or .mat")
    # Numbers are ASCII in every code page, so a byte that is not UTF-8 can only spoil a title.
    data = path.read_bytes()
    text = data.decode(json.detect_encoding(data), "replace").rstrip("\0\x1a")
    if re.search(r"[\x00-\x08]", text):
        raise FileError("this is not text, nor a NumPy, MATLAB, Octave or HDF5 file")
    if re.search(r"^# name: .*\s+# type: ", text, re.MULTILINE):
        raise FileError("this looks like Octave's text, but was changed; save it again from Octave")
    text = re.sub("[\ufeff\u200b\u200e\u200f]", "", unicodedata.normalize("NFKC", text))
    text = re.sub("[−–]", "-", text)
    # Count before splitting, as Python takes a hundred bytes for each short cell.
    for what, limit, ends in ("lines", _MAX_LINES, _LINE_END), ("cells", _MAX_CELLS, _CELL_END):
        if any(itertools.islice(ends.finditer(text), limit, None)):
            raise FileError(f"text may have up to {limit:,} {what}; save it as .npz or .mat")
    return [line.strip(" ") for line in text.splitlines()]


def _indent(row: Row) -> int:
    return next(place for place, cell in enumerate(row.cells) if cell)


def _unwrapped(lines: list[str]) -> tuple[list[str], list[float]]:
    """The lines with each row whole and the console's own words blank, and each line's factor."""
    lines, scales, scale = list(lines), [], 1.0
    rows: list[int] = []  # where a wide matrix's first columns are
    waiting: list[int] | None = None  # those that the current columns have yet to extend
    last_column = 0

    def finish_columns(number: int) -> None:
        if waiting:
            raise FileError(f"line {number}: the columns before it have too few rows")

    for index, line in enumerate(lines):
        bare = " ".join(line.strip('",;|\t ').split())
        if factor := _SCALE.fullmatch(bare):
            scale, lines[index] = float((factor[1] or factor[2]).replace(",", ".")), ""
        elif (columns := _WRAPPED_COLUMNS.fullmatch(bare)) and (last_column or columns[2]):
            finish_columns(index + 1)
            if int(columns[1]) != last_column + 1:
                raise FileError(f"line {index + 1}: column {last_column + 1} is due, not {bare!r}")
            waiting, lines[index] = list(rows) if last_column else None, ""
            last_column = int(columns[2] or columns[1])
        elif _REMARK.fullmatch(bare):
            lines[index] = ""
        elif _PAGE.match(bare):
            raise FileError(f"line {index + 1} shows a page of an array; text holds one problem")
        elif _NAME.match(bare):
            finish_columns(index + 1)
            rows, waiting, last_column, scale = [], None, 0, 1.0
        elif bare and last_column and not bare.startswith(("#", "%")):
            if waiting is None:
                rows.append(index)
            elif not waiting:
                raise FileError(f"line {index + 1}: these columns have more rows than the first")
            else:
                lines[waiting.pop(0)] += f"  {line}"
                lines[index] = ""
        scales.append(scale)
    finish_columns(len(lines) + 1)
    return lines, scales


def _delimiter(lines: list[str]) -> str:
    """The delimiter under which the most text reads as numbers, and the earlier on a tie."""

    def understood(delimiter: str) -> int:
        cells = (cell for line in lines[:200] for cell in _split(line, delimiter))
        return sum(sum(map(str.isdigit, cell)) for cell in cells if _is_number(cell))

    present = [d for d in ";\t|," if any(d in line.rstrip(";") for line in lines)]
    return max([*present, " "], key=understood)


def _split(line: str, delimiter: str) -> list[str]:
    line = re.sub(
        r"^(?!Unnamed:)([^\W\d]\w*) *[=:] *", lambda m: m[1] + delimiter, line.removesuffix(";")
    )
    if delimiter == " ":
        # MATLAB prints a complex number as "1 + 2i".
        line = re.sub(r"\s+([+-])\s+(?=\S*(?:[ij]|\dim)\b)", r"\1", " ".join(line.split()))
    try:
        cells = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True), [])
    except csv.Error as error:
        raise FileError(f"this does not read as a table ({error})") from None
    return [cell.strip() for cell in cells]


def _check_decimal_mark(rows: list[Row], delimiter: str) -> None:
    numbers = [(r.line, c) for r in rows if not r.is_comment for c in r.cells if _is_number(c)]
    commas, points = ([entry for entry in numbers if mark in entry[1]] for mark in ",.")
    if commas and points:
        raise FileError(
            f"line {commas[0][0]} has {commas[0][1]!r} and line {points[0][0]} has "
            f"{points[0][1]!r}; use one decimal mark and no thousands separators"
        )
    if commas and delimiter != ";" and all(_MAYBE_THOUSANDS.fullmatch(c) for _, c in commas):
        raise FileError(
            f"line {commas[0][0]}: the comma in {commas[0][1]!r} may mark decimals or thousands; "
            "save with decimal points and no thousands separators"
        )


def _is_number(cell: str) -> bool:
    return bool(_NUMBER.fullmatch(_compact(cell))) and cell.lower() not in ("i", "j")


def _to_number(row: Row, column: int) -> complex:
    cell = row.cells[column] if column < len(row.cells) else ""
    place = f"line {row.line}, column {row.skipped + column + 1}"
    if not _NUMBER.fullmatch(_compact(cell)):
        what = f"{cell[:40]!r} is not a number" if cell else "the cell is empty"
        raise FileError(f"{place}: {what}")
    if cell.startswith("(") and not re.search(r"[ij]\)", cell.lower()):
        raise FileError(
            f"{place}: the brackets in {cell[:40]!r} may mean a negative number; save with minus "
            "signs"
        )
    plain = re.sub(r"(?<!n)[df]", "e", _compact(cell).replace(",", ".").replace("+-", "-"))
    value = complex(re.sub("i$", "j", plain))
    return complex(value.real * row.scale, value.imag * row.scale)


def _compact(cell: str) -> str:
    """Without the spaces around a sign, and with Julia's "im" as "i"."""
    spare = r"(?<! ) ++(?=[+-])|(?<=[+-]) +|(?<=[\d.]i)m$"
    return re.sub(spare, "", cell.lower().lstrip("'").strip("()")).replace("*", "")


def _is_data(row: Row) -> bool:
    return not row.is_comment and any(map(_is_number, row.cells))


def as_word(cell: str) -> str:
    return re.sub(r"[\W_]+", "_", cell.lower()).strip("_")


def _block_name(row: Row, roles: Roles) -> str | None:
    """The variable that this row opens, as in "H" alone or "noise_var, 0.1"."""
    rest = row.cells[1:]
    is_values = any(map(_is_number, rest)) and not row.is_comment
    role = roles.get(row.cells[0]) or roles.get(as_word(row.cells[0]))
    return role if not rest or is_values else None


def _opens_variable(row: Row) -> bool:
    """Whether it is a name alone, as a console prints "A =" above a matrix."""
    return row.is_assignment and len(row.cells) == 1


def matrix(rows: list[Row], columns: range | list[int] | None = None) -> np.ndarray:
    for row in rows if columns is None else ():
        if len(row.cells) != len(rows[0].cells):
            raise FileError(
                f"line {row.line} has {len(row.cells)} values, but line {rows[0].line} has "
                f"{len(rows[0].cells)}"
            )
    columns = range(len(rows[0].cells)) if columns is None else columns
    return np.array([[_to_number(row, column) for column in columns] for row in rows])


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
    """The variables of a table and of lines such as "N0 = 0.1", and how they were found."""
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
            "the first column may be row numbers or data; save it without row numbers, or "
            + _naming_advice(has_y)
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
    """R and pandas write row names under an empty name or none. Their default header goes too."""
    lines = [row for row in rows if not row.is_comment]
    for place, header in enumerate(lines[:_MOST_TITLES]):
        if not (body := lines[place + 1 :]) or not _is_data(body[0]):
            continue
        has_corner = as_word(header.cells[0]) in INDEX_NAMES
        names = header._replace(cells=header.cells[1:]) if has_corner else header
        width, is_default = len(names.cells), names.cells in _default_names(len(names.cells))
        is_row_wider = len(body[0].cells) == width + 1
        are_words = not any(map(_is_number, names.cells))
        is_header = is_default or (are_words and (has_corner or _names_columns(names, roles)))
        is_sure = is_default and (has_corner or are_words)
        if width and is_header and is_row_wider and (is_sure or _are_row_names(body)):
            kept = [row._replace(cells=row.cells[1:] or [""], skipped=1) for row in body]
            return kept if is_default else [names, *kept]
    return rows


def _default_names(count: int) -> list[list[str]]:
    """The column names of pandas, of R's matrices and data frames, and of R's console."""
    by_r = [[form.format(k + 1) for k in range(count)] for form in ("V{}", "X{}", "[,{}]")]
    return [[str(k) for k in range(count)], *by_r]


def _are_row_names(body: list[Row]) -> bool:
    """Whether the first cells are words, or different whole numbers."""
    cells = [row.cells[0] for row in body]
    _is_numbered = all(map(str.isdecimal, cells)) and len(set(cells)) == len(cells)
    return _is_numbered or (all(cells) and not any(map(_is_number, cells)))


def _is_numbering(cells: Sequence[str]) -> bool:
    return any(list(cells) == [str(start + k) for k in range(len(cells))] for start in (0, 1))


def _may_count_rows(body: list[Row]) -> bool:
    """Whether the first column counts the rows, beside columns that all have decimals."""
    first, *others = zip(*(row.cells for row in body), strict=True)
    has_decimals = [any(not cell.lstrip("+-").isdecimal() for cell in column) for column in others]
    return len(body) > 1 and _is_numbering(first) and bool(others) and all(has_decimals)


def headers_of(body: list[Row], rows: list[Row]) -> list[Row]:
    """The rows above a table that may name its columns. R leaves the first name out."""
    width = len(body[0].cells)
    above = [r for r in rows if r.line < body[0].line and not any(map(_is_number, r.cells))]
    full = [row for row in above if len(row.cells) == width]
    return full or [row for row in above if 1 < len(row.cells) == width - 1]


def listed(names: list[str]) -> str:
    shown = ", ".join(repr(name[:40]) for name in names[:8])
    return f"{shown} and {len(names) - 8} more" if len(names) > 8 else shown


def warn_of_guess(header: Row, unknown: list[str], guess: str) -> None:
    text = f"line {header.line}: the column names {listed(unknown)} are unknown, so {guess}"
    warnings.warn(text, RuntimeWarning, stacklevel=1)


def _naming_advice(has_y: bool) -> str:
    return "name the columns h1, h2, … and y" if has_y else "name the columns h1, h2, …"


def _check_unknown_header(header: Row, has_y: bool, roles: Roles) -> None:
    names = [cell for cell in header.cells if as_word(cell) not in INDEX_NAMES]
    if len(header.cells) == 1 and roles.get(as_word(header.cells[0])) == "h":
        return
    stems = [re.sub(r"_?\d+$", "#", as_word(name)) for name in names]
    advice = _naming_advice(has_y)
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
        numbers, width = sum(map(_is_number, row.cells)), len(row.cells)
        return not (numbers == width or (numbers and width == widest))

    if not (rows := list(itertools.dropwhile(is_title, rows))):
        raise FileError("it holds no row of numbers")
    below = (cell for row in rows[1:] for cell in row.cells)
    if _is_numbering(rows[0].cells) and not all(cell.lstrip("-").isdigit() for cell in below):
        raise FileError(
            f"line {rows[0].line} may be column numbers or data; name the columns h1, h2, …, y"
        )
    return rows


def _column(cell: str, roles: Roles) -> tuple[str | None, str, bool]:
    """A header cell's variable, its number, and whether it is an imaginary part."""
    match = _COLUMN_NAME.fullmatch(as_word(cell)[:100])
    assert match
    before, name, number, after = match.groups()
    role = roles.get(name + number, roles.get(name))
    if role == "floats" and number:  # a1, a2, … are the columns of a matrix A
        role = None
    return role, number, (before or after or "")[:2] == "im"


def _names_columns(row: Row, roles: Roles) -> bool:
    """A header names a variable for at least half of its cells, or y among several words."""
    named = [_column(cell, roles)[0] for cell in row.cells if cell]
    if len(named) < 2 or any(map(_is_number, row.cells)):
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
    """One variable. `places` maps its columns' numbers and parts to the table's columns."""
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
