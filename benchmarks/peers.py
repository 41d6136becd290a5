"""What we are measured against: Sionna's detectors, and `sphere.c` and `gibbs.c`."""

import ctypes
import functools
import subprocess
import tempfile
from pathlib import Path

import jax
import numpy as np

import jaxmcmc as jm

from .timing import is_cpu, timed


@functools.cache
def sionna():
    """Its `phy`, on JAX's GPU if there is one. Beside a TPU it runs on the host."""
    import torch
    from sionna import phy

    is_gpu = jax.default_backend() == "gpu"
    if is_gpu and not torch.cuda.is_available():
        raise SystemExit("JAX has a GPU and PyTorch has none. Install PyTorch's CUDA build.")
    if is_gpu:
        torch.cuda.set_per_process_memory_fraction(0.5)  # its cache would leave JAX nothing
    phy.config.device = "cuda:0" if is_gpu else "cpu"
    return phy


def tensor(array):
    import torch

    return torch.tensor(np.asarray(array), device=sionna().config.device)


def white_noise(y, noise_var):
    count, rx = y.shape
    return tensor(float(noise_var) * np.eye(rx, dtype=y.dtype)).expand(count, rx, rx)


def sionnas(kind, sent, soft, turn):
    """A detector with its defaults, as a function of a slice, in the fastest of four batches."""
    import torch

    phy, (tx, width) = sionna(), sent.bits.shape[1:]
    labels = np.arange(2**width)[:, None] >> np.arange(width)[::-1] & 1
    points = np.asarray(jm.modulate(labels, sent.points))
    output, options = "bit" if soft else "symbol", {"hard_out": not soft}
    if kind == "EP":
        detector = phy.mimo.EPDetector(output, width, **options)
    elif kind == "LMMSE":
        detector = phy.mimo.LinearDetector("lmmse", output, "app", "qam", width, **options)
    else:
        own = phy.mapping.Constellation("custom", width, points=points, normalize=False)
        detector = phy.mimo.KBestDetector(output, tx, 64, constellation=own, **options)
    inputs = tensor(sent.y), tensor(sent.h), white_noise(sent.y, sent.noise_var)

    @torch.inference_mode()
    def run(batch, part):
        pieces = zip(*(x[part].split(batch) for x in inputs), strict=True)
        found = torch.cat([detector(*piece) for piece in pieces]).cpu().numpy()
        return found if soft else points[found]

    def seconds_each(batch):
        try:
            return min(timed(run, batch, slice(batch))[1] for _ in range(3)) / batch
        except torch.OutOfMemoryError:
            return np.inf

    largest = min(turn, len(sent.y)) if is_cpu() else len(sent.y)
    batches = {max(largest // divisor, 1) for divisor in (1, 4, 16, 64)}
    return functools.partial(run, min(batches, key=seconds_each))


@functools.cache
def _compiled(name):
    with tempfile.TemporaryDirectory() as folder:
        library, source = Path(folder) / f"{name}.so", Path(__file__).with_name(f"{name}.c")
        options = "-O3", "-march=native", "-shared", "-fPIC"
        subprocess.run(["gcc", *options, source, "-o", library, "-lm"], check=True)
        return getattr(ctypes.CDLL(library), name)


def _addresses(*arrays):
    return (array.ctypes.data_as(ctypes.c_void_p) for array in arrays)


def sphere_in_c(sent, max_nodes=10**7):
    """ML's symbols for BPSK or square QAM, and which searches ran to their end."""
    is_complex = np.iscomplexobj(sent.h)
    levels = 2 ** (sent.bits.shape[-1] // (1 + is_complex))
    spacing = 2 / np.sqrt((levels**2 - 1) / 3 * (1 + is_complex))
    y, h = (np.ascontiguousarray(x, "c8" if is_complex else "f4") for x in (sent.y, sent.h))
    x, nodes = np.empty_like(h[:, 0], order="C"), np.empty(len(y), ctypes.c_long)
    options = int(is_complex), levels, ctypes.c_float(spacing), 1, ctypes.c_long(max_nodes)
    arrays = *_addresses(y, h), ctypes.c_float(sent.noise_var), *_addresses(x, nodes)
    if _compiled("sphere")(*h.shape, *options, *arrays):
        raise ValueError(f"sphere.c cannot take a system of shape {h.shape[1:]}")
    return x, nodes < max_nodes


def gibbs_in_c(y, h, noise_var, alpha, sweeps, seed=0):
    """BPSK symbols for float32 `y[count, rx]`, and `h[count, rx, tx]` or one `h[rx, tx]`.

    NumPy forms the Gram matrices, so a call is the whole job. It forms a few at a time, which then
    stay in the cache.
    """
    if h.ndim == 3 and len(h) > (few := max(2**19 // h.shape[-1] ** 2, 1)):
        parts = ((y[k : k + few], h[k : k + few], seed + k) for k in range(0, len(h), few))
        return np.concatenate([gibbs_in_c(y, h, noise_var, alpha, sweeps, k) for y, h, k in parts])
    gram, matched = h.mT @ h, np.ascontiguousarray(y @ h if h.ndim == 2 else (y[:, None] @ h)[:, 0])
    (count, n), best = matched.shape, np.empty_like(matched)
    stride, beta = ctypes.c_long(n * n * (h.ndim == 3)), 1 / (2 * alpha**2 * noise_var)
    options = count, n, stride, sweeps, ctypes.c_float(beta), ctypes.c_uint64(seed)
    _compiled("gibbs")(*options, *_addresses(gram, matched, best))
    return best
