"""`jaxmcmc ber`: error rates of vectors, or with --ldpc of a coded link's blocks."""

import hashlib
import os
from argparse import Namespace
from pathlib import Path
from typing import Any

from ..channels import Channel
from ..model.modulation import Modulation
from ..simulation import hosts
from ..simulation.checkpoint import kind_of
from ..simulation.coded import frames_within
from ..simulation.crossing import crossings
from ..simulation.figures import save_figure
from ..simulation.link import simulate_link
from ..simulation.results import Results, measured
from ..simulation.run import simulate
from ..simulation.study import grid
from ..support import storage, tables
from ..support.checks import fraction, one_of
from . import joining, report
from .chains import CHAINS, chain_detectors, refuse_options_of_others
from .common import channel_from, modulation_from, refuse_unused
from .options import build_parser

_CODED = "passes", "blocks", "target_block_errors", "coherence", "decoder_iterations"
_JOINING = "coordinator", "processes", "process_id"
# Where a run takes place, when it pauses and what it shows. None of these names its folder.
_NOT_OF_THE_RUN = (
    *("devices", "alone", "no_cache", *_JOINING),
    *("floor", "time_limit"),
    *("quiet", "at", "reference", "format"),
)


def run(options: Namespace) -> None:
    _check(options)
    if not options.alone:
        joining.join(options.coordinator, options.processes, options.process_id)
    out = options.out or _default_folder(options)
    figure = Path(out, f"ber.{options.format}").expanduser()
    try:
        hosts.from_leader(lambda: _refuse_foreign_figure(figure))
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
    if options.ldpc:
        refuse_unused(options, ("trials",), "with --ldpc; give --blocks")
        refuse_unused(options, ("target_vector_errors",), "with --ldpc; give --target-block-errors")
        flags = [name for name in ("ml_bound", "soft", "record") if getattr(options, name)]
        refuse_unused(options, ("code_rate", "prior_information", "devices", *flags), "with --ldpc")
    else:
        refuse_unused(options, _CODED, "without --ldpc")
        options.trials = options.trials or 50_000
    if not options.ebn0:
        refuse_unused(options, ("code_rate",), "without --ebn0")
    if options.alone:
        refuse_unused(options, _JOINING, "with --alone")
    if options.at is None:
        refuse_unused(options, ("reference",), "without --at")
    else:
        fraction("--at", options.at)


def _refuse_foreign_figure(figure: Path) -> None:
    """Replace only a figure that we drew. `simulate` makes the same check for its ber.png."""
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
        return _simulate_coded(options, detectors, channel, points, memory, running)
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


def _simulate_coded(
    options: Namespace,
    detectors: list[Any],
    channel: Channel,
    points: Modulation,
    memory: int | None,
    running: dict[str, Any],
) -> Results:
    try:
        from ..sionna import LDPCLink
    except ImportError as error:
        raise ValueError(str(error).replace("jm.sionna", "--ldpc")) from None
    names = "csi_error", "passes", "coherence", "decoder_iterations"
    given = {name: value for name in names if (value := getattr(options, name))}
    links = [
        LDPCLink(detector, *options.ldpc, channel=channel, constellation=points, **given)
        for detector in detectors
    ]
    return simulate_link(
        links,
        options.ebn0 or [snr - links[0].gain_db for snr in grid(options.snr, None, 1, True)],
        frames_within(links[0], memory) if memory else None,
        blocks=options.blocks or 1000,
        target_errors=options.target_errors,
        target_block_errors=options.target_block_errors,
        key=options.seed,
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
    return f"At a {tables.RATES[rate]} of {target:g}, with 95% intervals:\n\n{tables.text(lines)}"


def _default_folder(options: Namespace) -> Path:
    """It is named after the options that differ from their defaults, so the same command resumes,
    also once a later release has more options.
    """
    defaults = vars(build_parser().parse_args(["ber"]))
    changed = sorted(
        (name, str(value))
        for name, value in vars(options).items()
        if value != defaults[name] and name not in _NOT_OF_THE_RUN
    )
    return Path("jaxmcmc-ber", hashlib.sha256(repr(changed).encode()).hexdigest()[:8])
