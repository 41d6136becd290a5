"""Information per bit at low SNRs, beside our own EP and the true posterior."""

import numpy as np
from accuracy import channels
from common import machine, show
from contestants import draws, ours, rayleigh, system_name

import jaxmcmc as jm

# (rx, tx, bits per symbol, SNR in dB), vectors, and how many of them tempering gets
SYSTEMS = [
    ((8, 8, 6, 14), 8192, 2048),
    ((16, 16, 4, 11), 4096, 1024),
    ((32, 32, 6, 19), 1024, 256),
    ((64, 64, 2, 5), 1024, 0),
    ((64, 64, 8, 26), 1024, 0),
]
UNEQUAL = [((16, 16, 4, 17), 4096, 0), ((32, 32, 4, 17), 1024, 0)]
POSTERIOR = jm.ParallelTempering(sweeps=4096, samples=1024)


def by_vector(detector, sent, count):
    signed = (2 * np.asarray(sent.bits[:count]) - 1) * ours(detector, sent, soft=True)(slice(count))
    return 1 - np.logaddexp(0, -signed).mean((1, 2)) / np.log(2)


def difference(first, second):
    gaps = first[: len(second)] - second
    return f"{gaps.mean():+.4f} ± {gaps.std() / len(gaps) ** 0.5:.4f}"


def unequal_powers(rx, tx, width, snr_db, count):
    return draws(channels("powers ±10 dB", rx, tx, count), snr_db, count, f"{2**width}qam")


def row(shape, count, sampled, draw=rayleigh):
    sent = draw(*shape, count)
    default = by_vector(None, sent, count)
    others = {"less EP's": by_vector(jm.EP(), sent, count)}
    if sampled:
        others["less the posterior's"] = by_vector(POSTERIOR, sent, sampled)
    own = {"system": system_name(*shape), "default": f"{default.mean():.4f}"}
    return own | {label: difference(default, other) for label, other in others.items()}


if __name__ == "__main__":
    show(f"{__doc__} {machine()}", [row(*system) for system in SYSTEMS])
    show("With powers spread by ±10 dB", [row(*system, unequal_powers) for system in UNEQUAL])
