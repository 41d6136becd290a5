"""How close is the default detector to ML?"""

import numpy as np
from matplotlib.figure import Figure

import jaxmcmc as jm
from jaxmcmc.search.thresholds import Thresholds

from .harness import Table
from .peers import sphere_in_c
from .systems import System, figure, mean, name, plus_minus, ratio

SQUARE_QAM = [
    *((2, 2, "256-QAM"), (3, 2, "16-QAM"), (3, 4, "QPSK"), (4, 4, "16-QAM"), (4, 4, "256-QAM")),
    *((8, 4, "64-QAM"), (6, 6, "64-QAM"), (8, 8, "16-QAM"), (16, 8, "256-QAM"), (12, 12, "QPSK")),
    *((24, 12, "16-QAM"), (16, 16, "16-QAM"), (64, 16, "64-QAM")),
]
OTHER_POINTS = [
    *((3, 4, "8-PSK"), (8, 8, "8-PSK"), (16, 16, "8-PSK"), (4, 4, "64-PSK"), (4, 4, "16-APSK")),
    *((24, 12, "16-APSK"), (3, 3, "256-APSK"), (6, 6, "32-cross"), (8, 8, "16 random points")),
    (6, 8, "4 real points"),
]
FADINGS = "i.i.d.", "ρ=0.5", "ρ=0.9", "±10 dB", "Rician"
VECTORS = {0.3: 1024, 0.03: 4096, 0.001: 32768}  # by the vector error rate that an SNR aims for
MAX_NODES = 10**5
LEAST_BATCH = 1024  # smaller ones would each compile
LARGE = [
    System(32, 32, "64-QAM", 24, 4096),
    System(64, 64, "16-QAM", 17, 2048),
    System(64, 64, "64-QAM", 25, 2048),
    System(128, 128, "16-QAM", 17, 512),
    System(64, 32, "16-QAM", 24, 4096, "ρ=0.9"),
]


def padded(sent, places):
    """These draws, and then copies without noise to fill a batch."""
    some = sent.some(np.resize(places, max(len(places), LEAST_BATCH)))
    is_copy = np.arange(len(some.y)) >= len(places)
    return some._replace(y=some.y - some.noise(some.symbols) * is_copy[:, None])


