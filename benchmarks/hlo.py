"""Counting the work in a compiled program, from its text."""

import math
import re
from typing import NamedTuple

INSTRUCTION = re.compile(r"^\s+(ROOT )?(%\S+) = (.*?) ([a-z-]+)\((.*)$", re.M)
LAUNCHES = {"fusion", "custom-call", "copy", "sort"}
PARTIAL_READS = {"slice", "dynamic-slice", "gather"}


class Work(NamedTuple):
    """A loop whose length depends on the data counts once, and a conditional's branches never."""

    launches: int
    moved: int  # bytes that the launches read and write
    is_fixed: bool  # whether no loop's length depends on the data


class Instruction(NamedTuple):
    size: int  # of its result, in bytes
    operation: str
    operands: list[str]
    rest: str
    is_root: bool

    def callee(self, role):
        return re.search(rf"{role}=(%[\w.-]+)", self.rest)[1]


class Program:
    def __init__(self, text):
        found = re.findall(r"^(ENTRY )?(%\S+) .*\{\n((?:  .*\n)+)\}", text, re.M)
        self.bodies = {name: _instructions(body) for _, name, body in found}
        self.entry = next(name for is_entry, name, _ in found if is_entry)

    def work(self, name=None):
        body, totals, is_fixed = self.bodies[name or self.entry], [0, 0], True
        for x in body.values():
            own, passes = (0, 0), 1
            if x.operation == "fusion":
                own = 1, _moved_by_fusion(self.bodies[x.callee("calls")])
            elif x.operation in LAUNCHES:
                own = 1, x.size + sum(body[name].size for name in x.operands)
            elif x.operation in ("while", "call"):
                is_loop = x.operation == "while"
                passes = self._length(x) if is_loop else 1
                *own, has_fixed_loops = self.work(x.callee("body" if is_loop else "to_apply"))
                is_fixed &= has_fixed_loops and passes is not None
            totals = [total + (passes or 1) * each for total, each in zip(totals, own, strict=True)]
        return Work(*totals, is_fixed)

    def _length(self, loop):
        known = re.search(r'known_trip_count":\{"n":"(\d+)', loop.rest)
        return int(known[1]) if known else None


def _moved_by_fusion(body):
    """It is charged only for the slices that it reads, and that it updates in place."""

    def read(name):
        parts = 0
        for user, x in body.items():
            if name not in x.operands:
                continue
            is_first = x.operands[0] == name
            if is_first and x.operation in PARTIAL_READS:
                parts += x.size
            elif x.operation in ("bitcast", "reshape") and not x.is_root:
                parts += read(user)
            elif not (is_first and x.operation == "dynamic-update-slice"):
                return body[name].size
        return min(parts, body[name].size)

    def written(x):
        if x.operation in ("tuple", "bitcast"):
            return sum(written(body[name]) for name in x.operands)
        return body[x.operands[1]].size if x.operation == "dynamic-update-slice" else x.size

    reads = sum(read(name) for name, x in body.items() if x.operation == "parameter")
    return reads + written(next(x for x in body.values() if x.is_root))


def _instructions(text):
    return {
        name: Instruction(
            _bytes(shape), operation, re.findall(r"%[\w.-]+", rest.split(")")[0]), rest, bool(root)
        )
        for root, name, shape, operation, rest in INSTRUCTION.findall(text)
    }


def _bytes(shapes):
    arrays = re.findall(r"(?:pred|[a-z]+(\d+))\[([\d,]*)\]", shapes)
    return sum(
        int(bits or 8) // 8 * math.prod(map(int, re.findall(r"\d+", sides)))
        for bits, sides in arrays
    )
