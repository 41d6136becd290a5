import jax
import numpy as np
import pytest
import truth
from hypothesis import given
from hypothesis import strategies as st

import jaxmcmc as jm
from jaxmcmc.model.modulation import as_modulation
from jaxmcmc.support.names import CONSTELLATIONS


@pytest.mark.slow
@pytest.mark.parametrize("name", CONSTELLATIONS)
def test_points_and_labels_are_the_standards(name):
    points, labels = truth.alphabet(name)
    symbols = jax.jit(lambda bits: jm.modulate(bits, name.upper()))(labels)
    np.testing.assert_allclose(symbols, points, atol=1e-6)


@given(st.lists(st.integers(-500, 500), min_size=2, max_size=40, unique=True))
def test_any_levels_get_distinct_gray_labels(levels):
    points = as_modulation(levels)
    assert points.levels == tuple(sorted(levels))
    assert len(np.unique(points.labels, axis=0)) == len(levels)
    assert np.all(np.abs(np.diff(points.labels, axis=0)).sum(1) == 1)


@pytest.mark.parametrize(
    ("value", "message"),
    [
        ("16qm", "Did you mean '16qam'"),
        ([1, 1], "distinct"),
        ([1j, 1, 0], "power of two"),
        ([3], "2 to 256"),
    ],
)
def test_bad_constellations_are_named(value, message):
    with pytest.raises(ValueError, match=message):
        as_modulation(value)
