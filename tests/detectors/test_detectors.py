import numpy as np
import pytest
import truth
from hypothesis import given
from hypothesis import strategies as st

import jaxmcmc as jm

slow = pytest.mark.slow


@pytest.mark.parametrize(
    ("detector", "rx", "tx", "name"),
    [
        pytest.param(jm.Exhaustive(), 2, 3, "16qam", marks=pytest.mark.core),
        pytest.param(jm.KBest(4096), 3, 4, "8pam", marks=slow),
    ],
)
def test_the_exact_detectors_equal_enumeration(detector, rx, tx, name):
    drawn = truth.draw(64, rx, tx, 8, name, is_complex=True)
    points, labels = truth.alphabet(name)
    vectors, cost = truth.all_costs(drawn.y, drawn.h, points)
    found = jm.detect(*drawn.problem, constellation=name, detector=detector)
    np.testing.assert_array_equal(found.bits, labels[vectors[cost.argmin(1)]])
    np.testing.assert_allclose(found.cost, cost.min(1), rtol=1e-3, atol=1e-6)
    assert not found.status.any()


@slow
@pytest.mark.filterwarnings("ignore:the answers fit y far worse")
@given(st.integers(0, 2**32), st.floats(0.1, 30), st.floats(0, 100), st.integers(1, 4))
def test_the_sphere_decoder_solves_any_bounded_least_squares(seed, scale, noise_var, rank):
    rng, levels = np.random.default_rng(seed), np.array([-1, 0, 1, 2, 7])
    h = rng.normal(size=(8, 5, rank)) @ rng.normal(size=(8, rank, 4))
    y = scale * rng.normal(size=(8, 5))
    found = jm.detect(y, h, noise_var, constellation=levels, detector=jm.SphereDecoder())
    least = truth.all_costs(y, h, levels)[1].min(1)
    np.testing.assert_allclose(found.cost, least, rtol=1e-4, atol=1e-4)


@slow
@pytest.mark.release
def test_the_sphere_decoder_finds_what_its_beam_misses_within_its_budget():
    """Far more streams than antennas, and so little noise that the sent vector is optimal."""
    drawn = truth.draw(32, 6, 24, 90)
    with pytest.warns(RuntimeWarning, match="BUDGET_EXHAUSTED"):
        cut = jm.detect(*drawn.problem, detector=jm.SphereDecoder(10, init=jm.LMMSE()))
    assert np.all(cut.status == jm.Status.BUDGET_EXHAUSTED) and np.any(cut.bits != drawn.bits)
    exact = jm.detect(*drawn.problem, detector=jm.SphereDecoder(init=cut.symbols))
    assert not exact.status.any()
    np.testing.assert_array_equal(exact.bits, drawn.bits)


def test_real_noise_has_twice_the_variance_per_dimension():
    y, h = np.linspace([-2, 1, 0], [2, -1, 0], 64), np.tile(np.eye(3, 2), (64, 1, 1))
    real = jm.detect(y, h, 0.3, detector=jm.Exhaustive(), soft=True)
    np.testing.assert_allclose(real.llr[..., 0], -2 * y[:, :2] / 0.3, atol=1e-4)


@slow
def test_exhaustive_llrs_are_exact_with_a_prior_and_coloured_noise():
    rng = np.random.default_rng(0)
    y, h, noise_var, _, bits = truth.draw(20, 3, 3, 10, "16qam")
    prior, mixer = (
        2 * rng.normal(size=bits.shape),
        truth.gaussian(rng, (3, 3), True) + 2 * np.eye(3),
    )
    found = jm.detect(
        y @ mixer.T,
        mixer @ h,
        noise_cov=noise_var * mixer @ mixer.conj().T,
        constellation="16qam",
        detector=jm.Exhaustive(),
        soft=True,
        prior=prior,
    )
    exact = truth.exact_llr(y, h, noise_var, "16qam", prior)
    np.testing.assert_allclose(found.llr, exact, atol=2e-3, rtol=1e-3)
    residual = (y - np.einsum("bij,bj->bi", h, found.symbols)) @ mixer.T
    np.testing.assert_allclose(found.cost, np.sum(np.abs(residual) ** 2, 1), rtol=1e-3)


@slow
def test_tempering_samples_the_posterior():
    y, h, noise_var, *_ = truth.draw(1, 4, 4, 7, seed=2)
    detector = jm.ParallelTempering(sweeps=80, samples=1)
    samples = jm.detect(np.tile(y, (8000, 1)), h[0], noise_var, detector=detector).samples[:, 0]
    counts = np.bincount((np.asarray(samples) < 0) @ [8, 4, 2, 1], minlength=16)
    weights = np.exp(-truth.all_costs(y, h, np.array([1, -1]))[1][0] / (2 * noise_var))
    assert truth.fit(counts, weights / weights.sum()) > truth.P_VALUE
    assert truth.fit(counts, weights**0.7 / np.sum(weights**0.7)) < truth.P_VALUE
