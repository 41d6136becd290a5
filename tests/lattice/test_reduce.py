import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from lattices import normal, scrambler

from jaxmcmc.lattice import reduce


@pytest.mark.parametrize("is_complex", [False, True])
@given(st.integers(0, 2**32), st.integers(0, 25))
def test_the_basis_is_reduced_and_spans_the_same_lattice(is_complex, seed, steps):
    rng = np.random.default_rng(seed)
    h = normal(rng, (2, 5, 4), is_complex) @ scrambler(rng, 4, steps, is_complex)[0]
    basis, z = reduce(h)
    np.testing.assert_array_equal(z, np.round(z))
    np.testing.assert_allclose(abs(np.linalg.det(z)), 1, 1e-3)
    np.testing.assert_allclose(basis, h @ z, atol=1e-12 * abs(h).max() * abs(z).max())
    for r in np.linalg.qr(basis, mode="r"):
        assert abs((np.triu(r, 1) / np.diag(r)[:, None]).view(float)).max() <= 0.51
        pivots, beside = abs(np.diag(r)) ** 2, abs(np.diag(r, 1)) ** 2
        assert (beside + pivots[1:] >= 0.98 * pivots[:-1]).all()


def test_a_scrambled_grid_gets_its_axes_back_and_a_bad_one_nan():
    z = scrambler(np.random.default_rng(0), 4, 80)[0]
    with pytest.warns(RuntimeWarning, match="1 of 2 answers have status RANK_DEFICIENT"):
        basis, unimodular = reduce([z, np.ones((4, 4))])
    assert abs(z).max() > 100 and np.array_equal(basis[0].T @ basis[0], np.eye(4))
    assert np.isnan(basis[1]).all() and np.array_equal(unimodular[1], np.eye(4))
