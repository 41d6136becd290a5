"""Text to rows of cells and numbers, however a spreadsheet or an editor saved it."""

import codecs
import csv
import itertools
import re
import unicodedata
from typing import NamedTuple

from .console import unwrapped
from .nodes import FileError

MAX_LINES, MAX_CELLS = 2**18, 2**23
_LINE_END = re.compile(r"\r\n|[\n\r\v\f\x1c-\x1e\x85\u2028\u2029]")
_CELL_END = re.compile(r"[,;\t|] *|[^\S\r\n]+")
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_REAL = r"(?:(?:\d++[.,]?\d*+|[.,]\d++)(?:[edf][+-]?\d++)?|nan|inf(?:inity)?)"
_NUMBER = re.compile(rf"[+-]?{_REAL}|(?:[+-]?{_REAL}(?:[+-]|\+-)|[+-]?){_REAL}?[ij]", re.ASCII)
_MAYBE_THOUSANDS = re.compile(r"[+-]?[1-9]\d{0,2},\d{3}")
# Such as #DIV/0!, #N/A or a column too narrow to show, which could pass for a comment's start.
_SPREADSHEET_ERROR = re.compile(r"#[¡¿]?[A-Z/0]+[!?]|#N/?[ABDV]\b|#{3,}(?=[,;\t|] *[-+\d])")


class Row(NamedTuple):
    line: int
    cells: list[str]
    is_comment: bool
    is_assignment: bool  # it starts with "name ="
    scale: float  # the factor that a console took out of its numbers
    delimiter: str
    skipped: int = 0  # cells before these, such as its name


def read_rows(data: bytes) -> list[Row]:
    """The rows that are not empty, without the empty columns at either side."""
    lines, scales = unwrapped(_lines(decode(data)))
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
    if margin := min((_indent(row) for row in rows if is_number(row.cells[-1])), default=0):
        rows = [row._replace(cells=row.cells[min(margin, _indent(row)) :]) for row in rows]
    _check_decimal_mark(rows, delimiter)
    return rows


def _lines(text: str) -> list[str]:
    """They are counted first, as Python takes a hundred bytes for each short cell."""
    for what, limit, ends in ("lines", MAX_LINES, _LINE_END), ("cells", MAX_CELLS, _CELL_END):
        if any(itertools.islice(ends.finditer(text), limit, None)):
            raise FileError(f"text may have up to {limit:,} {what}; save it as .npz or .mat")
    return [line.strip(" ") for line in text.splitlines()]


def _indent(row: Row) -> int:
    return next(place for place, cell in enumerate(row.cells) if cell)


def is_number(cell: str) -> bool:
    return bool(_NUMBER.fullmatch(_compact(cell))) and cell.lower() not in ("i", "j")


def to_number(row: Row, column: int) -> complex:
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


def decode(data: bytes, is_verbatim: bool = False) -> str:
    """`is_verbatim` keeps a character for each byte of UTF-8, for a format that counts them."""
    encoding = next((name for mark, name in _MARKS if data.startswith(mark)), "utf-8")
    if encoding == "utf-8" and data.count(0) > len(data) // 3:
        encoding = "utf-16-le" if data[1::2].count(0) > data[::2].count(0) else "utf-16-be"
    if is_verbatim:
        utf8 = data if encoding == "utf-8" else data.decode(encoding, "replace").encode()
        return utf8.removeprefix(codecs.BOM_UTF8).rstrip(b"\0\x1a").decode("latin-1")
    # Numbers are ASCII in every code page, so a byte that fails can only spoil a title.
    text = data.decode(encoding, "replace").rstrip("\0\x1a")
    if re.search(r"[\x00-\x08]", text):
        raise FileError("this is not text, nor a NumPy, MATLAB, Octave or HDF5 file")
    text = re.sub("[\ufeff\u200b\u200e\u200f]", "", unicodedata.normalize("NFKC", text))
    return re.sub("[−–]", "-", text)


def _delimiter(lines: list[str]) -> str:
    """The one under which the most text reads as numbers, and the earlier on a tie."""

    def understood(delimiter: str) -> int:
        cells = (cell for line in lines[:200] for cell in _split(line, delimiter))
        return sum(sum(map(str.isdigit, cell)) for cell in cells if is_number(cell))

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
    numbers = [(r.line, c) for r in rows if not r.is_comment for c in r.cells if is_number(c)]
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
