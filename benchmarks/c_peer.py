"""The peers in C: `sphere.c`, which is exact ML for BPSK and square QAM, and `gibbs.c`."""

import ctypes
import functools
import subprocess
import tempfile
from pathlib import Path

import numpy as np


@functools.cache
def _compiled(name):
    with tempfile.TemporaryDirectory() as folder:
        library, source = Path(folder) / f"{name}.so", Path(__file__).with_name(f"{name}.c")
        options = "-O3", "-march=native", "-shared", "-fPIC"
        subprocess.run(["gcc", *options, source, "-o", library, "-lm"], check=True)
        return getattr(ctypes.CDLL(library), name)


def decode(y, h, noise_var, bits, max_nodes=10**7):
    """The symbols of `y[count, rx]` and `h[count, rx, tx]`, and which searches ran to their end."""
    is_complex = np.iscomplexobj(h)
    levels = 2 ** (bits // (1 + is_complex))
    spacing = 2 / np.sqrt((levels**2 - 1) / 3 * (1 + is_complex))
    y, h = (np.ascontiguousarray(x, "c8" if is_complex else "f4") for x in (y, h))
    x, nodes = np.empty_like(h[:, 0], order="C"), np.empty(len(y), ctypes.c_long)
    y_at, h_at, x_at, nodes_at = (a.ctypes.data_as(ctypes.c_void_p) for a in (y, h, x, nodes))
    options = int(is_complex), levels, ctypes.c_float(spacing), 1, ctypes.c_long(max_nodes)
    if _compiled("sphere")(
        *h.shape, *options, y_at, h_at, ctypes.c_float(noise_var), x_at, nodes_at
    ):
        raise ValueError(f"sphere.c cannot take a system of shape {h.shape[1:]}")
    return x, nodes < max_nodes


def gibbs(y, h, noise_var, alpha, sweeps=100, seed=0):
    """BPSK symbols for float32 `y[count, rx]`, and `h[count, rx, tx]` or one `h[rx, tx]`.

    NumPy forms the Gram matrices, so a call is the whole job. It forms a few at a time, which then
    stay in the cache.
    """
    if h.ndim == 3 and len(h) > (few := max(2**19 // h.shape[-1] ** 2, 1)):
        parts = ((y[k : k + few], h[k : k + few], seed + k) for k in range(0, len(h), few))
        return np.concatenate([gibbs(y, h, noise_var, alpha, sweeps, k) for y, h, k in parts])
    gram, matched = h.mT @ h, np.ascontiguousarray(y @ h if h.ndim == 2 else (y[:, None] @ h)[:, 0])
    (count, n), best = matched.shape, np.empty_like(matched)
    stride, beta = ctypes.c_long(n * n * (h.ndim == 3)), 1 / (2 * alpha**2 * noise_var)
    arrays = (a.ctypes.data_as(ctypes.c_void_p) for a in (gram, matched, best))
    _compiled("gibbs")(
        count, n, stride, sweeps, ctypes.c_float(beta), ctypes.c_uint64(seed), *arrays
    )
    return best
