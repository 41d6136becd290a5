"""Several processes on one run, through `jax.distributed`."""

import json
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax.experimental import multihost_utils


class LostPeerError(RuntimeError):
    """Another process of the run has died."""


def has_peers() -> bool:
    return jax.process_count() > 1


def is_leader() -> bool:
    return jax.process_index() == 0


def gather(array: np.ndarray) -> np.ndarray:
    """Every process's vector, stacked by rank. It goes as bytes, so float64 stays whole."""
    if not has_peers():
        return array[None]
    try:
        return np.asarray(multihost_utils.process_allgather(array.view(np.uint8))).view(array.dtype)
    except (jax.errors.JaxRuntimeError, ValueError) as error:
        raise LostPeerError(f"lost another process of this run ({str(error)[:80]}…)") from error


def gather_json(value: Any) -> list[Any]:
    text = json.dumps(value).encode()
    longest = gather(np.array([len(text)], np.int32)).max()
    return [
        json.loads(row.tobytes()) for row in gather(np.frombuffer(text.ljust(longest), np.uint8))
    ]


def from_leader(function: Callable[[], Any]) -> Any:
    """The JSON value that the leader's call gives. If the call fails, every process raises."""
    value = failure = None
    try:
        value = function() if is_leader() else None
    except (ValueError, OSError) as error:
        failure = error
    value, message = gather_json([value, failure and str(failure)])[0]
    if message:
        raise failure or ValueError(f"process 0 stopped: {message}")
    return value
