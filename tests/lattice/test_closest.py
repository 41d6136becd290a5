import dataclasses

import jax
import mpmath
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from lattices import enumerated, normal, rounded_well, scrambler, sky

import jaxmcmc as jm
from jaxmcmc.engine import platform
from jaxmcmc.lattice import closest

slow = pytest.mark.slow


@pytest.fixture
def rng():
    return np.random.default_rng(0)


@pytest.mark.core
@pytest.mark.parametrize(
    ("rx", "n", "k"), [(4, 4, 2), (6, 4, 2), pytest.param(3, 2, 40, marks=slow)]
)
def test_the_best_few_are_those_of_enumeration(rng, rx, n, k):
    h, y = rounded_well(rng, (40, rx, n)), 5 * normal(rng, (40, rx))
    found = closest(y, h, candidates=k)
    x, cost = zip(*(enumerated(*problem, k) for problem in zip(y, h, strict=True)), strict=True)
    assert found.integers.dtype == np.int64 and not found.status.any()
    np.testing.assert_array_equal(found.integers, x)
    np.testing.assert_allclose(found.cost, cost)
    assert not jax.config.jax_enable_x64


@given(st.integers(0, 2**32), st.integers(0, 40), st.integers(-300, 300))
def test_another_basis_or_scale_of_a_lattice_gives_the_same_points(seed, steps, exponent):
    rng = np.random.default_rng(seed)
    h, y = np.round(64 * rounded_well(rng, (4, 4))), 200 * normal(rng, (4,))
    z, scale = scrambler(rng, 4, steps)[0], 2.0**exponent
    found, (x, cost) = closest(scale * y, scale * h @ z, candidates=2), enumerated(y, h, 2)
    np.testing.assert_array_equal(found.integers @ z.T, x)
    np.testing.assert_allclose(found.cost, scale**2 * cost)
    assert found.ratio == pytest.approx(cost[1] / cost[0])


@slow
@pytest.mark.release
def test_a_large_scrambled_grid_is_rounded(rng):
    n, steps = 256, 600
    (z, inverse), floats = scrambler(rng, n, steps), rng.integers(-9, 9, (2, n))
    found = closest(floats + rng.uniform(-0.1, 0.1, floats.shape), z)
    np.testing.assert_array_equal(found.integers[:, 0], floats @ inverse.T)
    assert not found.status.any()


def test_a_covariance_whitens(rng):
    white, root, y = rounded_well(rng, (9, 4, 4)), normal(rng, (9, 4, 4)), 5 * normal(rng, (9, 4))
    expected = closest(y, white, candidates=2)
    coloured = (root @ y[..., None])[..., 0], root @ white
    with_h = closest(*coloured, noise_cov=root @ root.mT, candidates=2)
    floats = np.linalg.solve(white, y[..., None])[..., 0]
    without_h = closest(floats, noise_cov=np.linalg.inv(white.mT @ white), candidates=2)
    for found in with_h, without_h:
        np.testing.assert_array_equal(found.integers, expected.integers)
        np.testing.assert_allclose(found.cost, expected.cost)


def test_values_near_1e9_with_a_condition_number_of_1e12(rng):
    """The covariance z·diag·zᵀ is exact in float64, and rounding in z's frame solves it."""
    z, inverse = scrambler(rng, 4, 12)
    variances = 2.0 ** np.array([-16, -9, 4, 16])
    q = z * variances @ z.T
    steps = np.round(rng.uniform(-0.49, 0.49, (50, 4)) * 2**20) / 2**20
    best = rng.integers(-(10**9), 10**9, (50, 4))
    found = closest(best + steps @ z.T, noise_cov=q, candidates=2)
    assert np.linalg.cond(q) > 1e12 and not found.status.any()
    np.testing.assert_array_equal(found.integers[:, 0], best)
    np.testing.assert_allclose(found.cost[:, 0], (steps**2 / variances).sum(1), 1e-9)
    np.testing.assert_array_equal(
        (found.integers[:, 1] - best) @ inverse.T != 0, [[0, 0, 0, 1]] * 50
    )


