"""Which device and which threads do the work, and what happens where none has float64."""

import types

import jax
import numpy as np
import pytest
import threadpoolctl
import truth

import jaxmcmc as jm
from jaxmcmc.engine import platform
from jaxmcmc.engine.dispatch import in_threads, serial_blas
from jaxmcmc.simulation import counter

GPU, TPU = (types.SimpleNamespace(platform=name) for name in ("gpu", "tpu"))


@pytest.mark.parametrize(
    ("default", "chosen", "expected"),
    [(GPU, None, "cpu"), (GPU, GPU, "gpu"), (TPU, None, "cpu"), (TPU, TPU, "cpu")],
)
def test_float64_work_goes_to_a_gpu_only_if_that_is_chosen(monkeypatch, default, chosen, expected):
    monkeypatch.setattr(platform, "default_device", lambda: default)
    monkeypatch.setattr(platform, "chosen_device", lambda: chosen)
    assert platform.float64_device().platform == expected
    assert platform.for_float64().is_serial == (expected == "cpu")


def test_without_any_float64_an_imprecise_problem_keeps_its_status(monkeypatch):
    monkeypatch.setattr(platform, "with_float64", lambda device: None)  # as JAX_PLATFORMS=tpu
    h = np.array([np.eye(2), [[1e9, 1], [1e9, -1]]])
    with pytest.warns(RuntimeWarning, match="a TPU has no float64") as caught:
        found = jm.detect(h @ [1, -1], h, 0.1, detector=jm.Exhaustive())
    assert found.status.tolist() == [jm.Status.OK, jm.Status.INSUFFICIENT_PRECISION]
    assert found.symbols[0].tolist() == [1, -1] and "x64" not in str(caught[0].message)
    with pytest.raises(RuntimeError, match="add cpu to JAX_PLATFORMS"):
        jm.mixing.spectral_gap([1.0, 1.0], np.eye(2), 1.0, 2)


@pytest.mark.slow
def test_on_an_accelerator_a_function_gets_one_chunk_at_most(monkeypatch):
    batches = set()

    def matched_filter(y, h, noise_var):
        batches.add(len(y))
        return (y[:, None] @ h)[:, 0]

    monkeypatch.setattr(platform, "of", lambda device: platform.ACCELERATOR)
    results = jm.simulate(matched_filter, 10, tx=2, trials=2**20, progress=False)
    assert max(batches) == results.settings["chunk"] <= 2**20 / 64


@pytest.mark.sharded
@pytest.mark.skipif(jax.device_count() < 4, reason="needs JAX_NUM_CPU_DEVICES=4")
def test_the_default_device_is_respected(monkeypatch):
    device, used, start = jax.devices()[2], [], counter.Counter.__init__

    def watched(self, experiment, size, per_call, devices, pool):
        used.append(devices)
        start(self, experiment, size, per_call, devices, pool)

    monkeypatch.setattr(counter.Counter, "__init__", watched)
    with jax.default_device(device):
        found = jm.detect(*truth.draw(32, 3, 3, 6).problem, detector=jm.ZeroForcing())
        assert found.bits.devices() == {device}
        assert in_threads(lambda _: jax.numpy.zeros(1).devices(), 2, 2) == [{device}] * 2
        assert platform.float64_device() == device
        jm.simulate("zf", 10, tx=2, trials=1000, progress=False)
    assert used == [[device]]


def test_blas_gets_its_threads_back_when_the_last_caller_leaves():
    def counts():
        pools = threadpoolctl.ThreadpoolController().select(user_api="blas")
        return {pool["num_threads"] for pool in pools.info()}

    first, second = serial_blas(), serial_blas()
    with threadpoolctl.threadpool_limits(2):
        first.__enter__()
        second.__enter__()
        first.__exit__(None, None, None)
        during = counts()
        second.__exit__(None, None, None)
        if not during:
            pytest.skip("this BLAS has no thread setting")
        assert (during, counts()) == ({1}, {2})
