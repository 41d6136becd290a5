import subprocess
import sys

import jax
import numpy as np
import pytest
import threadpoolctl
import truth

import jaxmcmc as jm
from jaxmcmc.threads import serial_blas

Y, H = np.zeros((5, 3)), np.ones((5, 3, 2))


@pytest.mark.core
def test_eager_jit_vmap_and_a_shared_channel_agree():
    y, h, noise_var, *_ = truth.draw(6, 4, 3, 15, h=np.random.default_rng(0).normal(size=(4, 3)))

    def bits(y):
        return jm.detect(y, h, noise_var, detector=jm.SphereDecoder(init=jm.Gibbs(sweeps=2))).bits

    points, labels = truth.alphabet("bpsk")
    vectors, cost = truth.all_costs(y, h, points)
    expected = labels[vectors[cost.argmin(1)]]
    np.testing.assert_array_equal(jax.jit(jax.vmap(bits))(y), expected)
    np.testing.assert_array_equal(bits(y.reshape(2, 3, 4).tolist()), expected.reshape(2, 3, 3, 1))


def test_threads_and_chunks_change_no_answer():
    drawn, detector = truth.draw(9001, 10, 10, 10), jm.Gibbs(5, 2)
    traced = jax.jit(lambda y, h: jm.detect(y, h, drawn.noise_var, detector=detector, key=7))
    eager = jm.detect(*drawn.problem, detector=detector, key=jax.random.PRNGKey(7))
    np.testing.assert_array_equal(eager.bits, traced(drawn.y, drawn.h).bits)
    assert np.any(eager.bits != jm.detect(*drawn.problem, detector=detector, key=8).bits)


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


def test_an_empty_batch_gives_empty_answers():
    found = jm.detect(Y[:0], H[:0], 1, constellation="16qam", detector=jm.Gibbs([1, 2]))
    assert found.bits.shape == (2, 0, 2, 4)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: jm.detect(Y[:, :2], H, 1), r"y must have shape.*\(5, 3, 2\).*got \(5, 2\)"),
        (lambda: jm.detect(Y[:4], H, 1), r"broadcast.*y \(4, 3\).*h \(5, 3, 2\)"),
        (lambda: jm.detect(Y, H[0, 0], 1), "h must have shape"),
        (lambda: jm.detect(Y, H, [1, 2]), r"noise_var \(2,\)"),
        (lambda: jm.detect(Y, H), "noise_var is missing"),
        (lambda: jm.detect(Y, H, 1j), "noise_var must be real"),
        (lambda: jm.detect("y", H, 1), "y must hold numbers"),
        (lambda: jm.detect(Y, H, 1, prior=Y), "prior must have shape"),
        (lambda: jm.detect(Y, H, noise_cov=np.eye(2)), "noise_cov must have shape"),
        (lambda: jm.detect(Y, H, 1, key=-1), "key must be"),
        (lambda: jm.detect(Y, H, 1, detector=jm.Gibbs), "detector must be an instance"),
        (lambda: jm.detect(Y, H, 1, detector=jm.Gibbs(init=[1, 1, 1])), "init must have shape"),
        (lambda: jm.detect(Y, H, 1, detector=jm.SphereDecoder(), soft=True), "use Exhaustive"),
        (lambda: jm.detect([0], np.ones((1, 31)), 1, detector=jm.Exhaustive()), r"2\^31 vectors"),
        (lambda: jm.detect([0], np.ones((1, 99)), 1, detector=jm.BeamGibbs(1e4)), "would need"),
        (lambda: jm.detect([0], np.ones((1, 9000)), 1), "1 to 8192 columns"),
        (lambda: jm.Gibbs(alpha=0), "alpha must be positive"),
        (lambda: jm.Gibbs(alpha=[[1]]), "alpha must be a number or"),
        (lambda: jm.Gibbs(sweeps=2.5), "sweeps must be a whole number"),
        (lambda: jm.Gibbs(scan="randon"), "Did you mean 'random'"),
        (lambda: jm.ParallelTempering([2, 1]), "ascending"),
    ],
)
def test_mistakes_are_named(call, message):
    with pytest.raises(ValueError, match=message):
        call()


def test_a_covariance_that_is_not_positive_definite_sets_the_status():
    covariance = np.stack([np.eye(3)] * 3 + [-np.eye(3), np.tri(3)])
    with pytest.warns(RuntimeWarning, match="2 of 5"):
        found = jm.detect(Y, H, noise_cov=covariance, detector=jm.Exhaustive())
    assert found.status.tolist() == [0, 0, 0, jm.Status.INVALID_NOISE, jm.Status.INVALID_NOISE]


def test_pytorch_tensors_are_taken_as_they_are():
    torch = pytest.importorskip("torch")
    drawn = truth.draw(4, 3, 2, 40, "qpsk")
    y, h = torch.tensor(drawn.y, requires_grad=True), torch.tensor(drawn.h.conj()).conj()
    found = jm.detect(y, h, torch.tensor(1e-4), constellation="qpsk", detector=jm.Exhaustive())
    np.testing.assert_array_equal(found.bits, drawn.bits)


@pytest.mark.slow
def test_importing_changes_no_setting_and_starts_no_backend():
    code = (
        "import jax; before = dict(jax.config.values); from jaxmcmc import *;"
        "assert before.items() <= jax.config.values.items();"
        "jax.config.update('jax_num_cpu_devices', 3); assert jax.device_count('cpu') == 3"
    )
    subprocess.run([sys.executable, "-c", code], check=True)
