"""Joining the other processes of a job, through `jax.distributed.initialize`.

JAX finds the coordinator under Slurm, Open MPI 4 and on a TPU pod. This module decides whether
there is a job at all, and shares out a host's GPUs, of which JAX would give each process only one.
"""

import contextlib
import importlib.util
import os
import re
import signal
import sys
import zlib
from pathlib import Path
from typing import Any, NamedTuple

import jax

_HEARTBEAT_SECONDS = 60


class _Launch(NamedTuple):
    launcher: str
    processes: int | None
    rank: int | None
    local_processes: int = 1  # on this host
    local_rank: int = 0
    detection: str | None = None  # JAX's name for the launcher, if JAX can find its coordinator


def join(coordinator: str | None, processes: int | None, rank: int | None) -> None:
    """Join the job that the options name. The launcher fills in what they leave out."""
    if jax.distributed.is_initialized():
        return
    job = _launched()
    if job.processes == 1 and (coordinator, processes, rank) == (None, None, None):
        if _may_be_in_tpu_pod():
            _say("asking JAX for this TPU's pod, and waiting for any other workers")
            with contextlib.suppress(ValueError):  # JAX's way to say that it found no cluster
                _initialize()
        return
    if job.processes == 1 or processes not in (None, job.processes):
        job = _Launch("the command line", processes, None)
    job = job if rank is None else job._replace(rank=rank)
    coordinator = coordinator or os.environ.get("JAX_COORDINATOR_ADDRESS")
    if not coordinator and job.local_processes == job.processes:
        coordinator = _loopback_address()
    _check(job, coordinator)
    _say(f"process {job.rank} of {job.processes}, by {job.launcher}: waiting for the others")
    if job.local_processes > 1:  # they may share a GPU, and each would claim 75% of its memory
        os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")
    is_loopback = coordinator and coordinator.startswith(("localhost:", "127.", "[::1]:"))
    _initialize(
        coordinator_address=coordinator,
        num_processes=job.processes,
        process_id=job.rank,
        local_device_ids=None if "JAX_LOCAL_DEVICE_IDS" in os.environ else _own_gpus(job),
        cluster_detection_method="deactivate" if coordinator else job.detection,
        coordinator_bind_address=coordinator if is_loopback else None,
    )


def _launched() -> _Launch:
    """MPI comes first, since inside an allocation its ranks inherit the Slurm step of a daemon."""
    env = os.environ

    def numbers(*names: str, prefix: str = "") -> list[Any]:
        return [int(env[prefix + name]) for name in names]

    if "OMPI_COMM_WORLD_SIZE" in env:
        ranks = numbers("SIZE", "RANK", "LOCAL_SIZE", "LOCAL_RANK", prefix="OMPI_COMM_WORLD_")
        detection = "ompi" if "OMPI_MCA_orte_hnp_uri" in env else None
        return _Launch("Open MPI", *ranks)._replace(detection=detection)
    if "PMI_SIZE" in env and "MPI_LOCALNRANKS" in env:  # srun sets only the first
        ranks = numbers("PMI_SIZE", "PMI_RANK", "MPI_LOCALNRANKS", "MPI_LOCALRANKID")
        detection = "slurm" if "SLURM_STEP_NODELIST" in env else None
        return _Launch("MPICH or Intel MPI", *ranks)._replace(detection=detection)
    # An srun from a shell of `srun --pty` passes that variable on, but not the terminal.
    is_shell = "SLURM_PTY_PORT" in env and any(map(os.isatty, (0, 1, 2)))
    if "SLURM_STEP_NUM_TASKS" in env and not is_shell:
        tasks, rank, local_rank = numbers("STEP_NUM_TASKS", "PROCID", "LOCALID", prefix="SLURM_")
        by_node = re.findall(r"(?:^|,)(\d+)", env["SLURM_STEP_TASKS_PER_NODE"])  # as in 2(x3),1
        return _Launch("Slurm", tasks, rank, max(map(int, by_node)), local_rank, "slurm")
    return _Launch("no launcher", 1, 0)


def _loopback_address() -> str:
    """For a job on one host, where JAX would listen on every interface.

    A job's processes have the same folder and options, and another job has others.
    """
    port = 20_000 + zlib.crc32(repr([os.getcwd(), *sys.argv[1:]]).encode()) % 10_000
    return f"127.0.0.1:{os.environ.get('JAX_COORDINATOR_PORT', port)}"


def _check(job: _Launch, coordinator: str | None) -> None:
    flags = {
        "--coordinator HOST:PORT (process 0's host)": coordinator or job.detection,
        "--processes N": job.processes,
        "--process-id K": job.rank,
    }
    if missing := [flag for flag, value in flags.items() if value is None]:
        raise ValueError(
            f"{job.launcher} does not tell enough to join the other processes; give "
            f"{' and '.join(missing)}, or --alone"
        )
    address = re.fullmatch(r".+:(\d+)", coordinator or "")
    if coordinator and not (address and int(address[1]) < 2**16):
        raise ValueError(f"--coordinator must be HOST:PORT; got {coordinator}")
    if job.rank not in range(job.processes or 0):
        raise ValueError(
            f"--process-id counts the {job.processes} processes from 0; got {job.rank}"
        )


def _own_gpus(job: _Launch) -> list[int]:
    """This process's share of the GPUs that it sees. To JAX, an empty list means all of them."""
    env = os.environ
    if job.local_processes == 1 or (job.launcher == "Slurm" and "SLURM_GPUS_PER_TASK" in env):
        return []
    listed = env.get("CUDA_VISIBLE_DEVICES") or env.get("ROCR_VISIBLE_DEVICES")
    visible = len(listed.split(",")) if listed else job.local_processes
    each = max(visible // job.local_processes, 1)
    return [(job.local_rank * each + k) % visible for k in range(each)]


def _may_be_in_tpu_pod() -> bool:
    """JAX asks the cloud's metadata for the pod, so leave out hosts that are known to be alone."""
    env = os.environ
    workers = env.get("TPU_PROCESS_ADDRESSES") or env.get("TPU_WORKER_HOSTNAMES")
    is_one_host = "," not in workers if workers else env.get("TPU_PROCESS_BOUNDS") == "1,1,1"
    is_alone = is_one_host and env.get("MEGASCALE_NUM_SLICES", "1") == "1"
    return not is_alone and "tpu" in (env.get("JAX_PLATFORMS") or "tpu") and _has_tpu()


def _has_tpu() -> bool:
    chips = [*Path("/dev").glob("accel[0-9]*"), *Path("/dev/vfio").glob("[0-9]*")]
    return bool(chips) and importlib.util.find_spec("libtpu") is not None


def _initialize(**options: Any) -> None:
    if (platforms := jax.config.values["jax_platforms"]) and "cpu" not in platforms.split(","):
        jax.config.update("jax_platforms", f"{platforms},cpu")  # the counts go between CPUs
    jax.distributed.initialize(**options, heartbeat_timeout_seconds=_HEARTBEAT_SECONDS)
    # JAX has taken SIGTERM for a notice of preemption, behind Python's back, and would swallow it.
    signal.signal(signal.SIGTERM, signal.getsignal(signal.SIGTERM) or signal.SIG_DFL)


def _say(text: str) -> None:
    print(f"jaxmcmc: {text}. Pass --alone to run by itself.", file=sys.stderr, flush=True)
