"""Every command's options and help."""

from pathlib import Path
from typing import Any

from .. import __version__
from ..support import names
from .parsing import (
    Parser,
    code_size,
    count,
    integer_range,
    number_or_text,
    ratio,
    word,
    words_or_files,
)


def build_parser() -> Parser:
    parser = Parser(
        prog="jaxmcmc",
        description="MCMC detection for MIMO systems and integer least squares.",
        epilog="example:\n  jaxmcmc ber --snr 6 10 14 --detector gibbs lmmse ml",
    )
    parser.add_argument("--version", action="version", version=f"jaxmcmc {__version__}")
    commands = parser.add_subparsers(dest="command", metavar="COMMAND")

    def command(name: str, summary: str, *examples: str) -> Any:
        epilog = "examples:\n" + "\n".join(f"  jaxmcmc {name} {example}" for example in examples)
        return commands.add_parser(name, help=summary, description=summary, epilog=epilog)

    _ber(
        command(
            "ber",
            "measure error rates; with no options, the paper's main result",
            "--tx 10 --snr 6 10 14 --detector gibbs lmmse ml --alpha 1 2.74 formula --out run",
            "--channels h.mat --axes rx,tx,batch --modulation 16qam --detector auto ep",
            "--modulation qpsk,16qam,64qam --ebn0 6 10 14 --code-rate 1/2 --csi-error 0.01 --soft",
            "--tx 4 --modulation 16qam --ebn0 0 1 2 3 --ldpc 384/768 --passes 3 --at 0.1",
        )
    )
    _detect(
        command(
            "detect",
            "detect the problems in your own file",
            "link.mat --modulation 16qam --soft --out found.mat",
            "table.csv --noise-var 0.1 --out found.csv",
            "ambiguities.mat --levels all --out fixed.mat",
        )
    )
    _mixing(
        command(
            "mixing",
            "analyse how fast a chain mixes on one problem: exactly, or by coupling if it is large",
            "--tx 8 --snr 10 --seed 3",
            "--tx 2 --modulation 16qam --snr 25 --detector klein",
            "link.mat --alpha 1 2 4 --out analysis",
        )
    )
    _tune(
        command(
            "tune",
            "learn alpha by gradient; use it with ber --alpha DIR/tuned.json",
            "--tx 10 --snr 14 --sweeps 10 --learn schedule --out tuned",
        )
    )
    _paper(
        command(
            "paper",
            "draw the paper's table and figures, each with its data",
            "--quick --out figures",
            "table1 gaps --out figures",
        )
    )
    _check(
        command(
            "check",
            "test the detectors on this device against NumPy, and time them",
            "> report.md",
            "--quick --require gpu",
            "auto gradient",
        )
    )
    for each in commands.choices.values():
        each.add_argument(
            "--no-cache", action="store_true", help="neither keep nor reuse compiled programs"
        )
    return parser


