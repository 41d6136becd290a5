"""The analyses take BPSK if they are given no constellation, which complex data may belie."""

import itertools
import warnings
from typing import Any

import jax
import numpy as np
from jaxtyping import Complex
from scipy.special import gammainccinv

from ..model.inputs import Inputs, check_inputs
from ..support.arrays import is_traced

UNKNOWN = object()
_SAMPLE = 16  # problems
_MOST_ENUMERATED = 12  # streams
_FALSE_ALARMS = 1e-3
_UNKNOWN_NOISE = 0.25  # its greatest share of y's energy, which is an SNR of 5 dB
_ROUNDING = 1e-10


def with_constellation(
    y: Any, h: Any, noise_var: Any, constellation: Any, *, stacklevel: int = 3, **optional: Any
) -> Inputs:
    """`check_inputs`, where None stands for BPSK. A `noise_var` of `UNKNOWN` plays no part."""
    has_noise = noise_var is not UNKNOWN
    points = "bpsk" if constellation is None else constellation
    inputs = check_inputs(y, h, noise_var if has_noise else 1.0, points, **optional)
    is_doubtful = constellation is None and inputs.noise_is_complex and inputs.size
    if is_doubtful and not is_traced(inputs) and _misfits(inputs, has_noise):
        warnings.warn(
            "the data are complex, and no BPSK vector explains y to within the noise, but BPSK is "
            "what is analysed if no constellation is given. Give one, such as 'qpsk' or 'bpsk'",
            RuntimeWarning,
            stacklevel=stacklevel,
        )
    return inputs


def _misfits(inputs: Inputs, has_noise: bool) -> bool:
    on_host, tx = jax.tree.map(np.asarray, inputs), inputs.real_shape.sites
    count = min(inputs.size, max(_SAMPLE * _MOST_ENUMERATED // max(tx, _MOST_ENUMERATED), 1))
    misses = noise = rows = 0.0
    for position in range(count):
        one = on_host.take(np.array([position])).arrays
        y, h, noise_var = (one[name][0].astype(complex) for name in ("y", "h", "noise_var"))
        energy = np.vdot(y, y).real
        if not (np.isfinite(h).all() and 0 < energy < np.inf and noise_var.real >= 0):
            continue
        if has_noise:
            misses += _least_cost(y, h) / (noise_var.real + _ROUNDING * energy)
            rows += len(y)
        else:
            misses, noise = misses + _least_cost(y, h) / energy, noise + _UNKNOWN_NOISE
    return bool(misses > (gammainccinv(rows, _FALSE_ALARMS) if rows else noise))


def _least_cost(y: Complex[np.ndarray, " rx"], h: Complex[np.ndarray, "rx tx"]) -> float:
    """That of the best BPSK vector, or for many streams that of the best real vector."""
    if h.shape[1] <= _MOST_ENUMERATED:
        x = np.array(list(itertools.product((1, -1), repeat=h.shape[1]))).T
    else:
        x = np.linalg.lstsq(np.vstack([h.real, h.imag]), np.r_[y.real, y.imag][:, None])[0]
    return float(np.sum(np.abs(y[:, None] - h @ x) ** 2, 0).min())
