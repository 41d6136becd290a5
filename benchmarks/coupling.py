"""The mixing time that coupling bounds, over the exact one from the same uniform start."""

import numpy as np
from common import show

import jaxmcmc as jm

PROBLEMS = 40
LONGEST = 20_000  # steps of the exact chain
# streams, constellation, SNR in dB, α, the chain's name and options
CASES = [
    (8, "bpsk", 10, 2.6, "Gibbs", {}),
    (8, "bpsk", 10, 1.5, "Gibbs", {}),
    (8, "bpsk", 10, 2.6, "sequential", {"scan": "sequential"}),
    (8, "bpsk", 10, 2.6, "Metropolis's rule", {"rule": "metropolis"}),
    (2, "16qam", 16, 1.5, "Gibbs", {}),
    (2, "8psk", 12, 1.5, "Gibbs", {}),
    (2, "16qam", 12, 1, "Klein", {"kernel": jm.kernels.Klein()}),
    (8, "bpsk", 10, 2.6, "Langevin", {"kernel": jm.kernels.Langevin()}),
    (8, "bpsk", 10, 2.6, "Metropolis", {"kernel": jm.kernels.Metropolis()}),
]


def exact_time(matrix, stationary):
    row = np.full(len(matrix), 1 / len(matrix))
    for step in range(LONGEST):
        if np.abs(row - stationary).sum() / 2 <= 0.25:
            return step
        row = row @ matrix
    return np.nan


def measure(tx, name, snr_db, alpha, label, options):
    sent = jm.channels.transmit(
        jm.channels.Gaussian(tx, tx, name != "bpsk"), snr_db, PROBLEMS, name
    )
    given = sent.y, sent.h, sent.noise_var, alpha
    matrices = jm.mixing.transition_matrix(*given, constellation=name, **options)
    stationary = jm.mixing.stationary_distribution(*given, constellation=name)
    exact = np.array(list(map(exact_time, matrices, stationary)))
    ratios = jm.mixing.couple(*given, constellation=name, **options).mixing_time() / exact
    least, median, most = np.nanquantile(ratios, [0, 0.5, 1])
    return {
        "system": f"{tx}×{tx} {name.upper()}, {snr_db} dB, α = {alpha}",
        "chain": label,
        **{name: f"{x:.1f}" for name, x in (("median", median), ("least", least), ("most", most))},
        "unknown": int(np.isnan(ratios).sum()),
    }


if __name__ == "__main__":
    show(__doc__, [measure(*case) for case in CASES])
