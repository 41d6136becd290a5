"""The LLRs of the chains and of K-best, beside LMMSE's and the exact ones.

    python benchmarks/lists.py

For each detector it gives the least and the most information per bit that it gains over LMMSE, and
the most that it loses beside enumeration, over all systems, SNRs and priors.
"""

import itertools

import numpy as np
from tabulate import tabulate

import jaxmcmc as jm

Gaussian, Kronecker = jm.channels.Gaussian, jm.channels.Kronecker
SYSTEMS = {
    "2×2 16-QAM": (Gaussian(2, 2, complex=True), "16qam"),
    "12×12 BPSK": (Gaussian(12, 12), "bpsk"),
    "3×3 16-PSK": (Gaussian(3, 3, complex=True), "16psk"),
    "4×6 QPSK": (Gaussian(4, 6, complex=True), "qpsk"),
    "4×3 mixed, correlated": (Kronecker(4, 3, 0.8, 0.8), ("bpsk", "16qam", "64qam")),
    "8×8 16-QAM": (Gaussian(8, 8, complex=True), "16qam"),
    "8×8 256-QAM, correlated": (Kronecker(8, 8, 0.7, 0.7), "256qam"),
    "32×32 64-QAM": (Gaussian(32, 32, complex=True), "64qam"),
}
DETECTORS = {
    "Gibbs": jm.Gibbs(),
    "Gibbs, 2 sweeps": jm.Gibbs(sweeps=2),
    "Klein": jm.MCMC(jm.kernels.Klein()),
    "Langevin": jm.MCMC(jm.kernels.Langevin(), alpha=None),
    "tempering": jm.ParallelTempering(),
    "K-best, 2 paths": jm.KBest(2),
    "K-best": jm.KBest(),
}
SNR_DB, PRIORS, TRIALS = [0, 8, 16, 22, 26, 32, 40], [None, [0.5, 0.95]], 2048


def main():
    gains, losses = ({name: [] for name in DETECTORS} for _ in range(2))
    for (system, (channel, points)), priors in itertools.product(SYSTEMS.items(), PRIORS):
        is_large = system.startswith(("8×8", "32×32"))
        others = {"lmmse": jm.LMMSE()} | ({} if is_large else {"ml": jm.Exhaustive()})
        options = {"channel": channel, "constellation": points, "prior_information": priors}
        rows = jm.simulate(
            DETECTORS | others, SNR_DB, **options, trials=TRIALS, soft=True, key=8
        ).rows
        found = {(r["detector"], r["snr_db"], r.get("prior_information")): r for r in rows}
        for (name, snr_db, prior), row in found.items():
            place = f"{system}, {snr_db:g} dB" + (f", prior {prior}" if prior else "")
            for table, peer, sign in ((gains, "lmmse", 1), (losses, "ml", -1)):
                if name in table and (other := found.get((peer, snr_db, prior))):
                    table[name].append((sign * (row["information"] - other["information"]), place))

    def shown(pair):
        return f"{np.round(pair[0], 3) + 0:.3f} ({pair[1]})"

    lines = [[k, *map(shown, (min(x), max(x), max(losses[k])))] for k, x in gains.items()]
    print(tabulate(lines, ["", "least gain", "most gain", "most lost beside ML"], "github"))
    return gains, losses


if __name__ == "__main__":
    main()
