"""Every chain's errors against its time, beside the default and ML; Klein's sampler; its tuning."""

import argparse
import itertools
from pathlib import Path

import numpy as np
from common import machine, pin, show
from contestants import ours, ratio, symbol_errors, take_turns

import jaxmcmc as jm
from jaxmcmc import plotting
from jaxmcmc.kernels import Klein, Langevin, Metropolis, Mix

LENGTHS = 10, 100, 1000
CHAINS = {
    "Gibbs": lambda length: jm.Gibbs(sweeps=length),
    "Gibbs, Metropolis's rule": lambda length: jm.Gibbs(sweeps=length, rule="metropolis"),
    "tempering, from K-best": lambda length: jm.ParallelTempering(sweeps=length),
    "Klein": lambda length: jm.MCMC(Klein(), steps=length),
    "Langevin": lambda length: jm.MCMC(Langevin(), None, length),
    "Metropolis": lambda length: jm.MCMC(Metropolis(), None, length),
    "mix of those three": lambda length: jm.MCMC(
        Mix([Klein(), Langevin(), Metropolis()]), 1, length
    ),
}
# rx, tx, constellation, correlation, SNR in dB, vectors
RACES = [
    (10, 10, "bpsk", 0, 10, 16384),
    (50, 50, "bpsk", 0, 12, 2048),
    (8, 8, "16qam", 0, 19, 8192),
    (6, 6, "16qam", 0.7, 25, 8192),
]
BESIDE_ML = [
    (4, 4, "16qam", 0, 20, 65536),
    (4, 4, "64qam", 0, 28, 65536),
    (8, 8, "16qam", 0, 19, 32768),
    (6, 6, "16qam", 0.7, 25, 131072),
    (8, 8, "16qam", 0, 12, 4096),
    (16, 4, "64qam", 0, 14, 16384),
    (6, 6, "8psk", 0, 15, 16384),
    (4, 6, "qpsk", 0, 14, 16384),
    (8, 8, "16qam", 0.9, 29, 8192),
    (16, 16, "16qam", 0, 18, 4096),
]


def draw(rx, tx, points, correlation, snr_db, count):
    is_complex = points != "bpsk"
    channel = jm.channels.Gaussian(rx, tx, is_complex)
    if correlation:
        channel = jm.channels.Kronecker(rx, tx, correlation, correlation)
    title = (
        f"{rx}×{tx} {points.upper().replace('QAM', '-QAM').replace('8PSK', '8-PSK')}, {snr_db} dB"
    )
    title += f", correlation {correlation}" if correlation else ""
    return title, jm.channels.transmit(channel, snr_db, count, points, key=2026)


def errors_and_seconds(detectors, sent, points):
    runs = {label: ours(detector, sent, points=points) for label, detector in detectors.items()}
    answers, seconds = take_turns(runs, sent, 4096)
    return {label: symbol_errors(bits, sent) for label, bits in answers.items()}, seconds


def race(path):
    figure, axes = plotting.new_figure(2, 2)
    for ax, system in zip(axes.ravel(), RACES, strict=True):
        title, sent = draw(*system)
        detectors = {(name, k): CHAINS[name](k) for name, k in itertools.product(CHAINS, LENGTHS)}
        detectors |= {("default", 0): None, ("ML", 0): jm.SphereDecoder()}
        wrong, seconds = errors_and_seconds(detectors, sent, system[2])
        rows = []
        styles = [*zip(plotting.COLOURS, "osD^P<>", strict=True), ("black", "*"), ("black", "x")]
        for name, (colour, marker) in zip([*CHAINS, "default", "ML"], styles, strict=True):
            own = [label for label in detectors if label[0] == name]
            points = [(1e6 * seconds[label], wrong[label].mean()) for label in own]
            style = {"color": colour, "marker": marker, "linestyle": "-" if len(own) > 1 else ""}
            ax.loglog(
                *np.transpose(points), label=name, markersize=5 if len(own) > 1 else 10, **style
            )
            cells = (f"{rate:.2g} in {time:.3g} µs" for time, rate in points)
            rows.append({"detector": name, **dict(itertools.zip_longest(LENGTHS, cells))})
        show(f"{title}: symbol error rate and time by length. {machine()}", rows)
        plotting.finish(
            ax, "microseconds per vector", "symbol error rate", title
        ).get_legend().remove()
    figure.legend(handles=list(ax.lines), loc="outside lower center", ncols=5, frameon=False)
    plotting.save(figure, path)


def klein_beside_ml(system):
    (title, sent), points = draw(*system), system[2]
    detectors = {"ML": jm.SphereDecoder(), "Klein": jm.MCMC(Klein()), "Gibbs": jm.Gibbs()}
    wrong, seconds = errors_and_seconds(detectors, sent, points)

    # Consistent Gaussian LLRs of deviation 1.5, as a decoder gives in an early pass.
    noise = np.random.default_rng(0).normal(size=sent.bits.shape)
    prior = 1.5**2 * (np.asarray(sent.bits) - 0.5) + 1.5 * noise
    problem, options = (sent.y, sent.h, sent.noise_var), {"constellation": points, "prior": prior}
    helped = [
        symbol_errors(jm.detect(*problem, detector=detectors[name], **options).bits, sent)
        for name in ("Klein", "ML")
    ]
    return {
        "system": title,
        "ML's SER": f"{wrong['ML'].mean():.2g}",
        "Klein / ML": ratio(wrong["Klein"], wrong["ML"]),
        "with a prior": ratio(*helped),
        "Gibbs / ML": f"{wrong['Gibbs'].mean() / wrong['ML'].mean():.3g}",
        "Klein's time / Gibbs's": f"{seconds['Klein'] / seconds['Gibbs']:.1f}",
    }


def tuned_klein():
    title, sent = draw(16, 16, "16qam", 0, 18, 16384)

    def errors(kernel):
        return symbol_errors(ours(jm.MCMC(kernel), sent)(slice(None)), sent)

    grid = {spread: errors(Klein(spread)) for spread in np.geomspace(0.5, 4, 10)}
    best = min(grid, key=lambda spread: grid[spread].mean())
    rows = []
    for start in (0.5, 4):
        tuned = jm.tuning.tune(jm.MCMC(Klein(start)), 18, tx=16, constellation="16qam", trials=1000)
        kernel = tuned.detector.kernel
        rows.append(
            {
                "start": start,
                "its errors / the grid's best": ratio(errors(Klein(start)), grid[best]),
                "tuned spread": f"{kernel.spread:.2f}",
                "errors / the grid's best": ratio(errors(kernel), grid[best]),
            }
        )
    show(f"{title}. The grid's best spread is {best:.2f}, with SER {grid[best].mean():.3g}", rows)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("part", choices=["race", "klein", "tuning"])
    parser.add_argument("--plot", type=Path, default=Path("chains.png"))
    options = parser.parse_args()
    pin(1)
    if options.part == "race":
        race(options.plot)
    elif options.part == "klein":
        show(f"100 steps or sweeps. {machine()}", list(map(klein_beside_ml, BESIDE_ML)))
    else:
        tuned_klein()
