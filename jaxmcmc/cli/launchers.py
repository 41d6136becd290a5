"""Reading a job of several processes from the variables that its launcher sets.

JAX can read them too, but then gives each task the one GPU with its local number, whatever the
task can see.
"""

import dataclasses
import math
import os
import re
import subprocess
import zlib
from collections.abc import Mapping
from pathlib import Path

Environment = Mapping[str, str]
_LOOPBACK = "127.0.0.1"


@dataclasses.dataclass(frozen=True)
class Job:
    """None stands for what the launcher does not tell."""

    launcher: str
    processes: int | None = None
    rank: int | None = None
    coordinator: str | None = None
    gpus: list[int] | None = None  # this process's share of those that it sees; None is all
    shares_gpu: bool = False
    spans_hosts: bool = False  # as far as the launcher tells


def find_job(env: Environment) -> Job | None:
    try:
        # Inside an allocation, mpirun's ranks also inherit the Slurm step of its daemons.
        if "OMPI_COMM_WORLD_SIZE" in env:
            return _open_mpi(env)
        # srun sets PMI_SIZE too, but only Hydra counts a host's ranks.
        if "PMI_SIZE" in env and "MPI_LOCALNRANKS" in env:
            return _hydra(env)
        return _slurm(env) or _tpu_pod(env)
    except (KeyError, IndexError, ValueError, OSError) as error:
        return Job(f"a launcher whose variables cannot be read ({error!r})")


def _slurm(env: Environment) -> Job | None:
    processes = int(env.get("SLURM_STEP_NUM_TASKS", 1))
    if processes == 1:
        return None
    by_node = [
        int(tasks)
        for tasks, repeats in re.findall(r"(\d+)(?:\(x(\d+)\))?", env["SLURM_STEP_TASKS_PER_NODE"])
        for _ in range(int(repeats or 1))
    ]
    first = _first_node(env["SLURM_STEP_NODELIST"])
    step = f"{env['SLURM_JOB_ID']}.{env.get('SLURM_STEP_ID')}"
    address = _address(env, first if len(by_node) > 1 else _LOOPBACK, step)

    seen, each = _visible_gpus(env), env.get("SLURM_GPUS_PER_TASK", "")
    promised = sum(int(kind.split(":")[-1]) for kind in each.split(",") if kind)
    is_bound = seen and (seen <= promised or seen < int(env.get("SLURM_GPUS_ON_NODE", 0)))
    neighbours = 1 if is_bound else by_node[int(env["SLURM_NODEID"])]
    gpus = _share(seen, neighbours, int(env["SLURM_LOCALID"]))
    rank = int(env["SLURM_PROCID"])
    return Job("Slurm", processes, rank, address, gpus, 0 < seen < neighbours, len(by_node) > 1)


def _open_mpi(env: Environment) -> Job | None:
    names = "SIZE", "RANK", "LOCAL_SIZE", "LOCAL_RANK"
    if int(env["OMPI_COMM_WORLD_SIZE"]) == 1:
        return None
    processes, rank, neighbours, place = (int(env[f"OMPI_COMM_WORLD_{name}"]) for name in names)
    # Up to version 4 this names mpirun's own host, which is rank 0's unless told otherwise.
    uri = env.get("OMPI_MCA_orte_hnp_uri", "")
    found = re.search(r"tcp://([^,:]+)|tcp6://\[([^,\]]+)", uri)
    host = _LOOPBACK if neighbours == processes else found and (found[1] or f"[{found[2]}]")
    address = _address(env, host, uri.split(";")[0] or env.get("PMIX_NAMESPACE", ""))
    return _mpi_job("Open MPI", env, processes, rank, address, neighbours, place)


