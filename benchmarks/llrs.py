"""How good are the LLRs? A decoder gets `llr - prior`, so those extrinsic ones are judged."""

import numpy as np
from scipy.special import expit

import jaxmcmc as jm

from . import peers
from .harness import Table
from .systems import System, cross_entropy, key, mean, name, plus_minus

# rx, tx, points: each setting's Kronecker correlation and SNR in dB
SMALL = {
    (2, 2, "QPSK"): [(0, 6), (0.9, 16)],
    (8, 8, "QPSK"): [(0, 2), (0, 9), (0.9, 16)],
    (4, 8, "QPSK"): [(0, 13)],
    (4, 4, "16-QAM"): [(0, 8), (0, 14), (0, 18), (0.7, 18), (0.9, 20), (0.9, 24)],
    (2, 3, "16-QAM"): [(0, 15), (0, 25), (0.7, 22)],
    (8, 4, "16-QAM"): [(0, 4), (0, 11), (0.7, 13), (0.9, 19)],
    (16, 4, "16-QAM"): [(0, 0), (0, 7), (0.7, 9)],
    (3, 3, "64-QAM"): [(0, 21), (0.9, 30)],
    (2, 3, "64-QAM"): [(0, 28)],
    (2, 2, "256-QAM"): [(0, 20), (0, 28), (0.9, 36)],
    (1, 2, "256-QAM"): [(0, 42)],
    (4, 4, "8-PSK"): [(0, 12), (0.9, 20)],
    (3, 5, "8-PSK"): [(0, 18)],
}
LARGE = [
    System(8, 8, "16-QAM", 6, 2048),
    System(8, 8, "256-QAM", 30, 2048, "ρ=0.7"),
    System(16, 16, "16-QAM", 11, 2048),
    System(16, 16, "16-QAM", 22, 2048, "ρ=0.9"),
    System(32, 32, "16-QAM", 17, 1024, "±10 dB"),
    System(64, 16, "64-QAM", 16, 2048, "ρ=0.7"),
    System(64, 64, "QPSK", 6, 1024),
]
SPREADS, CLIP = (2, 3, 4, 6, 10), 10
# name: the spreads, and the share of the signs that is turned
PRIORS = {"consistent": (SPREADS, 0), "turned": (SPREADS, 0.05), "zeros": ([0], 0), "none": None}
LISTED = [
    System(2, 2, "16-QAM", 0, 2048),
    System(12, 12, "BPSK", 0, 2048),
    System(3, 3, "16-PSK", 0, 2048),
    System(4, 6, "QPSK", 0, 2048),
    System(4, 3, "BPSK+16-QAM+64-QAM", 0, 2048, "ρ=0.8"),
    System(8, 8, "256-QAM", 0, 2048, "ρ=0.7"),  # these two are too large to enumerate
    System(32, 32, "64-QAM", 0, 1024),
]
# With an Eb/N0 for the SNR, and blocks for the vectors; and the symbols that share a channel
CODED = [
    (System(8, 8, "16-QAM", -2, 1024), 1),
    (System(8, 8, "16-QAM", -1.5, 1024), 1),
    (System(8, 8, "16-QAM", -1.5, 1024), 192),
    (System(16, 4, "16-QAM", -7.5, 1024), 1),
]


def small_systems():
    for shape, settings in SMALL.items():
        for rho, snr_db in settings:
            yield (System(*shape, snr_db, 2048, f"ρ={rho}" if rho else "i.i.d."),)


def extrinsic(sent, prior, detector=None):
    llr = np.asarray(sent.detect(detector, soft=True, prior=prior).llr, float)
    return llr if prior is None else llr - prior


def beside_exact(system, detector=None):
    """For each kind of prior: the most bits lost, and the greatest share that is off by over 2."""
    sent = system.draw()

    def distance(prior):
        own, exact = (
            extrinsic(sent, prior, x).clip(-CLIP, CLIP) for x in (detector, jm.Exhaustive())
        )
        # A prior that leaks into the extrinsics hides the first loss, but never the divergence.
        lost, divergence = (
            np.mean(cross_entropy(own, ones) - cross_entropy(exact, ones))
            for ones in (sent.bits, expit(exact))
        )
        return max(lost, divergence), np.mean(~(np.abs(own - exact) <= 2))

    def priors(kind):
        return [sent.prior(spread, kind[1]) for spread in kind[0]] if kind else [None]

    worst = {label: list(np.max([*map(distance, priors(x))], 0)) for label, x in PRIORS.items()}
    return {"system": system} | worst


def show_exact(rows):
    def line(prior):
        worst = max(rows, key=lambda row: row[prior][0])
        return {
            "prior": prior,
            "median loss": f"{np.median([row[prior][0] for row in rows]):.4f}",
            "worst loss": f"{worst[prior][0]:.4f} ({name(worst)})",
            "off by over 2, at most": f"{max(row[prior][1] for row in rows):.1%}",
        }

    return list(map(line, PRIORS))


