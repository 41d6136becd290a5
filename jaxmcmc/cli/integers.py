"""`jaxmcmc detect --levels`"""

from argparse import Namespace
from typing import Any

import numpy as np

from .. import lattice
from ..files.integer_problems import read_integer_problems
from ..files.readings import Reading
from ..files.write import write_candidates
from ..model.status import Status
from ..support import tables
from .chains import refuse_options_of_others
from .common import refuse_unused
from .problems import SHOWN, abridged, claim_output, finish

LATTICE_OPTIONS = ("candidates", "real")


def integer_problems_from(options: Namespace) -> Reading:
    names = options.var, options.y_var, options.noise_var, options.cov_var
    reading, account = read_integer_problems(options.file, *names, options.axes)
    print(account)
    return reading


def run_unbounded(options: Namespace) -> None:
    refuse_unused(options, ("detector", "soft"), "with --levels all, which is an exact search")
    refuse_options_of_others(options, [])
    reading, candidates = integer_problems_from(options), options.candidates or 2
    unknowns = reading.h.shape[-1]
    if beyond := [place for place in options.real or () if place >= unknowns]:
        raise ValueError(f"--real counts the {unknowns} unknowns from 0; got {beyond[0]}")
    claim_output(options, reading.size * candidates * unknowns)
    settings = {"candidates": candidates, "real": options.real, "noise_cov": _covariance(reading)}
    if options.max_nodes:
        settings["max_nodes"] = options.max_nodes
    is_identity = np.array_equal(reading.h, np.eye(unknowns))
    found = lattice.closest(reading.y, None if is_identity else reading.h, **settings)
    arrays = {"integers": found.integers} | ({"reals": found.reals} if options.real else {})
    arrays |= {"cost": found.cost, "status": found.status}
    arrays |= {"ratio": found.ratio} if candidates > 1 else {}
    if options.out:
        write_candidates(options.out, arrays, sorted(options.real or ()))
    finish(options, arrays, _preview(arrays), reading.size)


def _covariance(reading: Reading) -> np.ndarray | None:
    if reading.noise_var is None:
        return reading.noise_cov
    shape = np.eye(reading.h.shape[-2]) if reading.noise_cov is None else reading.noise_cov
    return reading.noise_var[..., None, None] * shape


def _preview(arrays: dict[str, Any]) -> str:
    def row(index: int, at: tuple[Any, ...]) -> dict[str, object]:
        cells = {"problem": index, "status": Status(arrays["status"][at]).name}
        cells["cost"] = f"{arrays['cost'][at][0]:.5g}"
        cells |= {"ratio": f"{arrays['ratio'][at]:.4g}"} if "ratio" in arrays else {}
        for name, form in ("integers", ".16g"), ("reals", ".8g"):
            if name in arrays:
                best = arrays[name][at][0] + 0  # the sum has no negative zero
                cells[name] = abridged(best, form)
        return cells

    shown = range(min(arrays["status"].size, SHOWN))
    return tables.text([row(k, np.unravel_index(k, arrays["status"].shape)) for k in shown])
