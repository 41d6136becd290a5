import errno
import os
import subprocess
import sys
from pathlib import Path

import pytest

import jaxmcmc as jm
from jaxmcmc.support import locking

fcntl = pytest.importorskip("fcntl")
pytestmark = pytest.mark.core

HOLDER = """if True:
    import fcntl, pathlib, sys
    from jaxmcmc.support import locking
    def refuse(*args):
        raise OSError(38, "no flock")
    fcntl.flock, locking._BEAT_SECONDS = refuse, 0.02
    if sys.argv[1] == "far":
        locking._machine = lambda: "another host"
    lock = locking.FolderLock(pathlib.Path("run"))
    lock.acquire()
    print(flush=True)
    input()
"""


def run(trials=300):
    return jm.simulate("ml", 0, tx=2, trials=trials, memory=2**13, out="run", progress=False)


@pytest.fixture
def without_flock(monkeypatch):
    def fail_with(number):
        def refuse(*args):
            raise OSError(number, os.strerror(number))

        monkeypatch.setattr(fcntl, "flock", refuse)

    monkeypatch.setattr(locking, "_BEAT_SECONDS", 0.02)
    Path("run").mkdir()
    return fail_with


@pytest.mark.parametrize("number", [None, errno.ENOSYS, errno.ENOLCK, 524])
def test_a_folder_in_use_is_refused_and_then_runs(without_flock, number):
    if number:
        without_flock(number)
    holder = locking.FolderLock(Path("run"))
    holder.acquire()
    with pytest.raises(ValueError, match="in use by another run"):
        run()
    holder.confirm()
    holder.release()
    assert run().complete and not list(Path("run").glob(".lease*"))


@pytest.mark.parametrize("where", ["near", "far"])
def test_a_killed_holder_does_not_block_the_resume(without_flock, monkeypatch, where):
    run()
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    with subprocess.Popen([sys.executable, "-c", HOLDER, where], **pipes) as holder:
        holder.stdout.readline()
        with pytest.raises(ValueError, match="in use by another run"):
            run(400)  # a host that has flock respects a lease too
        holder.kill()
    without_flock(errno.ENOLCK)
    monkeypatch.setattr(locking, "_SILENCE_SECONDS", 0.3 if where == "far" else 1e9)
    assert run(400).rows[0]["trials"] == 400


def test_a_holder_that_was_paused_too_long_may_not_write(without_flock, monkeypatch):
    without_flock(errno.ENOSYS)
    monkeypatch.setattr(locking, "_BEAT_SECONDS", 1e3)
    monkeypatch.setattr(locking, "_SILENCE_SECONDS", -1)
    paused, heir = locking.FolderLock(Path("run")), locking.FolderLock(Path("run"))
    paused.acquire()
    heir.acquire()
    with pytest.raises(ValueError, match="another run took over"):
        paused.confirm()
    paused.release()
    heir.confirm()
    heir.release()
