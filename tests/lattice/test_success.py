import numpy as np
import pytest
from lattices import normal, scrambler, sky
from scipy import stats

from jaxmcmc.lattice import closest, success_rate

TRIALS = 20_000


def agree(rate, truth, runs=1):
    return np.all(abs(rate - truth) <= 4 * np.sqrt(runs * truth * (1 - truth) / TRIALS))


@pytest.mark.slow
def test_independent_errors_in_a_scrambled_frame_have_the_closed_form():
    deviations, z = np.array([0.1, 0.2, 0.25, 0.4]), scrambler(np.random.default_rng(0), 4, 20)[0]
    found = success_rate(z * deviations**2 @ z.T, TRIALS)
    truth = np.prod(2 * stats.norm.cdf(0.5 / deviations) - 1)
    assert found.bootstrapped == pytest.approx(truth) and agree(found.right.rate, truth)
    assert found.refused.rate == 0 and found.wrong.rate == pytest.approx(1 - found.right.rate)
    exact = stats.binomtest(round(found.right.rate * TRIALS), TRIALS).proportion_ci()
    assert found.right[1:] == pytest.approx(tuple(exact))


def test_the_ratio_test_in_one_dimension():
    """(1 − e)² ≥ 4·e² accepts the errors within a third of an integer."""
    found, integers = success_rate([[0.16]], TRIALS, ratio=4), np.arange(-5, 6)
    near = np.diff(stats.norm.cdf([integers - 1 / 3, integers + 1 / 3], scale=0.4), axis=0)[0]
    assert agree(found.right.rate, near[5]) and agree(found.refused.rate, 1 - near.sum())
    assert agree(found.wrong.rate, near.sum() - near[5])


@pytest.mark.slow
@pytest.mark.parametrize("is_complex", [False, True])
def test_the_rates_are_those_of_closest_on_drawn_floats(is_complex):
    rng = np.random.default_rng(0)
    root = 0.3 * normal(rng, (4, 4), True) if is_complex else np.linalg.cholesky(sky(rng, 8, 0.01))
    q = root @ root.conj().T
    floats = normal(rng, (TRIALS, len(q)), is_complex) @ root.T / np.sqrt(1 + is_complex)
    fixes = closest(floats, noise_cov=q, candidates=2)
    is_right, is_accepted = ~fixes.integers[:, 0].any(1), fixes.ratio >= 2
    found = success_rate(q, TRIALS, ratio=2, key=1)
    assert 0.1 < is_right.mean() < 0.99 and found.bootstrapped < is_right.mean() + 0.015
    assert agree(found.right.rate, np.mean(is_right & is_accepted), 2)
    assert agree(found.wrong.rate, np.mean(~is_right & is_accepted), 2)


def test_each_covariance_of_a_batch_has_its_own_rates():
    with pytest.warns(RuntimeWarning, match="1 of 3 answers have status INVALID_NOISE"):
        found = success_rate(np.multiply.outer([1e-4, -1, 1e4], np.eye(4)), 200)
    np.testing.assert_array_equal(found.right.rate, [1, np.nan, 0])
    with pytest.raises(ValueError, match="at least 1"):
        success_rate(np.eye(2), ratio=0.5)
