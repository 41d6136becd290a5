"""A figure that the paper could not draw: the relaxation time against N, up to 20."""

import numpy as np

from .. import channels, mixing, plotting, theory
from ..support.intervals import quantile_interval
from .recipe import Drawing, Effort

_SNR_DB = 10
_PROBLEMS = {4: 2000, 6: 2000, 8: 1000, 10: 400, 12: 200, 14: 100, 16: 51, 18: 31, 20: 21}
_FEWEST = 5  # a quick run leaves out the sizes that would have fewer


def against_size(effort: Effort) -> Drawing:
    """The paper advises an α of the order of √SNR, where custom has 1."""
    rows = []
    for n, count in _PROBLEMS.items():
        if effort.trials(count) < _FEWEST:
            continue
        sent = channels.transmit(
            channels.Gaussian(n, n), _SNR_DB, effort.trials(count), key=effort.seed
        )
        formula = float(theory.alpha(n, _SNR_DB))
        alphas = {"α = 1": 1.0, "the formula's α": formula, "α = √SNR": 10 ** (_SNR_DB / 20)}
        gaps = mixing.spectral_gap_bounds(sent.y, sent.h, sent.noise_var, list(alphas.values()))
        rows += [
            {"n": n, "rule": rule, "alpha": alpha, "problems": len(low)} | _median(low, high)
            for (rule, alpha), low, high in zip(alphas.items(), *gaps, strict=True)
        ]

    figure, ax = plotting.new_figure()
    for rule, colour in zip(alphas, plotting.COLOURS, strict=False):
        sizes, median, low, high = (
            [row[name] for row in rows if row["rule"] == rule]
            for name in ("n", "median", "median_low", "median_high")
        )
        ax.semilogy(sizes, median, "o-", markersize=4, color=colour, label=rule)
        ax.fill_between(sizes, low, high, color=colour, alpha=0.2, linewidth=0)
    ax.semilogy(sizes, sizes, ":", color="black", label="N, the least possible")
    ax.set_xticks(sizes)
    plotting.finish(
        ax, "N", "median relaxation time (updates)", f"{_SNR_DB} dB, with 95% intervals"
    )
    return rows, figure


def _median(least_gaps: np.ndarray, greatest_gaps: np.ndarray) -> dict[str, float]:
    """The interval is from order statistics, and spans the bounds of any unresolved gap."""
    longest, shortest = 1 / least_gaps, 1 / greatest_gaps
    return {
        "median": float(np.sqrt(np.median(longest) * np.median(shortest))),
        "median_low": max(quantile_interval(shortest, 0.5)[1], shortest.min()),
        "median_high": min(quantile_interval(longest, 0.5)[2], longest.max()),
        "unresolved": int(np.sum(least_gaps != greatest_gaps)),
    }
