"""Figures 8 to 12: local minima and spectral gaps, at 10 dB."""

import functools

import numpy as np

from .. import channels, mixing, plotting, theory
from .recipe import Drawing, Effort

_SNR_DB = 10


def against_size(effort: Effort, quantity: str) -> Drawing:
    sizes = [2, 3, 4, 5, 6, 8, 10, 12, 14]
    samples = [_counts(effort, n) if quantity == "mean" else _counts(effort, n) > 0 for n in sizes]
    means = np.array([sample.mean() for sample in samples])
    errors = np.array([sample.std(ddof=1) / np.sqrt(len(sample)) for sample in samples])
    figure, ax = plotting.new_figure()
    ax.errorbar(sizes, means, 1.96 * errors, marker="o", markersize=4, color=plotting.COLOURS[0])
    if quantity == "probability":
        ax.plot(2, theory.local_minimum_probability(), "kx", markersize=9, label="theory, no noise")
    label = "mean number of local minima" if quantity == "mean" else "chance of a local minimum"
    plotting.finish(ax, "N", label, f"{_SNR_DB} dB, with 95% intervals")
    rows = [
        {"n": n, "problems": len(sample), quantity: mean, "standard_error": error}
        for n, sample, mean, error in zip(sizes, samples, means, errors, strict=True)
    ]
    return rows, figure


def histogram(effort: Effort, n: int) -> Drawing:
    counts = _counts(effort, n)
    tally = np.bincount(counts)
    figure, ax = plotting.new_figure()
    ax.bar(np.arange(len(tally)), tally / len(counts), color=plotting.COLOURS[0])
    title = f"N = {n}, {_SNR_DB} dB, {len(counts):,} problems"
    plotting.finish(ax, "number of local minima", "share of problems", title)
    return [
        {"minima": k, "problems": t, "share": t / len(counts)} for k, t in enumerate(tally)
    ], figure


def gaps(effort: Effort) -> Drawing:
    sent = _draw(effort, 5, 100_000)
    counts = mixing.count_local_minima(sent.y, sent.h)
    # No gap exceeds 1/N = 0.2, though rounding may.
    gap = mixing.spectral_gap(sent.y, sent.h, sent.noise_var, alpha=1).clip(0, 0.2)
    edges = np.arange(21) / 100
    figure, axes = plotting.new_figure(2, 2)
    rows = []
    for minima, ax in enumerate(axes.ravel()):
        own = gap[counts == minima]
        shares = np.histogram(own, edges)[0] / len(own)
        ax.bar(edges[:-1], shares, 0.009, align="edge", color=plotting.COLOURS[0])
        ax.set(ylim=(0, 1), xticks=edges[::5])
        title = f"N = 5, α = 1, local minima: {minima} ({len(own):,} problems)"
        plotting.finish(ax, "spectral gap", "share of problems", title)
        rows += [
            {
                "minima": minima,
                "problems": len(own),
                "gap_low": low,
                "gap_high": high,
                "share": share,
            }
            for low, high, share in zip(edges[:-1], edges[1:], shares, strict=True)
        ]
    return rows, figure


def _draw(effort: Effort, n: int, count: int) -> channels.Transmission:
    return channels.transmit(
        channels.Gaussian(n, n), _SNR_DB, effort.trials(count), key=effort.seed
    )


@functools.cache
def _counts(effort: Effort, n: int) -> np.ndarray:
    sent = _draw(effort, n, 20_000)
    return mixing.count_local_minima(sent.y, sent.h)