def calibration(system):
    """The wrong signs of extrinsics of each size, and the number that those sizes predict."""
    sent = system.draw()
    own, ep = (sent.information(extrinsic(sent, None, x)) for x in (None, jm.EP()))
    signed = np.stack([(2 * sent.bits - 1) * extrinsic(sent, sent.prior(x)) for x in SPREADS])
    row = {"system": system, "gain": mean(own - ep)}
    for label, (low, high) in {"moderate": (2, 10), "large": (10, np.inf)}.items():
        some = signed[(low < np.abs(signed)) & (np.abs(signed) <= high)]
        row[label] = [np.sum(some < 0), expit(-np.abs(some)).sum()]
    return row


def show_calibration(rows):
    return [
        {
            "system": name(row),
            "bits over our EP": plus_minus(row["gain"], "+.3f"),
            "size 2 to 10": "{:,} / {:,.0f}".format(*row["moderate"]),
            "over 10": "{} / {:.1f}".format(*row["large"]),
        }
        for row in rows
    ]


def lists(
    system, snr_db=(0, 8, 16, 22, 26, 32, 40), names=("gibbs", "klein", "tempering", "kbest")
):
    """For each detector, its information less LMMSE's and less the exact one, at every point."""
    references = ["lmmse"] if system in LISTED[-2:] else ["lmmse", "exhaustive"]
    options = {"trials": system.vectors, "prior_information": [0, 0.5, 0.95], "key": key()}
    detectors = {x: x for x in (*names, *references)}
    rows = jm.simulate(detectors, list(snr_db), **system.link, **options).rows
    bits = {
        x: np.array([row["information"] for row in rows if row["detector"] == x]) for x in detectors
    }
    return {
        "system": system,
        "gains": {x: [min(gain := bits[x] - bits["lmmse"]), max(gain)] for x in names},
        "losses": {x: max(bits["exhaustive"] - bits[x]) for x in names if "exhaustive" in bits},
    }


def show_lists(rows):
    return [
        {
            "detector": f"`{x}`",
            "least gain": f"{min(row['gains'][x][0] for row in rows):z.3f}".replace("-", "−"),
            "most gain": f"{max(row['gains'][x][1] for row in rows):.3f}",
            "most lost": f"{max(row['losses'].get(x, 0) for row in rows):.3f}",
        }
        for x in rows[0]["gains"]
    ]


def in_a_decoders_loop(system, coherence, k=384):
    """The blocks that are wrong after each of three passes, beside Sionna's MMSE-PIC."""

    class WithMMSEPIC(jm.sionna.LDPCLink):
        def _extrinsic(self, y, h, noise_var, prior, key):
            pic = peers.sionna().mimo.MMSEPICDetector("bit", "app", 1, "qam", 4)
            prior = np.zeros((len(y), system.tx, 4), np.float32) if prior is None else prior
            noise = peers.white_noise(y, noise_var)
            return pic(peers.tensor(y), peers.tensor(h), noise, peers.tensor(prior)).cpu().numpy()

        def _feedback(self, llr):  # it does better with the decoder's posterior LLRs
            return super()._feedback(llr) + llr

    peers.sionna()
    link = {"channel": system.channel, "constellation": "16qam", "coherence": coherence}
    link |= {"passes": 3, "decoder_iterations": 12}
    models = {
        "default": jm.sionna.LDPCLink("auto", k, 2 * k, **link),
        "MMSE-PIC": WithMMSEPIC("lmmse", k, 2 * k, **link),
    }
    frames, options = (
        min(256, system.vectors) // system.tx,
        {"key": key(), "progress": False, "passes": 3},
    )
    rows = jm.simulate_link(models, system.snr_db, frames, blocks=system.vectors, **options).rows
    lost = {x: [row["block_errors"] for row in rows if row["detector"] == x] for x in models}
    return {"system": system, "coherence": coherence} | lost


def show_coded(rows):
    return [
        {"system, Eb/N0": name(row).replace(" -", " −")}
        | {"a channel for each": "symbol" if row["coherence"] == 1 else "block"}
        | {x: ", ".join(map(str, row[x])) for x in ("default", "MMSE-PIC")}
        for row in rows
    ]


TINY = System(2, 2, "16-QAM", 14, 1024)
TABLES = {
    "exact": Table(beside_exact, small_systems, (TINY,), show_exact),
    "large": Table(calibration, lambda: zip(LARGE), (TINY,), show_calibration),
    "lists": Table(lists, lambda: zip(LISTED), (TINY, [8, 16], ["kbest"]), show_lists),
    "coded": Table(
        in_a_decoders_loop, lambda: CODED, (System(2, 2, "16-QAM", 2, 64), 1, 64), show_coded
    ),
}
