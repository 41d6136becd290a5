"""Our symbol error rates beside those published for learned detectors: quoted, not run."""

from common import machine, show
from contestants import ours, symbol_errors, with_error

import jaxmcmc as jm

# From the result files in the authors' repositories; OAMPNet's are as RE-MIMO's authors ran it.
# detector, system, channel, vectors, symbol error rate by SNR in dB
QUOTED = [
    (
        "GEPNet",
        "8×8",
        jm.channels.Gaussian(8, 8, True),
        2**18,
        {15: 0.216, 20: 1.12e-2, 25: 2.27e-4},
    ),
    (
        "OAMPNet",
        "64×32",
        jm.channels.Gaussian(64, 32, True),
        2**13,
        {13: 1.36e-2, 14: 4.09e-3, 16: 2.3e-4},
    ),
    (
        "RE-MIMO",
        "64×32, correlated 0.7",
        jm.channels.Kronecker(64, 32, 0.7, 0.7),
        2**13,
        {18: 4.79e-2, 20: 3.88e-3, 22: 1.91e-4},
    ),
]


def rows():
    for detector, system, channel, count, rates in QUOTED:
        for snr_db, rate in rates.items():
            sent = jm.channels.transmit(channel, snr_db, count, "16qam")
            row = {"system": system, "SNR (dB)": snr_db, "quoted": f"{detector} {rate:g}"}
            yield row | {
                label: with_error(symbol_errors(ours(own, sent)(slice(None)), sent))
                for label, own in {"default": None, "our EP": jm.EP()}.items()
            }


if __name__ == "__main__":
    show(f"{__doc__} 16-QAM. {machine()}", list(rows()))
