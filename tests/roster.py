"""Every detector, for the tests that all must pass."""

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
