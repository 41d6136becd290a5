"""How fast is it, beside Sionna and beside plain C?"""

import numpy as np

import jaxmcmc as jm

from . import lattice
from .harness import Table
from .peers import gibbs_in_c, sionnas, sphere_in_c
from .systems import System, figure, mean, name, plus_minus, ratio
from .timing import ours, placed, race, take_turns, widened

HARD = [
    System(4, 4, "16-QAM", 12, 8192),
    System(16, 16, "16-QAM", 14, 2048),
    System(16, 16, "16-QAM", 20, 16384),
    System(16, 16, "16-QAM", 24, 2048, "ρ=0.7"),
    System(16, 16, "16-QAM", 24, 2048, "±10 dB"),
    System(16, 16, "16-QAM", 25, 2048, "κ=10⁴"),
    System(16, 16, "16-QAM", 45, 2048, "κ=10⁴"),
    System(12, 16, "16-QAM", 24, 2048),
    System(32, 32, "64-QAM", 24, 2048),
    System(64, 64, "QPSK", 10, 2048),
]
SOFT = [
    System(2, 2, "64-QAM", 22, 24576),
    System(4, 4, "16-QAM", 16, 24576),
    System(4, 4, "256-QAM", 38.5, 8192, "ρ=0.7"),
    System(8, 8, "16-QAM", 17, 16384),
    System(8, 8, "256-QAM", 35.25, 4096, "ρ=0.7"),
    System(8, 8, "8-PSK", 15, 8192),
    System(16, 16, "64-QAM", 28.25, 2048, "ρ=0.7"),
    System(16, 16, "256-QAM", 34.25, 2048, "ρ=0.7"),
    System(64, 16, "64-QAM", 12, 4096),
]
BASELINES = [SOFT[1], SOFT[3], SOFT[-1]]
INPUTS = [
    System(4, 4, "16-QAM", 14, 8192),
    System(8, 8, "256-QAM", 27, 2048),
    System(16, 16, "16-QAM", 20, 1024),
    System(64, 64, "16-QAM", 17, 256),
]
SPHERE = [
    System(2, 2, "64-QAM", 36, 2**17),
    System(4, 4, "16-QAM", 26, 2**16),
    System(10, 10, "BPSK", 18, 2**16),
    System(8, 8, "16-QAM", 17, 2**14),
    System(16, 16, "16-QAM", 24, 2**13),
    System(64, 16, "64-QAM", 22, 2**12, "ρ=0.7"),
]
GIBBS = [
    System(n, n, "BPSK", snr_db, vectors)
    for n, snr_db, vectors in [(10, 10, 16384), (20, 11, 8192), (50, 12, 2048), (256, 14, 128)]
]
SWEEPS = 100


def turn_for(system):
    return 4096 if system.tx <= 8 else 1024 if system.tx <= 32 else 256


def beside_sionna(system, soft):
    """Its EP takes only square QAM, and its K-best no more streams than antennas."""
    sent, turn = widened(system).draw(), turn_for(system)
    can_run = {"EP": system.points != "8-PSK", "K-best": system.rx >= system.tx}
    runs = {kind: sionnas(kind, sent, soft, turn) for kind in can_run if can_run[kind]}
    answers, micros = take_turns(runs | {"default": ours(sent, soft=soft)}, len(sent.y), turn)
    score = sent.information if soft else sent.wrong
    own, theirs = score(answers["default"]), [score(answers[kind]) for kind in runs]
    lead = mean(own - max(theirs, key=np.mean)) if soft else ratio(own, min(theirs, key=np.mean))
    return {"system": system, "score": own.mean(), "lead": lead, "µs": micros}


def over(row, peer, own="default"):
    return row["µs"][own] / row["µs"][peer] if peer in row["µs"] else np.nan


def times(row, peers):
    ratios = {f"time / {x}'s": f"{over(row, x):.2f}" for x in peers if x in row["µs"]}
    return {"µs": figure(row["µs"]["default"])} | ratios


def show_hard(rows):
    return [
        {"system": name(row), "SER": figure(row["score"])}
        | {"errors / Sionna's": plus_minus(row["lead"], ".3f")}
        | times(row, ["EP", "K-best"])
        for row in rows
    ]


def show_soft(rows):
    return [
        {"system": name(row), "bits": f"{row['score']:.3f}"}
        | {"bits over Sionna's": plus_minus(row["lead"], "+z.3f")}
        | times(row, ["EP", "K-best"])
        for row in rows
    ]


def baselines(system):
    sent, turn, runs = widened(system).draw(), turn_for(system), {}
    for kind, detector in {"LMMSE": jm.LMMSE(), "EP": jm.EP()}.items():
        runs |= {kind: sionnas(kind, sent, True, turn), f"our {kind}": ours(sent, detector, True)}
    return {"system": system, "µs": take_turns(runs, len(sent.y), turn)[1]}


