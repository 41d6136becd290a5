"""`jaxmcmc paper`: writing each recipe's figure and rows."""

from argparse import Namespace

from .. import plotting
from ..paper import RECIPES, Effort
from ..support import names, tables
from ..support.progress import silenced
from .common import output_folder


def run(options: Namespace) -> None:
    wanted = list(dict.fromkeys(options.names or names.PAPER))
    folder = output_folder(
        options, [name + suffix for name in wanted for suffix in (".csv", f".{options.format}")]
    )
    effort = Effort(options.quick, options.seed, not options.quiet)
    for name in wanted:
        with silenced(options.quiet), plotting.for_format(options.format):
            rows, figure = RECIPES[name](effort)
            tables.write_csv(folder / f"{name}.csv", rows)
            plotting.save(figure, folder / f"{name}.{options.format}")
        print(f"Wrote {folder / name}.{options.format} and .csv", flush=True)