def _ber(parser: Parser) -> None:
    system, levels = _ensemble(parser, [6.0, 8.0, 10.0, 12.0, 14.0])
    levels.add_argument("--ebn0", type=float, nargs="+", metavar="DB", help="in place of --snr")
    system.add_argument(
        "--code-rate",
        type=ratio,
        metavar="R",
        help="for --ebn0, as 0.5 or 1/2; nothing is decoded (default: 1)",
    )
    system.add_argument(
        "--csi-error",
        type=float,
        default=0.0,
        metavar="VARIANCE",
        help="the detectors see h with an error of this variance in each entry",
    )
    _choice(parser, "--detector", names.DETECTORS, None, "gibbs lmmse ml", nargs="+")
    gibbs = _gibbs(parser, 100)
    _gibbs_alpha(gibbs, "+", "formula; without --detector, 1 and formula")
    _choice(gibbs, "--form", names.FORMS, "gram")
    gibbs.add_argument(
        "--record",
        type=count(),
        nargs="+",
        default=(),
        metavar="N",
        help="also report after this many sweeps or steps",
    )
    _kernels(parser)
    run = parser.add_argument_group("the run")
    run.add_argument(
        "--trials",
        type=count(),
        metavar="N",
        help="vectors per SNR (default: 50000)",
    )
    run.add_argument(
        "--target-vector-errors",
        type=count(),
        metavar="N",
        help="end an SNR once every row has N wrong vectors; 100 is a good choice",
    )
    run.add_argument(
        "--target-errors",
        type=count(),
        metavar="N",
        help="the same for bit errors, which biases the estimate if they come in bursts",
    )
    run.add_argument(
        "--ml-bound",
        action="store_true",
        help="also show vector error rates, and a lower bound on ML's",
    )
    run.add_argument("--soft", action="store_true", help="also show the LLRs' mutual information")
    run.add_argument(
        "--prior-information",
        type=float,
        nargs="+",
        metavar="I",
        help="draw an EXIT chart, with Gaussian priors of this information from 0 to 1",
    )
    run.add_argument(
        "--at",
        type=float,
        metavar="RATE",
        help="print the SNR at which each curve reaches this bit error rate, or with --ldpc this "
        "block error rate",
    )
    run.add_argument(
        "--reference", metavar="NAME", help="for --at, the curve to measure from (default: any ml)"
    )
    run.add_argument(
        "--floor",
        type=float,
        metavar="RATE",
        help="skip the SNRs beyond the first at which every curve is surely below this",
    )
    run.add_argument(
        "--time-limit", type=float, metavar="SECONDS", help="stop then; the same command goes on"
    )
    _figure_format(run)
    _seed(run)
    run.add_argument(
        "--out",
        type=Path,
        metavar="DIR",
        help="the same command resumes from here (default: a folder in jaxmcmc-ber)",
    )
    run.add_argument(
        "--devices", type=count(), metavar="N", help="use N local devices (default: all)"
    )
    run.add_argument("--memory", type=count(), metavar="MIB", help="memory for a chunk's draws")
    _quiet(run)
    _coded(parser)
    hosts = parser.add_argument_group(
        "several hosts (a job under Slurm, Open MPI or a TPU pod is found by itself)"
    )
    hosts.add_argument("--coordinator", metavar="HOST:PORT", help="where process 0 listens")
    hosts.add_argument("--processes", type=count(), metavar="N", help="how many take part")
    hosts.add_argument("--process-id", type=count(0), metavar="K", help="this one's number, from 0")
    hosts.add_argument("--alone", action="store_true", help="join no job, whatever launched this")


def _coded(parser: Parser) -> None:
    group = parser.add_argument_group("a coded link (it needs the extra jaxmcmc[sionna])")
    group.add_argument(
        "--ldpc",
        type=code_size,
        metavar="K/N",
        help="send the 5G LDPC code with K data bits in N on each stream; the default detectors "
        "are then auto, ep and lmmse",
    )
    for flag, text in {
        "--passes": "of detection and decoding, each with its curve (default: 1)",
        "--blocks": "per SNR, in place of --trials (default: 1000)",
        "--target-block-errors": "end an SNR once every row has N wrong blocks",
        "--coherence": "vectors in a row that share a channel, within a block (default: 1)",
        "--decoder-iterations": "in each pass (default: 20)",
    }.items():
        group.add_argument(flag, type=count(), metavar="N", help=text)


def _detect(parser: Parser) -> None:
    _problem_file(parser, None)
    alphabet = parser.add_mutually_exclusive_group()
    _modulation(alphabet)
    alphabet.add_argument(
        "--levels",
        type=integer_range,
        metavar="LOW:HIGH|all",
        help="integer least squares, within these bounds or without any",
    )
    _choice(parser, "--detector", names.DETECTORS, None, "auto; with --levels, sphere")
    parser.add_argument(
        "--max-nodes", type=count(), metavar="N", help="an exact search's budget for each problem"
    )
    parser.add_argument(
        "--soft", action="store_true", default=None, help="also write LLRs, ln P(1)/P(0)"
    )
    _seed(parser)
    parser.add_argument(
        "--out", type=Path, metavar="FILE", help=".npz, .mat or .csv (default: print a few)"
    )
    _overwrite(parser)
    integers = parser.add_argument_group("integer least squares")
    integers.add_argument(
        "--cov-var", metavar="NAME", help="the variable that holds y's covariance, if there is one"
    )
    integers.add_argument(
        "--candidates", type=count(), metavar="K", help="with --levels all, the best K (default: 2)"
    )
    integers.add_argument(
        "--real",
        type=count(0),
        nargs="+",
        metavar="COLUMN",
        help="with --levels all, the unknowns that are not integers, counted from 0",
    )
    _gibbs_alpha(_gibbs(parser, 100), 1, "formula")
    _kernels(parser)


