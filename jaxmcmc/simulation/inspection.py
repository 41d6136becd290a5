"""What one trace shows of a user's own detector or channel, before a run starts."""

import dataclasses
from typing import Any

import jax
import numpy as np
from jaxtyping import PyTree

from ..channels.power import Calibrated, has_closed_form
from ..detectors.function import FunctionDetector
from ..engine import platform
from ..engine.programs import Parted
from ..engine.retracing import Trace, digest_of
from ..model.inputs import Inputs
from ..support.storage import library_versions


@dataclasses.dataclass(frozen=True)
class Inspection:
    trace: Trace
    has_llr: bool
    calls_lapack: bool
    records: int  # in its history


def inspect(detector: FunctionDetector, example: Inputs) -> Inspection:
    """Trace it on the shapes of `example`, which refuses an answer that does not fit them."""
    points = example.constellation
    answer = jax.jit(lambda own, seed, arrays: tuple(own.answer(points, seed=seed, **arrays)))
    seed = np.zeros(2, np.uint32) if detector.as_its_key else None
    lowered = answer.lower(detector, seed, example.arrays)
    _, llr, history, *_ = lowered.out_info
    records = 0 if history is None else history.symbols.shape[1]
    calls_lapack = "@lapack_" in lowered.as_text()
    return Inspection(detector.trace(example), llr is not None, calls_lapack, records)


def fingerprint(own: PyTree, trace: Trace) -> dict[str, Any]:
    """The digests of its arrays and of its trace, which a run stores."""
    # A trace changes with the libraries, so it counts only against one from the same.
    versions = library_versions()
    setting = [f"{name} {versions[name]}" for name in ("jaxmcmc", "jax", "equinox")]
    name = f"traced by {', '.join(setting)}, on {platform.default_device().platform}"
    code = {name: trace.digest} if trace.is_whole else {}
    return {"weights": digest_of(jax.tree.leaves(Parted.of(own))), "code": code}


def channel_fingerprint(channel: Calibrated) -> dict[str, Any]:
    """A closed form of its power is its code too."""
    power = np.round(channel.gram, 5) + 0 if has_closed_form(channel.own) else None
    return fingerprint((channel.own, power), channel.trace)
