"""The default detector's extrinsic LLRs, llr − prior, as a channel decoder gets them."""

import argparse
import functools

import numpy as np
from common import machine, pin, race, show, timed
from scipy.special import expit

import jaxmcmc as jm

# rx, tx, constellation: the channels, as a Kronecker correlation and an SNR in dB
SMALL = {
    (2, 2, "qpsk"): [(0, 6), (0.9, 16)],
    (8, 8, "qpsk"): [(0, 2), (0, 9), (0.9, 16)],
    (4, 8, "qpsk"): [(0, 13)],
    (4, 4, "16qam"): [(0, 8), (0, 14), (0, 18), (0.7, 18), (0.9, 20), (0.9, 24)],
    (2, 3, "16qam"): [(0, 15), (0, 25), (0.7, 22)],
    (8, 4, "16qam"): [(0, 4), (0, 11), (0.7, 13), (0.9, 19)],
    (16, 4, "16qam"): [(0, 0), (0, 7), (0.7, 9)],
    (3, 3, "64qam"): [(0, 21), (0.9, 30)],
    (2, 3, "64qam"): [(0, 28)],
    (2, 2, "256qam"): [(0, 20), (0, 28), (0.9, 36)],
    (1, 2, "256qam"): [(0, 42)],
    (4, 4, "8psk"): [(0, 12), (0.9, 20)],
    (3, 5, "8psk"): [(0, 18)],
}
LARGE = {
    (8, 8, "16qam"): [(0, 6), (0, 11), (0.9, 20)],
    (8, 8, "256qam"): [(0.7, 30)],
    (8, 12, "16qam"): [(0, 18)],
    (16, 16, "16qam"): [(0, 13), (0.7, 19), (0.9, 22)],
    (16, 16, "8psk"): [(0, 10)],
    (64, 16, "64qam"): [(0, 10), (0.7, 16)],
    (32, 32, "16qam"): [(0, 13)],
    (64, 64, "qpsk"): [(0, 6)],
}
TIMED = [
    (2, 2, "qpsk", 8),
    (4, 4, "16qam", 14),
    (4, 4, "256qam", 28),
    (4, 4, "8psk", 12),
    (16, 4, "16qam", 4),
    (8, 8, "qpsk", 8),
    (8, 8, "16qam", 14),
    (8, 8, "64qam", 20),
    (8, 8, "256qam", 27),
    (16, 8, "16qam", 9),
    (16, 16, "16qam", 14),
    (64, 16, "64qam", 10),
    (64, 64, "16qam", 14),
]
SPREADS = (2, 3, 4, 6, 10)
# name: the spreads, and the share of the signs that is turned
PRIORS = {
    "consistent": (SPREADS, 0),
    "turned": (SPREADS, 0.05),
    "zero": ((0,), 0),
    "none": ((None,), 0),
}
CLIP, VECTORS = 10, 2048


def draw(system, correlation, snr_db, seed, count=VECTORS):
    rx, tx, name = system
    channel = jm.channels.Kronecker(rx, tx, correlation, correlation)
    return jm.channels.transmit(channel, snr_db, count, name, key=seed)


def prior_for(sent, spread, turned, rng):
    """The usual model of a decoder's output: Gaussian, with a mean of half its variance."""
    if spread is None:
        return None
    signs = 2 * np.asarray(sent.bits) - 1
    prior = rng.normal(signs * spread**2 / 2, spread)
    return np.where(rng.random(signs.shape) < turned, -prior, prior).astype("f4")


def extrinsic(sent, name, prior, detector=None):
    problem = np.asarray(sent.y), np.asarray(sent.h), float(sent.noise_var)
    found = jm.detect(*problem, constellation=name, detector=detector, soft=True, prior=prior)
    return np.asarray(found.llr, float) - (0 if prior is None else prior)


def surprise(llr, ones):
    """Each bit's cross-entropy in bits, where `ones` is the chance that it is a one."""
    return (ones * np.logaddexp(0, -llr) + (1 - ones) * np.logaddexp(0, llr)) / np.log(2)