def _mixing(parser: Parser) -> None:
    _problem_file(parser, "?")
    parser.add_argument(
        "--index", type=count(0), metavar="K", help="which of the file's problems, from 0"
    )
    drawn = parser.add_argument_group("a random problem, if there is no FILE")
    drawn.add_argument("--tx", type=count(), metavar="N", help="streams (default: 8 bits' worth)")
    drawn.add_argument("--rx", type=count(), metavar="N", help="receive antennas (default: as tx)")
    drawn.add_argument("--snr", type=float, metavar="DB", help="default: 10")
    _seed(drawn)
    _modulation(parser, None)
    chain = parser.add_argument_group("the chain")
    _choice(chain, "--detector", ("gibbs", *names.KERNELS), "gibbs")
    chain.add_argument(
        "--alpha", type=float, nargs="+", help="default: 0.5 to 8, or 1, 2 and 4 for coupling"
    )
    _choice(chain, "--energy", names.ENERGIES, None, "squared")
    _choice(chain, "--scan", names.SCANS, None, "random")
    _choice(chain, "--rule", names.RULES, None, "gibbs")
    _kernel_parameters(chain)
    coupling = parser.add_argument_group("coupling, beyond 4,096 states or with --pairs")
    coupling.add_argument("--pairs", type=count(), metavar="N", help="of chains (default: 256)")
    coupling.add_argument(
        "--max-steps", type=count(), metavar="N", help="for a pair (default: 5,000 sweeps' worth)"
    )
    _folder(parser, "mixing")
    _quiet(parser)


def _tune(parser: Parser) -> None:
    _ensemble(parser, [14.0])
    _gibbs(parser, 10)
    training = parser.add_argument_group("training")
    _choice(training, "--learn", names.TEMPERATURES, "constant")
    training.add_argument("--start", type=float, metavar="ALPHA", help="default: the formula's")
    training.add_argument("--steps", type=count(), metavar="N", help="gradient steps")
    training.add_argument("--batch", type=count(), metavar="N", help="problems per step")
    training.add_argument(
        "--trials", type=count(), metavar="N", help="fresh vectors for the comparison"
    )
    _seed(training)
    _folder(parser, "tune")
    _quiet(parser)


def _paper(parser: Parser) -> None:
    parser.add_argument(
        "names",
        type=word(names.PAPER),
        nargs="*",
        metavar="NAME",
        help=f"{', '.join(names.PAPER)} (default: all)",
    )
    parser.add_argument("--quick", action="store_true", help="fewer trials, for rougher curves")
    _seed(parser)
    _folder(parser, "paper")
    _quiet(parser)


def _check(parser: Parser) -> None:
    shown = f"{', '.join(names.CHECKS)} (default: all)"
    parser.add_argument("names", type=word(names.CHECKS), nargs="*", metavar="NAME", help=shown)
    quick = f"only {', '.join(names.QUICK_CHECKS)}, and any that are named"
    parser.add_argument("--quick", action="store_true", help=quick)
    required = f"fail unless JAX runs on this: {', '.join(names.PLATFORMS)}"
    parser.add_argument("--require", type=word(names.PLATFORMS), metavar="KIND", help=required)
    _quiet(parser)


def _ensemble(parser: Parser, snr: list[float]) -> tuple[Any, Any]:
    """The group of options, and within it that of --snr and its alternatives."""
    group = parser.add_argument_group("the system")
    group.add_argument("--tx", type=count(), metavar="N", help="streams (default: 10)")
    group.add_argument("--rx", type=count(), metavar="N", help="receive antennas (default: as tx)")
    _modulation(group)
    _choice(group, "--field", ("real", "complex"), None, "complex for QAM, else real")
    group.add_argument(
        "--correlation",
        type=float,
        nargs="+",
        metavar="RHO",
        help="Kronecker model: one value for both ends, or rx's and tx's",
    )
    group.add_argument(
        "--rician",
        type=float,
        metavar="K",
        help="a line of sight to a linear array, with K times the scattered power (not in dB)",
    )
    group.add_argument(
        "--channels", type=Path, metavar="FILE", help="your own channels, scaled as a set"
    )
    _file_layout(group)
    group.add_argument(
        "--drop-zeros", action="store_true", default=None, help="leave out all-zero channels"
    )
    levels, shown = group.add_mutually_exclusive_group(), " ".join(f"{value:g}" for value in snr)
    levels.add_argument(
        "--snr", type=float, nargs="+", default=snr, metavar="DB", help=f"default: {shown}"
    )
    return group, levels


