"""Several processes on one run, through `jax.distributed`."""

import json
import os
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax.experimental import multihost_utils

_HEARTBEAT_SECONDS = 60


class LostPeerError(RuntimeError):
    """Another process of the run has died."""


def join(coordinator: str | None, processes: int | None, rank: int | None) -> None:
    """Join the job that the options name, or the one that Slurm, Open MPI or a TPU pod set up."""
    if jax.distributed.is_initialized():
        return
    options: dict[str, Any] = {"heartbeat_timeout_seconds": _HEARTBEAT_SECONDS}
    if (coordinator, processes, rank) == (None, None, None):
        if is_launched_as_job():
            jax.distributed.initialize(**options)
        return
    if coordinator is None or processes is None or rank is None or not 0 <= rank < processes:
        raise ValueError(
            "--coordinator HOST:PORT, --processes N and --process-id 0 … N−1 go together; "
            f"got {coordinator}, {processes} and {rank}"
        )
    if coordinator.startswith(("localhost:", "127.", "[::1]:")):
        options["coordinator_bind_address"] = coordinator
    jax.distributed.initialize(
        coordinator, processes, rank, cluster_detection_method="deactivate", **options
    )


def is_launched_as_job() -> bool:
    tasks = [os.environ.get(name, "1") for name in ("SLURM_STEP_NUM_TASKS", "OMPI_COMM_WORLD_SIZE")]
    is_pod = "," in os.environ.get("TPU_WORKER_HOSTNAMES", "")
    return is_pod or any(count != "1" for count in tasks)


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
