"""Nanoseconds per Gibbs site update, beside `gibbs.c` on one core and the plain step's `vmap`."""

import functools
import os
import sys

import c_peer
import devices
import jax
import jax.numpy as jnp
import numpy as np
from common import race, show, start, timed
from threadpoolctl import threadpool_limits

import jaxmcmc as jm
from jaxmcmc.chain import gibbs

SWEEPS = 100
# N, dB, channels
SYSTEMS = [(10, 10, 16384), (20, 11, 8192), (50, 12, 2048), (100, 13, 1024), (256, 14, 128)]
CORES = os.sched_getaffinity(0)


def plain_chain(y, h, key, beta):
    """A random scan by `chain/gibbs.py` alone, with no faster schedule."""
    model, n = gibbs.Model.of(y, h), h.shape[1]

    def sweep(state, key):
        sites = jax.random.randint(jax.random.fold_in(key, 0), (n,), 0, n)
        return gibbs.sweep(model, beta, state, sites, jax.random.uniform(key, (n,))), None

    first = gibbs.init(model, jnp.ones(n))
    return jax.lax.scan(sweep, first, jax.random.split(key, SWEEPS))[0].best_x


def measure(n, snr_db, count, only_own_h=False):
    in_one_core, count = count, count * devices.WIDER
    sent = jm.channels.transmit(jm.channels.Gaussian(n, n), snr_db, count)
    alpha, noise_var = float(jm.theory.alpha(n, snr_db)), float(sent.noise_var)
    plain = jax.jit(jax.vmap(functools.partial(plain_chain, beta=1 / (2 * alpha**2 * noise_var))))

    one = jm.channels.transmit(jm.channels.Measured(sent.h[0]), snr_db, max(count, 1024))
    own, shared = (sent.y, sent.h), (one.y, one.h[0])

    def ours(y, h, alpha=alpha, **options):
        detector = jm.Gibbs(alpha, SWEEPS, **options)
        return lambda: timed(lambda: jm.detect(y, h, noise_var, detector=detector)) / len(y)

    def in_c(y, h, alpha=alpha):
        if not devices.IS_CPU:
            y, h = y[:in_one_core], h[:in_one_core] if h.ndim == 3 else h
        arguments = np.asarray(y), np.asarray(h), noise_var, alpha, SWEEPS
        return lambda: timed(lambda: c_peer.gibbs(*arguments)) / len(y)

    def mapped(size):
        arguments = sent.y[:size], sent.h[:size], jax.random.split(jax.random.key(0), size)
        return lambda: timed(lambda: plain(*arguments)) / size

    def simulated(trials=4 * count):
        run = functools.partial(jm.simulate, jm.Gibbs(alpha, SWEEPS), snr_db, tx=n, progress=False)
        return timed(lambda: run(trials=trials).rows) / trials

    beside_c = {"own h": own, "one h": shared, "one h, α doubled": (*shared, 2 * alpha)}
    few = [x[: max(count // 8, 64)] for x in own] if devices.IS_CPU else own
    others = {
        "simulate": simulated,
        "random scan": ours(*own, scan="random"),
        "residual form": ours(*few, form="residual"),
    }
    vmaps = {"small": mapped(count // 32), "large": mapped(len(few[0]))}
    if only_own_h:
        beside_c, others, vmaps = {"own h": own}, {}, {}
    contestants = vmaps | others
    for name, problem in beside_c.items():
        contestants |= {name: ours(*problem), f"C, {name}": in_c(*problem)}
    race(contestants, 1)
    seconds = race(contestants, 9 if devices.IS_CPU else 3)
    ns = {name: x * 1e9 / (n * SWEEPS) for name, x in seconds.items()}
    return {
        "N": n,
        **{name: f"{ns[name]:.3g} ({ns[name] / ns[f'C, {name}']:.2g})" for name in beside_c},
        **{name: f"{ns[name]:.3g}" for name in others},
        "plain vmap": f"{min(map(ns.get, vmaps), default=np.nan):.3g}",
    }


SIMULATION = """
import sys, time, jaxmcmc as jm
n, snr_db, trials = map(int, sys.argv[1:])
while sys.stdin.readline():
    began = time.perf_counter()
    jm.simulate(jm.Gibbs(), snr_db, tx=n, trials=trials, progress=False)
    print(time.perf_counter() - began, flush=True)
"""


def second_core(n, snr_db, count):
    """How many times as fast `simulate` is on two cores as on one."""

    def seconds(process):
        print(file=process.stdin, flush=True)
        return float(process.stdout.readline())

    runs = {k: start(SIMULATION, n, snr_db, 16 * count, cores=sorted(CORES)[:k]) for k in (1, 2)}
    contestants = {k: functools.partial(seconds, process) for k, process in runs.items()}
    race(contestants, 1)
    taken = race(contestants, 5)
    for process in runs.values():
        process.communicate()
    return {"second core": f"{taken[1] / taken[2]:.2f}"}


if __name__ == "__main__":
    setting, rows = devices.take(), []
    with threadpool_limits(1):  # NumPy's BLAS has counted the cores before `pin`
        for system in SYSTEMS:
            if not sys.argv[1:] or str(system[0]) in sys.argv[1:]:
                rows.append(measure(*system) | (second_core(*system) if devices.IS_CPU else {}))
    show(f"{__doc__} {setting}", rows)
