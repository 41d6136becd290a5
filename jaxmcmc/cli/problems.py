"""A file of problems, and the file of their answers. Where the first does not say how its axes are
stored, the fit may.
"""

import functools
import warnings
from argparse import Namespace
from collections.abc import Callable
from typing import Any

import numpy as np

from ..detectors.detect import Detection, detect
from ..detectors.kbest import KBest
from ..files.axes import flag
from ..files.read import read_problems
from ..files.readings import Reading
from ..files.write import check_output
from ..model.status import Status
from .common import claim

Run = Callable[[Any, Any, Any], Detection]

SHOWN = 5  # answers that are printed
_SAMPLE = 32
_FAR_BETTER = 4


def problems_from(options: Namespace, constellation: Any = "bpsk") -> Reading:
    run = functools.partial(detect, constellation=constellation, detector=KBest(16))

    def fits(reading: Reading) -> bool:
        sample = [reading.problem(k) for k in range(min(reading.size, _SAMPLE))]
        return _if_it_fits(run, *map(np.array, zip(*sample, strict=True))) is not None

    reading, account = read_problems(
        options.file, options.var, options.y_var, options.noise_var, options.axes, fits
    )
    print(account)
    return reading


def unless_misread(reading: Reading, run: Run) -> Detection:
    """`run` on the reading. It raises if y fits another one far better."""
    found = run(reading.y, reading.h, reading.noise_var)
    rivals = [reading.rival] if reading.rival else reading.unlikely
    for rival in rivals if _misfits(found) else ():
        other = _if_it_fits(run, rival.y, rival.h, rival.noise_var)
        if other and _FAR_BETTER * _cost(other, rival) < _cost(found, reading):
            raise ValueError(
                f"y fits h far better as {rival.offer}; give that flag, or {flag(reading.axes)} to "
                "keep the usual order"
            )
    return found


def claim_output(options: Namespace, symbols: int, bits_per_symbol: int = 1) -> None:
    if out := options.out:
        check_output(out, symbols, bits_per_symbol)
        if out.exists() and out.samefile(options.file):
            raise ValueError(f"--out is the input file, {out}; choose another name")
        claim([out], options)


def abridged(vector: np.ndarray, form: str) -> str:
    return " ".join(f"{x:{form}}" for x in vector[:8]) + " …" * (len(vector) > 8)


def finish(options: Namespace, arrays: dict[str, np.ndarray], preview: str, count: int) -> None:
    print(preview + (f"\n… and {count - SHOWN:,} more" if count > SHOWN else ""))
    if options.out:
        print(f"Wrote {', '.join(arrays)} to {options.out}, with the batch first.")
    else:
        print("Pass --out FILE to save the whole result.")


def _if_it_fits(run: Run, y: Any, h: Any, noise_var: Any) -> Detection | None:
    try:
        with warnings.catch_warnings(action="ignore"):
            found = run(y, h, noise_var)
    except ValueError:  # it is past a size limit, or has other streams than the constellations
        return None
    return found if _is_judged(found).any() and not _misfits(found) else None


def _is_judged(found: Detection) -> np.ndarray:
    return np.asarray(found.status) == Status.OK


def _misfits(found: Detection) -> bool:
    is_implausible = np.asarray(found.implausible)[_is_judged(found)]
    return bool(2 * is_implausible.sum() > is_implausible.size)


def _cost(found: Detection, reading: Reading) -> float:
    """A typical problem's, per antenna."""
    return float(np.median(np.asarray(found.cost)[_is_judged(found)])) / reading.h.shape[-2]
