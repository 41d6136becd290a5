import jax.numpy as jnp
import mpmath
import numpy as np
import pytest
import truth
from hypothesis import given
from hypothesis import strategies as st

from jaxmcmc import mixing, theory

slow = pytest.mark.slow
MANY = truth.draw(20_000, 5, 5, 10).problem


@slow
def test_everything_matches_the_matrix_written_out():
    energy = "norm2"
    y, h, noise_var, *_ = truth.draw(3, 5, 4, 8)
    arguments, options = (y, h, noise_var, [1.5, 3]), {"energy": energy}
    for a, p in np.ndindex(2, 3):
        matrix = truth.transition_matrix(y[p], h[p], noise_var, arguments[3][a], energy)
        target = np.linalg.matrix_power(matrix, 2**16)[0]
        powers = (np.linalg.matrix_power(matrix, t) for t in range(400))
        distance = np.array([np.abs(power - target).sum(1).max() / 2 for power in powers])
        eigenvalues = np.sort(np.linalg.eigvals(matrix).real)[::-1]
        rest = np.arange(16) != target.argmax()
        expected = {
            mixing.transition_matrix: matrix,
            mixing.stationary_distribution: target,
            mixing.spectrum: eigenvalues,
            mixing.relaxation_time: 1 / (1 - eigenvalues[1]),
            mixing.mixing_time: np.argmax(distance <= 0.25),
            mixing.hitting_time: np.linalg.inv(np.eye(15) - matrix[rest][:, rest]).sum() / 16,
        }
        for function, value in expected.items():
            np.testing.assert_allclose(function(*arguments, **options)[a, p], value, 1e-7, 1e-10)
        curve = mixing.total_variation(*arguments, 399, **options)[a, p]
        np.testing.assert_allclose(curve, distance, atol=1e-9)
    assert jnp.ones(1).dtype == jnp.float32


def precise_gap(y, h, noise_var, alpha):
    n = h.shape[1]
    with mpmath.workdps(150):
        potential = [
            mpmath.mpf(c) / (2 * alpha**2 * noise_var)
            for c in truth.all_costs(y, h, np.array([1, -1]))[1]
        ]
        matrix = mpmath.zeros(2**n)
        for state, site in np.ndindex(2**n, n):
            rise = potential[state ^ 1 << site] - potential[state]
            matrix[state, state] += 1 / (1 + mpmath.exp(rise)) / n
            matrix[state, state ^ 1 << site] = -1 / (2 * mpmath.cosh(rise / 2)) / n
        return float(sorted(mpmath.eigsy(matrix, eigvals_only=True))[1])


@slow
@pytest.mark.core
def test_tiny_gaps_are_right_in_relative_terms():
    y, h, noise_var = MANY
    p, alphas = np.argmax(mixing.count_local_minima(y, h) >= 2), np.geomspace(0.02, 1, 200)
    gaps = mixing.spectral_gap(y[p], h[p], noise_var, alphas)
    tiny, small = np.argmax(gaps > 1e-125), np.argmax(gaps > 1e-20)
    assert gaps[tiny] < 1e-100
    for k in (tiny, small):
        assert gaps[k] == pytest.approx(precise_gap(y[p], h[p], noise_var, alphas[k]), 1e-6, 0)


@slow
def test_a_large_chain_has_the_gap_of_its_slowest_independent_part():
    y, h = mixing.many_minima_problem(10, 0.3)
    part = precise_gap(*mixing.many_minima_problem(2, 0.3), 1.0, 0.1)
    assert part < 1e-70
    assert mixing.spectral_gap(y, h, 1.0, 0.1) == pytest.approx(part * 2 / 10, 1e-6, 0)


@slow
@given(st.integers(0, 2**32), st.floats(0.05, 50), st.floats(1e-6, 10))
def test_orthogonal_columns_have_a_gap_of_one_over_n(seed, alpha, noise_var):
    rng = np.random.default_rng(seed)
    h, y = np.linalg.qr(rng.normal(size=(5, 5)))[0] * rng.uniform(0.1, 3, 5), rng.normal(size=5)
    assert mixing.spectral_gap(y, h, noise_var, alpha) == pytest.approx(1 / 5, rel=1e-8)
    assert mixing.mixing_time(y, h, noise_var, alpha) <= theory.orthogonal_mixing_bound(5)


