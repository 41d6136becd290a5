"""Nanoseconds per Gibbs site update, beside `gibbs.c` on one core and a plain `vmap`."""

import functools

import c_peer
import devices
import jax
import jax.numpy as jnp
import numpy as np
from common import race, show, timed
from threadpoolctl import threadpool_limits

import jaxmcmc as jm

SWEEPS = 100
SYSTEMS = [(10, 10, 16384), (50, 12, 2048), (100, 13, 1024), (256, 14, 128)]  # N, dB, channels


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


def measure(n, snr_db, count, only_own_h=False):
    in_one_core, count = count, count * devices.WIDER
    sent = jm.channels.transmit(jm.channels.Gaussian(n, n), snr_db, count)
    alpha = float(jm.theory.alpha(n, snr_db))
    beta = float(1 / (2 * alpha**2 * sent.noise_var))
    plain = jax.jit(jax.vmap(functools.partial(one_chain, beta=beta)))

    one = jm.channels.transmit(jm.channels.Measured(sent.h[0]), snr_db, max(count, 1024))
    own, shared = (sent.y, sent.h), (one.y, one.h[0])

    def ours(y, h, alpha=alpha, **options):
        detector = jm.Gibbs(alpha, SWEEPS, **options)
        return lambda: timed(lambda: jm.detect(y, h, sent.noise_var, detector=detector)) / len(y)

    def in_c(y, h, alpha=alpha):
        if not devices.IS_CPU:
            y, h = y[:in_one_core], h[:in_one_core] if h.ndim == 3 else h
        arguments = np.asarray(y), np.asarray(h), float(sent.noise_var), alpha, SWEEPS
        return lambda: timed(lambda: c_peer.gibbs(*arguments)) / len(y)

    def mapped(size):
        arguments = sent.y[:size], sent.h[:size], jax.random.split(jax.random.key(0), size)
        return lambda: timed(lambda: plain(*arguments)) / size

    beside_c = {"own h": own, "one h": shared, "one h, α doubled": (*shared, 2 * alpha)}
    few = [x[: max(count // 8, 64)] for x in own]
    others = {
        "residual form": ours(*few, form="residual"),
        "QL form": ours(*few, form="ql"),
        "random scan": ours(*few, scan="random"),
    }
    vmaps = {"small": mapped(count // 32), "large": mapped(count // 8 if devices.IS_CPU else count)}
    if only_own_h:
        beside_c, others, vmaps = {"own h": own}, {}, {}
    contestants = vmaps | others
    for name, problem in beside_c.items():
        contestants |= {name: ours(*problem), f"C, {name}": in_c(*problem)}
    race(contestants, 1)
    ns = {name: x * 1e9 / (n * SWEEPS) for name, x in race(contestants, 11).items()}
    return {
        "N": n,
        **{name: f"{ns[name]:.3g} ({ns[name] / ns[f'C, {name}']:.3g})" for name in beside_c},
        **{name: f"{ns[name]:.3g}" for name in others},
        "vmap": f"{min(map(ns.get, vmaps), default=np.nan):.3g}",
    }


if __name__ == "__main__":
    setting = devices.take()
    with threadpool_limits(1):  # NumPy's BLAS has counted the cores before `pin`
        show(f"{__doc__} {setting}", [measure(*system) for system in SYSTEMS])
