"""The one reader behind `detect`, `ber --channels`, `tune` and `mixing`."""

from pathlib import Path

import numpy as np

from . import axes as axis_rules
from .axes import Reading
from .formats import opened
from .variables import Contents, FileError, Variable


def read_channels(
    path: Path,
    name: str | None = None,
    axes: str | None = None,
    rx: int | None = None,
    tx: int | None = None,
) -> tuple[np.ndarray, str]:
    """Channels `[..., rx, tx]`, and a sentence that says how they were read."""
    order = axis_rules.parse(axes) if axes else None
    with opened(path, with_y=False) as contents:
        if name is None and len(contents.loaders) == 1:
            (name,) = contents.loaders
        h = contents.require("h", name, "--var")
        reading = axis_rules.channel_reading(h, order, contents.batch_last, rx, tx)
    return reading.h, _account(contents, reading, [h])


def read_problems(
    path: Path,
    h_name: str | None = None,
    y_name: str | None = None,
    noise: str | float | None = None,
    axes: str | None = None,
) -> tuple[Reading, str]:
    """y, h and the noise variance with the batch first. `noise` is a variable's name or a value."""
    order = axis_rules.parse(axes) if axes else None
    with opened(path, with_y=True) as contents:
        h, y = contents.require("h", h_name, "--var"), contents.require("y", y_name, "--y-var")
        if isinstance(noise, float):
            noise_var = Variable("--noise-var", np.array(noise))
        else:
            noise_var = contents.require("noise_var", noise, "--noise-var, or give it a value")
        if np.any(noise_var.array.imag):
            raise FileError(f"{noise_var.name} must be real, as a variance is")
        noise_var = Variable(noise_var.name, noise_var.array.real)
        reading = axis_rules.problem_reading(h, y, noise_var, order)
    return reading, _account(contents, reading, [h, y, noise_var])


def _account(contents: Contents, reading: Reading, variables: list[Variable]) -> str:
    def describe(variable: Variable) -> str:
        if variable.array.size == 1:
            return f"{variable.name} = {variable.array.item():g}"
        cells = f"{len(variable.array)} cells of " if variable.is_cells else ""
        return f"{variable.name} {cells}{variable.array.shape[variable.is_cells :]}"

    kind = "complex" if any(np.iscomplexobj(v.array) for v in variables) else "real"
    how = contents.note or f"axes {','.join(reading.axes)}"
    listed = ", ".join(map(describe, variables))
    return f"Read {contents.path}: {listed} as {reading} ({kind}; {how})."
