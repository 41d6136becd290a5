"""One live writer to a folder, also on file systems that have no `flock`."""

import contextlib
import itertools
import os
import socket
import sys
import tempfile
import threading
import time
import uuid
from collections.abc import Iterator
from pathlib import Path

import filelock

_BEAT_SECONDS = 1.0
_SILENCE_SECONDS = 30.0  # a lease that has not changed for this long has lost its holder


class FolderLock:
    """`flock`, which the system drops when a process dies; failing that, a lease.

    A lease is a file that its holder rewrites every second. Each contender writes its own before
    it looks for others, so of two at once at least one sees the other and gives up.
    """

    def __init__(self, folder: Path) -> None:
        self._folder, self._lease = folder, folder / f".lease-{uuid.uuid4().hex}"
        self._held, self._is_leased = contextlib.ExitStack(), False

    def acquire(self) -> None:
        with contextlib.ExitStack() as stack:
            self._is_leased = not _has_flock(self._folder)
            try:
                lock = filelock.FileLock(self._folder / ".lock", blocking=False)
                stack.enter_context(_beating(self._lease) if self._is_leased else lock)
            except filelock.Timeout:
                raise self._in_use() from None
            for other in set(self._folder.glob(".lease-*")) - {self._lease}:
                if _is_alive(other):
                    raise self._in_use()
                other.unlink(missing_ok=True)
            self._held = stack.pop_all()

    def confirm(self) -> None:
        """A process that was suspended for long may find that another has taken over."""
        if self._is_leased and not self._lease.exists():
            raise ValueError(f"another run took over {self._folder} while this one was paused")

    def release(self) -> None:
        self._held.close()

    def _in_use(self) -> ValueError:
        return ValueError(
            f"{self._folder} is in use by another run; wait for it, or choose another folder"
        )


def _has_flock(folder: Path) -> bool:
    """Lustre and some NFS mounts fail with ENOSYS, ENOLCK or 524, even on a file of our own."""
    if sys.platform == "win32":
        return True
    import fcntl

    with tempfile.TemporaryFile(dir=folder) as probe:
        try:
            fcntl.flock(probe, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except OSError:
            return False
    return True


@contextlib.contextmanager
def _beating(lease: Path) -> Iterator[None]:
    holder, stop = f"{_machine()}\n{os.getpid()}\n", threading.Event()

    def beat() -> None:
        for count in itertools.count():
            if stop.wait(_BEAT_SECONDS):
                return
            # "r+" does not bring back a lease that another run has removed.
            with contextlib.suppress(OSError), lease.open("r+", encoding="utf-8") as file:
                file.write(f"{holder}{count}")

    lease.write_text(holder, encoding="utf-8")
    heart = threading.Thread(target=beat, daemon=True)
    heart.start()
    try:
        yield
    finally:
        stop.set()
        heart.join()
        lease.unlink(missing_ok=True)


def _is_alive(lease: Path) -> bool:
    """Whether it changes while we watch, which needs no two clocks to agree."""
    deadline = time.monotonic() + _SILENCE_SECONDS
    try:
        first = lease.read_bytes()
        machine, pid, *_ = [*first.decode(errors="replace").split("\n"), ""]
        if machine == _machine() and pid.isdecimal() and not _exists(int(pid)):
            return False
        for step in itertools.count():
            if lease.read_bytes() != first or time.monotonic() > deadline:
                break
            if step == 10:
                waiting = f"waiting up to {_SILENCE_SECONDS:g} s to see if the last run has ended"
                print(f"{lease.parent}: {waiting}", file=sys.stderr, flush=True)
            time.sleep(_BEAT_SECONDS / 4)
        return lease.read_bytes() != first
    except FileNotFoundError:
        return False


def _machine() -> str:
    """Processes with the same text see each other's numbers; containers may share a host name."""
    try:
        boot = Path("/proc/sys/kernel/random/boot_id").read_text(encoding="utf-8").strip()
        return f"{socket.gethostname()} {boot} {os.readlink('/proc/self/ns/pid')}"
    except OSError:
        return uuid.uuid4().hex


def _exists(pid: int) -> bool:
    try:
        os.getpgid(pid)
    except ProcessLookupError:
        return False
    return True
