"""Figures 2 to 7: bit error rates."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from .. import plotting, theory
from ..detectors.gibbs import Gibbs
from ..simulation.run import simulate
from .recipe import Drawing, Effort
from .temperature import RULES

_REFERENCES = ("zf", "lmmse", "ml")


def against_sweeps(effort: Effort, n: int, snr_db: float, sweeps: int) -> Drawing:
    by_theory = [round(float(theory.alpha(n, snr_db, zeta)), 2) for zeta in RULES.values()]
    record = np.unique(np.geomspace(1, sweeps, 13).round().astype(int))
    gibbs = Gibbs(sorted({1.0, 2.0, *by_theory}), sweeps, record=record)
    return _draw(effort, [gibbs, *_REFERENCES], n, snr_db, "sweeps", f"{snr_db} dB")


def against_snr(effort: Effort, n: int, snr_db: Sequence[int], sweeps: int) -> Drawing:
    detectors = [Gibbs([1, 2, 4], sweeps), Gibbs(None, sweeps), *_REFERENCES]
    return _draw(effort, detectors, n, list(snr_db), "snr_db", f"{sweeps} sweeps")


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


def _draw(effort: Effort, detectors: Any, n: int, snr_db: Any, x: str, detail: str) -> Drawing:
    trials = 400_000 if n <= 10 else 40_000 if x == "sweeps" else 20_000
    rows = _run(effort, detectors, n, snr_db, trials).rows
    figure, ax = plotting.new_figure()
    plotting.plot_rows(rows, x, "ber", ax, f"{n} × {n}, {detail}")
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
