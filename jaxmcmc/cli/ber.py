"""`jaxmcmc ber`"""

import hashlib
import os
from argparse import Namespace
from pathlib import Path
from typing import Any

from ..simulation import hosts
from ..simulation.checkpoint import kind_of
from ..simulation.crossing import crossings
from ..simulation.figures import save_figure
from ..simulation.results import Results, measured
from ..simulation.run import simulate
from ..support import storage, tables
from ..support.checks import fraction, one_of
from ..support.tables import RATES
from . import joining, report
from .chains import CHAINS, chain_detectors, refuse_options_of_others
from .coded import CODED_OPTIONS, simulate_coded
from .common import channel_from, modulation_from, refuse_unused

_NOT_OF_THE_RUN = (
    "devices",
    "quiet",
    "coordinator",
    "processes",
    "process_id",
    "alone",
    "no_cache",
    "at",
    "reference",
    "floor",
    "time_limit",
    "format",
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
    "prior_information": None,
    "ldpc": None,
    **dict.fromkeys(CODED_OPTIONS),
}


def run(options: Namespace) -> None:
    _check(options)
    if not options.alone:
        joining.join(options.coordinator, options.processes, options.process_id)
    out = options.out or _default_folder(options)
    figure = Path(out, f"ber.{options.format}").expanduser()
    try:
        hosts.from_leader(lambda: _refuse_a_strangers(figure))
        results = _simulate(options, out)
    except (hosts.LostPeerError, ValueError, OSError) as error:
        if not hosts.has_peers():
            raise
        report("ber", error)
        os._exit(1)  # an orderly exit would wait for peers that are dead or still at work
    if not hosts.is_leader():
        return
    print(f"{results.title}\n\n{results!r}\n")
    if options.format != "png":
        save_figure(results, figure)
    print(f"Wrote results.csv, results.json and {figure.name} in {out}")
    if not results.complete:
        print("The time limit is reached. Run the same command again to go on.")
    if options.at is not None:
        print(f"\n{_crossings(results, options.at, options.reference)}")


def _check(options: Namespace) -> None:
    if not options.ldpc:
        refuse_unused(options, CODED_OPTIONS, "without --ldpc")
        options.trials = options.trials or 50_000
    if not options.ebn0:
        refuse_unused(options, ("code_rate",), "without --ebn0")
    if options.alone:
        refuse_unused(options, ("coordinator", "processes", "process_id"), "with --alone")
    if options.at is None:
        refuse_unused(options, ("reference",), "without --at")
    else:
        fraction("--at", options.at)


def _refuse_a_strangers(figure: Path) -> None:
    """The run's folder looks after its own PNG."""
    if figure.suffix != ".png":
        from .. import plotting  # Matplotlib is slow to import

        storage.refuse_existing([] if plotting.is_ours(figure) else [figure])


def _simulate(options: Namespace, out: Path) -> Results:
    points = modulation_from(options)
    detectors, channel = _detectors(options), channel_from(options, points)
    memory = options.memory and options.memory * 2**20
    limits = {"time_limit": options.time_limit, "floor": options.floor}
    running: dict[str, Any] = {"out": out, "progress": not options.quiet} | limits
    if options.ldpc:
        return simulate_coded(options, detectors, channel, points, memory, running)
    return simulate(
        detectors,
        None if options.ebn0 else options.snr,
        constellation=points,
        channel=channel,
        trials=options.trials,
        target_errors=options.target_errors,
        target_vector_errors=options.target_vector_errors,
        key=options.seed,
        devices=options.devices,
        memory=memory,
        ml_bound=options.ml_bound,
        ebn0_db=options.ebn0,
        code_rate=options.code_rate,
        csi_error=options.csi_error,
        soft=options.soft,
        prior_information=options.prior_information,
        **running,
    )


def _detectors(options: Namespace) -> list[Any]:
    is_soft = options.ldpc or options.prior_information
    usual = ["auto", "ep", "lmmse"] if is_soft else ["gibbs", "lmmse", "ml"]
    names = list(dict.fromkeys(options.detector or usual))
    refuse_options_of_others(options, names)
    if options.reference is not None:
        one_of("--reference", options.reference.split(",")[0], names)
    alphas = options.alpha or (None if options.detector else [1.0, "formula"])
    # A link runs one α at a time.
    groups = [[alpha] for alpha in dict.fromkeys(alphas)] if options.ldpc and alphas else [alphas]

    def named(name: str) -> list[Any]:
        if name not in CHAINS:
            return [name]
        return [chain for group in groups for chain in chain_detectors(name, options, group)]

    return [detector for name in names for detector in named(name)]


def _crossings(results: Results, target: float, reference: str | None) -> str:
    rate, rows = kind_of(results.settings).rate, measured(results)
    if reference is None and any(row["detector"] == "ml" for row in rows):
        reference = "ml"
    found = crossings(rows, rate, target, reference)
    shown = (
        {"Eb/N0 dB": "ebn0_db ebn0_low ebn0_high"}
        if "ebn0_db" in found[0]
        else {"SNR dB": "snr_db low high"}
    )
    shown |= {f"dB from {reference}": "gap_db gap_low gap_high"} if reference else {}

    def cell(row: dict[str, Any], names: list[str]) -> str:
        values = [row[name] for name in names]
        return "" if values[0] is None else "{:.2f} ({:.2f} to {:.2f})".format(*values)

    lines = [
        {"curve": row["curve"]}
        | {title: cell(row, names.split()) for title, names in shown.items()}
        | ({"no answer, since": row["reason"] or ""} if any(x["reason"] for x in found) else {})
        for row in found
    ]
    return f"At a {RATES[rate]} of {target:g}, with 95% intervals:\n\n{tables.text(lines)}"


def _default_folder(options: Namespace) -> Path:
    """Named after the options, so that the same command resumes and another does not collide."""
    given = {k: v for k, v in vars(options).items() if (k, v) not in _ONLY_IF_GIVEN.items()}
    identity = sorted((k, str(v)) for k, v in given.items() if k not in _NOT_OF_THE_RUN)
    return Path("jaxmcmc-ber", hashlib.sha256(repr(identity).encode()).hexdigest()[:8])
