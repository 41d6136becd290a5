"""Several processes on one run, through `jax.distributed`."""

import functools
import json
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

_EACH = PartitionSpec("processes")
_LOOPBACK_ADVICE = (
    ". If they are on other hosts, a host's name resolves to 127.0.1.1 there; in its /etc/hosts, "
    "give the name the address at which the others reach it. JAX says"
)


class LostPeerError(RuntimeError):
    """Another process of the run has died, or the network between them has failed."""


def has_peers() -> bool:
    return jax.process_count() > 1


def is_leader() -> bool:
    return jax.process_index() == 0


def gather(array: np.ndarray) -> np.ndarray:
    """Every process's vector, in a row for each rank. It goes as bytes, so float64 stays whole."""
    if not has_peers():
        return array[None]
    # A TPU numbers its processes in another order than their CPUs have.
    rank, (own, mesh) = np.array([jax.process_index()], np.int32), _messengers()
    row = np.concatenate([rank.view(np.uint8), array.view(np.uint8)])[None]
    try:
        rows = jax.make_array_from_single_device_arrays(
            (mesh.size, row.size), NamedSharding(mesh, _EACH), [jax.device_put(row, own)]
        )
        everyone = np.asarray(_to_all(mesh)(rows).addressable_data(0))
    except (jax.errors.JaxRuntimeError, ValueError) as error:
        advice = _LOOPBACK_ADVICE if "remote=[127.0.1.1]" in str(error) else ""
        text = f"could not reach the other processes of this run{advice}: {error}"
        raise LostPeerError(text) from error
    ranks = everyone[:, : rank.nbytes].copy().view(np.int32)[:, 0]
    return everyone[np.argsort(ranks), rank.nbytes :].view(array.dtype)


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


def _messengers() -> tuple[Any, Mesh]:
    """This process's device for messages, and those of all. They are CPUs if JAX has those.

    Between GPUs they would go through NCCL, which refuses two processes on one GPU, and can fail
    where a scheduler hides a node's other GPUs.
    """
    try:
        backend = "cpu" if jax.process_count("cpu") == jax.process_count() else None
    except RuntimeError:  # JAX_PLATFORMS leaves it out
        backend = None
    first = [jax.local_devices(rank, backend)[0] for rank in range(jax.process_count())]
    return first[jax.process_index(backend)], Mesh(np.array(first), "processes")


@functools.cache
def _to_all(mesh: Mesh) -> Callable[[jax.Array], jax.Array]:
    return jax.jit(lambda rows: rows, out_shardings=NamedSharding(mesh, PartitionSpec()))
