"""`jaxmcmc tune`: learning α, and saving it with its figure."""

import shlex
from argparse import Namespace

from .. import plotting
from ..tuning import tune_alpha
from .common import channel_from, modulation_from, output_folder

# The options that `tune_alpha` takes under the same names.
_TRAINING = "learn", "start", "steps", "batch", "trials"
_CHAIN = "sweeps", "scan", "energy", "rule", "init", "chains"


def run(options: Namespace) -> None:
    points = modulation_from(options)
    channel = channel_from(options, points)
    folder = output_folder(options, ["tuned.json", picture := f"tune.{options.format}"])
    tuned = tune_alpha(
        snr_db=options.snr,
        key=options.seed,
        constellation=points,
        channel=channel,
        progress=not options.quiet,
        **{name: getattr(options, name) for name in _TRAINING + _CHAIN},
    )
    tuned.save(folder / "tuned.json", overwrite=options.overwrite)
    with plotting.for_format(options.format):
        figure, axes = plotting.new_figure(columns=2)
        tuned.plot(axes)
        plotting.save(figure, folder / picture)
    print(f"{tuned.comparison.title}\n\n{tuned!r}\n\nWrote tuned.json and {picture} in {folder}")
    flags = shlex.join(["--alpha", str(folder / "tuned.json"), "--sweeps", str(options.sweeps)])
    print(f"To use it, add to jaxmcmc ber: {flags}")
