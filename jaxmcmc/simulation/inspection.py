"""What one trace shows of a user's own detector, before a run starts."""

import dataclasses
import hashlib
from collections.abc import Iterable
from typing import Any

import jax
import numpy as np

from ..channels import Transmission
from ..detectors.function import FunctionDetector
from ..model.modulation import Modulation
from ..support.storage import library_versions


@dataclasses.dataclass(frozen=True)
class Inspection:
    fingerprint: dict[str, Any]  # digests of its weights and of its program
    has_llr: bool
    calls_lapack: bool


def inspect(detector: FunctionDetector, sent: Transmission, points: Modulation) -> Inspection:
    """Trace it on the shapes of `sent`, which refuses an answer that does not fit them."""
    answer = jax.jit(lambda own, *problem: own.answer(points, *problem))
    lowered = answer.lower(detector, sent.y, sent.h, sent.noise_var)

    # A program's text changes with the libraries, so it counts only against one from the same.
    text, versions = lowered.as_text(), library_versions()
    setting = [f"{name} {versions[name]}" for name in ("jaxmcmc", "jax", "equinox")]
    fingerprint = {
        "type": "function",
        "weights": _digest(map(_as_bytes, detector.weights)),
        "code": {f"({', '.join(setting)}, {jax.default_backend()})": _digest([text.encode()])},
    }
    return Inspection(fingerprint, lowered.out_info[1] is not None, "@lapack_" in text)


def _as_bytes(array: Any) -> bytes:
    is_key = jax.dtypes.issubdtype(array.dtype, jax.dtypes.prng_key)
    return np.asarray(jax.random.key_data(array) if is_key else array).tobytes()


def _digest(parts: Iterable[bytes]) -> str:
    return hashlib.sha256(b"".join(parts)).hexdigest()[:16]