def snrs(system):
    """Raise the SNR until errors are as rare as each rate. Only the vectors still wrong go on."""
    sent, snr_db = system.draw(stream=1), system.snr_db
    first = sent.noise(sent.symbols)
    for rate, count in VECTORS.items():
        wrong = np.arange(count := max(count // 2, LEAST_BATCH))
        while True:
            gain = 10 ** ((system.snr_db - snr_db) / 20)
            y, noise_var = sent.y - (1 - gain) * first, sent.noise_var * gain**2
            some = padded(sent._replace(y=y, noise_var=noise_var), wrong)
            wrong = wrong[some.wrong(some.detect().symbols)[: len(wrong)] > 0]
            if len(wrong) <= 1.1 * rate * count:
                break
            snr_db += (
                2 if len(wrong) > 0.95 * count else 1 if len(wrong) > 2 * rate * count else 0.25
            )
        yield snr_db


def grid():
    for rx, tx, points in SQUARE_QAM + OTHER_POINTS:
        for fading in FADINGS:
            low = System(rx, tx, points, 0, max(VECTORS.values()) // 2, fading)
            for snr_db, vectors in zip(snrs(low), VECTORS.values(), strict=True):
                yield (low._replace(snr_db=snr_db, vectors=vectors),)


def beside_ml(system, detector=None):
    """Where ML's search runs out of nodes, the reference is the cheapest vector that is known.

    The sent one is among those, so the reference errs no more often than ML does.
    """
    sent = system.draw()
    hard, soft = sent.detect(detector), sent.detect(detector, soft=True)
    if system[:3] in SQUARE_QAM:
        exact, has_ended = sphere_in_c(sent, MAX_NODES)
    else:
        found = sent.detect(jm.SphereDecoder(MAX_NODES))
        exact, has_ended = found.symbols, np.asarray(found.proved)
    longer = np.array(hard.symbols)
    if len(doubtful := np.flatnonzero(~has_ended & (sent.wrong(longer) > 0))):
        search = jm.BeamGibbs(4, decision="vector", thresholds=Thresholds(exact_nodes=1))
        longer[doubtful] = np.asarray(padded(sent, doubtful).detect(search).symbols)[
            : len(doubtful)
        ]
    rivals = np.stack([exact, hard.symbols, soft.symbols, longer, sent.symbols])
    costs = np.stack([sent.cost(x) for x in rivals])
    ml = sent.wrong(rivals[np.where(has_ended, 0, costs.argmin(0)), np.arange(system.vectors)])
    is_beaten = costs[1] > 1.002 * costs.min(0) + 0.002 * sent.noise_var  # beyond a near tie
    return {
        "system": system,
        "ml_ver": np.mean(ml > 0),
        "hard": ratio(sent.wrong(hard.symbols), ml),
        "soft": ratio(sent.wrong(soft.symbols), ml),
        "false_proofs": np.sum(np.asarray(hard.proved) & is_beaten),
        "unfinished": np.sum(~has_ended),
    }


def worse_call(row):
    """The greater ratio of the two calls, with and without LLRs."""
    return max(row["hard"], row["soft"])


def show_grid(rows):
    ranked = sorted(rows, key=worse_call)
    chosen = {"the worst": ranked[-1], "the median": ranked[len(rows) // 2], "the best": ranked[0]}
    lines = {k: f"{plus_minus(worse_call(row))}, at {name(row)}" for k, row in chosen.items()}
    lines["with an unfinished search for ML"] = sum(row["unfinished"] > 0 for row in rows)
    lines["with a false proof"] = sum(row["false_proofs"] > 0 for row in rows)
    return [{f"of {len(rows)} cells": label, "result": value} for label, value in lines.items()]


def heat_map(rows, folder):
    shapes = list(dict.fromkeys(System.of(row).shape for row in rows))
    columns = [(fading, vectors) for fading in FADINGS for vectors in VECTORS.values()]
    ratios = np.full((len(shapes), len(columns)), np.nan)
    drawn = Figure((9, 1.2 + 0.27 * len(shapes)), layout="constrained")
    ax = drawn.subplots()
    for row in rows:
        system = System.of(row)
        place = shapes.index(system.shape), columns.index((system.fading, system.vectors))
        ratios[place] = worse_call(row)[0]
        ax.text(*place[::-1], f"{ratios[place]:.2f}", ha="center", va="center", fontsize="small")
    image = ax.imshow(ratios, cmap="coolwarm", vmin=0.7, vmax=1.3, aspect="auto")
    for edge in range(len(VECTORS), len(columns), len(VECTORS)):
        ax.axvline(edge - 0.5, color="white", linewidth=3)
    ax.set_yticks(range(len(shapes)), shapes)
    ax.set_xticks(range(len(columns)), [*VECTORS] * len(FADINGS), fontsize="small")
    ax.set_xlabel("the vector error rate that the SNR aims for")
    ax.secondary_xaxis("top").set_xticks(range(1, len(columns), len(VECTORS)), FADINGS)
    drawn.colorbar(image, label="symbol errors over ML's", aspect=40, pad=0.01)
    drawn.savefig(folder / "heat_map.png", dpi=100)


def by_stage(system):
    """A search has failed if its answer costs clearly more than the sent vector."""
    sent = system.draw()
    detectors = {
        "narrow beam": jm.BeamGibbs(sweeps=0, thresholds=Thresholds(wide_beams_if_large=0)),
        "+ wide beams": jm.BeamGibbs(sweeps=0),
        "+ chains": None,
    }
    found = {label: sent.detect(detector).symbols for label, detector in detectors.items()}
    has_failed = sent.cost(found["+ chains"]) > sent.cost(sent.symbols) + 3 * sent.noise_var
    rates = {label: mean(sent.wrong(symbols)) for label, symbols in found.items()}
    return {"system": system, "ser": rates, "failed": has_failed.mean()}


def show_stages(rows):
    return [
        {"system": name(row)}
        | {label: figure(rate[0]) for label, rate in row["ser"].items()}
        | {"failed searches": f"{row['failed']:.1%}"}
        for row in rows
    ]


TABLES = {
    "grid": Table(beside_ml, grid, (System(4, 4, "16-QAM", 16, 1024),), show_grid, heat_map),
    "large": Table(by_stage, lambda: zip(LARGE), (System(4, 4, "16-QAM", 16, 1024),), show_stages),
}
