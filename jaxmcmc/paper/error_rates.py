"""Table I and Figures 1 to 7: the formula's α, and bit error rates."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from .. import plotting, theory
from ..detectors.gibbs import Gibbs
from ..simulation.run import simulate
from .recipe import Drawing, Effort

_RULES = {"ζ = 2": 2, "ζ = 1": 1, "approximation": None}
_REFERENCES = ("zf", "lmmse", "ml")


def table(effort: Effort) -> Drawing:
    alphas = {rule: np.asarray(theory.alpha(10, [10, 14], zeta)) for rule, zeta in _RULES.items()}
    rows = [
        {"zeta": _RULES[rule], "snr_db": snr_db, "alpha": alpha}
        for rule, pair in alphas.items()
        for snr_db, alpha in zip((10, 14), pair, strict=True)
    ]
    figure = Figure((3.5, 1.5), layout="constrained")
    ax = figure.subplots()
    cells = [[rule, *(f"{alpha:.2f}" for alpha in pair)] for rule, pair in alphas.items()]
    drawn = ax.table(cells, colLabels=["SNR", "10 dB", "14 dB"], cellLoc="center", loc="center")
    drawn.scale(1, 1.3)
    ax.set_title("Theoretical values of α for N = 10", fontsize="medium")
    ax.set_axis_off()
    return rows, figure


def against_size(effort: Effort) -> Drawing:
    sizes = np.unique(np.geomspace(10, 1000, 120).round().astype(int))
    figure, ax = plotting.new_figure()
    rows = []
    for (rule, zeta), colour in zip(_RULES.items(), plotting.COLOURS, strict=False):
        plus, minus = (
            np.asarray(theory.alpha(sizes, 10, zeta, root)) for root in ("plus", "minus")
        )
        is_real = plus > minus
        ax.semilogx(sizes[is_real], plus[is_real], color=colour, label=rule)
        ax.semilogx(sizes[is_real], minus[is_real], "--", color=colour)
        rows += [
            {"zeta": zeta, "n": n, "alpha_plus": high, "alpha_minus": low}
            for n, high, low in zip(sizes[is_real], plus[is_real], minus[is_real], strict=True)
        ]
    plotting.finish(ax, "N", "α", "The plus root (solid) and the minus root (dashed) at 10 dB")
    return rows, figure


def against_sweeps(effort: Effort, n: int, snr_db: float, sweeps: int) -> Drawing:
    by_theory = [round(float(theory.alpha(n, snr_db, zeta)), 2) for zeta in _RULES.values()]
    record = np.unique(np.geomspace(1, sweeps, 13).round().astype(int))
    gibbs = Gibbs(sorted({1.0, 2.0, *by_theory}), sweeps, record=record)
    return _draw(effort, [gibbs, *_REFERENCES], n, snr_db, "sweeps")


def against_snr(effort: Effort, n: int, snr_db: Sequence[int], sweeps: int) -> Drawing:
    detectors = [Gibbs([1, 2, 4], sweeps), Gibbs(None, sweeps), *_REFERENCES]
    return _draw(effort, detectors, n, list(snr_db), "snr_db", f", {sweeps} sweeps")


def squared_against_norm2(effort: Effort) -> Drawing:
    detectors = {
        label: Gibbs([0.5, 1, 2, 4], 100, scan="random", energy=energy)
        for label, energy in (("squared", "squared"), ("norm-2", "norm2"))
    }
    rows = _run(effort, detectors, 10, np.arange(5, 26, 2.5), 100_000).rows
    figure, axes = plotting.new_figure(columns=2)
    axes[1].sharey(axes[0])
    for ax, label in zip(axes, detectors, strict=True):
        own = [row for row in rows if row["detector"] == label]
        plotting.plot_rows(
            own, "snr_db", "ber", ax, f"10 × 10, 1000 random updates, {label} energy"
        )
    return rows, figure


def _draw(effort: Effort, detectors: Any, n: int, snr_db: Any, x: str, detail: str = "") -> Drawing:
    trials = 400_000 if n <= 10 else 40_000 if x == "sweeps" else 20_000
    rows = _run(effort, detectors, n, snr_db, trials).rows
    figure, ax = plotting.new_figure()
    plotting.plot_rows(rows, x, "ber", ax, f"{n} × {n}{detail}")
    return rows, figure


def _run(effort: Effort, detectors: Any, n: int, snr_db: Any, trials: int) -> Any:
    return simulate(
        detectors,
        snr_db,
        tx=n,
        trials=effort.trials(trials),
        target_errors=effort.trials(10_000),
        key=effort.seed,
        progress=effort.progress,
    )
