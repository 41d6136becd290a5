import functools
import json
from pathlib import Path

import equinox as eqx
import jax
import numpy as np
import pytest
import truth

import jaxmcmc as jm
from jaxmcmc import tuning
from jaxmcmc.support import storage
from jaxmcmc.support.arrays import float64

slow = pytest.mark.slow
STORED = Path(__file__).parents[1] / "stored"
PROBLEM = truth.draw(4, 4, 4, 10, seed=1).problem


def by_the_matrix(alpha):
    """The first problem's three exact objectives."""
    y, h, noise_var = PROBLEM
    matrix = truth.transition_matrix(y[0], h[0], noise_var, alpha)
    target = np.linalg.matrix_power(matrix, 2**16)[0]
    rest = np.arange(16) != target.argmax()
    return {
        "hit_probability": 1 - np.linalg.matrix_power(matrix[rest][:, rest], 9).sum() / 16,
        "optimum_probability": target.max(),
        "relaxation_time": 1 / (1 - np.sort(np.linalg.eigvals(matrix).real)[-2]),
    }


@functools.partial(jax.jit, static_argnums=0)
def value_and_slope(name, problem, alpha):
    more = (9,) if name == "hit_probability" else ()
    return jax.value_and_grad(lambda a: getattr(tuning, name)(*problem, a, *more))(alpha)


@pytest.mark.parametrize(
    "name", ["hit_probability", "optimum_probability", pytest.param("relaxation_time", marks=slow)]
)
def test_exact_values_and_gradients_match_the_matrix_written_out(name):
    y, h, noise_var = PROBLEM
    with float64():
        value, slope = value_and_slope(name, (y[0], h[0], noise_var), 2.0)
    difference = (by_the_matrix(2 + 1e-4)[name] - by_the_matrix(2 - 1e-4)[name]) / 2e-4
    assert float(value) == pytest.approx(by_the_matrix(2)[name], rel=1e-6)
    assert float(slope) == pytest.approx(difference, rel=1e-6)


@slow
def test_the_gradient_is_finite_where_eigenvalues_repeat():
    with float64():
        found = value_and_slope("relaxation_time", (np.ones(4), np.eye(4), PROBLEM[2]), 2.0)
    assert np.array(found) == pytest.approx([4, 0], abs=1e-4)


@slow
@pytest.mark.core
def test_the_sampled_gradient_is_unbiased():
    y, h, noise_var = PROBLEM
    optimum = jm.mixing.states(4)[truth.all_costs(y, h, np.array([1, -1]))[1].argmin(1)]
    schedule = tuning.Schedule([2.0, 1.2])
    options = {"scan": "sequential"}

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
def test_the_sampled_loss_is_the_detectors_and_its_memory_ignores_the_sweeps():
    drawn = truth.draw(64, 4, 4, 10)
    loss = tuning.sampled_loss(*drawn.problem, 3.0, sweeps=4, key=5, replicas=2)
    first, best = (
        jm.detect(*drawn.problem, detector=jm.Gibbs(3.0, 4, chains), key=5).cost
        for chains in (1, 2)
    )
    np.testing.assert_allclose(np.minimum(first, 2 * loss - first), best, rtol=1e-3)

    slope = jax.grad(lambda a: tuning.sampled_loss(*drawn.problem, a, sweeps=10**6, key=0).sum())
    memory = jax.jit(slope).lower(2.0).compile().memory_analysis().temp_size_in_bytes
    assert memory < 10**6  # under a byte for each sweep


@slow
def test_tuning_finds_the_best_alpha_from_afar():
    tuned = tuning.tune_alpha(n=10, snr_db=14, sweeps=10, start=10, trials=50_000, progress=False)
    grid = jm.Gibbs([tuned.alpha, *np.linspace(3, 4.8, 12)], 10)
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
    assert json.loads(Path("tuned.json").read_text())["version"] == 3
    jax.tree.map(np.testing.assert_array_equal, tuning.load("."), temperature)
    with pytest.raises(FileExistsError):
        tuning.save(temperature, "tuned.json")


def test_a_version_1_policy_still_sets_the_same_alphas():
    stored = STORED / "temperature-v1.json"
    expected = json.loads(stored.read_text())["hit_probability"]
    found = tuning.hit_probability(*PROBLEM, tuning.load(stored), 12)
    np.testing.assert_allclose(found, expected, rtol=1e-4)


@pytest.mark.parametrize("temperature", [tuning.Constant, tuning.Schedule])
def test_the_other_temperatures_of_version_1_open(temperature):
    due = temperature(3)
    body = {
        "kind": temperature.__name__.lower(),
        "parameters": {"log_alpha": due.log_alpha.tolist()},
    }
    storage.write_record(Path("tuned.json"), "jaxmcmc temperature", 1, body)
    assert eqx.tree_equal(tuning.load("tuned.json"), due)
