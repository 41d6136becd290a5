"""What every benchmark needs: fair timing, the machine's name, and tables."""

import os
import platform
import subprocess
import sys
import time
from pathlib import Path

import jax
import numpy as np

from jaxmcmc.support import tables


def pin(cores):
    """Call before the first JAX operation, so that its threads inherit the mask."""
    os.sched_setaffinity(0, sorted(os.sched_getaffinity(0))[:cores])


def timed(function):
    start = time.perf_counter()
    jax.block_until_ready(function())
    return time.perf_counter() - start


def race(contestants, rounds=9):
    """Each one's median time. They take turns, so that a noisy spell hits them all.

    A contestant returns its own time in seconds.
    """
    times = [[contestant() for contestant in contestants.values()] for _ in range(rounds)]
    return dict(zip(contestants, np.median(times, 0).tolist(), strict=True))


def machine():
    device = jax.devices()[0]
    name = device.device_kind
    if device.platform == "cpu":
        info = Path("/proc/cpuinfo")
        lines = info.read_text().splitlines() if info.exists() else []
        models = [line.split(":")[1].strip() for line in lines if line.startswith("model name")]
        name = models[0] if models else platform.processor()
    return f"{name} ({device.platform}), JAX {jax.__version__}, Python {platform.python_version()}"


def show(title, rows):
    print(f"\n{title}\n\n{tables.text(rows, 'github')}", flush=True)


def start(code, *arguments, cores=None):
    """Run Python code in a new process, on the given cores."""
    return subprocess.Popen(
        [sys.executable, "-c", code, *map(str, arguments)],
        stdin=subprocess.PIPE,
        stdout=subprocess.PIPE,
        text=True,
        preexec_fn=None if cores is None else lambda: os.sched_setaffinity(0, cores),
    )
