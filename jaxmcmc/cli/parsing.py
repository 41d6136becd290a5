"""An argument parser whose errors are one line and suggest the nearest valid word."""

import argparse
import os
import re
import sys
from collections.abc import Callable, Collection
from pathlib import Path
from typing import Any, NoReturn

from ..support.checks import one_of, suggestion, whole_number
from ..support.names import MAX_LEVELS


class Parser(argparse.ArgumentParser):
    def __init__(self, **options: Any) -> None:
        formatter = argparse.RawDescriptionHelpFormatter
        super().__init__(allow_abbrev=False, formatter_class=formatter, **options)
        self._negative_number_matcher = re.compile(r"-\.?\d")  # so that -3:3 and -1e1 are values

    def parse_known_args(self, args: Any = None, namespace: Any = None) -> Any:
        # Checked first, since a mistyped option is the likely cause of any other complaint.
        given = sys.argv[1:] if args is None else list(args)
        for word in given if self._subparsers is None else given[:1]:
            flag = word.split("=")[0]
            if flag == "--":
                break
            if flag.startswith("--") and flag not in self._option_string_actions:
                self.error(f"unknown option {flag}.{suggestion(flag, self._option_string_actions)}")
        return super().parse_known_args(given, namespace)

    def _check_value(self, action: argparse.Action, value: Any) -> None:
        if action.choices is not None and value not in action.choices:
            known = list(action.choices)
            self.error(
                f"unknown command {value!r} (known: {', '.join(known)}).{suggestion(value, known)}"
            )

    def error(self, message: str) -> NoReturn:
        self.exit(2, f"{self.prog}: error: {message} (see {self.prog} --help)\n")


def checked(convert: Callable[[str], Any]) -> Callable[[str], Any]:
    """Have argparse show the converter's own message."""

    def wrapped(text: str) -> Any:
        try:
            return convert(text)
        except ValueError as error:
            raise argparse.ArgumentTypeError(str(error)) from None

    return wrapped


def word(known: Collection[str]) -> Callable[[str], str]:
    return checked(lambda text: one_of("it", text, known))


def words_or_files(known: Collection[str]) -> Callable[[str], Any]:
    """One word or path, or a tuple of those between commas."""

    def one(text: str) -> str | Path:
        if text.strip().lower() not in known and os.path.exists(path := os.path.expanduser(text)):
            return Path(path)
        return one_of("there is no such file, so it", text.strip(), known)

    def convert(text: str) -> str | Path | tuple[str | Path, ...]:
        is_whole = "," not in text or os.path.exists(os.path.expanduser(text))
        return one(text) if is_whole else tuple(one(part.strip()) for part in text.split(","))

    return checked(convert)


def count(least: int = 1) -> Callable[[str], int]:
    """A whole number, which may be written as 1e6."""

    def convert(text: str) -> int:
        return whole_number("it", int(text) if text.isdigit() else number_or_text(text), least)

    return checked(convert)


@checked
def ratio(text: str) -> float:
    """A number, which may be written as 2/3."""
    above, _, below = text.partition("/")
    try:
        return float(above) / float(below if "/" in text else 1)
    except (ValueError, ZeroDivisionError):
        raise ValueError(f"it must be a number such as 0.5 or 1/2; got {text!r}") from None


@checked
def code_size(text: str) -> tuple[int, int]:
    if not (sizes := re.fullmatch(r" *(\d{1,9}) */ *(\d{1,9}) *", text)):
        raise ValueError(
            f"it must be a block's data bits and coded bits, as in 512/1024; got {text!r}"
        )
    return int(sizes[1]), int(sizes[2])


@checked
def integer_range(text: str) -> range | str:
    """LOW:HIGH with both ends, or "all"."""
    if text.strip().lower() == "all":
        return "all"
    if not (ends := re.fullmatch(r" *([+-]?\d{1,15}) *: *([+-]?\d{1,15}) *", text)):
        raise ValueError(f"it must be two integers such as -3:3, or all; got {text!r}")
    low, high = map(int, ends.groups())
    if not 0 < high - low < MAX_LEVELS:
        raise ValueError(f"it must span 2 to {MAX_LEVELS} integers, or be all; got {text!r}")
    return range(low, high + 1)


def number_or_text(text: str) -> float | str:
    try:
        return float(text)
    except ValueError:
        return text
