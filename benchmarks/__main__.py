"""Run a suite on whichever device JAX has, and save each row as it ends."""

import argparse
import os
import subprocess
import sys
from pathlib import Path

from . import SUITES

ON_ONE_CORE = "speed", "chains", "headlines"  # they are timed beside peers that use only one


def parser():
    suites = "\n".join(f"  {name:12}{question}" for name, question in SUITES.items())
    made = argparse.ArgumentParser(
        "python -m benchmarks",
        description=__doc__,
        epilog=f"suites:\n{suites}\n  {'manual':12}write docs/measurements/ into the manual",
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    made.add_argument("suite", choices=[*SUITES, "manual"], metavar="SUITE")
    made.add_argument("tables", nargs="*", metavar="TABLE", help="only these of its tables")
    made.add_argument("--tiny", action="store_true", help="one small case for each table")
    made.add_argument("--seed", type=int, default=0, help="tune on another than the manual's 0")
    made.add_argument("--out", type=Path, default=Path("jaxmcmc-benchmarks"), metavar="FOLDER")
    return made


def has_only_a_cpu():
    """Another process asks, because this one must be pinned before JAX starts its threads."""
    ask = [sys.executable, "-c", "import jax; print(jax.default_backend())"]
    return subprocess.check_output(ask, text=True, stderr=subprocess.DEVNULL).split()[-1] == "cpu"


def main():
    options = parser().parse_args()
    os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")  # PyTorch needs its share
    if options.suite in ON_ONE_CORE and has_only_a_cpu():
        os.sched_setaffinity(0, [min(os.sched_getaffinity(0))])
    if options.suite == "compilers" and has_only_a_cpu():
        os.environ["JAX_PLATFORMS"] = "cpu"  # or CUDA's plugin would look for cuDNN, and not load

    from . import harness, manual  # only now, since they import NumPy and JAX

    if options.suite == "manual":
        return manual.rewrite()
    known = list(harness.tables(options.suite))
    if unknown := [name for name in options.tables if name not in known]:
        parser().error(f"{options.suite} has the tables {', '.join(known)}; got {unknown[0]}")
    for name in options.tables or known:
        harness.run(f"{options.suite}.{name}", options.out, options.tiny, options.seed)


if __name__ == "__main__":
    main()
