import re
import subprocess
import sys

import jax
import numpy as np
import pytest
import truth
from scipy import stats

import jaxmcmc as jm

Y, H = np.zeros((5, 3)), np.ones((5, 3, 2))


@pytest.mark.core
def test_eager_jit_vmap_and_a_shared_channel_agree():
    y, h, noise_var, *_ = truth.draw(6, 4, 3, 15, h=np.random.default_rng(0).normal(size=(4, 3)))

    def bits(y):
        return jm.detect(y, h, noise_var, detector=jm.Gibbs(8, 40)).bits

    points, labels = truth.alphabet("bpsk")
    vectors, cost = truth.all_costs(y, h, points)
    expected = labels[vectors[cost.argmin(1)]]
    np.testing.assert_array_equal(jax.jit(jax.vmap(bits))(y), expected)
    np.testing.assert_array_equal(bits(y.reshape(2, 3, 4).tolist()), expected.reshape(2, 3, 3, 1))


@pytest.mark.slow
def test_threads_and_tiles_change_no_answer():
    drawn, detector = truth.draw(9001, 10, 10, 10), jm.Gibbs(5, 2)
    traced = jax.jit(lambda y, h: jm.detect(y, h, drawn.noise_var, detector=detector, key=7))
    eager = jm.detect(*drawn.problem, detector=detector, key=jax.random.PRNGKey(7))
    np.testing.assert_array_equal(eager.bits, traced(drawn.y, drawn.h).bits)
    assert np.any(eager.bits != jm.detect(*drawn.problem, detector=detector, key=8).bits)


@pytest.mark.slow
def test_no_large_batch_compiles_again_and_a_single_problem_gets_its_own_tile(caplog):
    y, h, noise_var, *_ = truth.draw(9001, 10, 10, 10)
    detector = jm.Gibbs(5, 2)
    first = jm.detect(y[:4096], h[:4096], noise_var, detector=detector)
    with jax.log_compiles():
        for size in (1000, 1025, 9001):
            found = jm.detect(y[:size], h[:size], noise_var, detector=detector)
            np.testing.assert_array_equal(
                np.asarray(found.bits)[:1000], np.asarray(first.bits)[:1000]
            )
        assert "Compiling" not in caplog.text
        alone = jm.detect(y[0], h[0], noise_var, detector=detector)
    assert "Compiling" in caplog.text
    np.testing.assert_array_equal(alone.bits, first.bits[0])


@pytest.mark.slow
@pytest.mark.parametrize(("detector", "tx"), [(jm.LMMSE(), 2), (jm.Gibbs([2, 3], 3, 32), 2)])
def test_a_channel_for_each_slot_gives_the_answers_of_its_copies(detector, tx):
    h = truth.gaussian(np.random.default_rng(0), (5, 1, tx + 1, tx), True)
    copies = np.repeat(h, 3, 1).reshape(15, tx + 1, tx)
    y, _, noise_var, *_ = truth.draw(15, tx + 1, tx, 10, "qpsk", h=copies)
    options = {"constellation": "qpsk", "detector": detector, "soft": True}
    shared = jm.detect(y.reshape(5, 3, -1), h, noise_var, **options).llr
    each = jm.detect(y, copies, noise_var, **options).llr
    np.testing.assert_allclose(shared.reshape(each.shape), each, rtol=1e-3, atol=1e-3)


@pytest.mark.slow
def test_the_default_detector_finds_the_least_cost_on_a_channel_for_each_slot():
    h = truth.gaussian(np.random.default_rng(0), (5, 1, 4, 4), True)
    y = truth.draw(15, 4, 4, 10, "qpsk", h=np.repeat(h[:, 0], 3, 0)).y.reshape(5, 3, 4)
    found = jm.detect(y, h, 0.4, constellation="qpsk", detector=jm.BeamGibbs(decision="vector"))
    least = truth.all_costs(y, h, truth.alphabet("qpsk")[0])[1].min(-1)
    np.testing.assert_allclose(found.cost, least, rtol=1e-4)


@pytest.mark.parametrize("detector", [jm.LMMSE(), jm.KBest(2), jm.Gibbs([1, 2])])
def test_a_shared_channel_is_never_copied_for_its_uses(detector):
    def detect(y, h):
        return jm.detect(y, h, 0.1, detector=detector).bits

    text = str(jax.make_jaxpr(detect)(np.ones((32, 7, 11), "f4"), np.ones((32, 1, 11, 9), "f4")))
    lanes = set(re.findall(r"f32\[(?:9|11),(?:9|11),(\d+,\d+)\]", text))
    assert lanes == {"1,32"}


@pytest.mark.slow
def test_working_memory_does_not_grow_with_the_batch():
    def beyond_the_answer(size):
        shapes = (jax.ShapeDtypeStruct((size, *core), "f4") for core in [(8,), (8, 8)])
        program = jax.jit(lambda y, h: jm.detect(y, h, 1, detector=jm.Exhaustive()))
        used = program.lower(*shapes).compile().memory_analysis()
        return used.temp_size_in_bytes - 2 * used.output_size_in_bytes

    assert beyond_the_answer(2**22) < 2**24  # all of its costs at once would take 4 GiB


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


@pytest.mark.slow
def test_a_residual_is_implausible_where_the_noise_would_leave_it_once_in_a_hundred():
    drawn, mixer = truth.draw(20_000, 3, 2, 60, "qpsk"), np.eye(3) + 2j * np.tri(3)

    def run(noise_var):
        noise = {"noise_cov": mixer @ mixer.conj().T}
        problem = drawn.y @ mixer.T, mixer @ drawn.h, noise_var
        return jm.detect(*problem, constellation="qpsk", detector=jm.Exhaustive(), **noise)

    truth.assert_mean(run(drawn.noise_var).implausible, 0.01)
    with pytest.warns(RuntimeWarning, match="about 4 times the noise's energy"):
        understated = run(drawn.noise_var / 4)
    truth.assert_mean(understated.implausible, stats.chi2.sf(stats.chi2.isf(0.01, 6) / 4, 6))
    assert not understated.status.any()


def test_a_covariance_that_is_not_positive_definite_sets_the_status():
    covariance = np.stack([np.eye(3)] * 3 + [-np.eye(3), np.tri(3)])
    with pytest.warns(RuntimeWarning, match="2 of 5"):
        found = jm.detect(Y, H, noise_cov=covariance, detector=jm.Exhaustive())
    assert found.status.tolist() == [0, 0, 0, jm.Status.INVALID_NOISE, jm.Status.INVALID_NOISE]


@pytest.mark.slow
def test_a_covariance_equals_whitening_by_hand_at_any_scale():
    rx = 40
    y, h, noise_var, *_ = truth.draw(16, rx, 2, 5, "qpsk")
    mixer = truth.gaussian(np.random.default_rng(1), (rx, rx), True) + rx**0.5 * 2 * np.eye(rx)
    options = {"constellation": "qpsk", "detector": jm.Exhaustive(), "soft": True}
    for scale in (1, 1e-15):
        mixed = scale * mixer
        covariance = noise_var * mixed @ mixed.conj().T
        found = jm.detect(y @ mixed.T, mixed @ h, noise_cov=covariance, **options)
        exact = truth.exact_llr(y, h, noise_var, "qpsk")
        np.testing.assert_allclose(found.llr, exact, rtol=1e-3, atol=1e-3)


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