def _hydra(env: Environment) -> Job | None:
    """The mpiexec of MPICH and of Intel MPI."""
    if int(env["PMI_SIZE"]) == 1:
        return None
    names = "PMI_SIZE", "PMI_RANK", "MPI_LOCALNRANKS", "MPI_LOCALRANKID"
    processes, rank, neighbours, place = (int(env[name]) for name in names)
    # It names no host, but fills an allocation from its first node on, unless told otherwise.
    nodes = env.get("SLURM_JOB_NODELIST")
    host = _LOOPBACK if neighbours == processes else nodes and _first_node(nodes)
    job = env.get("SLURM_JOB_ID", "") + (_hydra_proxy() if neighbours == processes else "")
    address = _address(env, host, job)
    return _mpi_job("MPICH or Intel MPI", env, processes, rank, address, neighbours, place)


def _hydra_proxy() -> str:
    """The id of the process that started this host's ranks, since no variable names their job."""
    table, process = _process_table(), str(os.getppid())
    while process in table:
        parent, command = table.pop(process)
        if command.endswith("pmi_proxy"):
            return process
        process = parent
    return ""


def _process_table() -> dict[str, tuple[str, str]]:
    """Each process's parent and command. It is empty on a system without ps."""
    command = ["ps", "-A", "-o", "pid=", "-o", "ppid=", "-o", "comm="]
    try:
        listed = subprocess.run(command, capture_output=True, errors="replace").stdout
    except OSError:
        return {}
    rows = (line.strip().split(None, 2) for line in listed.splitlines())
    return {row[0]: (row[1], row[2]) for row in rows if len(row) == 3}


def _mpi_job(
    launcher: str,
    env: Environment,
    processes: int,
    rank: int,
    address: str | None,
    neighbours: int,
    place: int,
) -> Job:
    seen = _visible_gpus(env)
    gpus = _share(seen, neighbours, place)
    return Job(
        launcher, processes, rank, address, gpus, 0 < seen < neighbours, neighbours < processes
    )


def _first_node(listed: str) -> str:
    """From Slurm's short form, such as gpu[03-04]."""
    return re.sub(r"\[(\d+)[^]]*\]", r"\1", listed).split(",")[0]


def _tpu_pod(env: Environment) -> Job | None:
    if path := env.get("TPU_PROCESS_ADDRESSES_PATH"):
        listed = Path(path).read_text(encoding="utf-8")
    else:
        listed = env.get("TPU_PROCESS_ADDRESSES") or env.get("TPU_WORKER_HOSTNAMES", "")
    workers = [worker.strip() for worker in listed.split(",") if worker.strip()]
    slices = int(env.get("MEGASCALE_NUM_SLICES", 1))
    if not workers:
        bounds = env.get("TPU_PROCESS_BOUNDS") or env.get("TPU_HOST_BOUNDS", "1")
        return Job("a TPU pod") if slices * math.prod(map(int, bounds.split(","))) > 1 else None
    if slices * len(workers) == 1:
        return None
    rank = int(env.get("TPU_WORKER_ID") or env["CLOUD_TPU_TASK_ID"])
    first = workers[0]
    if slices > 1:
        rank += int(env["MEGASCALE_SLICE_ID"]) * len(workers)
        first = env["MEGASCALE_COORDINATOR_ADDRESS"]
    port = env.get("JAX_COORDINATOR_PORT", "8482")  # JAX's usual one; libtpu has the listed ports
    return Job("a TPU pod", slices * len(workers), rank, f"{first.split(':')[0]}:{port}")


def _address(env: Environment, host: str | None, job: str) -> str | None:
    """The port is one of the top 4,096, so that jobs on one host seldom collide."""
    port = env.get("JAX_COORDINATOR_PORT") or 2**16 - 1 - zlib.crc32(job.encode()) % 2**12
    return f"{host}:{port}" if host else None


def _visible_gpus(env: Environment) -> int:
    """0 if the launcher does not say."""
    listed = env.get("CUDA_VISIBLE_DEVICES") or env.get("ROCR_VISIBLE_DEVICES")
    return len(listed.split(",")) if listed else 0


def _share(gpus: int, processes: int, place: int) -> list[int] | None:
    if processes == 1:
        return None
    each = gpus // processes
    if each:
        return list(range(place * each, (place + 1) * each))
    return [place % gpus if gpus else place]
