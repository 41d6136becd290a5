"""What every format is read into: named arrays that load on demand."""

import dataclasses
import math
from collections.abc import Callable, Sequence
from pathlib import Path

import numpy as np

from ..support.checks import in_bytes, suggestion

MAX_BYTES = 2**31  # per variable, as stored
NAMES = {
    "h": ("h", "channel", "channels", "csi"),
    "y": ("y", "received"),
    "noise_var": ("noise_var", "n0", "no", "sigma2", "noisevar", "noise_variance", "nvar"),
}


class FileError(ValueError):
    """The file cannot be read as asked. The message names the cause."""


@dataclasses.dataclass(frozen=True)
class Variable:
    name: str
    array: np.ndarray
    is_cells: bool = False  # then its first axis runs over a MATLAB cell array


Loader = Callable[[], Variable]


@dataclasses.dataclass(frozen=True)
class Contents:
    path: Path
    loaders: dict[str, Loader]
    batch_last: bool = False  # the habit of those who write this format
    note: str = ""  # how a file without names was understood

    def find(self, role: str, name: str | None, flag: str) -> Variable | None:
        """The variable of this name in any letter case, or else of the role's usual names."""
        if name in self.loaders:
            return self.loaders[name]()
        for wanted in NAMES[role] if name is None else (name.lower(),):
            found = [n for n in self.loaders if wanted in (n.lower(), _last_part(n).lower())]
            if len(found) > 1:
                raise FileError(f"{role} could be {' or '.join(found)}; choose one with {flag}")
            if found:
                return self.loaders[found[0]]()
        if name is not None:
            raise FileError(
                f"no variable {name!r}; {self.listing}.{suggestion(name, self.loaders)}"
            )
        return None

    def require(self, role: str, name: str | None, flag: str) -> Variable:
        if (variable := self.find(role, name, flag)) is None:
            usual = ", ".join(NAMES[role])
            raise FileError(
                f"no variable for {role} ({usual}); {self.listing}. Name it with {flag}"
            )
        return variable

    @property
    def listing(self) -> str:
        names = list(self.loaders)
        shown = ", ".join(names[:30]) + (f" and {len(names) - 30} more" if names[30:] else "")
        return f"it holds {shown or 'no variables'}"


def check_size(name: str, shape: Sequence[int], itemsize: int) -> int:
    size = math.prod(shape) * itemsize
    if size > MAX_BYTES:
        raise FileError(
            f"{name} takes {in_bytes(size)}, and the limit is {in_bytes(MAX_BYTES)} a variable; "
            "split it into several files"
        )
    return size


def numeric(name: str, array: np.ndarray) -> np.ndarray:
    """As floating-point numbers; a record of real and imaginary parts becomes complex."""
    parts = tuple(field.lower() for field in array.dtype.names or ())
    if parts in (("real", "imag"), ("r", "i"), ("re", "im")):
        real, imaginary = (numeric(name, array[field]) for field in array.dtype.names or ())
        return real + 1j * imaginary
    if array.dtype.kind not in "biufc":
        raise FileError(f"{name} must hold numbers, but its type is {array.dtype}")
    if array.size == 0:
        raise FileError(f"{name} is empty")
    dtype = np.result_type(array.dtype, np.float32)
    if dtype not in (np.float32, np.complex64):
        dtype = np.dtype(complex if dtype.kind == "c" else float)
    return array.astype(dtype, copy=False)


def from_cells(name: str, cells: list[Variable]) -> Variable:
    """Stack cells of one shape, which come in MATLAB's column-major order."""
    shapes = sorted({cell.array.shape for cell in cells})
    if len(shapes) != 1 or len({cell.is_cells for cell in cells}) != 1:
        raise FileError(f"the cells of {name} must all have one shape; found {shapes[:4]}")
    join = np.concatenate if cells[0].is_cells else np.stack
    return Variable(name, join([cell.array for cell in cells]), is_cells=True)


def _last_part(name: str) -> str:
    return name.replace("/", ".").rsplit(".", 1)[-1]
