"""Counting the work in a compiled program, from its text."""

import math
import re
from typing import NamedTuple

INSTRUCTION = re.compile(r"^\s+(?:ROOT )?(%\S+) = (.*?) ([a-z-]+)\((.*)$", re.M)
KERNELS = {"fusion", "custom-call", "copy", "sort"}
SOLVERS = re.compile(
    r'custom_call_target="[^"]*(solver|cholesky|triangularSolve|cublas_\w+_ffi)', re.I
)


class Work(NamedTuple):
    """`moved` is the bytes of the kernels' operands and results; a slice counts as its array."""

    kernels: int
    moved: int
    cycles: int  # the TPU compiler's estimate
    is_fixed: bool  # whether no loop's length depends on the data


class Program:
    def __init__(self, text):
        self.text = text
        found = re.findall(r"^(ENTRY )?(%\S+) .*\{\n((?:  .*\n)+)\}", text, re.M)
        self.bodies = {name: body for _, name, body in found}
        self.entry = next(name for is_entry, name, _ in found if is_entry)

    @property
    def solver_calls(self):
        return len(SOLVERS.findall(self.text))

    def loop_of_length(self, length):
        """The work in one pass of the only loop with this many."""
        loops = [line for line in re.findall(r".* while\(.*", self.text)]
        (body,) = [self._called(x, "body") for x in loops if self._length(x) == length]
        return self.work(body)

    def work(self, name=None):
        """A loop of unknown length counts once."""
        lines = INSTRUCTION.findall(self.bodies[name or self.entry])
        sizes = {result: _bytes(shape) for result, shape, _, _ in lines}
        kernels = moved = cycles = 0
        is_fixed = True
        for result, _, operation, rest in lines:
            cycles += sum(map(int, re.findall(r'"estimated_cycles":"(\d+)"', rest)))
            if operation in KERNELS:
                operands = re.findall(r"%[\w.-]+", rest.split(")")[0])
                kernels, moved = kernels + 1, moved + sum(sizes[x] for x in (result, *operands))
            elif operation in ("while", "call"):
                is_loop = operation == "while"
                passes = self._length(rest) if is_loop else 1
                inner = self.work(self._called(rest, "body" if is_loop else "to_apply"))
                is_fixed &= inner.is_fixed and passes is not None
                kernels, moved, cycles = (
                    own + (passes or 1) * each
                    for own, each in zip((kernels, moved, cycles), inner, strict=False)
                )
        return Work(kernels, moved, cycles, is_fixed)

    def _length(self, loop):
        if known := re.search(r'known_trip_count":\{"n":"(\d+)', loop):
            return int(known[1])
        # The TPU compiler states no length, so read the bound of a plain counter.
        condition = INSTRUCTION.findall(self.bodies[self._called(loop, "condition")])
        operations = sorted(operation for _, _, operation, _ in condition)
        if operations != ["compare", "constant", "get-tuple-element", "parameter"]:
            return None
        return next(int(rest.split(")")[0]) for _, _, op, rest in condition if op == "constant")

    @staticmethod
    def _called(line, role):
        return re.search(rf"{role}=(%[\w.-]+)", line)[1]


def _bytes(shapes):
    arrays = re.findall(r"(?:pred|[a-z]+(\d+))\[([\d,]*)\]", shapes)
    return sum(
        int(bits or 8) // 8 * math.prod(map(int, re.findall(r"\d+", sides)))
        for bits, sides in arrays
    )
