"""A plain function as the detector of `detect`, against the same filter in NumPy."""

import dataclasses
import warnings

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import truth

import jaxmcmc as jm
from jaxmcmc.detectors.function import EXAMPLE_BATCH


def mmse(y, h, noise_var, prior=0):
    """For QPSK. It is written for a scalar noise_var, as in `simulate`."""
    assert (y.ndim, h.ndim, np.ndim(noise_var), len(y)) == (2, 3, 0, len(h))
    gram = h.conj().mT @ h + noise_var * jnp.eye(h.shape[2])[None]
    x = jnp.linalg.solve(gram, h.conj().mT @ y[..., None])[..., 0]
    return x, prior - jnp.stack([x.real, x.imag], -1)


class Scaled(eqx.Module):
    gain: jax.Array

    def __call__(self, y, h, noise_var):
        x, llr = mmse(y, h, noise_var)
        return x, self.gain * llr


def detect(*problem, detector=mmse, **options):
    return jm.detect(*problem, constellation="qpsk", detector=detector, soft=True, **options)


def expected_llr(y, h, covariance):
    """The LMMSE estimate in its other form, which whitens nothing."""
    x = (h.conj().mT @ np.linalg.solve(h @ h.conj().mT + covariance, y[..., None]))[..., 0]
    return -np.stack([x.real, x.imag], -1)


@pytest.mark.core
def test_it_gets_a_flat_batch_and_gives_a_whole_detection():
    y, h, noise_var, *_ = truth.draw(6, 3, 2, 10, "qpsk")
    found = detect(y.reshape(2, 3, 3), h.reshape(2, 3, 3, 2), noise_var)
    llr = expected_llr(y, h, noise_var * np.eye(3)).reshape(2, 3, 2, 2)
    np.testing.assert_allclose(found.llr, llr, atol=1e-4)
    np.testing.assert_array_equal(found.bits, llr > 0)
    np.testing.assert_allclose(found.symbols, jm.modulate(found.bits, "qpsk"), atol=1e-6)
    residual = y - (h @ np.reshape(found.symbols, (6, 2, 1)))[..., 0]
    np.testing.assert_allclose(found.cost.ravel(), np.sum(abs(residual) ** 2, 1), rtol=1e-4)
    assert not (found.status.any() or found.proved.any())
    assert detect(y[:0], h[:0], noise_var).llr.shape == (0, 2, 2)


@pytest.mark.slow
@pytest.mark.parametrize("noise", ["by problem", "covariance"])
def test_any_noise_reaches_it_white_and_with_a_scalar_variance(noise):
    y, h, noise_var, *_ = truth.draw(5, 3, 2, 10, "qpsk")
    variances = noise_var * np.arange(1, 6)
    if noise == "by problem":
        found, covariance = detect(y, h[0], variances), variances[:, None, None] * np.eye(3)
    else:
        covariance = variances[:, None, None] * (np.eye(3) + h @ h.conj().mT)
        found = detect(y, h[0], noise_cov=covariance)
    np.testing.assert_allclose(found.llr, expected_llr(y, h[:1], covariance), atol=1e-4)


@pytest.mark.slow
def test_white_noise_leaves_it_the_callers_units():
    def echo(y, h, noise_var):
        return y, jnp.stack([y.real * noise_var, h[:, 0].real], -1)

    y, h, *_ = truth.draw(4, 2, 2, 10, "qpsk")
    variances = np.float32([1, 2, 3, 4])
    found = detect(y, h, noise_cov=variances[:, None, None] * np.eye(2, dtype="f4"), detector=echo)
    expected = np.stack([y.real * variances[:, None], h[:, 0].real], -1)
    np.testing.assert_allclose(found.llr, expected, rtol=1e-5)


@pytest.mark.slow
def test_all_large_batches_share_one_program():
    batches = []

    def counting(y, h, noise_var):
        batches.append(len(y))
        return mmse(y, h, noise_var)

    for count in (1000, 1001, 2500):
        y, h, noise_var, *_ = truth.draw(count, 3, 2, 10, "qpsk")
        found = detect(y, h, noise_var, detector=counting)
        np.testing.assert_allclose(found.llr, expected_llr(y, h, noise_var * np.eye(3)), atol=1e-3)
    assert len([batch for batch in batches if batch != EXAMPLE_BATCH]) == 1


