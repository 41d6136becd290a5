import functools
import json
from pathlib import Path

import jax
import numpy as np
import pytest
import truth

import jaxmcmc as jm
from jaxmcmc import tuning
from jaxmcmc.support.arrays import float64

slow = pytest.mark.slow
STORED = Path(__file__).parents[1] / "stored"
PROBLEM = truth.draw(4, 4, 4, 10, seed=1).problem


@slow
@pytest.mark.parametrize(
    "objective",
    [
        functools.partial(tuning.hit_probability, updates=9),
        tuning.optimum_probability,
        tuning.relaxation_time,
    ],
)
def test_exact_gradients_match_finite_differences(objective):
    with float64():
        function = jax.jit(jax.value_and_grad(lambda alpha: objective(*PROBLEM, alpha).sum()))
        difference = (function(2 + 1e-5)[0] - function(2 - 1e-5)[0]) / 2e-5
        assert function(2.0)[1] == pytest.approx(float(difference), rel=1e-6)


@slow
def test_exact_values_match_the_matrix_written_out():
    y, h, noise_var = PROBLEM
    matrix = truth.transition_matrix(y[0], h[0], noise_var, 2)
    target = np.linalg.matrix_power(matrix, 2**16)[0]
    rest = np.arange(16) != target.argmax()
    miss = np.linalg.matrix_power(matrix[rest][:, rest], 9).sum() / 16
    assert tuning.hit_probability(*PROBLEM, 2, 9)[0] == pytest.approx(1 - miss, rel=1e-4)
    assert tuning.optimum_probability(*PROBLEM, 2)[0] == pytest.approx(target.max(), rel=1e-4)
    gap = 1 - np.sort(np.linalg.eigvals(matrix).real)[-2]
    assert tuning.relaxation_time(*PROBLEM, 2)[0] == pytest.approx(1 / gap, rel=1e-4)


@slow
def test_the_gradient_is_finite_where_eigenvalues_repeat():
    function = jax.value_and_grad(
        lambda alpha: tuning.relaxation_time(np.ones(3), np.eye(3), 0.5, alpha)
    )
    assert jax.jit(function)(1.5) == pytest.approx((3, 0), abs=1e-4)


@pytest.mark.parametrize(
    ("scan", "energy"), [("sequential", "squared"), pytest.param("random", "norm2", marks=slow)]
)
@pytest.mark.core
def test_the_sampled_gradient_is_unbiased(scan, energy):
    y, h, noise_var = PROBLEM
    optimum = jm.mixing.states(4)[truth.all_costs(y, h, np.array([1, -1]))[1].argmin(1)]
    schedule = tuning.Schedule([2.0, 1.2])
    options = {"scan": scan, "energy": energy}

    def sampled(schedule, key):
        many = np.tile(y, (64, 1, 1))
        errors = {"loss": "vector_errors", "sent": optimum, "sweeps": 3, "key": key}
        return tuning.sampled_loss(many, h, noise_var, schedule, **errors, **options).mean()

    def exact(schedule):
        return 1 - tuning.hit_probability(*PROBLEM, schedule, 12, **options).mean()

    keys = jax.random.split(jax.random.key(0), 200)
    values, slopes = jax.jit(jax.vmap(jax.value_and_grad(sampled), (None, 0)))(schedule, keys)
    value, slope = jax.jit(jax.value_and_grad(exact))(schedule)
    truth.assert_mean(values, float(value))
    for knot in range(2):
        truth.assert_mean(slopes.log_alpha[:, knot], float(slope.log_alpha[knot]))
    assert np.abs(slope.log_alpha).max() > 10 * slopes.log_alpha.std(0).max() / 200**0.5


@slow
def test_the_sampled_gradient_of_a_multilevel_cost_matches_finite_differences():
    y, h, noise_var, *_ = truth.draw(4096, 2, 2, 12, "16qam")

    @jax.jit
    @jax.value_and_grad
    def function(alpha, key):
        options = {"sweeps": 2, "key": key, "constellation": "16qam"}
        return tuning.sampled_loss(y, h, noise_var, alpha, **options).mean()

    differences = [
        function(3.0, key)[1] - (function(3.1, key)[0] - function(2.9, key)[0]) / 0.2
        for key in range(40)
    ]
    truth.assert_mean(differences, 0)
    assert function(3.0, 0)[1] > 10 * np.std(differences) / 40**0.5


@slow
def test_the_sampled_loss_is_the_detectors_and_its_memory_ignores_the_sweeps():
    drawn = truth.draw(64, 6, 6, 10)
    loss = tuning.sampled_loss(*drawn.problem, 3.0, sweeps=4, key=5, replicas=2)
    first, best = (
        jm.detect(*drawn.problem, detector=jm.Gibbs(3.0, 4, chains), key=5).cost
        for chains in (1, 2)
    )
    np.testing.assert_allclose(np.minimum(first, 2 * loss - first), best, rtol=1e-3)

    def memory(sweeps):
        slope = jax.grad(
            lambda a: tuning.sampled_loss(*drawn.problem, a, sweeps=sweeps, key=0).sum()
        )
        return jax.jit(slope).lower(2.0).compile().memory_analysis().temp_size_in_bytes

    assert memory(10_000) == memory(10)


@slow
@pytest.mark.parametrize("start", [1, 10])
def test_tuning_finds_the_best_alpha_from_afar(start):
    tuned = tuning.tune_alpha(
        n=10, snr_db=14, sweeps=10, start=start, trials=50_000, progress=False
    )
    grid = jm.Gibbs([tuned.alpha, *np.arange(3, 5, 0.2)], 10)
    ours, *others = jm.simulate(grid, 14, key=1, trials=200_000, progress=False).rows
    best = min(others, key=lambda row: row["ber"])
    truth.assert_ber(ours, best["ber"], (best["ber_high"] - best["ber_low"]) / 3.92)
    assert tuned.helped and "Tuning helped" in repr(tuned)


@slow
def test_it_says_so_when_tuning_did_not_help():
    tuned = tuning.tune_alpha(n=10, start=30, steps=1, trials=50_000, progress=False)
    assert not tuned.helped and "did not help" in repr(tuned)


@pytest.mark.parametrize(
    "build", [lambda: tuning.Constant(2), lambda: tuning.Schedule([3, 1]), tuning.Policy]
)
def test_saving_keeps_every_number_and_overwrites_nothing(build):
    temperature = jax.tree.map(lambda x: x + 0.1, build())
    tuning.save(temperature, "tuned.json")
    jax.tree.map(np.testing.assert_array_equal, tuning.load("."), temperature)
    with pytest.raises(FileExistsError):
        tuning.save(temperature, "tuned.json")


def test_a_version_1_policy_still_sets_the_same_alphas():
    stored = STORED / "temperature-v1.json"
    expected = json.loads(stored.read_text())["hit_probability"]
    found = tuning.hit_probability(*PROBLEM, tuning.load(stored), 12)
    np.testing.assert_allclose(found, expected, rtol=1e-4)
