"""`jaxmcmc detect`"""

import functools
import warnings
from argparse import Namespace
from collections.abc import Callable

import numpy as np

from ..detection import Detection, detect
from ..detectors.named import by_name
from ..files.axes import flag
from ..files.readings import Reading
from ..files.write import check_output, write_detection
from ..model.modulation import as_modulation
from ..model.status import Status
from ..support import tables
from .common import claim, gibbs_detectors, problems_from, refuse_gibbs_options

_SHOWN = 5


def run(options: Namespace) -> None:
    out, points = options.out, as_modulation(options.modulation)
    reading = problems_from(options, points)
    tx = reading.h.shape[-1]
    if out:
        check_output(out, reading.size * tx, points.bits_per_symbol)
        if out.exists() and out.samefile(options.file):
            raise ValueError(f"--out is the input file, {out}; choose another name")
        claim([out], options)
    if options.detector == "gibbs":
        detector = gibbs_detectors(options, options.alpha or ["formula"])[0]
    else:
        refuse_gibbs_options(options)
        detector = by_name(options.detector, tx, points, options.soft)  # type: ignore[assignment]
    settings = {"detector": detector, "key": options.seed, "soft": options.soft}
    found = _unless_misread(reading, functools.partial(detect, constellation=points, **settings))
    fields = ("symbols", "bits", "cost", "status", "llr")[: 4 + options.soft]
    arrays = {name: np.asarray(getattr(found, name)) for name in fields}
    print(_preview(arrays, reading.size, tx))
    if out:
        write_detection(out, arrays)
        print(f"Wrote {', '.join(arrays)} to {out}, with the batch first.")
    else:
        print("Pass --out FILE to save the whole result.")


def _unless_misread(reading: Reading, run: Callable[..., Detection]) -> Detection:
    """If the file does not say in which order its axes are stored, the fit may."""

    def attempt(reading: Reading) -> tuple[Detection, bool, float]:
        found = run(reading.y, reading.h, reading.noise_var)
        misfits = bool(np.mean(np.asarray(found.implausible)) > 0.5)
        return found, misfits, float(np.median(found.cost)) / reading.h.shape[-2]

    found, misfits, cost = attempt(reading)
    if reading.rival and misfits:
        try:
            with warnings.catch_warnings(action="ignore"):
                _, also_misfits, its_cost = attempt(reading.rival)
        except ValueError:  # it is past a size limit
            return found
        if not also_misfits and 4 * its_cost < cost:
            raise ValueError(
                f"y fits h far better as {reading.rival.offer}; give that flag, or "
                f"{flag(reading.axes)} to keep the usual order"
            )
    return found


def _preview(arrays: dict[str, np.ndarray], count: int, tx: int) -> str:
    symbols, cost = arrays["symbols"].reshape(count, tx), arrays["cost"].ravel()
    rows = [
        {
            "problem": index,
            "status": Status(arrays["status"].ravel()[index]).name,
            "cost": f"{cost[index]:.5g}",
            "symbols": " ".join(f"{x:+.3g}" for x in symbols[index, :8]) + " …" * (tx > 8),
        }
        for index in range(min(count, _SHOWN))
    ]
    return tables.text(rows) + (f"\n… and {count - _SHOWN:,} more" if count > _SHOWN else "")
