"""Fit the α of the default detector's chains, on other shapes and seeds than the benchmarks'."""

from typing import NamedTuple

import numpy as np
from common import show
from scipy.optimize import least_squares

import jaxmcmc as jm
from jaxmcmc.chain.repair import RepairRule
from jaxmcmc.model.modulation import as_modulation

ALPHAS = np.geomspace(1.1, 2.4, 9)
MOST_FAILURES = 64
# streams, constellation, SNR in dB, vectors
SYSTEMS = [
    (24, "64qam", 24.5, 4096),
    (40, "16qam", 17, 1024),
    (48, "64qam", 25, 1024),
    (96, "16qam", 17, 512),
]


class Response(NamedTuple):
    """How one system's failed searches respond to chains."""

    sites: int
    snr: float  # as in `Problem.snr`
    failures: int
    repaired: np.ndarray  # the share, at each of `ALPHAS`


def respond(streams, constellation, snr_db, count, key):
    """Let a narrow search fail on square Rayleigh channels, and run chains from its answers."""
    channel, points = jm.channels.Gaussian(streams, streams, True), as_modulation(constellation)
    sent = jm.channels.transmit(channel, snr_db, count, points, key)

    def run(detector, some):
        problem = sent.y[some], sent.h[some], sent.noise_var
        return jm.detect(*problem, constellation=points, detector=detector, key=key)

    def is_far_off(found, some):
        return np.any(np.asarray(found.bits) != np.asarray(sent.bits[some]), -1).mean(-1) > 0.15

    searched = run(jm.BeamGibbs(1 / 8, sweeps=0, decision="vector"), slice(None))
    failed = np.flatnonzero(is_far_off(searched, slice(None)))[:MOST_FAILURES]
    mended = run(jm.Gibbs(ALPHAS, 128, chains=64, init=searched.symbols[failed]), failed)
    snr = 10 ** (snr_db / 10) * float(points.least_distance) ** 2 / 2
    return Response(2 * streams, snr, len(failed), 1 - is_far_off(mended, failed).mean(-1))


def fit(responses):
    """A response is taken as a bell over ln α, with its own height and its peak at the rule."""
    sites, snr, failures, repaired = (np.array(column) for column in zip(*responses, strict=True))

    def misses(numbers):
        log_scale, decay, width, *heights = numbers
        peaks = (log_scale + np.log(snr) - decay * np.log(sites)) / 2
        bells = np.exp(-(((np.log(ALPHAS) - peaks[:, None]) / width) ** 2))
        return ((np.array(heights)[:, None] * bells - repaired) * failures[:, None] ** 0.5).ravel()

    first = [np.log(ALPHAS.mean() ** 2 / snr.mean()), 0, 0.3, *repaired.max(1)]
    log_scale, decay, *_ = least_squares(misses, first).x
    return RepairRule(float(np.exp(log_scale)), float(decay))


if __name__ == "__main__":
    responses = [respond(*system, key=1000 + index) for index, system in enumerate(SYSTEMS)]
    rows = [
        {"system": f"{streams}×{streams} {name}, {snr_db} dB", "failures": response.failures}
        | {f"{a:.2f}": f"{share:.2f}" for a, share in zip(ALPHAS, response.repaired, strict=True)}
        for (streams, name, snr_db, _), response in zip(SYSTEMS, responses, strict=True)
    ]
    show("The share of failed searches that chains repair, by α", rows)
    print(f"\nFitted: {fit(responses)}\nIn use: {RepairRule()}")
