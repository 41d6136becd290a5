"""Figures 8 to 12, on local minima and spectral gaps, and three on the paper's open questions."""

import functools
import itertools
import math
from typing import Any

import jax
import numpy as np

from .. import channels, mixing, plotting, theory
from ..kernels import Klein
from ..support.intervals import ber_interval, quantile_interval
from ..support.progress import progress_bar, silenced
from ..support.tables import Rows
from .recipe import Drawing, Effort

_SNR_DB = 10
# The number of problems at each N.
_RELAXATION = {4: 2000, 6: 2000, 8: 1000, 10: 400, 12: 200, 14: 100, 16: 51, 18: 31, 20: 21}
_MEETING = {10: 2000, 20: 2000, 40: 2000, 80: 1000, 160: 1000, 320: 400, 640: 200, 1000: 200}
_FEWEST = 5  # problems. A quick run leaves out the relaxation times that would have fewer
_QUICK_SIZES = 160  # the largest N of a quick run's meeting times
_AT_ONCE = 2**24  # entries of the channels that are drawn
_SWEEPS = 5000  # after which a pair counts as trapped
_LEAST_SHOWN_GAP = 1e-12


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
    rows = [{"minima": k, "problems": t, "share": t / len(counts)} for k, t in enumerate(tally)]
    return rows, figure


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
        panel = {"minima": minima, "problems": len(own)}
        rows += [
            panel | {"gap_low": low, "gap_high": high, "share": share}
            for low, high, share in zip(edges[:-1], edges[1:], shares, strict=True)
        ]
    return rows, figure


def relaxation_times(effort: Effort) -> Drawing:
    """The paper advises an α of the order of √SNR, where custom has 1."""
    rows = []
    for n, count in _RELAXATION.items():
        if effort.trials(count) < _FEWEST:
            continue
        sent = _draw(effort, n, count)
        formula = float(theory.alpha(n, _SNR_DB))
        alphas = {"α = 1": 1.0, "the formula's α": formula, "α = √SNR": 10 ** (_SNR_DB / 20)}
        gaps = mixing.spectral_gap_bounds(sent.y, sent.h, sent.noise_var, list(alphas.values()))
        rows += [
            {"n": n, "rule": rule, "alpha": alpha, "problems": len(low)} | _median(low, high)
            for (rule, alpha), low, high in zip(alphas.items(), *gaps, strict=True)
        ]

    figure, ax = plotting.new_figure()
    for rule, colour in zip(alphas, plotting.COLOURS, strict=False):
        own = [row for row in rows if row["rule"] == rule]
        _band(ax, "n", own, "median", color=colour, marker="o", label=rule)
    sizes = [row["n"] for row in own]
    ax.semilogy(sizes, sizes, ":", color="black", label="N, the least possible")
    ax.set_xticks(sizes)
    plotting.finish(
        ax, "N", "median relaxation time (updates)", f"{_SNR_DB} dB, with 95% intervals"
    )
    return rows, figure


def meeting_times(effort: Effort) -> Drawing:
    """One pair of random-scan chains for each problem, from independent starts and with no lag."""
    sizes = [n for n in _MEETING if n <= _QUICK_SIZES or not effort.quick]
    cases, rows = list(itertools.product((2, 4), ("the formula's α", "α = 1"))), []
    with progress_bar(len(sizes) * len(cases), "meeting", " points", effort.progress) as bar:
        for (factor, rule), n in itertools.product(cases, sizes):
            snr_db = 10 * math.log10(factor * math.log(n))
            # At 2 ln N, rounding may lose the double root, which is √2.
            alpha = 1 if rule == "α = 1" else 2**0.5 if factor == 2 else theory.alpha(n, snr_db)
            sweeps = _sweeps_to_meet(effort, n, snr_db, float(alpha))
            trapped = int(np.isinf(sweeps).sum())
            interval = ber_interval(len(sweeps), 1, trapped, trapped)
            rows.append(
                {"n": n, "snr_over_ln_n": factor, "rule": rule, "alpha": float(alpha)}
                | {"problems": len(sweeps)}
                | _with_interval("median", *quantile_interval(sweeps, 0.5))
                | {"ninetieth": float(quantile_interval(sweeps, 0.9)[0])}
                | _with_interval("trapped", trapped / len(sweeps), *interval)
            )
            bar.update()

    figure, (times, traps) = plotting.new_figure(columns=2)
    for (factor, rule), colour, marker in zip(cases, plotting.COLOURS, "osD^", strict=False):
        own = [row for row in rows if (row["snr_over_ln_n"], row["rule"]) == (factor, rule)]
        style = {"color": colour, "marker": marker, "label": f"SNR = {factor} ln N, {rule}"}
        _band(times, "n", own, "median", **style)
        _band(traps, "n", own, "trapped", **style)
    for ax in (times, traps):
        plotting.plain_log_ticks(ax)
        ax.set_ylim(0)
    plotting.finish(times, "N", "median meeting time (sweeps)", "Typical pairs, with 95% intervals")
    plotting.finish(traps, "N", f"share not met after {_SWEEPS:,} sweeps", "Trapped pairs")
    traps.get_legend().remove()
    return rows, figure


