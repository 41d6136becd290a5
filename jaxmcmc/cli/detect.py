"""`jaxmcmc detect`"""

import functools
from argparse import Namespace

import numpy as np

from ..detectors.base import Detector
from ..detectors.beam_gibbs import BeamGibbs
from ..detectors.detect import detect
from ..detectors.named import by_name
from ..detectors.sphere import SphereDecoder
from ..files.write import write_detection
from ..model.modulation import Modulation, as_modulation
from ..model.status import Status
from ..support import tables
from .chains import CHAINS, chain_detectors, refuse_options_of_others
from .common import modulation_from, refuse_unused
from .integers import LATTICE_OPTIONS, integer_problems_from, run_unbounded
from .problems import SHOWN, abridged, claim_output, finish, problems_from, unless_misread

_MANY_UNKNOWNS = 32  # past this a search may not end, so it should start from a good answer


def run(options: Namespace) -> None:
    if options.levels == "all":
        return run_unbounded(options)
    refuse_unused(options, LATTICE_OPTIONS, "without --levels all")
    if options.levels:
        points, reading = as_modulation(options.levels), integer_problems_from(options)
        if options.soft and reading.noise_var is None and reading.noise_cov is None:
            raise ValueError("--soft needs the noise's variance or covariance; give --noise-var")
    else:
        refuse_unused(options, ("cov_var",), "without --levels")
        reading = problems_from(options, points := modulation_from(options))
    tx, soft = reading.h.shape[-1], bool(options.soft)
    claim_output(options, reading.size * tx, points.bits_per_symbol)
    detector = _detector(options, tx, points)
    solve = functools.partial(
        detect, constellation=points, detector=detector, key=options.seed, soft=soft
    )
    if options.levels:
        noise_var = 1.0 if reading.noise_var is None else reading.noise_var
        found = solve(reading.y, reading.h, noise_var, noise_cov=reading.noise_cov)
    else:
        found = unless_misread(reading, solve)
    fields = ("symbols", "bits", "cost", "status", "llr")[: 4 + soft]
    arrays = {name: np.asarray(getattr(found, name)) for name in fields}
    if options.out:  # before printing, which fails if the reader has left
        write_detection(options.out, arrays)
    finish(options, arrays, _preview(arrays, ".9g" if options.levels else "+.3g"), reading.size)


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


def _preview(arrays: dict[str, np.ndarray], form: str) -> str:
    cost, tx = arrays["cost"].ravel(), arrays["symbols"].shape[-1]
    rows = [
        {
            "problem": index,
            "status": Status(arrays["status"].ravel()[index]).name,
            "cost": f"{cost[index]:.5g}",
            "symbols": abridged(symbols, form),
        }
        for index, symbols in enumerate(arrays["symbols"].reshape(-1, tx)[:SHOWN])
    ]
    return tables.text(rows)