@pytest.mark.slow
def test_it_may_close_over_weights_that_grad_traces():
    y, h, noise_var, *_ = truth.draw(4, 3, 2, 10, "qpsk")

    def loss(gain):
        return detect(y, h, noise_var, detector=lambda *given: Scaled(gain)(*given)).llr.sum()

    expected = expected_llr(y, h, noise_var * np.eye(3)).sum()
    np.testing.assert_allclose(jax.grad(loss)(1.0), expected, atol=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize("shape", [(4, 2), (3, 2)])
def test_it_gets_the_problems_in_the_callers_order_even_if_they_share_channels(shape):
    signs = np.random.default_rng(0).choice([-1.0, 1], (*shape, 5))
    y, h = np.ones((*shape, 5)), np.tile(np.eye(5), (shape[0], 1, 1, 1))
    found = jm.detect(y, h, 10, detector=lambda y, h, noise_var: y * signs.reshape(-1, 5))
    np.testing.assert_array_equal(found.symbols, signs)


@pytest.mark.core
def test_a_bad_problem_marks_only_itself_and_adds_nothing_to_a_modules_gradient():
    y, h, noise_var, *_ = truth.draw(4, 3, 2, 10, "qpsk")
    expected = expected_llr(y, h, noise_var * np.eye(3)) * np.array([1, 0, 0, 1])[:, None, None]
    y[1, 0], variances = np.nan, noise_var * np.array([1, 1, -1, 1])

    def loss(module):
        found = detect(y, h, variances, detector=module)
        return found.llr.sum(), found

    gradient, found = jax.jit(jax.grad(loss, has_aux=True))(Scaled(jnp.ones(())))
    assert found.status.tolist() == [0, jm.Status.NONFINITE_INPUT, jm.Status.INVALID_NOISE, 0]
    assert np.isnan(found.cost).tolist() == [False, True, True, False]
    np.testing.assert_allclose(found.llr, expected, atol=1e-4)
    np.testing.assert_allclose(gradient.gain, expected.sum(), atol=1e-4)


def test_answers_that_fit_badly_or_are_not_finite_are_marked():
    x = np.array([[1.0, -1], [1, 1], [-1, 1]])

    @dataclasses.dataclass(frozen=True)
    class Unhashable:
        gains: np.ndarray

        def __call__(self, y, h, noise_var):
            return y * self.gains

    with pytest.warns(RuntimeWarning, match="1 of 3 .* or the detector's answer does"):
        found = jm.detect(x, np.eye(2), 0.01, detector=Unhashable(np.array([[1], [-1], [np.nan]])))
    assert found.implausible.tolist() == [False, True, False]
    assert found.status.tolist() == [0, 0, jm.Status.NONFINITE_INPUT]


@pytest.mark.slow
def test_a_prior_goes_to_a_function_that_takes_one():
    y, h, noise_var, *_ = truth.draw(4, 3, 2, 10, "qpsk")
    prior = np.arange(4.0).reshape(2, 2)
    with warnings.catch_warnings(action="error"):
        found = detect(y, h, noise_var, prior=prior)
    expected = prior + expected_llr(y, h, noise_var * np.eye(3))
    np.testing.assert_allclose(found.llr, expected, atol=1e-4)
    with pytest.raises(ValueError, match=r"'Scaled' must be .* \(y, h, noise_var, prior\)"):
        detect(y, h, noise_var, prior=prior, detector=Scaled(jnp.ones(())))


@pytest.mark.parametrize(
    ("detector", "message"),
    [
        (lambda y, h, noise_var: y, r"must return \(symbols, llr\)"),
        (lambda y, h, noise_var: "x", "must return symbols"),
        (lambda y, h, noise_var: np.sign(y), "must be a JAX function"),
        (jm.LMMSE, r"write LMMSE\(\)"),
        ("lmmse", "or a function of"),
    ],
)
def test_mistakes_are_named(detector, message):
    with pytest.raises(ValueError, match=message):
        detect(*truth.draw(4, 2, 2, 10, "qpsk")[:3], detector=detector)


def guess(y, h, noise_var, key):
    return jax.random.rademacher(key, y.shape, float)


def guess_by_seed(y, h, noise_var, key=0):
    return guess(y, h, noise_var, jax.random.key(key))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("function", "noise_var"), [(guess, 1.0), (guess_by_seed, np.linspace(1, 2, 3000))]
)
def test_a_parameter_key_is_fresh_for_every_tile_problem_and_call(function, noise_var):
    def run(key):
        return jm.detect(np.zeros((3000, 48)), np.eye(48), noise_var, detector=function, key=key)

    with warnings.catch_warnings(action="ignore"):
        first, again, other = (np.asarray(run(key).bits) for key in (1, 1, 2))
    np.testing.assert_array_equal(first, again)
    assert len(np.unique(np.concatenate([first, other]), axis=0)) == 6000


def annealed(y, h, noise_var, key):
    detector = jm.MCMC(jm.kernels.Metropolis(), 2, 6, record=[1, 3], samples=2)
    return jm.detect(y, h, noise_var, detector=detector, key=key)


def test_its_history_samples_and_stats_are_kept():
    def function(y, h, noise_var):
        states = jnp.stack([-y, y, 0.1 * y], 1)
        return {"symbols": y, "history": states[:, :2], "samples": states, "stats": {"updates": 7}}

    found = jm.detect([[0.9, -1.2]], np.eye(2), 0.1, detector=function)
    assert found.samples.tolist() == [[[-1, 1], [1, -1], [1, -1]]]
    np.testing.assert_allclose(found.history.cost, [[1.9**2 + 2.2**2, 0.05]], rtol=1e-5)
    assert {name: x.tolist() for name, x in found.stats.items()} == {"updates": [7]}
    with pytest.raises(ValueError, match=r"history \[batch, records, tx\] = \[1, 1, 2\]; got"):
        jm.detect(
            [[0.9, -1.2]], np.eye(2), 0.1, detector=lambda y, *_: {"symbols": y, "history": y}
        )


@pytest.mark.slow
def test_a_run_has_a_row_for_each_record_of_its_history():
    results = jm.simulate(annealed, 10, tx=3, trials=2000, progress=False)
    assert [(row["steps"], row["updates"]) for row in results.rows] == [(1, 1), (2, 3), (None, 6)]
    assert np.all(np.diff([row["ber"] for row in results.rows]) < 0)
    assert results.plot(x="updates").lines[0].get_xdata().tolist() == [1, 3, 6]
    labels = [text.get_text() for text in results.plot(x="steps").get_legend().get_texts()]
    assert labels == ["annealed", "annealed, its answer"]