def qam_gaps(effort: Effort) -> Drawing:
    """About half of the problems have a local minimum, so Gibbs's overall median is unsteady."""
    snrs, rows = list(range(0, 41, 10 if effort.quick else 4)), []
    channel, count = channels.Gaussian(2, 2, complex=True), effort.trials(600)
    for snr_db in snrs:
        sent = channels.transmit(channel, snr_db, count, "16qam", effort.seed)
        y, h, noise_var = sent.y, sent.h, sent.noise_var
        has_minimum = mixing.count_local_minima(y, h, constellation="16qam") > 0
        gibbs = mixing.spectral_gap(y, h, noise_var, 1, constellation="16qam")
        curves = {
            "Gibbs": gibbs,
            "Gibbs, with a local minimum": gibbs[has_minimum],
            "Gibbs, without one": gibbs[~has_minimum],
            "Klein": mixing.spectral_gap(y, h, noise_var, 1, constellation="16qam", kernel=Klein()),
        }
        rows += [
            {"chain": name, "snr_db": snr_db, "problems": len(gaps)}
            | _with_interval("median", *quantile_interval(gaps, 0.5))
            for name, gaps in curves.items()
            if len(gaps)
        ]

    figure, ax = plotting.new_figure()
    for name, colour, marker in zip(curves, plotting.COLOURS, "osD^", strict=False):
        own = [row for row in rows if row["chain"] == name]
        _band(ax, "snr_db", own, "median", color=colour, marker=marker, label=name)
    ax.set(yscale="log", ylim=(_LEAST_SHOWN_GAP, 3))
    title = "2×2 16-QAM at α = 1, with 95% intervals"
    plotting.finish(ax, "SNR (dB)", "median spectral gap", title)
    return rows, figure


def _draw(effort: Effort, n: int, count: int) -> channels.Transmission:
    return channels.transmit(
        channels.Gaussian(n, n), _SNR_DB, effort.trials(count), key=effort.seed
    )


@functools.cache
def _counts(effort: Effort, n: int) -> np.ndarray:
    sent = _draw(effort, n, 20_000)
    return mixing.count_local_minima(sent.y, sent.h)


def _median(least_gaps: np.ndarray, greatest_gaps: np.ndarray) -> dict[str, float]:
    """The interval is from order statistics, and spans the bounds of any unresolved gap."""
    longest, shortest = 1 / least_gaps, 1 / greatest_gaps
    return {
        "median": float(np.sqrt(np.median(longest) * np.median(shortest))),
        "median_low": max(quantile_interval(shortest, 0.5)[1], shortest.min()),
        "median_high": min(quantile_interval(longest, 0.5)[2], longest.max()),
        "unresolved": int(np.sum(least_gaps != greatest_gaps)),
    }


def _sweeps_to_meet(effort: Effort, n: int, snr_db: float, alpha: float) -> np.ndarray:
    count, times = effort.trials(_MEETING[n]), []
    parts = next(k for k in range(1, count + 1) if count % k == 0 and count // k * n**2 <= _AT_ONCE)
    key = jax.random.fold_in(jax.random.key(effort.seed), n)
    couple = functools.partial(mixing.couple, pairs=1, lag=0, max_steps=_SWEEPS * n)
    for draw_key, chain_key in jax.random.split(key, (parts, 2)):
        sent = channels.transmit(channels.Gaussian(n, n), snr_db, count // parts, key=draw_key)
        with silenced(True):
            times.append(couple(sent.y, sent.h, sent.noise_var, alpha, key=chain_key).meeting_times)
    return np.concatenate(times).ravel() / n


def _with_interval(name: str, value: Any, low: Any, high: Any) -> dict[str, Any]:
    return {name: float(value), f"{name}_low": float(low), f"{name}_high": float(high)}


def _band(ax: Any, axis: str, rows: Rows, name: str, **style: Any) -> None:
    value, low, high = ([row[name + end] for row in rows] for end in ("", "_low", "_high"))
    x = [row[axis] for row in rows]
    ax.plot(x, value, markersize=4, **style)
    ax.fill_between(x, low, high, color=style["color"], alpha=0.2, linewidth=0)
