"""Fit the α of the default detector's chains, on other shapes and seeds than the benchmarks'."""

from common import show

from jaxmcmc.chain.repair import RepairRule
from jaxmcmc.tuning.repair_rule import ALPHAS, fit, respond

# streams, constellation, SNR in dB, vectors
SYSTEMS = [
    (24, "64qam", 24.5, 4096),
    (40, "16qam", 17, 1024),
    (48, "64qam", 25, 1024),
    (96, "16qam", 17, 512),
]

if __name__ == "__main__":
    responses = [respond(*system, key=1000 + index) for index, system in enumerate(SYSTEMS)]
    rows = [
        {"system": f"{streams}×{streams} {name}, {snr_db} dB", "failures": response.failures}
        | {f"{a:.2f}": f"{share:.2f}" for a, share in zip(ALPHAS, response.repaired, strict=True)}
        for (streams, name, snr_db, _), response in zip(SYSTEMS, responses, strict=True)
    ]
    show("The share of failed searches that chains repair, by α", rows)
    print(f"\nFitted: {fit(responses)}\nIn use: {RepairRule()}")
