"""The default detector's symbol errors over ML's, across shapes, channels and SNRs.

ML is the C sphere decoder. Where that runs out of nodes, the reference is the cheapest of its
answer, ours, that of a longer search and the sent vector. That errs no more often than ML does.
"""

import argparse
import concurrent.futures
import functools
import multiprocessing
import os
from pathlib import Path
from typing import NamedTuple

import c_peer
import numpy as np
from common import machine, show
from matplotlib.figure import Figure

import jaxmcmc as jm
from jaxmcmc import plotting
from jaxmcmc.files.read import read_channels
from jaxmcmc.search.thresholds import Thresholds

# rx, tx, bits per symbol
SHAPES = [
    (2, 2, 8),
    (3, 2, 4),
    (3, 4, 2),
    (4, 4, 4),
    (4, 4, 8),
    (8, 4, 6),
    (6, 6, 6),
    (8, 8, 4),
    (16, 8, 8),
    (12, 12, 2),
    (24, 12, 4),
    (16, 16, 4),
    (64, 16, 6),
]
FAMILIES = ["i.i.d.", "Kronecker 0.5", "Kronecker 0.7", "Kronecker 0.9", "±10 dB", "line of sight"]
MEASURED = "measured"
VECTORS = {0.3: 1024, 0.03: 4096, 0.001: 32768}  # by ML's vector error rate
MAX_NODES = 10**5
LONGER = jm.BeamGibbs(4, decision="vector", thresholds=Thresholds(exact_nodes=1))
RICIAN_FACTOR = 10
LEAST_BATCH = 1024  # smaller ones would each compile


class Draws(NamedTuple):
    h: np.ndarray
    x: np.ndarray
    noise: np.ndarray
    points: str | jm.Constellation

    def at(self, snr_db):
        noise_var = self.x.shape[1] * 10 ** (-snr_db / 10)
        y = (self.h @ self.x[..., None])[..., 0] + noise_var**0.5 * self.noise
        return y.astype("c8"), self.h, noise_var

    def cost(self, y, x):
        return np.sum(np.abs(y - (self.h @ x[..., None].astype(complex))[..., 0]) ** 2, 1)

    def some(self, places):
        """These draws, and then copies without noise to fill a batch."""
        kept = np.resize(places, max(len(places), LEAST_BATCH))
        noise = self.noise[kept] * (np.arange(len(kept)) < len(places))[:, None]
        return Draws(self.h[kept], self.x[kept], noise, self.points)

    def detect(self, snr_db, **options):
        found = jm.detect(*self.at(snr_db), constellation=self.points, **options)
        return np.asarray(found.symbols), np.asarray(found.proved)

    def wrong(self, x):
        return np.sum(np.abs(x - self.x) > 1e-3, 1)


def channels(family, count, rx, tx, rng, measured):
    def white():
        return rng.standard_normal((count, rx, 2 * tx), "f4").view("c8") * 0.5**0.5

    if family == MEASURED:
        return rng.choice(measured, count)
    if family.startswith("Kronecker"):
        model = jm.channels.Kronecker(rx, tx, *[float(family.split()[1])] * 2)
        return model.rx_root.astype("c8") @ white() @ model.tx_root.astype("c8")
    if family == "±10 dB":
        h = white() * 10 ** rng.uniform(-0.5, 0.5, (count, 1, tx))
        return h / np.sqrt(np.mean(np.abs(h) ** 2))
    if family == "line of sight":  # to antennas half a wavelength apart, from within ±1 radian
        angle, phase = rng.uniform(-1, 1, (2, count, 1, tx)).astype("f4")
        direct = np.exp(1j * np.pi * (np.arange(rx, dtype="f4")[:, None] * np.sin(angle) + phase))
        return (RICIAN_FACTOR**0.5 * direct + white()) / (RICIAN_FACTOR + 1) ** 0.5
    return white()


def draw(shape, family, measured, rng, count):
    rx, tx, bits = shape
    h = channels(family, count, rx, tx, rng, measured).astype("c8")
    name = f"{2**bits}qam"
    points = np.asarray(jm.modulate(np.arange(2**bits)[:, None] >> np.arange(bits) & 1, name))
    noise = rng.standard_normal((count, 2 * rx), "f4").view("c8") * 0.5**0.5
    return Draws(h, rng.choice(points.ravel(), (count, tx)), noise, name)


def snr_for(rate, draws, snr_db):
    """Raise the SNR until errors are this rare. Only the vectors that are still wrong go on."""
    count = left = len(draws.x)
    while True:
        wrong = np.flatnonzero(draws.wrong(draws.detect(snr_db)[0])[:left])
        if (left := len(wrong)) <= 1.1 * rate * count:
            return snr_db
        draws = draws.some(wrong)
        snr_db += 2 if left > 0.95 * count else 1 if left > 2 * rate * count else 0.25


