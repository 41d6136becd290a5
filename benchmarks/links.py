"""Microseconds per vector of soft output on link shapes, on one core, beside Sionna."""

import functools

from accuracy import ours, sionna
from common import machine, pin, race, show, timed

import jaxmcmc as jm

# rx, tx, bits per symbol, SNR in dB
SHAPES = [(2, 2, 6, 22), (4, 4, 4, 16), (16, 4, 4, 4), (8, 8, 4, 17)]
COUNT = 4096
PEER_BATCHES = (256, 1024, COUNT)  # Sionna is timed at whichever suits it best


def per_vector(run, size):
    return lambda: timed(lambda: run(slice(size))) / size


def beside_sionna(rx, tx, width, snr_db):
    name = f"{2**width}qam"
    sent = jm.channels.transmit(jm.channels.Gaussian(rx, tx, True), snr_db, COUNT, name)
    row = {"system": f"{rx}×{tx} {2**width}-QAM, {snr_db} dB"}
    for label, detector in {"LMMSE": jm.LMMSE(), "EP": jm.EP()}.items():
        peer = sionna(label, sent, width, soft=True)
        contestants = {size: per_vector(peer, size) for size in PEER_BATCHES}
        contestants["ours"] = per_vector(ours(detector, sent, name, soft=True), COUNT)
        race(contestants, 1)
        seconds = race(contestants, 7)
        own = seconds.pop("ours")
        best = min(seconds.values())
        row |= {label: f"{1e6 * own:.1f}", f"Sionna {label}": f"{1e6 * best:.1f}"}
        row[f"{label} / Sionna"] = f"{own / best:.2f}"
    return row


def sharing():
    sent = jm.channels.transmit(jm.channels.Gaussian(64, 16, True), 12, COUNT, "64qam")
    problems = {
        "an h each": (sent.y, sent.h),
        "h[256, 1] for y[256, 16]": (sent.y.reshape(256, 16, 64), sent.h[:256, None]),
        "one h": (sent.y, sent.h[0]),
    }
    detect = functools.partial(jm.detect, constellation="64qam", detector=jm.LMMSE(), soft=True)
    contestants = {
        label: lambda problem=problem: timed(lambda: detect(*problem, sent.noise_var)) / COUNT
        for label, problem in problems.items()
    }
    race(contestants, 1)
    seconds = race(contestants, 7)
    return [
        {
            "channels": label,
            "time": f"{1e6 * value:.1f}",
            "share": f"{value / seconds['an h each']:.2f}",
        }
        for label, value in seconds.items()
    ]


if __name__ == "__main__":
    pin(1)
    import torch

    torch.set_num_threads(1)
    show(f"{__doc__} {machine()}", [beside_sionna(*shape) for shape in SHAPES])
    show("LMMSE at 64×16 64-QAM, for 4,096 vectors", sharing())
