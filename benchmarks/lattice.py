"""The best two candidates for GNSS ambiguities, on one core, beside RTKLIB's lambda."""

import contextlib
import ctypes
import importlib.util
import os
import warnings
from pathlib import Path

import numpy as np
from common import machine, pin, race, show, timed
from skies import covariances

import jaxmcmc as jm

PROBLEMS, SKIES = 2000, 5  # a shared covariance is tried for several skies
CASES = [(n, phase_noise) for phase_noise in (0.003, 0.02) for n in (10, 20, 40)]


class Rtklib:
    """Its arguments are made ready beforehand, so that only the calls are timed."""

    def __init__(self, floats, q):
        folder = Path(importlib.util.find_spec("pyrtklib").origin).parent
        self.function = ctypes.CDLL(next(folder.glob("pyrtklib*.so")))["lambda"]
        self.function.argtypes = [ctypes.c_int] * 2 + [ctypes.c_void_p] * 4
        count, n = floats.shape
        self.integers, self.cost = np.zeros((count, 2, n)), np.zeros((count, 2))
        self.arrays = floats, np.broadcast_to(q, (count, n, n)), self.integers, self.cost
        self.calls = [(n, 2, *(x[k].ctypes.data for x in self.arrays)) for k in range(count)]

    def run(self):
        with without_stderr():  # it prints a line for each problem that it gives up
            self.has_ended = np.array([self.function(*call) for call in self.calls]) == 0


@contextlib.contextmanager
def without_stderr():
    kept = os.dup(2)
    with open(os.devnull, "w") as nowhere:
        os.dup2(nowhere.fileno(), 2)
    try:
        yield
    finally:
        os.dup2(kept, 2)
        os.close(kept)


def compare(rng, q):
    n = q.shape[-1]
    errors = (np.linalg.cholesky(q) @ rng.standard_normal((PROBLEMS, n, 1)))[..., 0]
    floats = rng.integers(-1000, 1000, errors.shape) + errors
    peer = Rtklib(floats, q)

    def ours():
        return jm.lattice.closest(floats, noise_cov=q, candidates=2)

    found = ours()
    seconds = race({"ours": lambda: timed(ours), "peer": lambda: timed(peer.run)}, rounds=3)
    differs = (found.integers != np.round(peer.integers)).any((1, 2)) & peer.has_ended
    faults = (~peer.has_ended).mean(), (found.status != 0).mean(), differs.sum()
    return seconds["peer"], seconds["ours"], *faults


def row(n, phase_noise, is_shared):
    rng = np.random.default_rng(2024)
    sets = covariances(rng, SKIES if is_shared else PROBLEMS, n, phase_noise)
    runs = np.array([compare(rng, q) for q in (sets if is_shared else [sets])])
    (peer, ours, given_up, unproved, _), ratios = runs.mean(0), runs[:, 1] / runs[:, 0]
    spread = f" ({ratios.min():.2f} to {ratios.max():.2f})" if is_shared else ""
    return {
        "n": n,
        "phase noise": f"{1000 * phase_noise:g} mm",
        "RTKLIB, µs": f"{1e6 * peer / PROBLEMS:.1f}",
        "ratio": f"{ours / peer:.2f}{spread}",
        "RTKLIB gives up": f"{given_up:.1%}",
        "unproved": f"{unproved:.1%}",
        "other answers": int(runs[:, 4].sum()),
    }


if __name__ == "__main__":
    pin(1)
    warnings.simplefilter("ignore")
    print(__doc__, machine())
    show("A covariance for each problem", [row(*case, False) for case in CASES])
    show(f"One covariance for {PROBLEMS:,} problems", [row(*case, True) for case in CASES])
