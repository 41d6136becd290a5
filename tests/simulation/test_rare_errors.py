"""What a point at a very low error rate rests on: the noise's tails, intervals and stopping."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import truth
from hypothesis import example, given
from hypothesis import strategies as st
from scipy import special, stats

import jaxmcmc as jm
from jaxmcmc.engine.draws import gaussian_noise, normal_quantile
from jaxmcmc.simulation.checkpoint import Checkpoint, Point
from jaxmcmc.simulation.schedule import Scheduler
from jaxmcmc.support.intervals import ber_interval

# The share of wrong vectors that are bursts, and a burst's errors, of 64 bits.
MIXTURES = [(0.01, 32), (0.03, 25)]
quantile = jax.jit(normal_quantile)


@pytest.mark.core
@given(st.integers(0, 2**63 - 1), st.integers(0, 63))
@example(0, 0)
@example(2**63 - 1, 0)
@example(2**32 - 1, 0)
@example(2**32, 0)
def test_the_transform_is_the_normal_quantile_out_to_its_last_inputs(number, shift):
    number >>= shift
    words = np.array([divmod(n, 2**32) for n in (number, 2**64 - 1 - number)], np.uint32)
    low, high = quantile(*words.T)
    assert low.dtype == jnp.float32 and high == -low
    assert low == pytest.approx(special.ndtri((number + 0.5) / 2**64), rel=2e-6, abs=1e-6)
    assert number or low < -9


@pytest.mark.parametrize("is_complex", [False, True])
def test_the_noise_is_normal_and_refines_jaxs_own(is_complex):
    key, shape = jax.random.key(0), (100_000,)
    noise = np.asarray(jax.jit(gaussian_noise, static_argnums=(1, 2))(key, shape, is_complex))
    parts = np.concatenate([noise.real, noise.imag]) * 2**0.5 if is_complex else noise
    assert stats.kstest(parts, "norm").pvalue > truth.P_VALUE
    assert np.median(np.abs(noise - jax.random.normal(key, shape, noise.dtype))) < 1e-6


def test_transmit_reaches_the_far_tail(monkeypatch):
    class Unity(jm.channels.Channel):
        def sample(self, key, count):
            return jnp.ones((count, 1, 1))

    monkeypatch.setattr(
        "jaxmcmc.engine.draws.random_words", lambda key, count: jnp.zeros(count, jnp.uint32)
    )
    sent = jm.channels.transmit(Unity(), 0, 1)
    assert (sent.y - sent.symbols).item() == pytest.approx(special.ndtri(2.0**-65), rel=1e-5)


@pytest.mark.parametrize("vector_rate", [0.002, 0.01, 0.3])
def test_intervals_cover_the_truth_when_errors_come_in_bursts(vector_rate):
    rng, runs = np.random.default_rng(0), 2000
    errors = rng.choice([1, 2, 9], (runs, 1000)) * (rng.random((runs, 1000)) < vector_rate)
    low, high = np.transpose([ber_interval(1000, 10, e.sum(), e @ e) for e in errors])
    ber = vector_rate * 4 / 10
    assert np.mean((low <= ber) & (ber <= high)) > 0.95 - truth.SIGMAS * (0.05 * 0.95 / runs) ** 0.5
    assert vector_rate < 0.1 or np.mean(high - low) < 1.1 * 3.92 * errors.mean(1).std() / 10


def test_no_errors_give_the_bound_on_the_vector_error_rate():
    assert ber_interval(1000, 10, 0, 0) == pytest.approx((0, 1 - 0.025 ** (1 / 1000)))


@pytest.mark.parametrize("wrong", [20, 100, 300, 10_000])
@pytest.mark.parametrize(("share", "burst"), MIXTURES)
def test_intervals_cover_the_truth_when_few_errors_are_large_bursts(share, burst, wrong):
    rng, runs, trials = np.random.default_rng(0), 2000, 10**9
    singles, bursts = rng.poisson(wrong * np.array([1 - share, share]), (runs, 2)).T
    sums = zip(singles + burst * bursts, singles + burst**2 * bursts, strict=True)
    low, high = np.transpose([ber_interval(trials, 64, *pair) for pair in sums])
    ber = wrong * (1 - share + share * burst) / (trials * 64)
    assert np.mean((low <= ber) & (ber <= high)) >= 0.93  # four standard errors under 0.95


@pytest.mark.parametrize(("bits", "most"), [(1, 1.001), (10, 1.05), (64, 1.2)])
def test_intervals_are_near_the_exact_width_for_independent_errors(bits, most):
    exact = stats.binomtest(10_000, 10**9 * bits).proportion_ci()
    low, high = ber_interval(10**9, bits, 10_000, 10_000)
    assert 0.999 < (high - low) / (exact.high - exact.low) < most


@given(st.integers(1, 64), st.lists(st.floats(0, 1), min_size=1, max_size=5))
def test_an_interval_holds_its_estimate(bits, shares):
    errors = [round(share * bits) for share in shares]
    low, high = ber_interval(len(errors), bits, sum(errors), sum(e * e for e in errors))
    assert 0 <= low <= sum(errors) / (len(errors) * bits) <= high <= 1


def test_stopping_at_100_wrong_vectors_biases_less_than_3_percent_unlike_100_bits():
    """Each step is a chunk that holds one wrong vector, after a geometric number of right ones."""
    rng, rate, (share, burst) = np.random.default_rng(0), 1e-6, MIXTURES[0]
    settings = {"trials": 10**18, "chunk": 1}
    settings |= dict.fromkeys(["floor", "target_errors", "target_vector_errors"])

    def estimates(target):
        for _ in range(800):
            point = Point(0, [None], [[0] * 5])
            run = Checkpoint(settings | {target: 100}, {}, False, [], [point])
            scheduler = Scheduler(run, [point.place], 1)
            sizes = np.where(rng.random(100) < share, burst, 1).tolist()
            for gap, size in zip(rng.geometric(rate, 100).tolist(), sizes, strict=True):
                if not scheduler.is_finished(point):
                    point.add(gap, [[size, size**2, 1, 1, 0, 0, 0]])
            yield point.counts[0][0] / point.trials / (rate * (1 - share + share * burst))

    truth.assert_mean(
        list(estimates("target_vector_errors")), 100 / 99
    )  # as for any inverse sampling
    assert np.mean(list(estimates("target_errors"))) > 1.03
