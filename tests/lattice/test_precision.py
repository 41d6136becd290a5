"""`OK` is a proof for the caller's own numbers, here checked in exact rational arithmetic."""

import itertools
import warnings
from fractions import Fraction

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from truth import rational

import jaxmcmc as jm
from jaxmcmc.lattice import closest, reduce, success_rate

IMPRECISE = jm.Status.INSUFFICIENT_PRECISION


def least_cost(y, h):
    """For two columns: Lagrange's reduction, and then the few points around Babai's."""
    short, long = sorted(h.T, key=lambda column: column @ column)
    while multiple := round(Fraction(long @ short) / (short @ short)):
        short, long = sorted([short, long - multiple * short], key=lambda column: column @ column)
    across = long - short * (long @ short) / (short @ short)
    y = y - long * round((y @ across) / (across @ across))
    y = y - short * round((y @ short) / (short @ short))
    misses = (y - i * short - j * long for i, j in itertools.product(range(-2, 3), repeat=2))
    return min(miss @ miss for miss in misses)


@pytest.mark.slow
@given(st.integers(0, 2**32), st.floats(0, 16), st.integers(0, 52), st.sampled_from([0, 0.3, 1]))
@settings(max_examples=150)
def test_ok_is_a_proof_however_near_the_columns_and_far_the_answer(seed, decades, bits, noise):
    rng, gap = np.random.default_rng(seed), 10.0**-decades
    h = rng.normal(size=(2, 1)) + gap * rng.normal(size=(2, 2))
    y = rng.integers(2**bits + 1, size=(8, 2)) @ h.T + noise * gap**0.5 * rng.normal(size=(8, 2))
    with warnings.catch_warnings(action="ignore"):
        found = closest(y, h)
    assert not found.status.any() or decades + 0.3 * bits > 12
    for k in np.flatnonzero(found.status == jm.Status.OK):
        miss = rational(y[k]) - rational(h) @ rational(found.integers[k, 0])
        assert miss @ miss <= least_cost(rational(y[k]), rational(h)) + Fraction(1e-6 * gap)


@pytest.mark.parametrize("dtype", [np.int64, np.uint64])
def test_integers_beyond_float64_are_not_rounded(dtype):
    y = 18 * 10**17 + np.random.default_rng(0).integers(10**9, size=(200, 2), dtype=dtype)
    found = closest(y, 1000 * np.eye(2, dtype=int))
    miss = y.astype(np.int64) - 1000 * found.integers[:, 0]
    assert not found.status.any() and np.abs(miss).max() <= 500
    np.testing.assert_allclose(found.cost[:, 0], np.sum(miss**2, 1))


def test_a_basis_that_float64_would_round_says_so():
    h = np.array([[[2**60 + 1, 0], [0, 2**60]], [[2**60, 0], [0, 2**60]]])
    with pytest.warns(RuntimeWarning, match="1 of 2.*precision"):
        assert closest([2**61, 2**62], h).status.tolist() == [IMPRECISE, 0]
    with pytest.warns(RuntimeWarning, match="1 of 2.*precision"):
        assert np.isnan(reduce(h).basis).all((1, 2)).tolist() == [True, False]


@pytest.mark.parametrize("y", [[2**60 + 1, 0.5], [2**70, 1], [2**63 + 1, -1]])
def test_a_list_that_numpy_would_round_is_refused(y):
    with pytest.raises(ValueError, match="y holds integers beyond the precision"):
        closest(y, 1000 * np.eye(2))


def test_a_basis_of_full_rank_is_never_called_dependent():
    weights, big = np.random.default_rng(0).integers(2**49, 2**50, size=(1, 12)), 2**50
    knapsack = np.r_[weights, np.eye(12)]
    for h, status in [
        (knapsack, IMPRECISE),
        (knapsack / 3, IMPRECISE),
        ([[big, big + 1], [big - 1, big]], IMPRECISE),  # its determinant is one
        ([[big, 3 * big], [big - 1, 3 * big - 3]], jm.Status.RANK_DEFICIENT),
    ]:
        with pytest.warns(RuntimeWarning, match=status.name):
            assert closest(np.ones(len(h)), h).status == status


def test_errors_that_span_too_many_integers_end_at_once():
    variances = np.array([[1e100, 1e100], [1e100, 1], [1e20, 1e20], [1e-300, 1e-300]])
    with pytest.warns(RuntimeWarning, match="2 of 4.*precision"):
        found = success_rate(variances[..., None] * np.eye(2), 200, ratio=2)
    assert found.status.tolist() == [IMPRECISE, IMPRECISE, 0, 0]
    np.testing.assert_array_equal(found.right.rate, [np.nan, np.nan, 0, 1])
