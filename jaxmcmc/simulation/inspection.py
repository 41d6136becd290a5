"""What one trace shows of a user's own detector, before a run starts."""

import dataclasses
import hashlib
from collections.abc import Iterable
from typing import Any

import jax
import numpy as np
from jaxtyping import Array

from ..chain.hastings import log_proposal, propose
from ..chain.kernel import Kernel, Target
from ..chain.targets import targets
from ..chain.temperature import Temperature
from ..channels import Transmission
from ..detectors.base import Detector
from ..detectors.function import FunctionDetector
from ..engine import platform
from ..engine.programs import Parted
from ..engine.tracing import first_of
from ..engine.whitening import whiten
from ..model.modulation import Modulation
from ..support.arrays import precise
from ..support.modules import own_modules
from ..support.storage import library_versions
from .priors import prior_of
from .scoring import received


@dataclasses.dataclass(frozen=True)
class Inspection:
    fingerprint: dict[str, Any]  # digests of its weights and of its program
    has_llr: bool
    calls_lapack: bool
    records: int  # in its history


def inspect(detector: FunctionDetector, sent: Transmission, points: Modulation) -> Inspection:
    """Trace it on the shapes of `sent`, which refuses an answer that does not fit them."""
    answer = jax.jit(lambda own, *problem, **prior: tuple(own.answer(points, *problem, **prior)))
    seed = np.zeros(2, np.uint32) if detector.as_its_key else None
    lowered = answer.lower(detector, sent.y, sent.h, sent.noise_var, seed, **prior_of(sent))
    text, (_, llr, history, *_) = lowered.as_text(), lowered.out_info
    fingerprint = {"type": "function"} | _digests(detector.weights, text)
    records = 0 if history is None else history.symbols.shape[1]
    return Inspection(fingerprint, llr is not None, "@lapack_" in text, records)


def own_digests(detector: Detector, sent: Transmission, points: Modulation) -> dict[str, Any]:
    """For a detector with a user's kernel or temperature, whose arrays and code may change."""

    def example(sent: Transmission) -> Target:
        problem = whiten(received(sent, points).with_all_axes())[0]
        return first_of(targets(problem, problem.variance))

    def answers(modules: Parted, target: Target, key: Array, x: Array, new: Array) -> list[Any]:
        def of(own: Any) -> Any:
            if isinstance(own, Temperature):
                return own(target)
            given = target, own.prepare(target), x
            return propose(own, key, *given), log_proposal(own, *given, new)

        return [of(own) for own in modules.joined() if isinstance(own, Kernel | Temperature)]

    modules, target = Parted.of(own_modules(detector)), jax.eval_shape(example, sent)
    x = np.zeros(target.h.shape[1], np.int32)
    lowered = jax.jit(precise(answers)).lower(modules, target, jax.random.key(0), x, x)
    return _digests(jax.tree.leaves(modules), lowered.as_text())


def _digests(weights: Iterable[Any], program: str) -> dict[str, Any]:
    # A program's text changes with the libraries, so it counts only against one from the same.
    versions = library_versions()
    setting = [f"{name} {versions[name]}" for name in ("jaxmcmc", "jax", "equinox")]
    return {
        "weights": _digest(map(_as_bytes, weights)),
        "code": {
            f"({', '.join(setting)}, {platform.default_device().platform})": _digest(
                [program.encode()]
            )
        },
    }


def _as_bytes(array: Any) -> bytes:
    is_key = jax.dtypes.issubdtype(array.dtype, jax.dtypes.prng_key)
    return np.asarray(jax.random.key_data(array) if is_key else array).tobytes()


def _digest(parts: Iterable[bytes]) -> str:
    return hashlib.sha256(b"".join(parts)).hexdigest()[:16]
