"""The best two candidates for GNSS ambiguities, beside the C function `lambda` of RTKLIB."""

import ctypes
import importlib.util
import itertools
from pathlib import Path

import numpy as np

import jaxmcmc as jm

from .harness import Table
from .systems import figure, key
from .timing import race

WAVELENGTHS, CODE_NOISE = (0.1903, 0.2442), 0.3  # metres


def covariances(rng, count, n, phase_noise):
    """In cycles², of one epoch's double differences for skies of n/2 + 1 satellites above 15°."""
    m = n // 2
    up = -np.sort(-rng.uniform(np.sin(np.radians(15)), 1, (count, m + 1)))
    around = np.sqrt(1 - up**2) * np.exp(2j * np.pi * rng.random(up.shape))
    sight = np.stack([around.real, around.imag, up], -1)
    g = np.tile(sight[:, 1:] - sight[:, :1], (1, 2, 1))
    c, wavelengths = np.kron(np.eye(2), 2 * (np.eye(m) + 1)), np.repeat(WAVELENGTHS, m)
    position = g @ np.linalg.solve(g.mT @ np.linalg.solve(c, g), g.mT)
    q = (phase_noise**2 * c + CODE_NOISE**2 * position) / np.outer(wavelengths, wavelengths)
    return (q + q.mT) / 2


def compare(rng, q, count):
    """Our seconds, RTKLIB's, the problems that it gives up, and those where we differ."""
    n, folder = q.shape[-1], Path(importlib.util.find_spec("pyrtklib").origin).parent
    errors = (np.linalg.cholesky(q) @ rng.standard_normal((count, n, 1)))[..., 0]
    floats = rng.integers(-1000, 1000, errors.shape) + errors

    # Its arguments are made ready beforehand, so that only the calls are timed.
    function = ctypes.CDLL(next(folder.glob("pyrtklib*.so")))["lambda"]
    function.argtypes = [ctypes.c_int] * 2 + [ctypes.c_void_p] * 4
    integers, cost = np.zeros((count, 2, n)), np.zeros((count, 2))
    arrays = floats, np.broadcast_to(q, (count, n, n)), integers, cost
    calls = [(n, 2, *(x[k].ctypes.data for x in arrays)) for k in range(count)]
    runs = {
        "ours": lambda: jm.lattice.closest(floats, noise_cov=q, candidates=2),
        "RTKLIB": lambda: np.array([function(*call) for call in calls]) == 0,
    }
    found, has_ended = (run() for run in runs.values())
    differs = (found.integers != np.round(integers)).any((1, 2)) & has_ended
    return *race(runs, 3).values(), np.sum(~has_ended), np.sum(differs | (found.status != 0))


def beside_rtklib(n, phase_noise, count=2000, skies=5):
    rng = np.random.default_rng(key())
    own = compare(rng, covariances(rng, count, n, phase_noise), count)
    shared = np.sum([compare(rng, q, count) for q in covariances(rng, skies, n, phase_noise)], 0)
    return {
        "n": n,
        "phase_noise": phase_noise,
        "rtklib_µs": 1e6 * own[1] / count,
        "own": own[0] / own[1],
        "shared": shared[0] / shared[1],
        "given_up": own[2] / count,
        "differences": int(own[3] + shared[3]),
    }


def show(rows):
    return [
        {
            "unknowns, phase noise": f"{row['n']}, {1000 * row['phase_noise']:g} mm",
            "RTKLIB, µs": figure(row["rtklib_µs"]),
            "own covariance": f"{row['own']:.2f}",
            "shared": f"{row['shared']:.2f}",
            "it gives up": f"{row['given_up']:.1%}",
            "we differ": row["differences"],
        }
        for row in rows
    ]


TABLE = Table(
    beside_rtklib, lambda: itertools.product((10, 40), (0.003, 0.02)), (8, 0.003, 64, 1), show
)
