"""`jaxmcmc ber --ldpc`"""

import importlib
from argparse import Namespace
from typing import Any

from ..channels import Channel
from ..model.modulation import Modulation
from ..simulation import revisions
from ..simulation.checkpoint import BLOCKS, Checkpoint, Place
from ..simulation.driver import drive
from ..simulation.experiment import Experiment
from ..simulation.link import MAX_PASSES, LinkStudy
from ..simulation.models import Model
from ..simulation.results import Results
from ..simulation.schedule import chunk_size
from ..simulation.study import checked_budget, grid
from ..support.checks import whole_number
from .common import refuse_unused

CODED_OPTIONS = ("passes", "blocks", "target_block_errors", "coherence", "decoder_iterations")


def simulate_coded(
    options: Namespace,
    detectors: list[Any],
    channel: Channel,
    points: Modulation,
    memory: int | None,
    running: dict[str, Any],
) -> Results:
    _refuse_uncoded_options(options)
    try:
        ldpc = importlib.import_module("..sionna.ldpc", __package__)
    except ImportError as error:
        raise ValueError(str(error).replace("jm.sionna", "--ldpc")) from None
    passes = whole_number("--passes", options.passes or 1, 1, MAX_PASSES)
    system = channel, None, None, points, options.seed, options.csi_error
    experiment = Experiment.checked(detectors, *system, soft=True, has_prior=passes > 1)
    (k, n), coherence = options.ldpc, options.coherence or 1
    iterations = options.decoder_iterations or 20
    link = ldpc.CodedLink(experiment, k, n, passes, coherence, iterations)

    models = []
    for entry in experiment.entries:
        (series,) = entry.series()
        columns = {"alpha": None, "alpha_rule": None, "sweeps": None} | series
        has_steps = any("steps" in curve for curve in experiment.series())
        columns = columns | {"steps": series.get("steps")} if has_steps else columns
        models.append(Model(entry.label, link.model(entry.detector), passes, columns))
    if options.ebn0:
        levels = grid(
            None, options.ebn0, k / n * experiment.bits_per_vector, experiment.noise_is_complex
        )
    else:
        levels = {snr: round(snr - link.gain_db, 9) for snr in grid(options.snr, None, 1, True)}

    code = {"k": k, "n": n, "coherence": link.coherence, "decoder_iterations": iterations}
    described: dict[str, Any] = experiment.settings() | {"code_rate": round(k / n, 9), "ldpc": code}
    budget = checked_budget(
        BLOCKS, options.blocks or 1000, options.target_errors, options.target_block_errors
    )

    class CodedStudy(LinkStudy):
        """Its models are ours, so their settings and revisions say all about them."""

        def changes_since(self, run: Checkpoint) -> list[str]:
            return revisions.changed_distributions(run, experiment)

        def take_over(self, run: Checkpoint) -> None:
            revisions.take_over(run, experiment, described)

    frames = max(chunk_size(experiment, memory) // link.vectors, 1)
    places = [Place(*level) for level in levels.items()]
    return drive(
        CodedStudy(models, frames, places, described, budget | experiment.correlations()), **running
    )


def _refuse_uncoded_options(options: Namespace) -> None:
    refuse_unused(options, ("trials",), "with --ldpc; give --blocks")
    refuse_unused(options, ("target_vector_errors",), "with --ldpc; give --target-block-errors")
    flags = [name for name in ("ml_bound", "soft", "record") if getattr(options, name)]
    refuse_unused(options, ("code_rate", "prior_information", "devices", *flags), "with --ldpc")
