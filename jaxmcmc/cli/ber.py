"""`jaxmcmc ber`"""

import hashlib
import os
from argparse import Namespace
from pathlib import Path
from typing import Any

from ..simulation import hosts
from ..simulation.run import simulate
from . import joining, report
from .chains import CHAINS, chain_detectors, refuse_options_of_others
from .common import channel_from, modulation_from, refuse_unused

_NOT_OF_THE_RUN = (
    "devices",
    "quiet",
    "coordinator",
    "processes",
    "process_id",
    "alone",
    "no_cache",
)
# Flags and their defaults. So that a command from before these flags still finds its folder.
_ONLY_IF_GIVEN = {
    "ml_bound": False,
    "ebn0": None,
    "code_rate": None,
    "csi_error": 0.0,
    "soft": False,
    "target_vector_errors": None,
    "drop_zeros": None,
    "rician": None,
    "rule": "gibbs",
    "steps": None,
    "spread": None,
    "step_size": None,
}


def run(options: Namespace) -> None:
    if not options.ebn0:
        refuse_unused(options, ("code_rate",), "without --ebn0")
    if options.alone:
        refuse_unused(options, ("coordinator", "processes", "process_id"), "with --alone")
    else:
        joining.join(options.coordinator, options.processes, options.process_id)
    out = options.out or _default_folder(options)
    try:
        points = modulation_from(options)
        results = simulate(
            _detectors(options),
            None if options.ebn0 else options.snr,
            constellation=points,
            channel=channel_from(options, points),
            trials=options.trials,
            target_errors=options.target_errors,
            target_vector_errors=options.target_vector_errors,
            key=options.seed,
            out=out,
            devices=options.devices,
            memory=options.memory and options.memory * 2**20,
            progress=not options.quiet,
            ml_bound=options.ml_bound,
            ebn0_db=options.ebn0,
            code_rate=options.code_rate,
            csi_error=options.csi_error,
            soft=options.soft,
        )
    except (hosts.LostPeerError, ValueError, OSError) as error:
        if not hosts.has_peers():
            raise
        report("ber", error)
        os._exit(1)  # an orderly exit would wait for peers that are dead or still at work
    if hosts.is_leader():
        print(f"{results.title}\n\n{results!r}\n")
        print(f"Wrote results.csv, results.json and ber.png in {out}")


def _detectors(options: Namespace) -> list[Any]:
    names = list(dict.fromkeys(options.detector or ["gibbs", "lmmse", "ml"]))
    refuse_options_of_others(options, names)
    alphas = options.alpha or (None if options.detector else [1.0, "formula"])
    return [x for n in names for x in (chain_detectors(n, options, alphas) if n in CHAINS else [n])]


def _default_folder(options: Namespace) -> Path:
    """Named after the options, so that the same command resumes and another does not collide."""
    given = {k: v for k, v in vars(options).items() if (k, v) not in _ONLY_IF_GIVEN.items()}
    identity = sorted((k, str(v)) for k, v in given.items() if k not in _NOT_OF_THE_RUN)
    return Path("jaxmcmc-ber", hashlib.sha256(repr(identity).encode()).hexdigest()[:8])
