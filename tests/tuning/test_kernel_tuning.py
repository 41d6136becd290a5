"""Gradients in a kernel's arrays against exact ones, and fitting, judging and saving."""

import functools
import itertools
from pathlib import Path

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import truth
from own_kernels import RESAMPLE, AroundLeastSquares, ByColumns, Resample

import jaxmcmc as jm
from jaxmcmc import tuning
from jaxmcmc.kernels import Klein, Langevin, Metropolis, Mix
from jaxmcmc.tuning.train import split_channels

slow = pytest.mark.slow
STORED = Path(__file__).parents[1] / "stored"
LEVELS = truth.alphabet("4pam")[0]
Y, H, NOISE_VAR, *_ = truth.draw(1, 2, 2, 9, "4pam", seed=3)


def exact_cost(kernel, schedule, chains):
    """The mean least cost that the chains propose, from the joint law of state and best rank."""
    levels = np.sort(LEVELS)
    states = np.array(list(itertools.product(range(4), repeat=2)))
    cost = np.sum((Y - levels[states] @ H[0].T) ** 2, 1)
    states, cost = states[cost.argsort()], np.sort(cost)
    improved = jax.nn.one_hot(np.minimum.outer(np.arange(16), np.arange(16)), 16)
    law, white = jnp.eye(16) / 16, [jnp.array(x[0] / NOISE_VAR**0.5) for x in (Y, H)]
    for alpha in schedule.alpha:
        target = jm.kernels.Target(*white, jnp.array(levels), jnp.zeros((2, 4)), alpha)
        log_q = functools.partial(kernel.log_proposal, target, kernel.prepare(target))
        q = jnp.exp(jax.vmap(jax.vmap(log_q, (None, 0)), (0, None))(states, states))
        odds = jnp.exp((cost[:, None] - cost) / (2 * NOISE_VAR * alpha**2))
        goes = jnp.minimum(q, odds * q.T)
        law = jnp.einsum("xb,xn,bnc->nc", law, goes, improved) + jnp.einsum(
            "xb,xn,bnc->xc", law, q - goes, improved
        )
    at_least = jnp.cumsum(law.sum(0)[::-1])[::-1] ** chains
    return jnp.diff(cost, prepend=0) @ at_least


@slow
@pytest.mark.parametrize(
    "kernel",
    [AroundLeastSquares(), Mix([Metropolis(), RESAMPLE], [1, 2])],
    ids=["independent", "local"],
)
def test_the_sampled_gradient_in_a_kernel_is_unbiased(kernel):
    def sampled(both, key):
        options = {"kernel": both[0], "steps": 3, "chains": 2, "constellation": "4pam"}
        many = np.tile(Y, (512, 1))
        return tuning.sampled_loss(many, H, NOISE_VAR, both[1], key=key, **options).mean()

    start, run = (kernel, tuning.Schedule([2.0, 1.5, 1.0])), jax.jit(jax.value_and_grad(sampled))
    found = np.array([np.hstack(jax.tree.leaves(run(start, key))) for key in range(100)])
    exact = jax.jit(jax.value_and_grad(lambda both: exact_cost(*both, 2)))(start)
    exact = np.hstack(jax.tree.leaves(exact))
    for samples, due in zip(found.T, exact, strict=True):
        truth.assert_mean(samples, due, 1e-7)
    assert np.max(abs(exact[1:]) - 20 * found[:, 1:].std(0) / 10) > 0


@slow
def test_the_gradient_follows_the_rule_the_chains_and_each_problems_alpha():
    y, h, noise_var, *_ = truth.draw(4, 4, 4, 10, seed=1)
    optimum = jm.mixing.states(4)[truth.all_costs(y, h, np.array([1, -1]))[1].argmin(1)]
    alphas, options = jnp.array([1.0, 1.5, 2.0, 3.0]), {"scan": "random", "rule": "metropolis"}
    options["energy"] = "norm2"

    def sampled(alphas, key):
        errors = {"loss": "vector_errors", "sent": optimum, "sweeps": 2, "key": key, "chains": 2}
        many = np.tile(y, (256, 1, 1))
        return tuning.sampled_loss(many, h, noise_var, alphas, **errors, **options).mean(0).sum()

    def exact(alpha, y, h):
        return (1 - tuning.hit_probability(y, h, noise_var, alpha, 8, **options)) ** 2

    slopes = np.array([*map(functools.partial(jax.jit(jax.grad(sampled)), alphas), range(100))])
    due = jax.jit(jax.vmap(jax.grad(exact)))(alphas, y, h)
    for samples, slope in zip(slopes.T, due.tolist(), strict=True):
        truth.assert_mean(samples, slope)
    assert np.max(abs(due) - 10 * slopes.std(0) / 10) > 0


