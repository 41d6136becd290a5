"""Gaps beyond the dense limit. Independent parts of a chain give a large one whose gap is known."""

import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg
import truth
from hypothesis import given, settings
from hypothesis import strategies as st

from jaxmcmc import mixing
from jaxmcmc.chain.model import Scheme
from jaxmcmc.mixing import iterative
from jaxmcmc.mixing.exact import SiteChain, Space
from jaxmcmc.support.arrays import float64

slow = pytest.mark.slow


@pytest.mark.core
def test_the_reference_gap():
    n, gap = 10, 0.0190349403
    rng = np.random.default_rng(127)
    h, x = rng.standard_normal((n, n)) * np.sqrt(10**1.2 / n), rng.choice([-1.0, 1.0], n)
    y = h @ x + rng.standard_normal(n)
    found = mixing.spectral_gap(y.astype(np.float32), h.astype(np.float32), 1, 3)
    assert found == pytest.approx(gap, rel=1e-8)


@slow
@settings(max_examples=40)
@given(st.integers(0, 2**32), st.sampled_from([2, 5]), st.floats(-0.7, 2))
def test_the_iteration_is_right_or_says_no_and_the_bounds_hold(seed, rx, log_alpha):
    y, h, noise_var, *_ = truth.draw(1, 5, 5, 10, seed=seed)
    y[:, rx:] = h[:, rx:] = 0
    gap = mixing.spectral_gap(y[0], h[0], noise_var, 10**log_alpha)
    cost = truth.all_costs(y[0], h[0], np.array([1, -1]))[1]
    potential = (cost - cost.min()) / (2 * 100**log_alpha * noise_var)
    with float64():
        chain = SiteChain(*[jnp.asarray(potential[None])] * 2, Space((2,) * 5), Scheme("random"))
        found = iterative.reversible_gap(chain, lambda: None)
        low, high = np.asarray(iterative.resistance_bounds(chain))
    assert found == pytest.approx(gap, 1e-6, 0) or (np.isnan(found) and gap < 1e-9)
    assert low <= gap * (1 + 1e-9) and gap <= high * (1 + 1e-9)


@slow
def test_beyond_the_matrix_it_is_nan_with_its_bounds():
    y, h, noise_var, *_ = truth.draw(3, 5, 5, 10, seed=4)
    parts = [mixing.spectral_gap(*part, noise_var, [0.1, 1, 30]) for part in zip(y, h, strict=True)]
    due, whole = np.min(parts, 0) / 3, (y.ravel(), scipy.linalg.block_diag(*h), noise_var)
    with pytest.warns(RuntimeWarning, match=r"1 of 3 gaps are NaN.*bounds are \S+ to \S+ at \[0\]"):
        times = mixing.relaxation_time(*whole, [0.1, 1, 30])
    np.testing.assert_allclose(times, [np.nan, *1 / due[1:]], 1e-6)
    low, high = mixing.spectral_gap_bounds(*whole, 0.1)
    assert due[0] / 10 < low <= due[0] * (1 + 1e-9) and due[0] <= high < 10 * due[0]


def test_a_long_analysis_shows_its_progress(capsys):
    y, h = mixing.many_minima_problem(22)
    assert mixing.count_local_minima(np.append(y, 1), scipy.linalg.block_diag(h, 1)) == 2**11 - 1
    assert "1/1" in capsys.readouterr().err
    assert mixing.count_local_minima(*mixing.many_minima_problem(6)) == 2**3 - 1
    assert not capsys.readouterr().err