def show_baselines(rows):
    return [
        {"system": name(row)}
        | {f"our {x} / Sionna's": f"{over(row, x, f'our {x}'):.2f}" for x in ("LMMSE", "EP")}
        for row in rows
    ]


def by_input(system):
    """The default's time for LLRs, also where no search can succeed."""
    sent = widened(system).draw()
    runs = {
        "usual": ours(sent, soft=True),
        "weak prior": ours(sent, soft=True, prior=sent.prior(2)),
        "firm prior": ours(sent, soft=True, prior=sent.prior(6)),
        "at −10 dB": ours(widened(system)._replace(snr_db=-10).draw(), soft=True),
        "another channel's y": ours(sent._replace(y=np.roll(sent.y, 1, 0)), soft=True),
    }
    return {"system": system, "µs": take_turns(runs, len(sent.y), turn_for(system))[1]}


def show_inputs(rows):
    def line(row):
        (_, usual), *others = row["µs"].items()
        return {"system": name(row), "µs": figure(usual)} | {
            k: figure(x / usual) for k, x in others
        }

    return list(map(line, rows))


def beside_sphere(system):
    """C runs on one core of the host, on the vectors that a CPU would get."""
    few, sent = system.draw(), placed(widened(system).draw())
    runs = {
        "C": lambda: sphere_in_c(few),
        "default": sent.detect,
        "sphere": lambda: sent.detect(jm.SphereDecoder()),
    }
    micros = {k: 1e6 * x / len((few if k == "C" else sent).y) for k, x in race(runs, 9).items()}
    errors = few.wrong(sphere_in_c(few)[0]), few.wrong(few.detect(jm.SphereDecoder()).symbols)
    proved = np.mean(sent.detect().proved)
    return {"system": system, "µs": micros, "proved": proved, "ser": [*map(np.mean, errors)]}


def show_sphere(rows):
    return [
        {
            "system": name(row),
            "C, µs": figure(row["µs"]["C"]),
            "default / C": f"{over(row, 'C'):.2f}",
            "`SphereDecoder` / C": f"{over(row, 'C', 'sphere'):.2f}",
            "default proves": f"{row['proved']:.0%}",
        }
        for row in rows
    ]


def gibbs_update(system):
    """Nanoseconds for an update, ours and C's, with a channel for each chain and one for all."""
    sent, alpha = widened(system).draw(), float(jm.theory.alpha(system.tx, system.snr_db))
    many = sent.some(np.resize(np.arange(len(sent.y)), max(len(sent.y), 1024)))
    shared = many._replace(y=many.symbols @ sent.h[0].T + many.noise(many.symbols), h=sent.h[0])
    cases = {"own h": (sent, alpha), "one h": (shared, alpha), "one h, 2α": (shared, 2 * alpha)}

    def both(draws, alpha):
        count = len(draws.y) * system.vectors // len(sent.y)  # C's share
        y, h = draws.y[:count], draws.h[:count] if draws.h.ndim == 3 else draws.h
        ready, detector = placed(draws), jm.Gibbs(alpha, SWEEPS)
        runs = {
            "ours": lambda: ready.detect(detector),
            "C": lambda: gibbs_in_c(y, h, sent.noise_var, alpha, SWEEPS),
        }
        seconds, updates = race(runs, 9), system.tx * SWEEPS / 1e9
        return [seconds["ours"] / len(draws.y) / updates, seconds["C"] / count / updates]

    return {"system": system, "ns": {label: both(*case) for label, case in cases.items()}}


def show_gibbs(rows):
    return [
        {"system": name(row)}
        | {k: f"{figure(own)} ns ({own / in_c:.2f})" for k, (own, in_c) in row["ns"].items()}
        for row in rows
    ]


TINY = System(4, 4, "16-QAM", 16, 1024)
TABLES = {
    "gibbs": Table(gibbs_update, lambda: zip(GIBBS), (System(4, 4, "BPSK", 10, 1024),), show_gibbs),
    "hard": Table(beside_sionna, lambda: [(x, False) for x in HARD], (TINY, False), show_hard),
    "soft": Table(beside_sionna, lambda: [(x, True) for x in SOFT], (TINY, True), show_soft),
    "baselines": Table(baselines, lambda: zip(BASELINES), (TINY,), show_baselines),
    "sphere": Table(beside_sphere, lambda: zip(SPHERE), (TINY,), show_sphere),
    "inputs": Table(by_input, lambda: zip(INPUTS), (TINY,), show_inputs),
    "lattice": lattice.TABLE,
}
