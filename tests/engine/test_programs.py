"""The budget for compiled programs, and the line that says that one is compiling."""

import gc
import io
import sys
import time
from pathlib import Path

import jax
import numpy as np
import pytest
import truth

import jaxmcmc as jm
from jaxmcmc.engine import platform, programs
from jaxmcmc.support import progress

MAPS = Path("/proc/self/maps")


@pytest.fixture(autouse=True)
def _with_a_store_of_its_own(monkeypatch):
    monkeypatch.setattr(programs, "_kept", programs._Kept())


def mappings():
    gc.collect()
    return MAPS.read_bytes().count(b"\n")


def detect():
    drawn = truth.draw(8, 3, 3, 10, "qpsk")
    return jm.detect(*drawn.problem, constellation="qpsk", detector=jm.LMMSE())


def traces_of(labels):
    """Which of these calls are traced."""
    traced = []

    @programs.program
    def double(x, label):
        traced.append(label)
        return 2 * x

    for label in labels:
        assert double(np.ones(2), label).sum() == 4
    return traced


def test_the_program_that_was_used_longest_ago_goes_first(monkeypatch):
    monkeypatch.setattr(programs, "_MOST", 3)
    assert traces_of([1, 2, 3, 1, 4, 1, 3, 2]) == [1, 2, 3, 4, 2]


@pytest.mark.parametrize(("share", "again"), [(0.4, []), (0.6, [0]), (0.9, [0, 29])])
def test_programs_go_as_mappings_run_short_but_the_users_own_stay(monkeypatch, share, again):
    own_traces = []
    own = jax.jit(lambda x: own_traces.append(x) or x + 1)
    own(1)
    monkeypatch.setattr(programs, "_share_in_use", lambda: share)
    monkeypatch.setattr(gc, "collect", lambda: 0)  # a second each, late in a run of tests
    assert traces_of([*range(30), 0, 29])[30:] == again
    assert own(1) == 2 and len(own_traces) == 1


WORK = {
    "detect": detect,
    "simulate": lambda: jm.simulate("lmmse", 10, tx=3, trials=100, progress=False),
}


@pytest.mark.slow
@pytest.mark.skipif(not MAPS.exists(), reason="only Linux lists a process's mappings")
@pytest.mark.parametrize("name", WORK)
def test_a_program_that_goes_gives_back_its_mappings(name):
    def run_and_drop():
        WORK[name]()
        held = mappings()
        programs._kept._entries.clear()
        return held, mappings()

    gc.freeze()  # or each collection walks all that earlier tests have left
    try:
        _, before = run_and_drop()  # JAX's own small programs stay
        held, after = run_and_drop()
    finally:
        gc.unfreeze()
    assert held - before > 20 and after - before < (held - before) / 4


class Terminal(io.StringIO):
    def isatty(self):
        return True


def test_a_long_compile_shows_a_line_in_a_terminal_and_nothing_in_a_pipe(monkeypatch):
    def printed(stream, factor):
        def slow_to_trace(y, h, noise_var):
            time.sleep(0.3)
            return factor * y

        monkeypatch.setattr(sys, "stderr", stream())
        jm.detect(np.ones(2), np.eye(2), 1, detector=known.setdefault(factor, slow_to_trace))
        return sys.stderr.getvalue()

    monkeypatch.delitem(sys.modules, "ipykernel", raising=False)
    monkeypatch.setattr(progress, "_PATIENCE", 0)
    known = {}
    assert "Compiling for 2x2 bpsk" in printed(Terminal, 1)
    assert printed(Terminal, 1) == printed(io.StringIO, 2) == ""


def test_a_program_is_traced_again_for_another_platform():
    widest = programs.program(lambda x: x * platform.current().widest)
    for target in platform.CPU, platform.ACCELERATOR:
        with platform.assume(target):
            assert widest(np.ones(())) == target.widest
