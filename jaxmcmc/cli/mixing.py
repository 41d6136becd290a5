"""`jaxmcmc mixing`"""

from argparse import Namespace
from pathlib import Path
from typing import Any

import numpy as np

from .. import channels, mixing, plotting
from ..mixing.bottleneck import MAX_EXACT
from ..mixing.times import POWERS
from ..model.status import Status
from ..support import tables
from ..support.arrays import as_alpha
from ..support.checks import whole_number
from .common import output_folder, refuse_unused
from .problems import problems_from

_SHOWN_MINIMA = 10
_CURVE_STEPS = 400


def run(options: Namespace) -> None:
    problem = _problem(options)
    n, energy = problem[1].shape[1], options.energy
    alphas = np.unique(
        as_alpha(options.alpha or np.geomspace(0.5, 8, 13 if n <= 10 else 3).round(3))
    )
    folder = output_folder(options, ["mixing.csv", "mixing.png"])
    _report_minima(problem, energy)

    columns = {
        "gap": mixing.spectral_gap,
        "gap_bound": mixing.gap_upper_bound,
        "mixing_time": mixing.mixing_time,
        "mixing_time_bound": mixing.mixing_time_lower_bound,
        "hitting_time": mixing.hitting_time,
    }
    if n <= MAX_EXACT:
        columns["bottleneck"] = mixing.bottleneck_ratio
    else:
        columns["bottleneck_bound"] = mixing.bottleneck_upper_bound
    table = {"alpha": alphas} | {k: f(*problem, alphas, energy=energy) for k, f in columns.items()}  # type: ignore[operator]
    with np.errstate(divide="ignore"):
        table["relaxation_time"] = 1 / table["gap"]
    table["p_optimum"] = mixing.stationary_distribution(*problem, alphas, energy=energy).max(1)
    if n <= MAX_EXACT:
        table["cheeger_low"], table["cheeger_high"] = mixing.cheeger_bounds(
            *problem, alphas, energy=energy
        )

    rows = [{name: float(table[name][k]) for name in table} for k in range(len(alphas))]
    print("\nTimes count single updates. Bounds from local minima: gap above, mixing time below.\n")
    print(tables.text([{name: f"{value:.4g}" for name, value in row.items()} for row in rows]))
    tables.write_csv(folder / "mixing.csv", rows)
    _plot(problem, table, energy, folder / "mixing.png")
    print(f"\nWrote mixing.csv and mixing.png in {folder}")


def _problem(options: Namespace) -> tuple[Any, Any, float]:
    if options.file is None:
        refuse_unused(options, ("var", "y_var", "noise_var", "axes", "index"), "without a FILE")
        tx, snr_db = options.tx or options.rx or 8, 10 if options.snr is None else options.snr
        POWERS.check(tx)
        sent = channels.transmit(
            channels.Gaussian(options.rx or tx, tx), snr_db, 1, key=options.seed
        )
        print(f"A random {options.rx or tx} × {tx} problem at {snr_db:g} dB, seed {options.seed}.")
        y, h, noise_var = np.asarray(sent.y[0]), np.asarray(sent.h[0]), float(sent.noise_var)
    else:
        refuse_unused(options, ("tx", "rx", "snr"), "with a FILE")
        reading = problems_from(options)
        POWERS.check(reading.h.shape[-1])
        if options.index is None and reading.size > 1:
            raise ValueError(f"the file holds {reading.size:,} problems; choose one with --index")
        index = whole_number("--index", options.index or 0, 0, reading.size - 1)
        y, h, noise_var = reading.problem(index)
    if not (np.isfinite(y).all() and np.isfinite(h).all()):
        raise ValueError(Status.NONFINITE_INPUT.message)
    if not 0 <= noise_var < np.inf:
        raise ValueError(Status.INVALID_NOISE.message)
    return y, h, noise_var


def _report_minima(problem: tuple[Any, Any, float], energy: str) -> None:
    minima = mixing.local_minima(*problem[:2])
    print(f"Local minima besides the optimum: {len(minima.cost)}")
    rows = [
        {
            "symbols": "".join("+" if x > 0 else "-" for x in minima.symbols[k]),
            "cost": f"{minima.cost[k]:.4g}",
            "barrier": f"{minima.barrier[k]:.4g}",
        }
        for k in np.argsort(-minima.barrier)[:_SHOWN_MINIMA]
    ]
    if rows:
        print(f"\n{tables.text(rows)}\n")
        alpha = mixing.fast_mixing_alpha(*problem, energy=energy)
        print(f"The fast-mixing criterion (C = 1) asks for alpha >= {alpha:.3g}.")


def _plot(problem: tuple[Any, Any, float], table: dict[str, Any], energy: str, path: Path) -> None:
    figure, (times, distance) = plotting.new_figure(columns=2)
    alphas, n = table["alpha"], problem[1].shape[1]
    names = ("relaxation_time", "mixing_time", "hitting_time")
    for name, colour in zip(names, plotting.COLOURS, strict=False):
        times.loglog(
            alphas, table[name], "o-", color=colour, markersize=3, label=name.replace("_", " ")
        )
    if np.any(table["gap_bound"] < 1):
        bound = 1 / table["gap_bound"].clip(1e-300)
        times.loglog(alphas, bound, ":", color="black", label="bound from local minima")
    plotting.plain_log_ticks(times)
    plotting.finish(times, "α", "updates", f"Time against temperature, N = {n}")

    few = np.unique(alphas[np.linspace(0, len(alphas) - 1, 5).round().astype(int)])
    curves = mixing.total_variation(*problem, few, _CURVE_STEPS if n <= 10 else 50, energy=energy)
    for alpha, curve, colour in zip(few, curves, plotting.COLOURS, strict=False):
        distance.plot(curve, color=colour, label=f"α = {alpha:.3g}")
    plotting.finish(distance, "updates", "total variation, worst start", "Distance from π")
    plotting.save(figure, path)
