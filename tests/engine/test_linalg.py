"""Factorizations and selections across lanes, against NumPy's."""

import functools

import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from jaxmcmc.engine import linalg, platform, selection, sums
from jaxmcmc.engine.linalg import pseudoinverse


def on(target, function, **options):
    def traced(*args):
        with platform.assume(target):
            return function(*args, **options)

    return jax.jit(traced)


def on_cpu(function, **options):
    return on(platform.CPU, function, **options)


def factorize(h, ridge, y):
    triangle = linalg.regularized_qr(h, ridge, y, sums.adjoint_matmul(h, h))
    return triangle, linalg.invert_triangle(triangle.upper)


TARGETS = {"cpu": platform.CPU, "accelerator": platform.ACCELERATOR}
FACTORIZE, SORTED_QR = (
    {name: on(target, function) for name, target in TARGETS.items()}
    for function in (factorize, linalg.sorted_qr)
)
SIZES = [("cpu", 5), pytest.param("accelerator", 5, marks=pytest.mark.slow)]
SIZES += [pytest.param(name, 35, marks=pytest.mark.slow) for name in TARGETS]
PINV = on_cpu(pseudoinverse)
LEAST = {k: on_cpu(selection.min_k, k=k) for k in (5, 20)}
front = functools.partial(np.moveaxis, source=-1, destination=0)


@pytest.mark.parametrize(("target", "n"), SIZES)
@given(st.integers(0, 2**32), st.floats(-12, 8), st.floats(0, 3))
def test_least_squares_loses_the_condition_number_once(target, n, seed, log_ridge, log_condition):
    rng = np.random.default_rng(seed)
    left, _, right = np.linalg.svd(rng.normal(size=(4, n + 2, n)), full_matrices=False)
    h = np.float32(left * np.logspace(0, -log_condition, n) @ right).astype(float)
    y, ridge = np.matmul(h, rng.normal(size=(4, n, 1))), 10**log_ridge * rng.uniform(1, 2, (4, n))
    triangle, root = FACTORIZE[target](
        *(np.moveaxis(np.float32(x), 0, -1) for x in (h, ridge, y[..., 0]))
    )

    stacked = np.concatenate([h, np.sqrt(ridge)[..., None] * np.eye(n)], 1)
    expected = (np.linalg.pinv(stacked)[..., : n + 2] @ y)[..., 0]
    found = np.einsum("lij,lj->li", front(root), front(triangle.z))
    np.testing.assert_allclose(found, expected, atol=1e-3)
    pivots = np.diagonal(np.linalg.qr(stacked, "r"), axis1=1, axis2=2)
    np.testing.assert_allclose(
        front(triangle.signal_energy), pivots**2 - ridge, rtol=2e-3, atol=1e-7
    )


@pytest.mark.parametrize(("target", "n"), [SIZES[0], SIZES[-1]])
@given(st.integers(0, 2**32), st.floats(-4, 1))
def test_the_sorted_qr_keeps_the_objective_and_takes_the_weakest_column_first(
    target, n, seed, log_ridge
):
    rng = np.random.default_rng(seed)
    h, y = rng.normal(size=(4, n + 2, n)), rng.normal(size=(4, n + 2))
    ridge = 10**log_ridge * rng.uniform(1, 2, (4, n))
    found = SORTED_QR[target](*(np.moveaxis(np.float32(x), 0, -1) for x in (h, ridge, y)))
    rows, pivots, z, order = (front(np.asarray(x)) for x in found)
    factor = rows + pivots[..., None] * np.eye(n)[order]
    gram = h.mT @ h + ridge[..., None] * np.eye(n)
    np.testing.assert_allclose(factor.mT @ factor, gram, atol=1e-3)
    np.testing.assert_allclose(factor.mT @ z[..., None], h.mT @ y[..., None], atol=1e-3)
    assert not np.triu(np.take_along_axis(rows, order[:, None], 2)).any()
    # At a depth, no column that was still to be taken had less norm left than the pivot.
    left = np.cumsum(np.take_along_axis(factor, order[:, None], 2) ** 2, 1)
    assert np.all((left >= 0.999 * pivots[..., None] ** 2) | np.triu(np.ones((n, n), bool), 1))


@pytest.mark.parametrize("shape", [(5, 7), pytest.param((16, 16), marks=pytest.mark.slow)])
@given(st.integers(0, 2**32), st.integers(0, 16))
def test_the_pseudoinverse_is_numpys_at_any_rank(shape, seed, rank):
    rng = np.random.default_rng(seed)
    h = rng.integers(-3, 4, (6, shape[0], rank)) @ rng.integers(-3, 4, (6, rank, shape[1]))
    expected, found = np.linalg.pinv(h, 1e-9), front(PINV(np.moveaxis(np.float32(h), 0, -1)))
    size, inverse_size = (np.linalg.norm(x, axis=(1, 2)) for x in (h, expected))
    assert np.all(np.linalg.norm(found - expected, axis=(1, 2)) <= 2e-6 * size * inverse_size**2)


@pytest.mark.parametrize(("groups", "k"), [(3, 5), (256, 20)])
@given(st.integers(0, 2**32), st.sampled_from([1, 3, 500]))
def test_the_least_are_found_through_ties_and_infinities(groups, k, seed, distinct):
    costs = np.random.default_rng(seed).integers(distinct + 1, size=(groups, k, 6)).astype("f4")
    costs[costs == distinct] = np.inf
    flat = costs.reshape(-1, 6)
    chosen, least = map(np.asarray, LEAST[k](flat))
    assert all(len(set(lane)) == k for lane in chosen.T)
    np.testing.assert_array_equal(np.take_along_axis(flat, chosen, 0), np.sort(flat, 0)[:k])
    np.testing.assert_array_equal(least, np.sort(flat, 0)[:k])


@pytest.mark.parametrize("count", [7, 129])
def test_the_rough_argmin_is_numpys_for_a_list_of_any_length(count):
    x = np.random.default_rng(0).permuted(np.tile(np.arange(1.0, count + 1), (6, 1)), axis=1).T
    np.testing.assert_array_equal(on_cpu(selection.approx_argmin)(x), x.argmin(0))