@slow
@pytest.mark.parametrize("rule", ["gibbs", "metropolis"])
def test_the_gradient_of_many_levels_matches_finite_differences(rule):
    y, h, noise_var, *_ = truth.draw(4096, 2, 2, 12, "4pam")
    options = {"sweeps": 3, "constellation": "4pam", "rule": rule}

    @jax.jit
    @jax.value_and_grad
    def function(alpha, key):
        return tuning.sampled_loss(y, h, noise_var, alpha, key=key, **options).mean()

    slopes = [function(4.0, key)[1] for key in range(60)]
    differences = [(function(4.1, key)[0] - function(3.9, key)[0]) / 0.2 for key in range(60)]
    truth.assert_mean(np.subtract(slopes, differences), 0)
    assert np.mean(slopes) > 10 * np.std(np.subtract(slopes, differences)) / 60**0.5


@slow
@pytest.mark.release
def test_one_call_fits_a_users_kernel_and_temperature_on_channels_apart_from_its_judges():
    start = jm.MCMC(Resample(jnp.array(5.0)), ByColumns(jnp.array(2.0)), 10)
    channels = truth.draw(40, 4, 4, 10).h
    tuned = tuning.tune(
        start, 10, channel=channels, steps=40, batch=128, trials=4000, progress=False
    )
    assert tuned.helped and "than the start" in repr(tuned) and "last 10 channels" in repr(tuned)
    assert tuned.comparison.settings["channel"]["h"]["shape"] == [10, 4, 4]
    assert tuned.detector.kernel.loyalty < 3 and tuned.detector.alpha.factor != 2
    assert len(tuned.plot()) == 2

    tuned.save("tuned.json")
    assert eqx.tree_equal(tuning.load(".", like=start), tuned.detector)
    with pytest.raises(ValueError, match=r"your own ByColumns, Resample; pass the MCMC .* like="):
        tuning.load(".")
    with pytest.raises(ValueError, match="like must be of the classes"):
        tuning.load(".", like=RESAMPLE)


def test_like_must_be_of_the_stored_class_and_hold_the_stored_values():
    class Other(ByColumns):
        pass

    tuning.save(ByColumns(jnp.array(0.73)), "own.json")
    for like, message in [
        (Other(jnp.array(1.0)), "holds, ByColumns; got Other"),
        (ByColumns(jnp.ones(2)), "must have the arrays"),
        (ByColumns(jnp.array(1)), r"like\.factor has the type int32, and cannot hold .* 0\.73"),
    ]:
        with pytest.raises(ValueError, match=message):
            tuning.load("own.json", like=like)
    assert tuning.load("own.json", like=ByColumns(jnp.array(1.0))).factor == jnp.float32(0.73)


def test_no_channel_of_a_set_is_both_trained_on_and_judged_on():
    h = truth.draw(8, 2, 2, 10).h * np.arange(1, 9)[:, None, None]
    whole = jm.channels.Measured(np.concatenate([h, h[::-1]]))
    training, held = (part.h for part in split_channels(whole))
    np.testing.assert_array_equal(held, whole.h[6:10])
    np.testing.assert_array_equal(training, np.delete(whole.h, range(6, 10), 0))


def test_a_detector_without_arrays_is_refused():
    with pytest.raises(ValueError, match="nothing to fit"):
        tuning.tune(jm.MCMC(Metropolis(), 2.0), tx=2)


MIXED = jm.MCMC(
    Mix([Klein(2), Langevin(3), Metropolis()], [1, 2, 3]), tuning.Schedule([3, 1]), 7, record=[2]
)


@pytest.mark.parametrize(
    "module",
    [
        Klein(3),
        MIXED,
        jm.Gibbs([1, 2], 5, 3, init=[1j, 1], rule="metropolis"),
        jm.Gibbs(tuning.Policy(3)),
    ],
    ids=lambda x: type(x).__name__,
)
def test_built_in_modules_open_by_themselves(module):
    tuning.save(module, "tuned.json")
    assert eqx.tree_equal(tuning.load("tuned.json"), module)


def test_a_version_2_file_opens():
    assert eqx.tree_equal(tuning.load(STORED / "temperature-v2.json"), MIXED, rtol=1e-6)