def _problem_file(parser: Parser, nargs: str | None) -> None:
    parser.add_argument(
        "file",
        type=Path,
        nargs=nargs,
        metavar="FILE",
        help="y, h and noise_var as .npz, MATLAB, Octave, HDF5, CSV or text",
    )
    group = parser.add_argument_group("reading FILE")
    _file_layout(group)
    group.add_argument("--y-var", metavar="NAME", help="the variable that holds y")
    group.add_argument(
        "--noise-var",
        type=number_or_text,
        metavar="VALUE|NAME",
        help="the noise variance, or its variable",
    )


def _file_layout(group: Any) -> None:
    group.add_argument("--var", metavar="NAME", help="the variable that holds h")
    group.add_argument(
        "--axes",
        metavar="ORDER",
        help="h's axes, as in rx,tx,batch; y's follow them. Axes with one name merge, and complex "
        "names an axis of real and imaginary parts",
    )


def _gibbs(parser: Parser, sweeps: int) -> Any:
    group = parser.add_argument_group("the gibbs detector")
    group.add_argument(
        "--sweeps", type=count(), default=sweeps, metavar="N", help="default: %(default)s"
    )
    _choice(group, "--scan", names.SCANS, "sequential")
    _choice(group, "--energy", names.ENERGIES, "squared")
    _choice(group, "--rule", names.RULES, "gibbs")
    _choice(group, "--init", names.STARTS, "random")
    group.add_argument("--chains", type=count(), default=1, metavar="N", help="default: 1")
    return group


def _kernels(parser: Parser) -> None:
    group = parser.add_argument_group(
        f"the kernels {', '.join(names.KERNELS)}",
        "They share alpha, init, chains and record with gibbs.\n"
        "By default, alpha is 1 for klein and mix.",
    )
    group.add_argument("--steps", type=count(), metavar="N", help="proposals (default: 100)")
    _kernel_parameters(group)


def _kernel_parameters(group: Any) -> None:
    group.add_argument("--spread", type=float, help="of klein's draws (default: 1.6)")
    group.add_argument("--step-size", type=float, metavar="SIZE", help="langevin's (default: 2)")


def _gibbs_alpha(group: Any, nargs: int | str, default: str) -> None:
    group.add_argument(
        "--alpha",
        type=number_or_text,
        nargs=nargs,
        help=f"a number, 'formula', or a file from tune (default: {default})",
    )


def _choice(
    group: Any, flag: str, known: Any, default: str | None, shown: str = "", **more: Any
) -> None:
    text = f"{', '.join(known)} (default: {shown or default})"
    group.add_argument(flag, type=word(known), default=default, metavar="NAME", help=text, **more)


def _modulation(group: Any, default: str | None = "bpsk") -> None:
    group.add_argument(
        "--modulation",
        type=words_or_files(names.CONSTELLATIONS),
        default=default,
        metavar="NAME[,NAME…]",
        help=f"{', '.join(names.CONSTELLATIONS)}, or a file of points in the order of their "
        "labels; or one of those for each stream (default: bpsk)",
    )


def _seed(group: Any) -> None:
    group.add_argument("--seed", type=count(0), default=0, metavar="N", help="default: 0")


def _folder(parser: Parser, name: str) -> None:
    parser.add_argument(
        "--out", type=Path, metavar="DIR", help=f"default: a new folder in jaxmcmc-{name}"
    )
    _figure_format(parser)
    _overwrite(parser)


def _figure_format(group: Any) -> None:
    shown = "png; a pdf or svg is as wide as a journal's column"
    _choice(group, "--format", names.FIGURE_FORMATS, "png", shown)


def _overwrite(parser: Parser) -> None:
    parser.add_argument("--overwrite", action="store_true", help="replace earlier output")


def _quiet(group: Any) -> None:
    group.add_argument("--quiet", action="store_true", help="show no progress bar")
