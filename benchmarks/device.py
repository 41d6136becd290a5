"""The time of `detect`, as the same table on any backend."""

import functools

import jax
from common import machine, race, show, timed

import jaxmcmc as jm

# detector, streams, constellation, SNR in dB, batch on a CPU
CASES = [
    (jm.Gibbs(), 10, "bpsk", 10, 16384),
    (jm.Gibbs(), 50, "bpsk", 12, 1024),
    (jm.Gibbs(), 256, "bpsk", 14, 64),
    (jm.BeamGibbs(), 16, "16qam", 20, 512),
    (jm.EP(), 16, "16qam", 20, 512),
    (jm.LMMSE(), 16, "16qam", 20, 2048),
    (jm.BeamGibbs(), 16, "16qam", 20, 1),
    (jm.SphereDecoder(), 50, "bpsk", 12, 128),
    (jm.SphereDecoder(), 50, "bpsk", 8, 128),
]


def speed(detector, n, name, snr_db, batch):
    is_wide = jax.default_backend() != "cpu" and not isinstance(detector, jm.SphereDecoder)
    batch *= 32 if is_wide and batch > 1 else 1
    sent = jm.channels.transmit(jm.channels.Gaussian(n, n, name != "bpsk"), snr_db, batch, name)
    call = functools.partial(
        jm.detect, sent.y, sent.h, sent.noise_var, constellation=name, detector=detector
    )
    first = timed(call)
    seconds = race({"call": lambda: timed(call)}, 3)["call"]
    return {
        "detector": type(detector).__name__,
        "system": f"{n}×{n} {name}, {snr_db} dB",
        "batch": batch,
        "µs per vector": f"{1e6 * seconds / batch:.1f}",
        "compile (s)": f"{first - seconds:.1f}",
    }


if __name__ == "__main__":
    show(f"Time of `detect`. {machine()}", [speed(*case) for case in CASES])
