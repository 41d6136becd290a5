"""The same table on any backend, and the accelerator layout's sequential steps per sweep."""

import functools

import jax
import numpy as np
from common import machine, race, show, timed

import jaxmcmc as jm
from jaxmcmc.chain.sweep import UNROLLED_SITES

# detector, streams, constellation, SNR in dB, batch on a CPU
CASES = [
    (jm.Gibbs(), 10, "bpsk", 10, 16384),
    (jm.Gibbs(), 50, "bpsk", 12, 1024),
    (jm.Gibbs(), 256, "bpsk", 14, 64),
    (jm.BeamGibbs(), 16, "16qam", 20, 512),
    (jm.EP(), 16, "16qam", 20, 512),
    (jm.LMMSE(), 16, "16qam", 20, 2048),
    (jm.SphereDecoder(), 50, "bpsk", 12, 128),
    (jm.SphereDecoder(), 50, "bpsk", 8, 128),
]


def speed(detector, n, name, snr_db, batch):
    is_wide = jax.default_backend() != "cpu" and not isinstance(detector, jm.SphereDecoder)
    batch *= 32 if is_wide else 1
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


def loop_steps(n, snr_db, batch):
    """The loop runs once for each flip of the chain that flips most in that sweep."""
    sent = jm.channels.transmit(jm.channels.Gaussian(n, n), snr_db, batch)

    def sweep(state, _):
        after = jm.chain.step(state)
        return after, (after.symbols != state.symbols).sum(1)

    state = jm.chain.init(sent.y, sent.h, sent.noise_var)
    flips = np.asarray(jax.lax.scan(sweep, state, length=100)[1])
    steps = "1 (unrolled)" if n <= UNROLLED_SITES else f"{flips.max(1).mean():.1f}"
    return {"N": n, "batch": batch, "mean flips": f"{flips.mean():.1f}", "loop steps": steps}


if __name__ == "__main__":
    show(f"Time of `detect`. {machine()}", [speed(*case) for case in CASES])
    sizes = [(10, 10, 4096), (50, 12, 1024), (256, 14, 64)]
    show("Per sweep, in the accelerator layout", [loop_steps(*size) for size in sizes])
