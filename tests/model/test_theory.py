import math

import jax
import mpmath
import numpy as np
import pytest
import truth
from hypothesis import given
from hypothesis import strategies as st

from jaxmcmc import theory


@pytest.mark.core
def test_table_1():
    table = [
        np.round(np.float64(theory.alpha(10, [10, 14], zeta)), 2).tolist() for zeta in (2, 1, None)
    ]
    assert table == [[4.98, 7.99], [3.54, 5.76], [2.74, 4.56]]


@given(st.integers(2, 10_000), st.floats(14, 100), st.sampled_from([None, 0.5, 1, 2]))
def test_both_roots_solve_the_equation(n, snr_db, zeta):
    side = math.log(n) - (0 if zeta is None else math.log(math.log(n) * zeta))
    plus, minus = (float(theory.alpha(n, snr_db, zeta, root)) ** 2 for root in ("plus", "minus"))
    assert plus + minus == pytest.approx(2 * 10 ** (snr_db / 10) / side, rel=1e-4)
    assert 1 / plus + 1 / minus == pytest.approx(1, rel=1e-5)


def test_alpha_is_sensible_where_there_is_no_root():
    assert theory.alpha(100, theory.snr_threshold_db(100) - 3) == pytest.approx(2**0.5)
    assert theory.alpha(100, theory.snr_threshold_db(100)) == pytest.approx(2**0.5, abs=2e-3)
    assert np.isfinite(theory.alpha(1, 10))
    assert jax.grad(theory.alpha, 1)(100, -5.0) == 0


@pytest.mark.slow
@pytest.mark.parametrize(
    ("n", "expected"), [(10, 3.06), (100, 10.39), (1000, 8.92), (10_000, 9.71)]
)
def test_the_exact_sum(n, expected):
    value = jax.jit(lambda: theory.log_mean_inverse_probability(n, 20, theory.alpha(n, 20, 1)))()
    assert math.log(math.expm1(value)) == pytest.approx(expected, abs=0.006)


def test_the_sums_match_mpmath():
    def total(n, gain):
        terms = (
            mpmath.binomial(n, i) * mpmath.mpf(1 + gain * i / n) ** (-n / 2)
            for i in range(1, n + 1)
        )
        return float(mpmath.fsum(terms))

    assert theory.ml_error_bound(200, 13) == pytest.approx(total(200, 10**1.3), rel=1e-4)
    assert theory.log_jensen_bound(20, 10, 2) == pytest.approx(
        -math.log1p(total(20, 7.5)), rel=1e-4
    )


def test_the_saddle_point_needs_its_factor_n():
    alpha = theory.alpha(10_000, 20, 1)
    exact = theory.log_mean_inverse_probability(10_000, 20, alpha)
    assert abs(theory.log_saddle_point(10_000, 20, alpha) - exact) < math.log(10_000) / 4


def test_the_averages_match_simulation():
    v, x = np.random.default_rng(0).normal(size=(2, 100_000, 3))
    exponent = -0.2 * (np.sum((v + 0.7 * x) ** 2, 1) - np.sum(v**2, 1))
    truth.assert_mean(np.exp(exponent), float(theory.gaussian_integral(3, 0.7, -0.2)))
    assert theory.gaussian_integral(3, 2, 1) == np.inf

    y, h, noise_var, x, _ = truth.draw(50_000, 4, 4, 12)
    cost = truth.all_costs(y, h, np.array([1, -1]))[1]
    excess = (cost - np.sum((y - np.einsum("bij,bj->bi", h, x)) ** 2, 1)[:, None]) / noise_var
    inverse = np.exp(-excess / (2 * 3**2)).sum(1)
    truth.assert_mean(inverse, math.exp(theory.log_mean_inverse_probability(4, 12, 3)))
    assert np.mean(1 / inverse) > math.exp(theory.log_jensen_bound(4, 12, 3))
    assert np.mean(excess.min(1) < -1e-9) < theory.ml_error_bound(4, 12) < 1


def test_the_exact_alpha_meets_its_target_and_has_the_right_gradient():
    alpha = jax.jit(lambda zeta: theory.alpha_exact(100, 15, zeta))
    assert theory.log_mean_inverse_probability(100, 15, alpha(1.0)) == pytest.approx(
        math.log(100), 1e-4
    )
    assert jax.grad(alpha)(1.0) == pytest.approx(float(alpha(1.02) - alpha(0.98)) / 0.04, rel=5e-3)
    assert np.isnan(alpha(1e-5)) and alpha(20.0) == np.inf


def test_the_small_closed_forms():
    assert theory.local_minimum_probability("unit") == pytest.approx(1 / 3)
    assert theory.local_minimum_probability() == pytest.approx(0.145696, abs=5e-7)
    assert theory.norm2_alpha(20, c=2.5) == pytest.approx(2)
    assert theory.beta(10, 2) == pytest.approx(7.5)
