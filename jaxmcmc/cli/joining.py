"""Joining the other processes of a job, through `jax.distributed`."""

import contextlib
import dataclasses
import importlib.util
import os
import signal
import sys
from pathlib import Path
from typing import Any

import jax

from . import addresses
from .launchers import Job, find_job

_HEARTBEAT_SECONDS = 60
_ALONE = "Pass --alone to run by itself."


def join(coordinator: str | None, processes: int | None, rank: int | None) -> None:
    """Join the job that the options name. The launcher fills in what they leave out."""
    if jax.distributed.is_initialized():
        return
    is_named = (coordinator, processes, rank) != (None, None, None)
    job = find_job(os.environ)
    if job and job.launcher == "Slurm" and _is_in_slurms_terminal():
        _say("this is a shell of srun --pty, so the step's other tasks are not waited for")
        job = None
    if is_named or job:
        job = job if job and processes in (None, job.processes) else _by_options(job)
        _join(_completed(job, coordinator, processes, rank))
    elif _is_tpu_host_of_unknown_size():
        _say(f"asking the TPU host for its pod, and waiting for any other workers. {_ALONE}")
        with contextlib.suppress(ValueError):  # JAX's way to say that it found no cluster
            _initialize()


def _by_options(job: Job | None) -> Job:
    """There is no launcher, or the options describe some other job than the launcher's."""
    return Job(job.launcher if job else "the command line")


def _completed(job: Job, coordinator: str | None, processes: int | None, rank: int | None) -> Job:
    given: dict[str, Any] = {
        "coordinator": coordinator or os.environ.get("JAX_COORDINATOR_ADDRESS"),
        "processes": processes,
        "rank": rank,
    }
    job = dataclasses.replace(job, **{k: value for k, value in given.items() if value is not None})
    flags = {
        "--coordinator HOST:PORT (process 0's host)": job.coordinator,
        "--processes N": job.processes,
        "--process-id K": job.rank,
    }
    if missing := [flag for flag, value in flags.items() if value is None]:
        raise ValueError(
            f"{job.launcher} does not tell enough to join the other processes; give "
            f"{' and '.join(missing)}, or --alone"
        )
    return job


def _join(job: Job) -> None:
    assert job.coordinator and job.processes and job.rank is not None
    host, _, port = job.coordinator.rpartition(":")
    if not (host and port.isdecimal() and int(port) < 2**16 and job.rank < job.processes):
        raise ValueError(
            "--coordinator HOST:PORT, --processes N and --process-id 0 … N−1 go together; "
            f"got {job.coordinator}, {job.processes} and {job.rank}"
        )
    is_loopback = addresses.is_loopback(host)
    if not is_loopback and (fault := addresses.unreachable_name()):
        if job.spans_hosts or not addresses.own_addresses(host):
            raise ValueError(f"the other hosts could not reach this one: {fault}")
        _say(f"if a process of this run is on another host, the run will fail: {fault}")
    _say(
        f"process {job.rank} of {job.processes}, by {job.launcher}: waiting for the others at "
        f"{job.coordinator}. {_ALONE}"
    )
    if job.shares_gpu:  # each would claim three quarters of its memory
        os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")
    _initialize(
        coordinator_address=job.coordinator,
        num_processes=job.processes,
        process_id=job.rank,
        local_device_ids=None if "JAX_LOCAL_DEVICE_IDS" in os.environ else job.gpus,
        cluster_detection_method="deactivate",
        coordinator_bind_address=job.coordinator if is_loopback else None,
    )


def _initialize(**options: Any) -> None:
    if (platforms := jax.config.values["jax_platforms"]) and "cpu" not in platforms.split(","):
        jax.config.update("jax_platforms", f"{platforms},cpu")  # the counts go between CPUs
    jax.distributed.initialize(**options, heartbeat_timeout_seconds=_HEARTBEAT_SECONDS)
    # JAX has taken SIGTERM for a notice of preemption, behind Python's back, and would swallow it.
    signal.signal(signal.SIGTERM, signal.getsignal(signal.SIGTERM) or signal.SIG_DFL)


def _is_in_slurms_terminal() -> bool:
    """An srun from that shell passes the variable on to its tasks, but not the terminal."""
    return "SLURM_PTY_PORT" in os.environ and any(map(os.isatty, (0, 1, 2)))


def _is_tpu_host_of_unknown_size() -> bool:
    """On a plain TPU VM, only the cloud's metadata lists the workers. JAX knows how to ask it."""
    told = (
        "TPU_SKIP_MDS_QUERY",
        "TPU_WORKER_HOSTNAMES",
        "TPU_PROCESS_ADDRESSES",
        "TPU_PROCESS_BOUNDS",
    )
    is_wanted = "tpu" in (os.environ.get("JAX_PLATFORMS") or "tpu")
    return is_wanted and not any(name in os.environ for name in told) and _has_tpu()


def _has_tpu() -> bool:
    chips = [*Path("/dev").glob("accel[0-9]*"), *Path("/dev/vfio").glob("[0-9]*")]
    return bool(chips) and importlib.util.find_spec("libtpu") is not None


def _say(text: str) -> None:
    print(f"jaxmcmc: {text}", file=sys.stderr, flush=True)
