"""What `detect` and `mixing` share: reading a file of problems, and printing a vector."""

from argparse import Namespace

import numpy as np

from ..files.axes import Reading
from ..files.read import read_problems


def problems_from(options: Namespace) -> Reading:
    reading, account = read_problems(
        options.file, options.var, options.y_var, options.noise_var, options.axes
    )
    print(account)
    return reading


def abridged(vector: np.ndarray, form: str) -> str:
    shown = " ".join(f"{x:{form}}" for x in vector[:8])
    return f"{shown} …" if len(vector) > 8 else shown
