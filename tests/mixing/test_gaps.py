"""Gaps beyond the dense limit. Independent parts of a chain give a large one whose gap is known."""

import os
import subprocess
import sys

import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg
import truth
from hypothesis import given, settings
from hypothesis import strategies as st

from jaxmcmc import mixing
from jaxmcmc.chain.state import Scheme
from jaxmcmc.mixing import gaps, iterative
from jaxmcmc.mixing.exact import SiteChain, Space
from jaxmcmc.support.arrays import float64

slow = pytest.mark.slow


def side_by_side(count):
    """Problems with N = 5, and the one problem that they make together."""
    y, h, noise_var, *_ = truth.draw(count, 5, 5, 10, seed=4)
    return (y, h, noise_var), (y.ravel(), scipy.linalg.block_diag(*h), noise_var)


@pytest.mark.parametrize(
    ("n", "gap"),
    [
        pytest.param(10, 0.0190349403, marks=pytest.mark.core),
        pytest.param(16, 0.00786989743, marks=slow),
        pytest.param(18, 0.00933814963, marks=slow),
    ],
)
def test_the_reference_gaps(n, gap):
    rng = np.random.default_rng(127)
    h, x = rng.standard_normal((n, n)) * np.sqrt(10**1.2 / n), rng.choice([-1.0, 1.0], n)
    y = h @ x + rng.standard_normal(n)
    found = mixing.spectral_gap(y.astype(np.float32), h.astype(np.float32), 1, 3)
    assert found == pytest.approx(gap, rel=1e-8)


@slow
@settings(max_examples=40)
@given(st.integers(0, 2**32), st.sampled_from([2, 6]), st.floats(-0.7, 2))
def test_the_iteration_is_right_or_says_no_and_the_bounds_hold(seed, rx, log_alpha):
    y, h, noise_var, *_ = truth.draw(1, rx, 6, 10, seed=seed)
    gap = mixing.spectral_gap(y[0], h[0], noise_var, 10**log_alpha)
    cost = truth.all_costs(y[0], h[0], np.array([1, -1]))[1]
    potential = (cost - cost.min()) / (2 * 100**log_alpha * noise_var)
    with float64():
        chain = SiteChain(*[jnp.asarray(potential[None])] * 2, Space((2,) * 6), Scheme("random"))
        found = iterative.reversible_gap(chain, lambda: None)
        low, high = np.asarray(gaps.gap_bounds(chain))
    assert found == pytest.approx(gap, 1e-6, 0) or (np.isnan(found) and gap < 1e-9)
    assert low <= gap * (1 + 1e-9) and gap <= high * (1 + 1e-9)


@slow
def test_a_gap_too_small_to_iterate_for_comes_from_the_matrix_where_that_fits():
    parts, whole = side_by_side(2)
    due = mixing.spectral_gap(*parts, [0.1, 1, 3]).min(1) / 2
    assert due[0] < 1e-30
    np.testing.assert_allclose(mixing.spectral_gap(*whole, [0.1, 1, 3]), due, 1e-6)


@slow
def test_beyond_the_matrix_it_is_nan_with_its_bounds():
    parts, whole = side_by_side(3)
    due = mixing.spectral_gap(*parts, [0.1, 1, 30]).min(1) / 3
    with pytest.warns(RuntimeWarning, match=r"1 of 3 gaps are NaN.*bounds are \S+ to \S+ at \[0\]"):
        times = mixing.relaxation_time(*whole, [0.1, 1, 30])
    np.testing.assert_allclose(times, [np.nan, *1 / due[1:]], 1e-6)
    low, high = mixing.spectral_gap_bounds(*whole, 0.1)
    assert due[0] / 10 < low <= due[0] * (1 + 1e-9) and due[0] <= high < 10 * due[0]


@slow
def test_a_long_analysis_shows_its_progress(capsys):
    assert mixing.count_local_minima(np.ones(23), np.eye(23)) == 0
    assert "1/1" in capsys.readouterr().err
    mixing.count_local_minima(np.ones(2), np.eye(2))
    assert not capsys.readouterr().err


@slow
def test_on_a_tpu_host_it_runs_on_the_cpu():
    """A second CPU device stands in for the TPU."""
    code = """if True:
        import jax, numpy as np
        from jaxmcmc.engine import platform
        from jaxmcmc.mixing import batching, local_minima, spectral_gap
        host, other = jax.devices()
        jax.config.update("jax_default_device", other)
        platform.with_float64, run, used = lambda device: host, batching._run, set()

        def watched(*args):
            found = run(*args)
            if not isinstance(found[0], jax.core.Tracer):
                used.update(found[0].devices())
            return found

        batching._run = watched
        y, h = jax.device_put((np.ones(5), np.eye(5)), other)
        assert abs(spectral_gap(y, h, 1, 1) - 0.2) < 1e-9 and not len(local_minima(y, h).cost)
        assert used == {host}, used
    """
    settings = {"JAX_NUM_CPU_DEVICES": "2", "JAX_PLATFORMS": "cpu"}
    subprocess.run([sys.executable, "-c", code], env=os.environ | settings, check=True)
