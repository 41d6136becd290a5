"""`jaxmcmc mixing`"""

from argparse import Namespace
from typing import Any

import numpy as np

from .. import channels, plotting
from ..chain.hastings import Dynamics
from ..channels.transmission import default_size
from ..detectors.diagnostics import with_constellation
from ..detectors.named import with_kernel
from ..mixing.times import POWERS
from ..model.modulation import Modulation, as_modulation, stream_count
from ..model.status import Status
from ..support import tables
from ..support.arrays import as_alpha
from ..support.checks import whole_number
from ..support.progress import silenced
from .common import modulation_from, output_folder, refuse_unused
from .mixing_reports import Study, by_coupling, by_enumeration
from .problems import problems_from


def run(options: Namespace) -> None:
    dynamics = _dynamics(options)
    points = None if options.modulation is None else modulation_from(options)
    problem = _problem(options, points or as_modulation("bpsk"))
    inputs = with_constellation(*problem, points)
    states = inputs.real_shape.vectors
    is_exact = states <= POWERS.limit and options.pairs is None
    if is_exact:
        refuse_unused(options, ("max_steps",), "on an exact analysis; --pairs asks for coupling")
    usual = np.geomspace(0.5, 8, 13 if states <= 2**10 else 3).round(3) if is_exact else [1, 2, 4]
    study = Study(problem, np.unique(as_alpha(options.alpha or usual)), inputs, dynamics)
    folder = output_folder(options, ["mixing.csv", picture := f"mixing.{options.format}"])

    with silenced(options.quiet), plotting.for_format(options.format):
        figure, axes = plotting.new_figure(columns=2)
        if is_exact:
            table = by_enumeration(study, axes)
        else:
            table = by_coupling(study, axes, options.pairs or 256, options.max_steps, options.seed)
        plotting.save(figure, folder / picture)
    rows = [{name: float(table[name][k]) for name in table} for k in range(len(study.alphas))]
    print(tables.text([{name: f"{value:.4g}" for name, value in row.items()} for row in rows]))
    tables.write_csv(folder / "mixing.csv", rows)
    print(f"\nWrote mixing.csv and {picture} in {folder}")


def _dynamics(options: Namespace) -> Dynamics:
    name = options.detector
    for option, users in (("spread", ("klein", "mix")), ("step_size", ("langevin", "mix"))):
        if name not in users:
            refuse_unused(options, (option,), f"without --detector {' or '.join(users)}")
    if name == "gibbs":
        return Dynamics(
            options.energy or "squared", options.scan or "random", options.rule or "gibbs"
        )
    refuse_unused(options, ("energy", "scan", "rule"), "without --detector gibbs")
    return Dynamics(kernel=with_kernel(name, options.spread, options.step_size).kernel)


def _problem(options: Namespace, points: Modulation) -> tuple[Any, Any, float]:
    if options.file is None:
        refuse_unused(options, ("var", "y_var", "noise_var", "axes", "index"), "without a FILE")
        usual = stream_count(points) or max(8 // points.bits_per_symbol, 2)
        rx, tx = default_size(options.rx, options.tx or (None if options.rx else usual), points)
        snr_db = 10 if options.snr is None else options.snr
        channel = channels.Gaussian(rx, tx, points.is_complex)
        sent = channels.transmit(channel, snr_db, 1, points, options.seed)
        print(f"A random {rx} × {tx} problem at {snr_db:g} dB, seed {options.seed}.")
        y, h, noise_var = np.asarray(sent.y[0]), np.asarray(sent.h[0]), float(sent.noise_var)
    else:
        refuse_unused(options, ("tx", "rx", "snr"), "with a FILE")
        reading = problems_from(options, points)
        if options.index is None and reading.size > 1:
            raise ValueError(f"the file holds {reading.size:,} problems; choose one with --index")
        index = whole_number("--index", options.index or 0, 0, reading.size - 1)
        y, h, noise_var = reading.problem(index)
    if not (np.isfinite(y).all() and np.isfinite(h).all()):
        raise ValueError(Status.NONFINITE_INPUT.message)
    if not 0 <= noise_var < np.inf:
        raise ValueError(Status.INVALID_NOISE.message)
    return y, h, noise_var
