"""Nanoseconds per Gibbs site update on one core, beside dwave-samplers and a plain `vmap`."""

import functools

import dimod
import jax
import jax.numpy as jnp
import numpy as np
from common import machine, pin, race, show, timed
from dwave.samplers import SimulatedAnnealingSampler

import jaxmcmc as jm

SWEEPS = 100
SYSTEMS = [(10, 10, 16384), (50, 12, 1024), (256, 14, 128)]  # N, SNR in dB, channels


def dwave_seconds(sent, beta, reads):
    """Kernel time per chain. Many reads of a channel keep it in the cache, which favours it."""
    seconds = []
    for y, h in zip(np.asarray(sent.y[:4], float), np.asarray(sent.h[:4], float), strict=True):
        model = dimod.BQM(-2 * h.T @ y, np.triu(2 * h.T @ h, 1), 0, "SPIN")
        samples = SimulatedAnnealingSampler().sample(
            model,
            num_reads=reads,
            beta_schedule_type="custom",
            beta_schedule=[beta] * SWEEPS,
            proposal_acceptance_criteria="Gibbs",
        )
        seconds.append(samples.info["timing"]["sampling_ns"] / 1e9 / reads)
    return np.mean(seconds)


def one_chain(y, h, key, beta):
    """The paper's residual update as one would first write it, with a sweep's noise drawn ahead."""
    start_key, key = jax.random.split(key)
    x = jax.random.rademacher(start_key, h.shape[1:], y.dtype)

    def update(carry, site):
        x, residual, cost, best, best_cost = carry
        index, column, threshold = site
        other = residual + 2 * x[index] * column
        other_cost = other @ other
        flips = beta * (other_cost - cost) < threshold
        x = x.at[index].multiply(jnp.where(flips, -1, 1))
        residual, cost = jnp.where(flips, other, residual), jnp.where(flips, other_cost, cost)
        best = jnp.where(cost < best_cost, x, best)
        return (x, residual, cost, best, jnp.minimum(cost, best_cost)), None

    def sweep(carry, key):
        sites = (jnp.arange(len(x)), h.T, jax.random.logistic(key, x.shape))
        return jax.lax.scan(update, carry, sites)[0], None

    residual = y - h @ x
    first = (x, residual, residual @ residual, x, residual @ residual)
    return jax.lax.scan(sweep, first, jax.random.split(key, SWEEPS))[0][3]


def measure(n, snr_db, count):
    sent = jm.channels.transmit(jm.channels.Gaussian(n, n), snr_db, count)
    alpha = float(jm.theory.alpha(n, snr_db))
    beta = float(1 / (2 * alpha**2 * sent.noise_var))
    plain = jax.jit(jax.vmap(functools.partial(one_chain, beta=beta)))

    def ours(size, **options):
        detector, y, h = jm.Gibbs(alpha, SWEEPS, **options), sent.y[:size], sent.h[:size]
        return lambda: timed(lambda: jm.detect(y, h, sent.noise_var, detector=detector)) / size

    def shared(size):
        one = jm.channels.transmit(jm.channels.Measured(sent.h[0]), snr_db, size)
        detector, problem = jm.Gibbs(alpha, SWEEPS), (one.y, one.h[0], one.noise_var)
        return lambda: timed(lambda: jm.detect(*problem, detector=detector)) / size

    def mapped(size):
        arguments = sent.y[:size], sent.h[:size], jax.random.split(jax.random.key(0), size)
        return lambda: timed(lambda: plain(*arguments)) / size

    contestants = {
        "gram": ours(count),
        "shared": shared(max(count, 1024)),
        "residual": ours(max(count // 4, 64), form="residual"),
        "ql": ours(max(count // 4, 64), form="ql"),
        "random": ours(max(count // 4, 64), scan="random"),
        "dwave": lambda: dwave_seconds(sent, beta, max(count // 32, 8)),
        "vmap small": mapped(count // 32),
        "vmap large": mapped(count // 8),
    }
    first_call = contestants["gram"]()
    race(contestants, 1)
    seconds = race(contestants, 11)
    ns = {name: value * 1e9 / (n * SWEEPS) for name, value in seconds.items()}
    ns["vmap"] = min(ns["vmap small"], ns["vmap large"])
    return {
        "N": n,
        "detect": f"{ns['gram']:.1f}",
        **{peer: f"{ns[peer]:.0f} ({ns[peer] / ns['gram']:.1f}×)" for peer in ("dwave", "vmap")},
        "one h for all": f"{ns['shared']:.1f} ({ns['dwave'] / ns['shared']:.1f}× dwave)",
        "residual form": f"{ns['residual']:.0f}",
        "QL form": f"{ns['ql']:.0f}",
        "random scan": f"{ns['random']:.0f}",
        "compile (s)": f"{(first_call - seconds['gram']) * count:.1f}",
    }


if __name__ == "__main__":
    pin(1)
    show(f"{__doc__} {machine()}", [measure(*system) for system in SYSTEMS])