def compare(sent, name, prior):
    """The information lost, the divergence from the exact extrinsics, and the % that are off.

    The loss is negative where the prior leaks into the extrinsics. The divergence never is.
    """
    ours, exact = (
        np.clip(extrinsic(sent, name, prior, d), -CLIP, CLIP) for d in (None, jm.Exhaustive())
    )
    lost, divergence = (
        np.mean(surprise(ours, ones) - surprise(exact, ones))
        for ones in (np.asarray(sent.bits), expit(exact))
    )
    return lost, divergence, 100 * np.mean(~(np.abs(ours - exact) <= 2))


def name_of(system, correlation, snr_db):
    rx, tx, name = system
    channel = f", Kronecker {correlation}" if correlation else ""
    return f"{rx}×{tx} {name}, {snr_db} dB{channel}"


def beside_enumeration(system, channel, seed):
    """For each kind of prior, the worst of each measure over the spreads."""
    sent, rng = draw(system, *channel, seed), np.random.default_rng(seed)
    row = {"system": name_of(system, *channel)}
    for kind, (spreads, turned) in PRIORS.items():
        cells = [compare(sent, system[2], prior_for(sent, s, turned, rng)) for s in spreads]
        row[kind] = "{:.4f}; {:.4f}; {:.2f}%".format(*np.max(cells, 0))
    return row


def calibration(system, channel, seed):
    """Wrong signs beside the number that the LLRs' sizes predict, over all spreads, and what a
    prior of zeros adds to the information that there is without one.
    """
    sent, rng = draw(system, *channel, seed), np.random.default_rng(seed)
    signs, row = 2 * np.asarray(sent.bits) - 1, {"system": name_of(system, *channel)}
    priors = (prior_for(sent, spread, 0, rng) for spread in SPREADS)
    signed = np.stack([signs * extrinsic(sent, system[2], prior) for prior in priors])
    for low, high in [(2, 5), (5, 10), (10, np.inf)]:
        some = signed[(low < np.abs(signed)) & (np.abs(signed) <= high)]
        row[f"{low} to {high}"] = f"{np.sum(some < 0):,} / {expit(-np.abs(some)).sum():,.1f}"
    zeros, none = (
        surprise(extrinsic(sent, system[2], prior), np.asarray(sent.bits)).mean((1, 2))
        for prior in (np.zeros(signs.shape, "f4"), None)
    )
    gain = f"{np.mean(none - zeros):+.4f} ± {np.std(none - zeros) / len(none) ** 0.5:.4f}"
    return row | {"bits gained by zeros": gain, "not finite": np.sum(~np.isfinite(signed))}


def times(rx, tx, name, snr_db):
    sent = draw((rx, tx, name), 0, snr_db, 0, 4096 if tx <= 8 else 1024)
    priors = {s: prior_for(sent, s, 0, np.random.default_rng(0)) for s in (None, 2, 6)}
    runs = {s: functools.partial(extrinsic, sent, name, prior) for s, prior in priors.items()}
    contestants = {s: functools.partial(timed, run) for s, run in runs.items()}
    race(contestants, 1)
    seconds = race(contestants, 5)
    row = {"system": name_of((rx, tx, name), 0, snr_db)}
    row["no prior, µs"] = f"{1e6 * seconds[None] / len(sent.y):.1f}"
    return row | {f"spread {s}": f"{seconds[s] / seconds[None]:.2f}" for s in (2, 6)}


def main():
    parts = "enumeration", "calibration", "time"
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--parts", nargs="+", choices=parts, default=parts)
    parser.add_argument("--seed", type=int, default=1)
    options = parser.parse_args()
    pin(1)
    print(__doc__, machine())

    def rows(measure, systems):
        return [measure(s, c, options.seed) for s, channels in systems.items() for c in channels]

    if "enumeration" in options.parts:
        show("Bits lost; divergence; off by more than 2", rows(beside_enumeration, SMALL))
    if "calibration" in options.parts:
        show("Wrong signs, seen / predicted, by the extrinsic's size", rows(calibration, LARGE))
    if "time" in options.parts:
        show("The time with a prior over that without", [times(*system) for system in TIMED])


if __name__ == "__main__":
    main()
