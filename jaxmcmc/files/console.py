"""Undoing what MATLAB's and Octave's consoles do to a matrix."""

import re

from .nodes import FileError

_FACTOR = r"(\d+(?:[.,]\d*)?(?:e[+-]?\d+)?)"
_SCALE = re.compile(rf"{_FACTOR}\W*?\*|(?:common )?scale factor (?:is )?{_FACTOR}", re.I)
_COLUMNS = re.compile(r"columns? (\d+)(?: (?:through|and) (\d+))?:?", re.I)
_REMARK = re.compile(
    r"(?:K?>>|octave:\d+>).*|\d+ ?[x×] ?\d+ [\w ]+ (?:matrix|vector|array)"
    r"|(?:diagonal|permutation) matrix",
    re.I,
)
_PAGE = re.compile(r"\w*\(:,:,[\d,]+\) *=")
_NAME = re.compile(r"(?!(?:nan|inf)\b)[^\W\d]", re.I)


def unwrapped(lines: list[str]) -> tuple[list[str], list[float]]:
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
        elif (columns := _COLUMNS.fullmatch(bare)) and (last_column or columns[2]):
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
