"""Every detector, for the tests that all must pass, and a prior to give them."""

import numpy as np
import pytest

import jaxmcmc as jm

SOFT = {
    "auto": jm.BeamGibbs(),
    "gibbs": jm.Gibbs(),
    "lmmse": jm.LMMSE(),
    "exhaustive": jm.Exhaustive(),
    "zf": jm.ZeroForcing(),
    "ep": jm.EP(),
    "kbest": jm.KBest(),
    "tempering": jm.ParallelTempering(),
    "klein": jm.MCMC(jm.kernels.Klein()),
}
ALL = SOFT | {"sphere": jm.SphereDecoder()}


def each(detectors, quick):
    return [
        pytest.param(detector, id=name, marks=() if name in quick else pytest.mark.slow)
        for name, detector in detectors.items()
    ]


def decoder_like(bits, spread, turned=0.0, seed=1):
    """A channel decoder's LLRs of these bits, of which the share `turned` has the wrong sign."""
    rng = np.random.default_rng(seed)
    prior = rng.normal((2 * bits - 1) * spread**2 / 2, spread)
    return np.where(rng.random(bits.shape) < turned, -prior, prior).astype(np.float32)


def for_release(*values):
    """A case that is too long to run with every change."""
    return pytest.param(*values, marks=[pytest.mark.slow, pytest.mark.release])