@pytest.mark.parametrize("has_h", [False, True])
def test_costs_of_badly_conditioned_problems_are_those_of_50_digits(rng, has_h):
    frame = np.linalg.qr(normal(rng, (4, 4)))[0]
    q = frame * np.logspace(-8, 4, 4) @ frame.T
    q, h = (q + q.T) / 2, normal(rng, (4, 4)) if has_h else np.eye(4)
    sent = rng.integers(-(10**9), 10**9, 4)
    y = h @ sent + np.linalg.cholesky(q) @ normal(rng, (4,))
    found = closest(y, h if has_h else None, noise_cov=q, candidates=2)

    def cost(x):
        r = mpmath.matrix(y) - mpmath.matrix(h) * mpmath.matrix(x.tolist())
        return float((r.T * mpmath.lu_solve(mpmath.matrix(q), r))[0])

    with mpmath.workdps(50):
        np.testing.assert_allclose(found.cost, [cost(x) for x in found.integers], 1e-6)
        assert found.status == 0 and found.cost[0] <= cost(sent) * (1 + 1e-6)


def test_complex_inputs_mean_gaussian_integers(rng):
    h, y = rounded_well(rng, (9, 3, 2), True), 5 * normal(rng, (9, 3), True)
    root = normal(rng, (3, 3), True)
    found = closest(y @ root.T, root @ h, noise_cov=root @ root.conj().T, candidates=2)
    for y_, h_, integers, cost in zip(y, h, found.integers, found.cost, strict=True):
        blocks = np.block([[h_.real, -h_.imag], [h_.imag, h_.real]])
        x, expected = enumerated(np.append(y_.real, y_.imag), blocks, 2)
        np.testing.assert_array_equal(integers, x[:, :2] + 1j * x[:, 2:])
        np.testing.assert_allclose(cost, expected)


@pytest.mark.parametrize("real", [[4, 1], [False, True, False, False, True, False]])
def test_real_unknowns_are_fitted_to_each_candidate(rng, real):
    h, y = rounded_well(rng, (7, 6)), 5 * normal(rng, (9, 7))
    free, whole = h[:, [1, 4]], h[:, [0, 2, 3, 5]]
    outside = np.eye(7) - free @ np.linalg.pinv(free)
    found = closest(y, h, real=real, candidates=2)
    for k in range(9):
        x, cost = enumerated(outside @ y[k], outside @ whole, 2)
        np.testing.assert_array_equal(found.integers[k], x)
        np.testing.assert_allclose(found.cost[k], cost)
        np.testing.assert_allclose(found.reals[k], (y[k] - x @ whole.T) @ np.linalg.pinv(free).T)


@slow
@pytest.mark.parametrize("phase_noise", [0.003, 0.03])
def test_a_shared_covariance_gives_the_answers_of_small_batches(rng, phase_noise):
    """With many uses, a list of short vectors proves most answers in place of the search."""
    q = sky(rng, 8, phase_noise)
    floats = normal(rng, (3000, 8)) @ np.linalg.cholesky(q).T
    found = closest(floats, noise_cov=q, candidates=2)
    parts = [closest(part, noise_cov=q, candidates=2) for part in np.split(floats, 6)]
    np.testing.assert_array_equal(found.integers, np.concatenate([p.integers for p in parts]))


def test_each_distinct_matrix_is_reduced_once(rng, monkeypatch):
    counts, reduce = [], jm.lattice.basis.unimodular_for
    monkeypatch.setattr(
        jm.lattice.basis, "unimodular_for", lambda x: counts.append(len(x)) or reduce(x)
    )
    h, y = rounded_well(rng, (3, 4, 4))[rng.integers(3, size=20)], normal(rng, (5, 1, 4))
    found = closest(y, h, candidates=2)
    assert sum(counts) == 3 and found.integers.shape == (5, 20, 2, 4)
    np.testing.assert_array_equal(found.integers[3, 17], enumerated(y[3, 0], h[17], 2)[0])
    assert closest(np.zeros((0, 4)), h[0]).integers.shape == (0, 1, 4)


