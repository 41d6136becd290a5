"""`jaxmcmc detect`: symbols of a constellation, or integers with `--levels`."""

import functools
import warnings
from argparse import Namespace
from collections.abc import Callable
from typing import Any

import numpy as np

from .. import lattice
from ..detectors.base import Detector
from ..detectors.beam_gibbs import BeamGibbs
from ..detectors.detect import Detection, detect
from ..detectors.named import by_name
from ..detectors.sphere import SphereDecoder
from ..files.axes import Reading, flag
from ..files.read import read_integer_problems
from ..files.write import check_output, write_candidates, write_detection
from ..model.modulation import Modulation, as_modulation
from ..model.status import Status
from ..support import tables
from .chains import CHAINS, chain_detectors, refuse_options_of_others
from .common import claim, modulation_from, refuse_unused
from .problems import abridged, problems_from

_SHOWN = 5  # answers that are printed
_FAR_BETTER = 4  # the ratio of costs from which another order of the axes stops the command
_MANY_UNKNOWNS = 32  # past this a search may not end, so it should start from a good answer


def run(options: Namespace) -> None:
    if options.levels == "all":
        return _run_unbounded(options)
    refuse_unused(options, ("candidates", "real"), "without --levels all")
    if options.levels:
        points, reading = as_modulation(options.levels), _integer_problems_from(options)
        if options.soft and reading.noise_var is None and reading.noise_cov is None:
            raise ValueError("--soft needs the noise's variance or covariance; give --noise-var")
    else:
        refuse_unused(options, ("cov_var",), "without --levels")
        points, reading = modulation_from(options), problems_from(options)
    tx, soft = reading.h.shape[-1], bool(options.soft)
    _claim_output(options, reading.size * tx, points.bits_per_symbol)
    detector = _detector(options, tx, points)
    solve = functools.partial(
        detect, constellation=points, detector=detector, key=options.seed, soft=soft
    )
    if options.levels:
        noise_var = 1.0 if reading.noise_var is None else reading.noise_var
        found = solve(reading.y, reading.h, noise_var, noise_cov=reading.noise_cov)
    else:
        found = _unless_misread(reading, solve)
    fields = ["symbols", "bits", "cost", "status"] + (["llr"] if soft else [])
    arrays = {name: np.asarray(getattr(found, name)) for name in fields}
    if options.out:  # before printing, which fails if the reader has left
        write_detection(options.out, arrays)
    _finish(options, arrays, _preview(arrays, ".9g" if options.levels else "+.3g"), reading.size)


def _run_unbounded(options: Namespace) -> None:
    """`--levels all`: the closest points of a lattice."""
    refuse_unused(options, ("detector", "soft"), "with --levels all, which is an exact search")
    refuse_options_of_others(options, [])
    reading, candidates = _integer_problems_from(options), options.candidates or 2
    unknowns = reading.h.shape[-1]
    if beyond := [place for place in options.real or () if place >= unknowns]:
        raise ValueError(f"--real counts the {unknowns} unknowns from 0; got {beyond[0]}")
    _claim_output(options, reading.size * candidates * unknowns)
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
    _finish(options, arrays, _candidates_preview(arrays), reading.size)


def _integer_problems_from(options: Namespace) -> Reading:
    names = options.var, options.y_var, options.noise_var, options.cov_var
    reading, account = read_integer_problems(options.file, *names, options.axes)
    print(account)
    return reading


def _covariance(reading: Reading) -> np.ndarray | None:
    if reading.noise_var is None:
        return reading.noise_cov
    shape = np.eye(reading.h.shape[-2]) if reading.noise_cov is None else reading.noise_cov
    return reading.noise_var[..., None, None] * shape


def _detector(options: Namespace, tx: int, points: Modulation) -> Detector:
    name = options.detector or ("sphere" if options.levels and not options.soft else "auto")
    if name != "sphere":
        refuse_unused(options, ("max_nodes",), "without --detector sphere or --levels")
    refuse_options_of_others(options, [name])
    if name in CHAINS:
        return chain_detectors(name, options, options.alpha)[0]
    if name != "sphere":
        return by_name(name, tx, points, bool(options.soft))
    start = BeamGibbs(decision="vector") if options.levels and tx > _MANY_UNKNOWNS else None
    return SphereDecoder(options.max_nodes or SphereDecoder().max_nodes, start)


def _unless_misread(reading: Reading, solve: Callable[..., Detection]) -> Detection:
    """The detection. It raises if y does not fit it, and fits another order of axes far better."""
    found = solve(reading.y, reading.h, reading.noise_var)
    cost, fits = _fit(found, reading)
    for rival in () if fits else reading.rivals:
        try:
            with warnings.catch_warnings(action="ignore"):
                rival_cost, rival_fits = _fit(solve(rival.y, rival.h, rival.noise_var), rival)
        except ValueError:  # it is past a size limit, or has other streams than the constellations
            continue
        if rival_fits and _FAR_BETTER * rival_cost < cost:
            raise ValueError(
                f"y fits h far better as {rival.offer}; give that flag, or {flag(reading.axes)} to "
                "keep the usual order"
            )
    return found


def _fit(found: Detection, reading: Reading) -> tuple[float, bool]:
    """The median cost per antenna, and whether the noise explains at least half of the costs.

    Only problems with the status OK count. Without any, nothing speaks for or against the reading.
    """
    is_ok = np.asarray(found.status) == Status.OK
    if not is_ok.any():
        return np.inf, True
    cost = np.median(np.asarray(found.cost)[is_ok]) / reading.h.shape[-2]
    return float(cost), bool(np.asarray(found.implausible)[is_ok].mean() <= 0.5)


def _claim_output(options: Namespace, symbols: int, bits_per_symbol: int = 1) -> None:
    if out := options.out:
        check_output(out, symbols, bits_per_symbol)
        if out.exists() and out.samefile(options.file):
            raise ValueError(f"--out is the input file, {out}; choose another name")
        claim([out], options)


def _finish(options: Namespace, arrays: dict[str, np.ndarray], preview: str, count: int) -> None:
    print(preview + (f"\n… and {count - _SHOWN:,} more" if count > _SHOWN else ""))
    if options.out:
        print(f"Wrote {', '.join(arrays)} to {options.out}, with the batch first.")
    else:
        print("Pass --out FILE to save the whole result.")


def _preview(arrays: dict[str, np.ndarray], form: str) -> str:
    cost, tx = arrays["cost"].ravel(), arrays["symbols"].shape[-1]
    rows = [
        {
            "problem": index,
            "status": Status(arrays["status"].ravel()[index]).name,
            "cost": f"{cost[index]:.5g}",
            "symbols": abridged(symbols, form),
        }
        for index, symbols in enumerate(arrays["symbols"].reshape(-1, tx)[:_SHOWN])
    ]
    return tables.text(rows)


def _candidates_preview(arrays: dict[str, Any]) -> str:
    def row(index: int, at: tuple[Any, ...]) -> dict[str, object]:
        cells = {"problem": index, "status": Status(arrays["status"][at]).name}
        cells["cost"] = f"{arrays['cost'][at][0]:.5g}"
        cells |= {"ratio": f"{arrays['ratio'][at]:.4g}"} if "ratio" in arrays else {}
        for name, form in ("integers", ".16g"), ("reals", ".8g"):
            if name in arrays:
                best = arrays[name][at][0] + 0  # the sum has no negative zero
                cells[name] = abridged(best, form)
        return cells

    shown = range(min(arrays["status"].size, _SHOWN))
    return tables.text([row(k, np.unravel_index(k, arrays["status"].shape)) for k in shown])
