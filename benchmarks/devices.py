"""Putting us and Sionna on whichever device JAX has. Import this before the first JAX operation."""

import os
import subprocess
import sys

import jax
import numpy as np
from common import machine, pin

os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")  # PyTorch needs its share

# Another process asks, because this one must be pinned before JAX starts its threads.
_ASK = [sys.executable, "-c", "import jax; print(jax.default_backend())"]
BACKEND = subprocess.check_output(_ASK, text=True).split()[-1]
IS_CPU = BACKEND == "cpu"
WIDER = 1 if IS_CPU else 16  # an accelerator's batches over a CPU's
TORCH = "cuda:0" if BACKEND == "gpu" else "cpu"


def take(cores=1):
    """These cores of a CPU, or else the accelerator. It returns a line that says which."""
    if not IS_CPU:
        return machine()
    pin(cores)
    return f"{machine()}, {cores} {'cores' if cores > 1 else 'core'}"


def share_with_sionna(cores=1):
    setting = take(cores := min(cores, len(os.sched_getaffinity(0))))
    import torch
    from sionna import phy

    if BACKEND == "gpu" and not torch.cuda.is_available():
        sys.exit("JAX has a GPU and PyTorch has none. Install PyTorch's CUDA build.")
    if IS_CPU:
        torch.set_num_threads(cores)
    phy.config.device = TORCH
    return f"{setting}, Sionna on {TORCH}"


def placed(array):
    """Where `detect` reads it soonest."""
    return np.asarray(array) if IS_CPU else jax.device_put(array)


def tensor(array):
    import torch

    return torch.tensor(np.asarray(array), device=TORCH)


def rows(array, part):
    """`array[part]`, with no compiling for each start."""
    if IS_CPU:
        return array[part]
    first, end, _ = part.indices(len(array))
    return jax.lax.dynamic_slice_in_dim(array, first, end - first)
