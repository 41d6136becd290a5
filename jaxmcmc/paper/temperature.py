"""Table I and Figure 1: the formula's α."""

import numpy as np
from matplotlib.figure import Figure

from .. import plotting, theory
from .recipe import Drawing, Effort

RULES = {"ζ = 2": 2, "ζ = 1": 1, "approximation": None}


def table(effort: Effort) -> Drawing:
    alphas = {rule: np.asarray(theory.alpha(10, [10, 14], zeta)) for rule, zeta in RULES.items()}
    rows = [
        {"zeta": RULES[rule], "snr_db": snr_db, "alpha": alpha}
        for rule, pair in alphas.items()
        for snr_db, alpha in zip((10, 14), pair, strict=True)
    ]
    figure = Figure((3.5, 1.5), layout="constrained")
    ax = figure.subplots()
    cells = [[rule, *(f"{alpha:.2f}" for alpha in pair)] for rule, pair in alphas.items()]
    ax.table(cells, colLabels=["SNR", "10 dB", "14 dB"], cellLoc="center", loc="center").scale(
        1, 1.3
    )
    ax.set_title("Theoretical values of α for N = 10", fontsize="medium")
    ax.set_axis_off()
    return rows, figure


def against_size(effort: Effort) -> Drawing:
    sizes = np.unique(np.geomspace(10, 1000, 120).round().astype(int))
    figure, ax = plotting.new_figure()
    rows = []
    for (rule, zeta), colour in zip(RULES.items(), plotting.COLOURS, strict=False):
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
