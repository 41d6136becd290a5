"""Real processes: several devices, several hosts on loopback, signals and kills."""

import os
import signal
import socket
import subprocess
import sys
import time
from pathlib import Path

import pytest

import jaxmcmc as jm

pytestmark = pytest.mark.slow

RUN = "ber --tx 4 --snr 0 12 --detector gibbs --alpha 2 --sweeps 5 --soft --quiet"
# Saving at every round makes a kill likely to land inside a save.
MAIN = (
    "import sys; from jaxmcmc.cli import main; from jaxmcmc.simulation import driver;"
    "driver._SAVE_SECONDS = 0; sys.exit(main())"
)


@pytest.fixture
def start():
    started = []

    def start(options, devices=1, main=MAIN, **env):
        process = subprocess.Popen(
            [sys.executable, "-c", main, *f"{RUN} {options}".split()],
            env=os.environ | env | {"JAX_NUM_CPU_DEVICES": str(devices), "JAX_PLATFORMS": "cpu"},
            stdout=subprocess.PIPE,
            stderr=subprocess.PIPE,
            text=True,
        )
        started.append(process)
        return process

    yield start
    for process in started:
        process.kill()
        process.communicate()


def finish(process, code=0):
    output, errors = process.communicate(timeout=240)
    assert process.returncode == code, errors
    return output, errors


def pair(start, options, **more):
    """Two tasks of a Slurm step on loopback. JAX finds their coordinator."""
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = str(probe.getsockname()[1])
    more |= {"JAX_COORDINATOR_PORT": port, "JAX_COORDINATOR_BIND_ADDRESS": f"127.0.0.1:{port}"}
    step = {"JOB_ID": 1, "STEP_NODELIST": "127.0.0.1", "NTASKS": 2}
    step |= {"STEP_NUM_TASKS": 2, "STEP_TASKS_PER_NODE": 2}

    def task(rank):
        env = {f"SLURM_{k}": str(v) for k, v in (step | {"PROCID": rank, "LOCALID": rank}).items()}
        return start(options, **more, **env)

    return [task(0), task(1)]


def done(folder):
    exists = Path(folder, "results.json").exists()
    return sum(row["trials"] for row in jm.load_results(folder).rows) if exists else 0


def await_progress(process, folder):
    before, deadline = done(folder), time.monotonic() + 240
    while done(folder) == before:
        assert process.poll() is None and time.monotonic() < deadline, process.communicate(
            timeout=1
        )
        time.sleep(0.01)


def unbroken(trials, **options):
    options |= {"tx": 4, "trials": trials, "soft": True, "progress": False}
    return jm.simulate(jm.Gibbs(2, 5), [0, 12], **options).rows


def test_counts_are_the_same_on_any_devices_and_processes(start):
    options = "--trials 90001 --target-errors 30000 --out"
    expected = unbroken(90_001, target_errors=30_000)
    assert expected[0]["trials"] < expected[1]["trials"] == 90_001
    finish(start(f"{options} four", devices=4))
    hosts = pair(start, f"{options} hosts --devices 2", devices=4)
    leader, other = (finish(process)[0] for process in hosts)
    assert "Wrote" in leader and "Wrote" not in other
    for folder in ("four", "hosts"):
        assert jm.load_results(folder).rows == expected


def test_a_run_survives_a_kill_and_an_interrupt(start, cli):
    options = "--trials 1000000 --out run"
    await_progress(process := start(options), "run")
    process.kill()
    process.wait()
    await_progress(process := start(options), "run")
    process.send_signal(signal.SIGINT)
    assert "Run the same command again" in finish(process, 130)[1]
    assert not jm.load_results("run").complete
    assert cli(f"{RUN} {options}")[0] == 0
    assert jm.load_results("run").complete
    assert jm.load_results("run").rows == unbroken(1_000_000)


@pytest.mark.parametrize("victim", [pytest.param(0, marks=pytest.mark.release), 1])
def test_when_one_process_is_killed_the_other_ends(start, victim):
    processes = pair(start, "--trials 1e12 --out run")
    await_progress(processes[0], "run")
    processes[victim].kill()
    assert processes[1 - victim].wait(timeout=120) != 0
    assert done("run") > 0


def test_a_signal_to_one_process_stops_both(start):
    processes = pair(start, "--trials 1e12 --out run")
    await_progress(processes[0], "run")
    processes[1].terminate()
    assert "Progress is saved" in finish(processes[0], 143)[1]
    finish(processes[1], 143)


def test_sigterm_ends_a_process_that_has_joined_and_is_not_yet_counting(start):
    stalled = (
        "import time; from jaxmcmc.cli import ber, main;"
        "ber.simulate = lambda *a, **k: print(flush=True) or time.sleep(600); main()"
    )
    processes = pair(start, "--out run", main=stalled)
    for process in processes:
        process.stdout.readline()
    processes[1].terminate()
    assert processes[1].wait(timeout=30) == -signal.SIGTERM
