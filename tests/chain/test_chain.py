import jax
import jax.numpy as jnp
import numpy as np
import pytest
import truth
from scipy import special, stats

import jaxmcmc as jm
from jaxmcmc.support.arrays import float64

CHAINS = 20_000


def state_counts(symbols, points):
    digits = np.abs(np.asarray(symbols)[..., None] - points).argmin(-1)
    shape = (len(points),) * digits.shape[-1]
    return np.bincount(np.ravel_multi_index(digits.T, shape), minlength=np.prod(shape))


@pytest.mark.parametrize(
    ("scan", "energy", "points"),
    [
        ("sequential", "squared", [-1, 1]),
        ("random", "norm2", [-2, 0, 1]),
        pytest.param("sequential", "squared", np.linspace(-2, 2, 17), marks=pytest.mark.slow),
    ],
)
@pytest.mark.core
def test_states_follow_the_stationary_distribution_and_no_other(scan, energy, points):
    points, alpha = np.array(points, float), 2.0 if energy == "squared" else 1.2
    y, h, noise_var, *_ = truth.draw(1, 4, 3, 6, seed=1)
    options = {"constellation": points, "scan": scan, "energy": energy}
    state = jm.chain.init(np.tile(y, (CHAINS, 1)), h, noise_var, **options)
    state, _ = jax.lax.scan(lambda s, _: (jm.chain.step(s, alpha), None), state, length=60)

    level = (truth.all_costs(y, h, points)[1][0] / noise_var) ** (1 if energy == "squared" else 0.5)
    counts = state_counts(state.symbols, points)
    assert truth.fit(counts, special.softmax(-level / (2 * alpha**2))) > truth.P_VALUE
    assert truth.fit(counts, special.softmax(-level / (2 * (1.15 * alpha) ** 2))) < truth.P_VALUE


@pytest.mark.parametrize("points", [[-1, 1], np.linspace(-2, 2, 17)], ids=len)
def test_a_metropolis_update_offers_another_level_and_accepts_by_its_odds(points):
    points, start = np.array(points, float), 1
    cost = (0.3 - points) ** 2 / (2 * 0.4 * 1.5**2)
    due = np.minimum(np.exp(cost[start] - cost), 1) / (len(points) - 1)
    due[start] += 1 - due.sum()
    options = {"constellation": points, "symbols": points[[start]], "rule": "metropolis"}
    state = jm.chain.init(np.full((CHAINS, 1), 0.3), [[1.0]], 0.4, **options)
    counts = state_counts(jm.chain.step(state, 1.5).symbols, points)
    assert truth.fit(counts, due) > truth.P_VALUE > truth.fit(counts, special.softmax(-cost))


@pytest.mark.slow
def test_a_random_sweep_follows_the_transition_matrix():
    y, h, noise_var, *_ = truth.draw(1, 3, 3, 6)
    matrix = jm.mixing.transition_matrix(y[0], h[0], noise_var, 2.0)
    for start, symbols in enumerate(jm.mixing.states(3)):
        state = jm.chain.init(
            np.tile(y, (CHAINS, 1)), h, noise_var, symbols=symbols, scan="random", key=start
        )
        counts = state_counts(jm.chain.step(state, 2.0).symbols, np.array([1, -1]))
        assert truth.fit(counts, np.linalg.matrix_power(matrix, 3)[start]) > truth.P_VALUE


@pytest.mark.slow
def test_single_updates_follow_the_transition_matrix():
    """The first sequential update is the random scan's, given that it picked the first site."""
    y, h, noise_var, *_ = truth.draw(1, 3, 3, 6)
    matrix = jm.mixing.transition_matrix(y[0], h[0], noise_var, 2.0)
    for start, symbols in enumerate(jm.mixing.states(3)):
        state = jm.chain.init(np.tile(y, (CHAINS, 1)), h, noise_var, symbols=symbols, key=start)
        flips = np.sum(np.asarray(jm.chain.step(state, 2.0).symbols)[:, 0] != symbols[0])
        assert stats.binomtest(flips, CHAINS, 3 * matrix[start, start ^ 4]).pvalue > truth.P_VALUE


@pytest.mark.slow
def test_the_decision_is_the_best_state_after_any_single_update():
    drawn = truth.draw(64, 6, 6, 8)
    state = jm.chain.init(*drawn.problem, key=3)
    seen = [np.asarray(state.symbols)]
    for _ in range(5):
        state = jm.chain.step(state, 6.0)
        before, after = seen[-1], np.asarray(state.symbols)
        seen += [np.concatenate([after[:, :j], before[:, j:]], 1) for j in range(1, 7)]
    costs = np.sum((drawn.y - np.einsum("bij,kbj->kbi", drawn.h, seen)) ** 2, -1)

    found = jm.detect(*drawn.problem, detector=jm.Gibbs(6.0, 5, record=True), key=3)
    np.testing.assert_array_equal(found.symbols, state.best_symbols)
    np.testing.assert_allclose(state.cost, costs[-1], rtol=1e-4)
    best_by_sweep = np.minimum.accumulate(costs)[6::6].T
    np.testing.assert_allclose(found.history.cost, best_by_sweep, rtol=1e-4)


@pytest.mark.slow
def test_jumping_to_the_next_flip_walks_the_path_of_visiting_every_site():
    """`detect` jumps at this size, and `step` never does."""
    drawn, options = truth.draw(8, 25, 25, 8), {"scan": "random", "energy": "norm2"}
    with float64():
        state = jm.chain.init(*drawn.problem, **options)
        for _ in range(3):
            state = jm.chain.step(state, 2.5)
        found = jm.detect(*drawn.problem, detector=jm.Gibbs(2.5, 3, **options))
        np.testing.assert_array_equal(found.symbols, state.best_symbols)


@pytest.mark.slow
def test_many_chains_hold_the_few_and_respect_a_prior():
    """From 32 chains up, a CPU runs them in another order."""
    drawn = truth.draw(64, 4, 4, 6, "qpsk")
    prior = np.random.default_rng(0).normal(size=drawn.bits.shape)
    objective = []
    for chains in (3, 32):
        detector = jm.Gibbs(1, 2, chains)
        found = jm.detect(*drawn.problem, constellation="qpsk", detector=detector, prior=prior)
        objective.append(found.cost / drawn.noise_var - np.sum(prior * found.bits, (1, 2)))
    assert np.all(objective[1] <= objective[0] + 1e-3) and np.any(objective[1] < objective[0] - 0.1)


@pytest.mark.slow
def test_stacked_states_read_like_each_state():
    drawn = truth.draw(64, 6, 6, 8)
    first = jm.chain.init(*drawn.problem, key=3)
    second = jm.chain.step(first, 6.0)
    both = jax.tree.map(lambda *x: jnp.stack(x), first, second)
    np.testing.assert_array_equal(both.symbols, [first.symbols, second.symbols])


@pytest.mark.slow
def test_a_vector_of_alpha_equals_separate_calls_and_new_values_do_not_recompile(caplog):
    drawn = truth.draw(64, 6, 6, 8)
    both = jm.detect(*drawn.problem, detector=jm.Gibbs([1, 5], 2))
    first = jm.detect(*drawn.problem, detector=jm.Gibbs(1, 2))
    with jax.log_compiles():
        second = jm.detect(drawn.y, drawn.h, drawn.noise_var + 0, detector=jm.Gibbs(5.0, 2))
    assert "Compiling" not in caplog.text
    np.testing.assert_array_equal(both.bits, [first.bits, second.bits])
    assert not np.array_equal(first.bits, second.bits)
