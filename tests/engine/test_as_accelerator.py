"""An accelerator's tiles, panels and groups, run on the CPU."""

import dataclasses

import jax
import numpy as np
import pytest
import truth

import jaxmcmc as jm
from jaxmcmc.detectors.base import Detector, Solution
from jaxmcmc.engine import platform
from jaxmcmc.simulation import counter
from jaxmcmc.support.arrays import float64

pytestmark = pytest.mark.slow

# So narrow that a few problems fill several tiles and groups.
NARROW = dataclasses.replace(platform.ACCELERATOR, widest=8, paths=2**10, block=5)


@pytest.fixture
def accelerate(monkeypatch):
    return lambda target=NARROW: monkeypatch.setattr(platform, "of", lambda device: target)


@pytest.mark.parametrize(
    ("detector", "rx", "tx", "name", "soft"),
    [
        (jm.Gibbs([3, 5], 3), 19, 19, "bpsk", True),
        (jm.Gibbs(3, 3, energy="norm2"), 4, 4, "16qam", False),
        (jm.KBest(4), 17, 17, "qpsk", True),
        (jm.SphereDecoder(max_nodes=50), 3, 3, "16qam", False),
        (jm.LMMSE(), 12, 9, "16qam", True),
        (jm.EP(), 3, 3, "64qam", True),
        (None, 4, 4, "16qam", False),
        (None, 9, 9, "16qam", True),
        (jm.Gibbs(2, 3), 19, 19, "8psk", False),
        (jm.BeamGibbs(decision="vector"), 9, 9, "8psk", True),
    ],
)
def test_the_answers_are_a_cpus(accelerate, detector, rx, tx, name, soft):
    y, h, noise_var, _, bits = truth.draw(14, rx, tx, 14, name)
    prior = np.random.default_rng(0).normal(size=bits.shape)
    # A small ridge takes a problem from the Cholesky factor to the QR.
    noise_var = noise_var * np.where(np.arange(14) % 3, 1, 1e-3)

    def run():
        options = {"constellation": name, "detector": detector, "soft": soft, "prior": prior}
        with float64():
            return jax.device_get(jm.detect(y, h, noise_var, **options))

    expected = run()
    accelerate()
    found = run()
    # A depth-first search takes its nodes in another order there, and may prune one or two later.
    np.testing.assert_allclose(found.stats.pop("nodes", 0), expected.stats.pop("nodes", 0), 0.1)
    jax.tree.map(lambda a, b: np.testing.assert_allclose(a, b, 1e-6, 1e-6), found, expected)


def test_padding_never_enters_a_later_stage(accelerate):
    wanted = []

    class Spy(Detector):
        def solve(self, problem, seed, soft):
            everyone = jax.numpy.ones(problem.lanes, bool)
            jax.debug.callback(wanted.append, problem.unless_idle(everyone))
            return Solution(jax.numpy.zeros((problem.sites, *problem.lanes), "int32"))

    accelerate(platform.ACCELERATOR)
    jm.detect(*truth.draw(1000, 2, 2, 0).problem, detector=Spy())
    jax.effects_barrier()
    assert [(lanes.size, lanes.sum()) for lanes in wanted] == [(1024, 1000)]


def test_a_short_run_makes_enough_calls_for_every_device_and_counts_as_a_cpu_does(
    accelerate, monkeypatch
):
    def run():
        return jm.simulate("zf", 10, tx=10, trials=200_000, progress=False).rows

    def counted(counter, point, tickets):
        calls.append(len(tickets))
        return count(counter, point, tickets)

    expected, calls, count = run(), [], counter.Counter.__call__
    accelerate(platform.ACCELERATOR)
    monkeypatch.setattr(counter.Counter, "__call__", counted)
    (row,) = run()
    assert len(calls) >= 16 and min(calls) > 1
    assert row["ber"] == pytest.approx(expected[0]["ber"], rel=1e-4)