@slow
def test_every_bound_holds():
    arguments = (*truth.draw(100, 3, 3, 12).problem, [0.3, 1, 3])

    def value(function):
        return function(*arguments)

    def assert_ascending(*values):
        assert np.all(np.array(values[:-1]) <= np.array(values[1:]) * (1 + 1e-5))

    gap, (low, high) = value(mixing.spectral_gap), value(mixing.cheeger_bounds)
    assert_ascending(low, gap, high, 2 * value(mixing.bottleneck_upper_bound))
    assert_ascending(gap, value(mixing.gap_upper_bound), value(mixing.barrier_gap_bound))
    assert_ascending(
        value(mixing.mixing_time_lower_bound), (1 / gap - 1) * np.log(2), value(mixing.mixing_time)
    )
    assert np.any(value(mixing.gap_upper_bound) < 1e-2)


@slow
def test_cooling_is_harmless_without_a_local_minimum_and_exponential_with_one():
    y, h, noise_var = MANY
    counts = mixing.count_local_minima(y, h)[:60]
    coldest = mixing.relaxation_time(y[:1024], h[:1024], noise_var, 1e-3)[:60]
    assert np.all(coldest[counts == 0] < 2 * 5**2)  # Cheeger's bound with Φ = 1/N

    y, h = mixing.many_minima_problem(2, 0.3)
    barrier, alphas = 4 - 4 * 0.3**2, np.array([0.12, 0.1])
    assert mixing.local_minima(y, h).barrier == pytest.approx([barrier])
    slope = np.diff(np.log(mixing.relaxation_time(y, h, 1, alphas))) / np.diff(alphas**-2)
    assert slope == pytest.approx([barrier / 2], rel=1e-6)
    assert mixing.fast_mixing_alpha(y, h, 0.5, c=2) == pytest.approx((barrier / 2) ** 0.5)


def test_local_minima_are_those_of_the_column_condition():
    rng = np.random.default_rng(0)
    h, noise, states = 3 * rng.normal(size=(30, 6, 6)), rng.normal(size=(30, 6)), mixing.states(6)
    y = noise - h.sum(-1)
    cost = truth.all_costs(y, h, np.array([1, -1]))[1]
    holds = mixing.column_condition(h[:, None], noise[:, None], states)
    problem, state = np.nonzero(holds & (cost > cost.min(1, keepdims=True)))
    found = mixing.local_minima(y, h)
    np.testing.assert_array_equal(found.problem, problem)
    np.testing.assert_array_equal(found.symbols, states[state])
    np.testing.assert_allclose(found.cost, cost[problem, state])


def test_the_2x2_probabilities_by_simulation():
    h = np.random.default_rng(0).normal(size=(200_000, 2, 2))
    for channels, chance in ((h, 0.145696), (h / np.linalg.norm(h, axis=1, keepdims=True), 1 / 3)):
        truth.assert_mean(mixing.count_local_minima(-channels.sum(-1), channels), chance)


@slow
def test_the_reference_counts_and_gaps():
    counts, gaps = mixing.count_local_minima(*MANY[:2]), mixing.spectral_gap(*MANY, 1)
    truth.assert_mean(counts, 0.845, 0.005)
    truth.assert_mean(counts > 0, 0.57, 0.005)
    truth.assert_mean(gaps[counts == 0] > 0.19, 0.49, 0.004)
    truth.assert_mean(gaps[counts == 1] < 1e-7, 0.06, 0.003)
    for minima, share in ((1, 0.67), (2, 0.90), (3, 0.96)):
        truth.assert_mean(gaps[counts == minima] < 0.01, share, 0.005)


@slow
def test_a_bad_problem_spoils_only_itself():
    y, h, noise_var, *_ = truth.draw(1024, 5, 5, 10)
    clean = mixing.spectral_gap(y, h, noise_var, 1)
    y[0, 0] = clean[0] = np.nan
    with pytest.warns(RuntimeWarning, match="1 of 1024") as caught:
        np.testing.assert_array_equal(mixing.spectral_gap(y, h, noise_var, 1), clean)
    assert caught[0].filename == __file__


@pytest.mark.parametrize(
    ("function", "n", "batch", "message"),
    [
        (mixing.spectrum, 20, (), "64 TiB; its limits are 8 GiB and 8,192 states, which is N = 13"),
        (mixing.spectral_gap, 23, (), "which is N = 22"),
        (mixing.stationary_distribution, 2000, (), "which is N = 26"),
        (mixing.bottleneck_ratio, 5, (), "bottleneck_upper_bound"),
        (mixing.transition_matrix, 12, (1000,), "125 GiB"),
    ],
)
def test_limits_are_refused_at_once(function, n, batch, message):
    with pytest.raises(ValueError, match=message):
        function(np.ones((*batch, 2)), np.ones((2, n)), 1, 1)
