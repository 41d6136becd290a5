"""What tuning gains, on draws that training never saw."""

import time

import numpy as np
from common import machine, show

import jaxmcmc as jm

# channel, constellation, SNR in dB, sweeps, vectors, the grid of fixed α
SYSTEMS = {
    "10×10, 14 dB, 10 sweeps": (jm.channels.Gaussian(10, 10), "bpsk", 14, 10, 200_000, (3, 5)),
    "50×50, 12 dB, 30 sweeps": (jm.channels.Gaussian(50, 50), "bpsk", 12, 30, 60_000, (1.9, 2.7)),
    "4×4 16-QAM, ρ = 0.5, 22 dB, 20 sweeps": (
        jm.channels.Kronecker(4, 4, 0.5, 0.5),
        "16qam",
        22,
        20,
        50_000,
        (1.5, 6),
    ),
}
RUNS = [("constant", 1), ("constant", 10), ("schedule", None), ("policy", None)]


def measure(name, channel, constellation, snr_db, sweeps, trials, span):
    system = {
        "snr_db": snr_db,
        "channel": channel,
        "constellation": constellation,
        "progress": False,
    }
    detectors, seconds = {"formula": jm.Gibbs(None, sweeps)}, {}
    for learn, start in RUNS:
        begin = time.perf_counter()
        tuned = jm.tuning.tune_alpha(sweeps=sweeps, learn=learn, start=start, **system)
        label = f"α = {tuned.alpha:.2f}, from {start}" if start else learn
        detectors[label], seconds[label] = (
            jm.Gibbs(tuned.alpha, sweeps),
            time.perf_counter() - begin,
        )
    detectors["formula, with LMMSE's start"] = jm.Gibbs(None, sweeps, init="lmmse")
    detectors["grid"] = jm.Gibbs(np.geomspace(*span, 13), sweeps)
    rows = jm.simulate(detectors, trials=trials, key=1, **system).rows
    best = min((row for row in rows if row["detector"] == "grid"), key=lambda row: row["ber"])
    best["detector"] = f"best fixed, α = {best['alpha']:.2f}"
    table = [
        {
            "α": row["detector"],
            "BER": f"{row['ber']:.3g} ± {(row['ber_high'] - row['ber_low']) / 2:.1g}",
            "against the formula": f"{row['ber'] / rows[0]['ber'] - 1:+.0%}",
            "against the best fixed": f"{row['ber'] / best['ber'] - 1:+.1%}",
            "tuning (s)": f"{seconds[row['detector']]:.0f}" if row["detector"] in seconds else "",
        }
        for row in rows
        if row["detector"] != "grid"
    ]
    show(f"{name}. {machine()}", table)


if __name__ == "__main__":
    for name, system in SYSTEMS.items():
        measure(name, *system)
