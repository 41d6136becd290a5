"""Made-up launchers. Nothing here connects: JAX's `initialize` and the resolver are replaced."""

import os
import re
import socket
from pathlib import Path

import jax
import pytest

from jaxmcmc.cli import addresses, joining, launchers

SLURM = {
    "SLURM_JOB_ID": "77",
    "SLURM_STEP_NUM_TASKS": "4",
    "SLURM_STEP_NODELIST": "gpu[03-04]-ib,other",
    "SLURM_STEP_TASKS_PER_NODE": "2(x2)",
    "SLURM_PROCID": "3",
    "SLURM_NODEID": "1",
    "SLURM_LOCALID": "1",
    "SLURM_GPUS_ON_NODE": "4",
    "CUDA_VISIBLE_DEVICES": "0,1,2,3",
}
MPI = {
    f"OMPI_COMM_WORLD_{name}": value
    for name, value in {"SIZE": "4", "RANK": "3", "LOCAL_SIZE": "2", "LOCAL_RANK": "1"}.items()
}
HYDRA = {"PMI_SIZE": "4", "PMI_RANK": "3", "MPI_LOCALNRANKS": "2", "MPI_LOCALRANKID": "1"}
POD = {"TPU_PROCESS_ADDRESSES": "a:8476,b:8476,c:8476,d:8476", "TPU_WORKER_ID": "3"}


@pytest.fixture
def join(monkeypatch):
    """What JAX is asked for in this environment, or None."""

    def join(env, *flags, has_tpu=False, has_terminal=False, own=None):
        calls = []
        monkeypatch.setattr(socket, "gethostname", lambda: "here")
        monkeypatch.setattr(addresses, "own_addresses", lambda host: (own or {}).get(host, []))
        monkeypatch.setattr(os, "environ", dict(env))
        monkeypatch.setattr(os, "isatty", lambda descriptor: has_terminal)
        monkeypatch.setattr(joining, "_has_tpu", lambda: has_tpu)
        monkeypatch.setattr(jax.distributed, "initialize", lambda **options: calls.append(options))
        joining.join(*[*flags, None, None, None][:3])
        return calls[0] if calls else None

    return join


@pytest.mark.parametrize(
    ("change", "gpus"),
    [
        ({}, [2, 3]),
        ({"SLURM_STEP_TASKS_PER_NODE": "1(x4)", "SLURM_LOCALID": "0"}, None),
        ({"SLURM_STEP_TASKS_PER_NODE": "3,1", "SLURM_LOCALID": "0"}, None),
        ({"CUDA_VISIBLE_DEVICES": "0,1", "SLURM_GPUS_ON_NODE": "2"}, [1]),
        ({"CUDA_VISIBLE_DEVICES": "0", "SLURM_GPUS_PER_TASK": "1"}, None),
        ({"CUDA_VISIBLE_DEVICES": "0", "SLURM_GPUS_ON_NODE": "1"}, [0]),
        ({"SLURM_GPUS_PER_TASK": "a100:4"}, None),
        ({"SLURM_GPUS_PER_TASK": "2"}, [2, 3]),  # with --gpu-bind=none
        ({"JAX_LOCAL_DEVICE_IDS": "1"}, None),
    ],
)
def test_slurms_tasks_use_every_gpu_once(join, change, gpus):
    asked = join(SLURM | change)
    assert (asked["num_processes"], asked["process_id"], asked["local_device_ids"]) == (4, 3, gpus)
    assert re.fullmatch(r"gpu03-ib:6\d{4}", asked["coordinator_address"])


