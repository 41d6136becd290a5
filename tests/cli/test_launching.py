"""What `jaxmcmc ber` asks of `jax.distributed.initialize`, here a mock that connects nowhere."""

import os

import jax
import pytest

from jaxmcmc.cli import joining

SLURM = {
    "SLURM_STEP_NUM_TASKS": "4",
    "SLURM_STEP_TASKS_PER_NODE": "2(x2)",
    "SLURM_PROCID": "3",
    "SLURM_LOCALID": "1",
    "CUDA_VISIBLE_DEVICES": "0,1,2,3",
}
OPEN_MPI_5 = {
    f"OMPI_COMM_WORLD_{name}": value
    for name, value in {"SIZE": "4", "RANK": "3", "LOCAL_SIZE": "2", "LOCAL_RANK": "1"}.items()
}
OPEN_MPI_4 = OPEN_MPI_5 | {"OMPI_MCA_orte_hnp_uri": "15.0;tcp://127.0.0.1:349"}
MPICH = {"PMI_SIZE": "4", "PMI_RANK": "3", "MPI_LOCALNRANKS": "2", "MPI_LOCALRANKID": "1"}
ADDRESS = "localhost:1234"


@pytest.fixture
def join(monkeypatch):
    """What JAX is asked for in this environment, or None."""

    def join(env, coordinator=None, processes=None, rank=None, has_tpu=False, has_terminal=False):
        calls = []
        monkeypatch.setattr(os, "environ", dict(env))
        monkeypatch.setattr(os, "isatty", lambda descriptor: has_terminal)
        monkeypatch.setattr(joining, "_has_tpu", lambda: has_tpu)
        monkeypatch.setattr(jax.distributed, "initialize", lambda **options: calls.append(options))
        joining.join(coordinator, processes, rank)
        return calls[0] if calls else None

    return join


@pytest.mark.parametrize(
    ("change", "gpus"),
    [
        ({}, [2, 3]),
        ({"SLURM_STEP_TASKS_PER_NODE": "1(x4)", "SLURM_LOCALID": "0"}, []),  # all of them
        ({"CUDA_VISIBLE_DEVICES": "0"}, [0]),
        ({"CUDA_VISIBLE_DEVICES": ""}, [1]),
        ({"CUDA_VISIBLE_DEVICES": "0,1", "SLURM_GPUS_PER_TASK": "2"}, []),
        ({"JAX_LOCAL_DEVICE_IDS": "1"}, None),
    ],
)
def test_slurms_tasks_divide_a_nodes_gpus(join, change, gpus):
    assert join(SLURM | change)["local_device_ids"] == gpus
    is_alone_on_its_node = "SLURM_STEP_TASKS_PER_NODE" in change
    assert ("XLA_PYTHON_CLIENT_PREALLOCATE" in os.environ) != is_alone_on_its_node


@pytest.mark.parametrize(
    ("env", "flags", "method"),
    [
        (SLURM | {"PMI_SIZE": "4", "PMI_RANK": "3"}, [], "slurm"),
        # MPI's ranks inherit the step of their host's daemon, and so its SLURM_PROCID.
        (OPEN_MPI_4 | SLURM | {"SLURM_PROCID": "1"}, [], "ompi"),
        (MPICH | SLURM | {"SLURM_PROCID": "1"}, [ADDRESS], "deactivate"),
        (MPICH | SLURM | {"SLURM_PROCID": "1", "SLURM_STEP_NODELIST": "a,b"}, [], "slurm"),
        (OPEN_MPI_5 | {"JAX_COORDINATOR_ADDRESS": ADDRESS}, [], "deactivate"),
        ({}, [ADDRESS, 4, 3], "deactivate"),
    ],
)
def test_a_job_is_joined_and_says_so(join, capsys, env, flags, method):
    asked = join(env, *flags)
    assert (asked["num_processes"], asked["process_id"]) == (4, 3)
    assert asked["cluster_detection_method"] == method
    address = ADDRESS if method == "deactivate" else None
    assert asked["coordinator_address"] == asked["coordinator_bind_address"] == address
    assert "process 3 of 4" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("env", "flags", "message"),
    [
        (OPEN_MPI_5, [], r"Open MPI .* give --coordinator HOST:PORT \(.*\), or --alone"),
        (MPICH, [], "MPICH or Intel MPI .* give --coordinator"),
        ({}, [ADDRESS], "give --processes N and --process-id K"),
        (SLURM, [ADDRESS, 2], "give --process-id K"),
        ({}, ["localhost", 2, 0], "must be HOST:PORT"),
        ({}, [ADDRESS, 2, 2], "counts the 2 processes from 0"),
    ],
)
def test_a_job_that_cannot_be_joined_is_refused_with_the_flags(join, env, flags, message):
    with pytest.raises(ValueError, match=message):
        join(env, *flags)


@pytest.mark.parametrize(
    "env",
    [
        SLURM | {"SLURM_STEP_TASKS_PER_NODE": "4"},
        OPEN_MPI_4 | {"OMPI_COMM_WORLD_LOCAL_SIZE": "4"},
        OPEN_MPI_5 | {"OMPI_COMM_WORLD_LOCAL_SIZE": "4"},
        MPICH | {"MPI_LOCALNRANKS": "4"},
    ],
)
def test_a_job_on_one_host_listens_only_there_and_on_a_port_of_its_own(join, monkeypatch, env):
    def address(folder, **more):
        monkeypatch.setattr("sys.argv", ["jaxmcmc", "ber", "--out", folder])
        monkeypatch.setattr(os, "getcwd", lambda: "/runs")
        asked = join(env | more)
        assert asked["coordinator_address"] == asked["coordinator_bind_address"]
        return asked["coordinator_address"]

    assert address("a").startswith("127.0.0.1:") and address("a") == address("a") != address("b")
    assert address("a", JAX_COORDINATOR_PORT="1234") == "127.0.0.1:1234"


def test_a_lone_command_runs_alone(join):
    shell = SLURM | {"SLURM_PTY_PORT": "4000"}
    assert join(shell, has_terminal=True) is None
    assert join(shell)["num_processes"] == 4  # started by another srun from that shell
    assert join({"SLURM_NTASKS": "4", "SLURM_PROCID": "0"}) is None  # a batch script's own line
    assert join(OPEN_MPI_5 | {"OMPI_COMM_WORLD_SIZE": "1"}) is None


def test_a_tpu_that_may_be_in_a_pod_is_left_to_jax(join):
    for env in ({}, {"TPU_WORKER_HOSTNAMES": "a,b"}):
        assert join(env) is None
        assert list(join(env, has_tpu=True)) == ["heartbeat_timeout_seconds"]
    for env in ({"JAX_PLATFORMS": "cpu"}, {"TPU_WORKER_HOSTNAMES": "localhost"}):
        assert join(env, has_tpu=True) is None


def test_alone_turns_joining_off(cli, monkeypatch):
    for name, value in OPEN_MPI_5.items():
        monkeypatch.setenv(name, value)
    assert "--coordinator" in cli("ber --tx 99999")[2]
    assert "tx must be" in cli("ber --tx 99999 --alone")[2]
