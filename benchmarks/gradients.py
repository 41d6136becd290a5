"""The gradient estimators' means, noise and cost, against the exact gradient."""

import functools

import jax
import numpy as np
from common import machine, race, show, timed

import jaxmcmc as jm

SWEEPS, ALPHAS, KEYS = 4, (1.0, 2.0, 3.0), 400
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
}


def mean_of(name, slope, alpha):
    if name == "exact":
        return f"{slope(alpha, 0):+.4f}"
    draws = np.array([slope(alpha, key) for key in range(KEYS)])
    return f"{draws.mean():+.4f} ± {draws.std() / KEYS**0.5:.4f}"


if __name__ == "__main__":
    slopes = {name: jax.jit(jax.grad(function)) for name, function in ESTIMATORS.items()}
    means = {
        name: {f"α = {a:g}": mean_of(name, f, a) for a in ALPHAS} for name, f in slopes.items()
    }
    seconds = race({name: lambda f=f: timed(lambda: f(2.0, 0)) for name, f in slopes.items()})
    rows = [
        {"estimator": name} | means[name] | {"time / exact": f"{own / seconds['exact']:.2f}"}
        for name, own in seconds.items()
    ]
    show(f"d/dα of the chance of missing the optimum, 256 problems a call. {machine()}", rows)
