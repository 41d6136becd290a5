"""The written-out draws, against those of `jax.random`."""

import jax
import numpy as np
import pytest

from jaxmcmc.engine import draws


@pytest.mark.core
@pytest.mark.parametrize("impl", ["threefry2x32", pytest.param("rbg", marks=pytest.mark.slow)])
def test_the_draws_are_jaxs_own(impl):
    lowest, choices = np.array([0, 1, 0], np.int32), (4, 2, 4)

    @jax.jit
    def both(key):
        ours = draws.normal(key, (99, 3), True), draws.uniform_indices(key, 99, lowest, choices)
        jaxs = jax.random.randint(key, (99, 3), lowest[None], 4 - lowest[None])
        return ours, (jax.random.normal(key, (297,), complex).reshape(99, 3), jaxs)

    for seed in range(3):
        for ours, jaxs in zip(*both(jax.random.key(seed, impl=impl)), strict=True):
            np.testing.assert_allclose(ours, jaxs, rtol=1e-6, atol=1e-7)