@pytest.mark.parametrize(
    ("env", "flags", "address"),
    [
        (
            MPI | SLURM | {"OMPI_MCA_orte_hnp_uri": "15.0;tcp://10.0.0.1,10.1.0.1:349"},
            [],
            "10.0.0.1:6",
        ),
        (MPI | {"OMPI_MCA_orte_hnp_uri": "15.0;tcp6://[fe80::1,fe80::2]:349"}, [], "[fe80::1]:6"),
        (MPI | {"OMPI_COMM_WORLD_LOCAL_SIZE": "4"}, [], "127.0.0.1:6"),
        (MPI, ["first:1234"], "first:1234"),
        (MPI | {"JAX_COORDINATOR_ADDRESS": "first:1234"}, [], "first:1234"),
        (HYDRA | {"MPI_LOCALNRANKS": "4"}, [], "127.0.0.1:6"),
        # Its ranks inherit the step of their host's proxy, so they all have one SLURM_PROCID.
        (HYDRA | SLURM | {"SLURM_PROCID": "1", "SLURM_JOB_NODELIST": "gpu[03-04]"}, [], "gpu03:6"),
        (SLURM | {"PMI_SIZE": "4", "PMI_RANK": "3"}, [], "gpu03-ib:6"),
        (POD, [], "a:8482"),
        ({"TPU_PROCESS_ADDRESSES_PATH": "workers", "CLOUD_TPU_TASK_ID": "3"}, [], "a:8482"),
        ({"TPU_WORKER_HOSTNAMES": "a,b,c,d", "TPU_WORKER_ID": "3"}, [], "a:8482"),
        (
            {"TPU_WORKER_HOSTNAMES": "c,d", "TPU_WORKER_ID": "1", "MEGASCALE_NUM_SLICES": "2"}
            | {"MEGASCALE_SLICE_ID": "1", "MEGASCALE_COORDINATOR_ADDRESS": "a:8080"},
            [],
            "a:8482",
        ),
        ({"SLURM_STEP_NUM_TASKS": "4"}, ["first:1234", 4, 3], "first:1234"),
    ],
)
def test_a_job_is_joined_and_says_what_it_waits_for(join, capsys, env, flags, address):
    Path("workers").write_text(POD["TPU_PROCESS_ADDRESSES"] + "\n")
    asked = join(env, *flags)
    assert (asked["num_processes"], asked["process_id"]) == (4, 3)
    assert asked["coordinator_address"].startswith(address)
    assert f"waiting for the others at {address}" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("env", "flags", "message"),
    [
        (MPI, [], r"Open MPI .* give --coordinator HOST:PORT \(process 0's host\), or --alone"),
        (HYDRA, [], "MPICH or Intel MPI .* give --coordinator"),
        ({"TPU_PROCESS_BOUNDS": "1,2,2"}, [], "a TPU pod .* --processes N and --process-id"),
        ({"TPU_WORKER_HOSTNAMES": "a,b"}, [], "cannot be read"),
        ({}, ["first:1234"], "give --processes N and --process-id K"),
        ({}, ["first", 2, 0], "go together"),
        ({}, ["first:1234", 2, 2], "go together"),
    ],
)
def test_a_job_that_cannot_be_joined_is_refused_with_the_flags(join, env, flags, message):
    with pytest.raises(ValueError, match=message):
        join(env, *flags)


@pytest.mark.parametrize(("gpus", "preallocates"), [("0", "false"), ("0,1", None)])
def test_ranks_that_share_a_gpu_do_not_each_claim_its_memory(join, gpus, preallocates):
    join(HYDRA | {"CUDA_VISIBLE_DEVICES": gpus}, "first:1234")
    assert os.environ.get("XLA_PYTHON_CLIENT_PREALLOCATE") == preallocates


def test_a_host_that_names_itself_by_loopback_is_refused_before_it_waits(join, capsys):
    debian = {"here": ["127.0.1.1", "10.0.0.2"], "10.0.0.2": ["10.0.0.2"]}
    for env, flags in [({}, ["first:1234", 2, 1]), (SLURM, []), (MPI, ["here:1234"])]:
        with pytest.raises(ValueError, match=r"here, resolves to 127\.0\.1\.1.* In /etc/hosts"):
            join(env, *flags, own=debian)
        assert join(env, *flags, own={"here": ["10.0.0.2"]})
    assert join({}, "localhost:1234", 2, 0, own=debian)
    assert "/etc/hosts" not in capsys.readouterr().err
    assert join({}, "10.0.0.2:1234", 2, 0, own=debian)  # the other may be on this host too
    assert "on another host, the run will fail" in capsys.readouterr().err


def test_an_address_is_ours_if_it_can_be_bound():
    assert addresses.own_addresses("127.0.0.1") == ["127.0.0.1"]
    assert addresses.own_addresses("192.0.2.1") == []  # kept for documentation by RFC 5737


def test_two_mpich_jobs_on_one_host_get_two_ports(join, monkeypatch):
    def port(parent):
        monkeypatch.setattr(os, "getppid", lambda: parent)
        return join(HYDRA | {"MPI_LOCALNRANKS": "4"})["coordinator_address"]

    assert launchers._process_table()[str(os.getpid())][0] == str(os.getppid())
    proxies = dict.fromkeys(["10", "20"], ("1", "hydra_pmi_proxy"))
    wrappers = {"11": ("10", "sh"), "12": ("10", "sh"), "1": ("1", "init")}
    monkeypatch.setattr(launchers, "_process_table", lambda: proxies | wrappers)
    assert port(10) == port(11) == port(12) != port(20) != port(1)


def test_a_lone_command_runs_alone(join):
    shell = SLURM | {"SLURM_PTY_PORT": "4000"}
    assert join(shell, has_terminal=True) is None
    assert join(shell)["num_processes"] == 4  # started by another srun from that shell
    assert join({"SLURM_NTASKS": "4", "SLURM_PROCID": "0"}) is None  # a batch script's own line
    assert join({"OMPI_COMM_WORLD_SIZE": "1"}) is None
    assert join({"TPU_WORKER_HOSTNAMES": "localhost"}, has_tpu=True) is None


def test_a_tpu_host_with_no_variables_leaves_it_to_jax(join):
    assert join({}) is None
    assert "cluster_detection_method" not in join({}, has_tpu=True)
    assert join({"JAX_PLATFORMS": "cpu"}, has_tpu=True) is None


def test_alone_turns_joining_off(cli, monkeypatch):
    for name, value in MPI.items():
        monkeypatch.setenv(name, value)
    line = "ber --tx 2 --snr 0 --detector ml --trials 10 --memory 1"
    assert "--coordinator" in cli(line)[2]
    assert cli(f"{line} --alone")[0] == 0