def test_a_bad_problem_is_marked_alone(rng):
    h, y = rounded_well(rng, (9, 4, 4)), normal(rng, (9, 4))
    q, expected = np.tile(np.eye(4), (9, 1, 1)), closest(y[7:], h[7:], candidates=2)
    y[0, 1], h[1, 2, 3], h[2, :, 0], h[3] = np.nan, np.inf, h[2, :, 1] / 3 - h[2, :, 2], 0
    q[4, 2, 2], q[5, 0, 1], y[6] = -1, 0.5, 1e30
    with pytest.warns(RuntimeWarning, match="2 of 9 answers have status RANK_DEFICIENT"):
        found = closest(y, h, noise_cov=q, candidates=2)
    names = ["NONFINITE_INPUT", "RANK_DEFICIENT", "INVALID_NOISE"]
    names = [*np.repeat(names, 2), "INSUFFICIENT_PRECISION", "OK", "OK"]
    assert [jm.Status(code).name for code in found.status] == names
    assert np.isnan(found.cost[:7]).all() and not found.integers[:7].any()
    np.testing.assert_array_equal(found.integers[7:], expected.integers)


@slow
def test_past_its_budget_it_gives_the_best_so_far_and_says_so(rng):
    h, y = normal(rng, (30, 24, 24)), 9 * normal(rng, (30, 24))
    with pytest.warns(RuntimeWarning, match="BUDGET_EXHAUSTED.*raise max_nodes"):
        short = closest(y, h, candidates=2, max_nodes=1000)
    whole, is_proved = closest(y, h, candidates=2), short.status == 0
    np.testing.assert_allclose(short.cost, ((y[:, None] - short.integers @ h.mT) ** 2).sum(2))
    np.testing.assert_array_equal(short.integers[is_proved], whole.integers[is_proved])
    assert not whole.status.any() and (short.cost > whole.cost + 1e-6).any()


@slow
def test_an_accelerators_tiles_give_a_cpus_answers(rng, monkeypatch):
    h, y = normal(rng, (40, 8, 8)), 9 * normal(rng, (40, 8))
    expected = closest(y, h, candidates=2)
    target = dataclasses.replace(platform.ACCELERATOR, widest=128, paths=2**11)
    monkeypatch.setattr(platform, "for_float64", lambda: target)
    np.testing.assert_array_equal(closest(y, h, candidates=2).integers, expected.integers)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"y": 1.0}, r"y must have the shape \[..., rx\]"),
        ({"h": np.ones((3, 2))}, "a row for each entry of y"),
        ({"h": np.ones((2, 3))}, "3 columns and only 2 rows"),
        ({"noise_cov": np.eye(3)}, r"\[..., 2, 2\], to fit y"),
        ({"y": np.ones((3, 2)), "h": np.ones((4, 2, 2))}, "leading axes must broadcast"),
        ({"y": np.ones(257)}, "257 unknowns; the limit is 256"),
        ({"y": np.ones(129, complex)}, "129 complex unknowns; the limit is 128"),
        ({"y": np.broadcast_to(1.0, (10**9, 2))}, "the limit is 4 GiB"),
        ({"candidates": 513}, "candidates must be"),
        ({"real": [2]}, "indices below 2"),
        ({"real": [True, True]}, "no integer is left"),
    ],
)
def test_mistakes_are_named(arguments, message):
    with pytest.raises(ValueError, match=message):
        closest(**{"y": np.ones(2)} | arguments)


def test_a_traced_call_is_refused():
    with pytest.raises(ValueError, match="outside jit"):
        jax.jit(closest)(np.ones(2))
