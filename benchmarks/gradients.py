"""The gradient estimators' bias, variance and cost, against the exact gradient."""

import functools

import jax
import numpy as np
from common import machine, race, show, timed

import jaxmcmc as jm

SWEEPS, ALPHA, KEYS = 4, 2.0, 400
sent = jm.channels.transmit(jm.channels.Gaussian(8, 8), 12, 256)
PROBLEM = sent.y, sent.h, sent.noise_var
OPTIMUM = jm.detect(*PROBLEM, detector=jm.Exhaustive()).symbols


def exact(alpha, key):
    return 1 - jm.tuning.hit_probability(*PROBLEM, alpha, 8 * SWEEPS, scan="sequential").mean()


def estimate(estimator, alpha, key, **options):
    miss = {"loss": "vector_errors", "sent": OPTIMUM, "sweeps": SWEEPS, "key": key}
    return estimator(*PROBLEM, alpha, **miss, **options).mean()


ESTIMATORS = {
    "exact": exact,
    "sampled, 2 replicas": functools.partial(estimate, jm.tuning.sampled_loss, replicas=2),
    "sampled, 8 replicas": functools.partial(estimate, jm.tuning.sampled_loss),
    "relaxed, softness 0.5": functools.partial(estimate, jm.tuning.relaxed_loss),
    "relaxed, softness 0.1": functools.partial(estimate, jm.tuning.relaxed_loss, softness=0.1),
}

if __name__ == "__main__":
    slopes = {name: jax.jit(jax.grad(function)) for name, function in ESTIMATORS.items()}
    draws = {
        name: np.array([slope(ALPHA, key) for key in range(1 if name == "exact" else KEYS)])
        for name, slope in slopes.items()
    }
    seconds = race({name: lambda f=f: timed(lambda: f(ALPHA, 0)) for name, f in slopes.items()})
    rows = [
        {
            "estimator": name,
            "mean": f"{values.mean():.4f}",
            "bias": f"{values.mean() - draws['exact'][0]:+.4f} ± {values.std() / KEYS**0.5:.4f}",
            "variance": f"{values.var():.2g}",
            "time / exact": f"{seconds[name] / seconds['exact']:.2f}",
        }
        for name, values in draws.items()
    ]
    show(f"d/dα of the chance of missing the optimum, 256 problems a call. {machine()}", rows)
