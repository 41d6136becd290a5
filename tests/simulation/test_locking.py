"""One live run to a folder, on a mount without `flock`."""

import errno
import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

import jaxmcmc as jm
from jaxmcmc.simulation import store

fcntl = pytest.importorskip("fcntl")
pytestmark = pytest.mark.core

SECONDS = 1.0
HOLDER = f"""if True:
    import socket, sys, filelock
    if sys.argv[1] == "far":
        socket.gethostname = lambda: "another-host"
    with filelock.SoftFileLease("run/.lease", lease_duration={SECONDS}, heartbeat_interval=0.05):
        print(flush=True)
        input()
"""


def coin(batch_size, ebn0_db, seed):
    return np.zeros((batch_size, 8)), np.random.default_rng(seed).integers(2, size=(batch_size, 8))


def run(model=coin, blocks=64):
    return jm.simulate_link({"coin": model}, 0, 64, blocks=blocks, out="run", progress=False)


def hold(where):
    """Another process, once it has the folder."""
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    holder = subprocess.Popen([sys.executable, "-c", HOLDER, where], **pipes)
    holder.stdout.readline()
    return holder


@pytest.fixture(autouse=True)
def _a_short_lease_and_no_flock(monkeypatch):
    def refuse(*args):
        raise OSError(errno.ENOLCK, os.strerror(errno.ENOLCK))

    monkeypatch.setattr(fcntl, "flock", refuse)
    monkeypatch.setattr(store, "_LEASE_SECONDS", SECONDS)
    monkeypatch.setattr(store, "save_figure", lambda *_: None)


def test_a_second_run_is_refused_while_the_first_goes_on():
    refusals = []

    def intruding(batch_size, ebn0_db, seed):
        if not refusals:
            with pytest.raises(ValueError) as refusal:
                run()
            refusals.append(refusal)
        return coin(batch_size, ebn0_db, seed)

    assert run(intruding).complete and refusals[0].match("in use by another run")
    assert not list(Path("run").glob(".*"))


@pytest.mark.parametrize("where", ["near", "far"])
def test_a_killed_holder_does_not_block_the_resume(monkeypatch, where):
    run()
    Path("run/.lock").touch()  # earlier releases left this behind
    with hold(where) as holder:
        with pytest.raises(ValueError, match="in use by another run"):
            run(blocks=128)
        holder.kill()
    if where == "near":  # there is no wait
        monkeypatch.setattr(store, "_LEASE_SECONDS", 1000.0)
    assert run(blocks=128).rows[0]["blocks"] == 128


def test_a_run_that_has_lost_its_lease_writes_nothing():
    heirs = []

    def paused(batch_size, ebn0_db, seed):
        if not heirs:
            Path("run/.lease").unlink()
            heirs.append(hold("near"))
        return coin(batch_size, ebn0_db, seed)

    with pytest.raises(ValueError, match="no longer holds"):
        run(paused)
    assert [path.name for path in Path("run").iterdir()] == [".lease"]
    heirs[0].communicate(b"\n")
