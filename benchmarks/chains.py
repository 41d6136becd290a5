"""Which chain should I use, and what does tuning gain?"""

import itertools
import time

import numpy as np
from matplotlib.figure import Figure

import jaxmcmc as jm
from jaxmcmc.detectors.named import with_kernel
from jaxmcmc.plotting import nth_style
from jaxmcmc.support.names import SAMPLERS
from jaxmcmc.tuning import Constant

from .harness import Table
from .systems import System, figure, key, name

RACED = [
    System(8, 8, "16-QAM", 18, 16384),
    System(16, 16, "16-QAM", 18, 8192),
    System(64, 32, "16-QAM", 16, 2048, "ρ=0.6"),
    System(50, 50, "BPSK", 10, 8192),
]
REFERENCES = {"auto": "*", "sphere": "x"}  # with their markers
TUNED_AT = 64
# with its sweeps, and the ends of the grid of fixed α
TUNED = [
    (System(10, 10, "BPSK", 14, 200_000), 10, (3, 5)),
    (System(50, 50, "BPSK", 12, 60_000), 30, (1.9, 2.7)),
    (System(4, 4, "16-QAM", 22, 50_000, "ρ=0.5"), 20, (1.5, 6)),
]


def contestants(system, chain, lengths, steps):
    """One detector for each length. Every chain starts from LMMSE."""

    def tuned(start):
        options = {"key": key(1), "trials": 1, "steps": steps}
        return jm.tuning.tune(start, system.snr_db, **options, **system.link).detector

    if chain in REFERENCES:
        return [chain]
    if chain == "tempering":  # its eight chains share the sweeps
        return [jm.ParallelTempering(sweeps=k // 8, init="lmmse") for k in lengths]
    if chain == "gibbs":
        alpha = tuned(jm.Gibbs(Constant(2), TUNED_AT, init="lmmse")).alpha
        return [jm.Gibbs(alpha, k, init="lmmse") for k in lengths]
    hot = chain in ("langevin", "metropolis")
    alpha = 1 if chain == "klein" else Constant(2 if hot else 1)
    best = tuned(with_kernel(chain, alpha=alpha, steps=TUNED_AT, init="lmmse"))
    return [jm.MCMC(best.kernel, best.alpha, k, init="lmmse") for k in lengths]


def run_chain(system, chain, lengths=(8, 32, 128, 512), steps=None):
    detectors = {str(k): x for k, x in enumerate(contestants(system, chain, lengths, steps))}
    options = {"trials": system.vectors, "key": key()}
    rows = jm.simulate(detectors, system.snr_db, **options, **system.link).rows
    columns = {x: [row[x] for row in rows] for x in ("ser", "multiplications", "seconds")}
    return {"system": system, "chain": chain} | columns


def show_race(rows):
    lines = {}
    for row in rows:
        cell = f"{figure(row['ser'][-1])} ({figure(1e6 * row['seconds'][-1])})"
        lines.setdefault(row["chain"], {"detector": f"`{row['chain']}`"})[name(row)] = cell
    return list(lines.values())


def draw_race(rows, folder):
    titles, chains = (list(dict.fromkeys(map(f, rows))) for f in (name, lambda row: row["chain"]))
    for x, label in ("multiplications", "real multiplications"), ("seconds", "seconds"):
        drawn = Figure((9, 7.5), layout="constrained")
        axes = dict(zip(titles, drawn.subplots(2, 2).flat, strict=False))
        for row in rows:
            index = chains.index(row["chain"])
            style = nth_style(index) | {"linestyle": "--" if index > 6 else "-", "markersize": 5}
            if marker := REFERENCES.get(row["chain"]):
                style = {"color": "black", "marker": marker, "linestyle": "", "markersize": 10}
            ax = axes[name(row)]
            ax.loglog(row[x], row["ser"], label=row["chain"], **style)
            ax.set(xlabel=f"{label} per vector", ylabel="symbol error rate", title=name(row))
            ax.grid(alpha=0.3)
        drawn.legend(handles=list(ax.lines), loc="outside lower center", ncols=5, frameon=False)
        drawn.savefig(folder / f"race-{x}.png", dpi=100)


def learn_alpha(system, sweeps, span, kinds=("constant", "schedule", "policy"), steps=None):
    """Bit error rates from a random start, on draws that the tuning never saw."""
    detectors, seconds = {"formula": jm.Gibbs(None, sweeps)}, {}
    for kind in kinds:
        began, options = time.perf_counter(), {"learn": kind, "steps": steps, "trials": 1}
        tuned = jm.tuning.tune_alpha(None, system.snr_db, sweeps, key(1), **options, **system.link)
        detectors[kind], seconds[kind] = jm.Gibbs(tuned.alpha, sweeps), time.perf_counter() - began
    if span:
        detectors["best of a grid"] = jm.Gibbs(np.geomspace(*span, 13), sweeps)
        detectors["formula, from LMMSE"] = jm.Gibbs(None, sweeps, init="lmmse")
    options = {"trials": system.vectors, "key": key()}
    rows = jm.simulate(detectors, system.snr_db, **options, **system.link).rows
    ber = {x: min(row["ber"] for row in rows if row["detector"] == x) for x in detectors}
    return {"system": system, "sweeps": sweeps, "ber": ber, "seconds": seconds}


def gain(row, label):
    return f"{row['ber'][label] / row['ber']['formula'] - 1:+.0%}".replace("-", "−")


def show_tuning(rows):
    return [
        {"system": f"{name(row)}, {row['sweeps']} sweeps"}
        | {"the formula's BER": figure(row["ber"]["formula"])}
        | {label: gain(row, label) for label in row["ber"] if label != "formula"}
        | {"tuning, s": f"{max(row['seconds'].values()):.0f}"}
        for row in rows
    ]


TINY = System(4, 4, "BPSK", 14, 4000)
RACE = list(itertools.product(RACED, ["gibbs", "tempering", *SAMPLERS, *REFERENCES]))
TABLES = {
    "race": Table(run_chain, lambda: RACE, (TINY, "gibbs", (1, 16), 2), show_race, draw_race),
    "tuning": Table(learn_alpha, lambda: TUNED, (TINY, 5, (1, 8), ["schedule"], 2), show_tuning),
}
