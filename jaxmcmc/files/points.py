"""A constellation's points from a file, in the order of their labels."""

import re
import warnings
from pathlib import Path

import numpy as np

from . import text
from .nodes import FileError, ready
from .read import opened
from .text import Row
from .variables import Contents

# Each part's own words come before its letters, so that Im(x) is no x.
_PARTS = (
    ({"re", "real", "inphase"}, {"im", "imag", "imaginary", "quadrature"}),
    ({"i"}, {"q"}),
    ({"x"}, {"y"}),
)
_NO_PART = re.compile(
    r"radius|radii|r|rho|abs|mag|magnitude|modulus|angles?|arg|phase|phi|theta|deg|degrees|rad"
    r"|p|prob\w*|pmf|weights?|counts?|energy|power"
)
_NUMBERING = (*text.INDEX_NAMES, "label", "k", "n", "no", "nr", "number")
_FORMS = "give one number for each point, or two columns with the real and imaginary parts"


def read_points(path: Path) -> np.ndarray:
    """The points as a vector, from the variable named points or the file's only one."""
    with opened(path, _from_text) as contents:
        advice = "a name of those, or save it alone"
        given = contents.require("points", contents.only_name, advice).array
        return _as_vector(np.squeeze(given))


def _as_vector(given: np.ndarray) -> np.ndarray:
    if given.ndim < 2:
        return given
    if given.ndim > 2 or 2 not in given.shape or np.iscomplexobj(given):
        raise FileError(f"its numbers have the shape {given.shape}; {_FORMS}")
    real, imag = given.T if given.shape[1] == 2 else given
    return real + 1j * imag


def _from_text(path: Path) -> Contents:
    rows = text.rows_of(path)
    body = text.without_titles([row for row in rows if not row.is_comment])
    table, headers = text.matrix(body), text.headers_of(body, rows)
    titles = [row for row in rows if row.line < body[0].line]
    if known := [header for header in headers if _names_both_parts(header, table)]:
        points = _by_header(known[-1], table)
    else:
        points = _without_index(table, is_named=bool(headers))
        if headers:
            points = _under_unknown_names(headers[0], points)
        elif points.shape[1] == 2:
            _check_pairs_without_names(body, titles)
    return Contents({"points": ready(points)})


def _words(cell: str) -> list[str]:
    return text.as_word(cell).replace("in_phase", "inphase").split("_")


def _part(cell: str) -> int | None:
    """0 if it names the real parts, and 1 for the imaginary ones."""
    for both in _PARTS:
        if found := [part for part, names in enumerate(both) if names & {*_words(cell)}]:
            return found[0] if len(found) == 1 else None
    return None


def _names_both_parts(header: Row, table: np.ndarray) -> bool:
    parts = [_part(cell) for cell in header.cells]
    return parts.count(0) == parts.count(1) == 1 and not table.imag.any()


def _by_header(header: Row, table: np.ndarray) -> np.ndarray:
    """The points from the two named columns. Any other column must count the rows."""
    names = [""] * (table.shape[1] - len(header.cells)) + header.cells
    parts = [_part(name) for name in names]
    for name, part, column in zip(names, parts, table.T, strict=True):
        if part is None and not _counts(column):
            raise FileError(
                f"the column {name!r} is no part of a point, and does not count the "
                "rows. Point k gets the bits of k, so sort the rows by label and drop that column"
            )
    return table[:, parts.index(0)] + 1j * table[:, parts.index(1)]


def _under_unknown_names(header: Row, table: np.ndarray) -> np.ndarray:
    """`table` is without any column that counts the rows."""
    counting, names = header.cells[: -table.shape[1]], header.cells[-table.shape[1] :]
    is_pair, parts = len(names) == 2 and not table.imag.any(), [_part(name) for name in names]
    is_polar = [_part(n) is None and any(map(_NO_PART.fullmatch, _words(n))) for n in names]
    if is_pair and any(is_polar) and not header.is_comment:
        raise FileError(
            f"line {header.line}: the columns {text.listed(names)} are not a point's real and "
            f"imaginary parts; {_FORMS}, named re and im"
        )
    if is_pair:
        step = -1 if parts[0] == 1 or parts[1] == 0 else 1
        guess = "{!r} is taken for the real part and {!r} for the imaginary one".format(
            *names[::step]
        )
        text.warn_of_guess(header, names, f"{guess}. To be sure, name them re and im")
        return table[:, ::step]
    if len(names) > 1 or any(is_polar) or any(text.as_word(x) not in _NUMBERING for x in counting):
        guess = "the first is taken to count the rows, and " if counting else ""
        text.warn_of_guess(header, header.cells, f"{guess}the numbers are taken for the points")
    return table


def _check_pairs_without_names(body: list[Row], titles: list[Row]) -> None:
    lines = [",".join(row.cells) for row in body if row.delimiter == ","]
    if lines and all(re.fullmatch(r"[+-]?\d+,\d+", line) for line in lines):
        doubt = (
            f"the comma in {lines[0]!r} may mark decimals, or part a real from an imaginary part; "
            "write decimal points, or name two columns re and im"
        )
        if any(len(row.cells) == 1 and not row.is_comment for row in titles[-1:]):
            raise FileError(f"line {body[0].line}: {doubt}")
        warnings.warn(f"{doubt}. It is read as two columns", RuntimeWarning, stacklevel=1)
    # Names with spaces, over columns that spaces part, look like a title.
    for title in titles:
        words = _words(" ".join(title.cells))
        parts = [part for part in map(_part, words) if part is not None]
        if parts[:1] == [1] or any(len(word) > 3 and _NO_PART.fullmatch(word) for word in words):
            guess = "the first column is taken for the real part. To be sure, name them re and im"
            text.warn_of_guess(title, title.cells, guess)


def _without_index(table: np.ndarray, is_named: bool) -> np.ndarray:
    if table.shape[1] == 1 or len(table) == 1 or not _counts(table[:, 0]):
        return table
    if table.shape[1] == 2 and not (is_named or table.imag.any()):
        raise FileError(
            "its first column may count the rows or hold the real parts; drop it, or name the "
            "columns re and im"
        )
    return table[:, 1:]


def _counts(column: np.ndarray) -> bool:
    return any(np.array_equal(column, np.arange(len(column)) + first) for first in (0, 1))