def compare(draws, snr_db):
    (hard, is_proved), (soft, _) = draws.detect(snr_db), draws.detect(snr_db, soft=True)
    problem = draws.at(snr_db)
    bits = jm.Constellation(draws.points).bits_per_symbol
    exact, has_ended = c_peer.decode(*problem, bits, MAX_NODES)
    longer, doubtful = hard.copy(), np.flatnonzero(~has_ended & (draws.wrong(hard) > 0))
    if len(doubtful):
        longer[doubtful] = draws.some(doubtful).detect(snr_db, detector=LONGER)[0][: len(doubtful)]
    rivals = np.stack([exact, hard, soft, longer, draws.x])
    costs = np.stack([draws.cost(problem[0], x) for x in rivals])
    ml = draws.wrong(rivals[np.where(has_ended, 0, costs.argmin(0)), np.arange(len(exact))])
    cell = {"SNR": snr_db, "ML's VER": (ml > 0).mean(), "ML's errors": ml.sum()}
    for label, x in {"hard": hard, "soft": soft}.items():
        ours = draws.wrong(x)
        cell[label] = ratio = ours.sum() / max(ml.sum(), 1)
        cell[f"{label} ±"] = np.linalg.norm(ours - ratio * ml) / max(ml.sum(), 1)
    false_proofs = is_proved & (costs[1] > 1.002 * costs.min(0) + 0.002 * problem[2])
    return cell | {
        "proved": is_proved.mean(),
        "false proofs": false_proofs.sum(),
        "C ended": has_ended.mean(),
    }


def name_of(shape):
    rx, tx, bits = shape
    return f"{rx}×{tx} {'QPSK' if bits == 2 else f'{2**bits}-QAM'}"


def measure(shape, measured, seed):
    has_measured = measured is not None and measured.shape[1:] == shape[:2]
    cells = []
    for index, family in enumerate([*FAMILIES, MEASURED] if has_measured else FAMILIES):
        rng = np.random.default_rng([seed, *shape, index])
        some = functools.partial(draw, shape, family, measured, rng)
        snr_db = 3.0 * shape[2] - 4 - 10 * np.log10(shape[0] / shape[1]).round(1)
        for rate, count in VECTORS.items():
            snr_db = snr_for(rate, some(max(count // 2, LEAST_BATCH)), snr_db)
            place = {"system": name_of(shape), "channel": family, "rate": rate}
            cells.append(place | compare(some(count), snr_db))
    show(name_of(shape), rounded(cells))
    return cells


def rounded(cells):
    return [{k: f"{v:.4g}" if isinstance(v, float) else v for k, v in c.items()} for c in cells]


def plot(cells, path):
    rows, families = (list(dict.fromkeys(c[key] for c in cells)) for key in ("system", "channel"))
    families.sort(key=[*FAMILIES, MEASURED].index)
    columns = [(family, rate) for family in families for rate in VECTORS]
    figure = Figure((12, 2 + 0.55 * len(rows)), layout="constrained")
    axes = figure.subplots(2, sharex=True)
    for ax, label in zip(axes, ("hard", "soft"), strict=True):
        ratios = np.full((len(rows), len(columns)), np.nan)
        for c in cells:
            place = rows.index(c["system"]), columns.index((c["channel"], c["rate"]))
            ratios[place] = c[label]
            ax.text(*place[::-1], f"{c[label]:.2f}", ha="center", va="center", fontsize="small")
        image = ax.imshow(ratios, cmap="coolwarm", vmin=0.75, vmax=1.25, aspect="auto")
        ax.set_yticks(range(len(rows)), rows)
        ax.set_ylabel(f"soft={label == 'soft'}")
        for edge in range(len(VECTORS), len(columns), len(VECTORS)):
            ax.axvline(edge - 0.5, color="white", linewidth=3)
    axes[1].set_xticks(range(len(columns)), [f"{rate:g}" for _, rate in columns])
    axes[1].set_xlabel("the SNR, as the vector error rate of ML that it aims for")
    axes[0].secondary_xaxis("top").set_xticks(range(1, len(columns), len(VECTORS)), families)
    figure.colorbar(image, ax=axes, label="symbol errors over ML's", aspect=40, pad=0.01)
    plotting.save(figure, path)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--channels", type=Path, help="measured ones, as for `jaxmcmc ber`")
    parser.add_argument("--var")
    parser.add_argument("--axes")
    parser.add_argument("--shapes", nargs="+", metavar="RX,TX,BITS", help="in place of the usual")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--plot", type=Path, default=Path("heat_map.png"))
    options = parser.parse_args()
    shapes = [tuple(map(int, s.split(","))) for s in options.shapes] if options.shapes else SHAPES
    measured = None
    if options.channels:
        h, _ = read_channels(options.channels, options.var, options.axes)
        measured = jm.channels.Measured(h).h

    work = functools.partial(measure, measured=measured, seed=options.seed)
    spawn, cores = multiprocessing.get_context("spawn"), len(os.sched_getaffinity(0))
    with concurrent.futures.ProcessPoolExecutor(cores, spawn) as pool:
        by_shape = list(pool.map(work, shapes[::-1]))  # the slowest first
    cells = [cell for some in reversed(by_shape) for cell in some]
    plot(cells, options.plot)
    by_ratio = sorted(cells, key=lambda cell: -max(cell["hard"], cell["soft"]))
    show(f"The worst cells, and the best. {machine()}", rounded(by_ratio[:5] + by_ratio[-1:]))
    totals = {"cells": len(cells), "false proofs": sum(cell["false proofs"] for cell in cells)}
    show("In all", [totals | {"cells where C always ended": sum(c["C ended"] == 1 for c in cells)}])


if __name__ == "__main__":
    main()
