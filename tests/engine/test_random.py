"""The chains' random numbers, and the quick functions that shape them."""

import jax
import jax.numpy as jnp
import numpy as np
import truth
from scipy import special, stats

from jaxmcmc.engine import random


@jax.jit
def sweep_words(key):
    """The top four bits, by step, sweep, chain and problem."""
    seed = random.chain_seeds(random.problem_seeds(key, jnp.arange(256)), 2)
    word, step = random.words(seed, random.SWEEP, 0, 32)[None], jnp.arange(32).reshape(-1, 1, 1, 1)
    return random.derived_words(word, step) >> 28, random.derived_words(word, ~step) >> 28


def test_random_numbers_are_uniform_and_independent():
    (level, site), (next_key, _) = (np.array(sweep_words(jax.random.key(k))) for k in (0, 1))
    neighbours = [np.moveaxis(level, axis, 0) for axis in range(level.ndim)]
    for a, b in [*((x[::2], x[1::2]) for x in neighbours), (level, site), (level, next_key)]:
        assert stats.chisquare(np.bincount((16 * a + b).ravel())).pvalue > truth.P_VALUE


def test_the_quick_logistic_is_accurate_on_its_whole_grid():
    uniform = jax.jit(lambda: random.uniform(jnp.arange(2**23, dtype=jnp.uint32) << 9, "f4"))()
    exact = special.logit(np.asarray(uniform, float))
    np.testing.assert_allclose(jax.jit(random.logistic)(uniform), exact, atol=1e-6, rtol=2e-7)


def test_the_quick_exponential_is_accurate_and_never_wraps():
    logit = np.append(-np.geomspace(1e-6, 1e30, 10**5), [0, -np.inf]).astype(np.float32)
    found = jax.jit(random.fast_exp)(logit)
    np.testing.assert_allclose(found, np.exp(logit.astype(float)), atol=3e-7)
    assert found.min() >= 0
