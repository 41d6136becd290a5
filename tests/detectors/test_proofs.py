"""A proof holds for the numbers that the caller gave."""

import warnings

import equinox as eqx
import jax
import numpy as np
import pytest
import truth
from hypothesis import example, given
from hypothesis import strategies as st
from roster import for_release

import jaxmcmc as jm

slow = pytest.mark.slow
LEVELS = np.arange(-5, 6)
IMPRECISE = jm.Status.INSUFFICIENT_PRECISION


def cubic_fits():
    """The columns span nine decades, so float32 cannot see the constant term."""
    rng = np.random.default_rng(0)
    h = np.vander(np.linspace(1, 1000, 20).round(), 4)
    y = rng.integers(-4, 5, (32, 4)) @ h.T + rng.normal(size=(32, 20))
    y[::4] = 1e9 * rng.normal(size=(8, 20))  # no vector fits these, so their errors are near ties
    _, cost = truth.all_costs(y, h, LEVELS)
    return y, h, cost.min(1), lambda x: np.sum((y - np.asarray(x, float) @ h.T) ** 2, 1)


@slow
@pytest.mark.filterwarnings("ignore:the answers fit y far worse")
def test_what_float32_cannot_decide_is_solved_in_float64_or_says_so():
    y, h, least, cost_of = cubic_fits()

    def detect(y):
        return jm.detect(y, h, 1.0, constellation=LEVELS, detector=jm.Exhaustive())

    found = detect(y)
    assert found.proved.all() and not found.status.any() and found.cost.dtype == np.float32
    np.testing.assert_allclose(cost_of(found.symbols), least, rtol=2e-3)
    assert not jax.config.jax_enable_x64

    rounded = jax.jit(detect)(y)
    is_wrong = cost_of(rounded.symbols) > 1.002 * least
    assert is_wrong.any() and np.all(rounded.status[is_wrong] == IMPRECISE)
    np.testing.assert_array_equal(rounded.proved, rounded.status == jm.Status.OK)
    assert rounded.proved[::4].all()


@pytest.mark.core
def test_float64_has_its_limit_too():
    h = np.array([[1e17, 1], [1e17, -1]])
    with pytest.warns(RuntimeWarning, match="INSUFFICIENT_PRECISION"):
        found = jm.detect(h @ [1, 2], h, 1.0, constellation=LEVELS, detector=jm.Exhaustive())
    assert found.status == IMPRECISE and not found.proved


@slow
@pytest.mark.release
def test_the_default_solves_thin_covariances_over_a_wide_range():
    """Carrier-phase ambiguities: three directions are uncertain by metres, the rest by little."""
    rng = np.random.default_rng(0)
    sight = rng.normal(size=(64, 12, 3))
    covariance = 2e-3 * (np.eye(12) + 1) + 25 / 3 * sight @ sight.mT
    y = (np.linalg.cholesky(covariance) @ rng.normal(size=(64, 12, 1)))[..., 0]
    options = {"constellation": range(-40, 41), "detector": jm.BeamGibbs(decision="vector")}
    found = jm.detect(y, np.eye(12), noise_cov=covariance, **options)
    ours, of_truth = (
        np.sum(np.linalg.solve(covariance, miss[..., None])[..., 0] * miss, 1)
        for miss in (y - np.asarray(found.symbols), y)
    )
    assert np.all(ours <= of_truth + 1e-6)


@slow
@pytest.mark.filterwarnings("ignore:the answers fit y far worse")
@pytest.mark.parametrize(("snr_db", "decades", "spread"), [(5, 0, 1), (30, 1, 0), (50, 2, 1)])
def test_proofs_are_true_under_a_prior_on_ill_conditioned_channels(snr_db, decades, spread):
    rng = np.random.default_rng(0)
    h = truth.gaussian(rng, (1024, 4, 4), True) @ np.diag(np.logspace(0, -decades, 4))
    drawn = truth.draw(1024, 4, 4, snr_db, "16qam", h=h @ truth.gaussian(rng, (4, 4), True))
    prior = spread * rng.normal(size=drawn.bits.shape)
    found, exact = (
        jm.detect(*drawn.problem, constellation="16qam", prior=prior, detector=detector)
        for detector in (None, jm.Exhaustive())
    )
    assert not found.status.any() and (found.proved.any() or snr_db < 30)
    ours, least = (
        x.cost / drawn.noise_var - np.sum(prior * x.bits, (1, 2)) for x in (found, exact)
    )
    assert np.all((ours < least + 0.02)[found.proved])


@eqx.filter_jit
def traced(*problem, **options):
    return jm.detect(*problem, **options)


@slow
@pytest.mark.parametrize(
    ("detector", "rx", "tx", "size"),
    [
        (jm.BeamGibbs(), 2, 2, 16),
        (jm.Exhaustive(), 2, 2, 4),
        for_release(jm.SphereDecoder(), 4, 3, 4),
    ],
)
@given(seed=st.integers(0, 2**32), gap=st.floats(-16, -2), noise=st.floats(-17, -1) | st.none())
@example(seed=0, gap=-6, noise=None)
def test_proofs_hold_in_exact_arithmetic_for_nearly_equal_columns(
    detector, rx, tx, size, seed, gap, noise
):
    rng, levels = np.random.default_rng(seed), list(range(1 - size, size, 2))
    h, deviation = rng.normal(size=(16, rx, tx)), 0.0 if noise is None else 10**noise
    h[..., 1] = h[..., 0] + 10**gap * rng.normal(size=(16, rx))
    y = (h @ rng.choice(levels, (16, tx, 1)))[..., 0] + deviation * rng.normal(size=(16, rx))
    options = {"constellation": tuple(levels), "detector": detector}
    for detect, given_as in [(jm.detect, np.float64), (traced, np.float32)]:
        arrays = [np.asarray(x, given_as) for x in (y, h, deviation**2)]
        with warnings.catch_warnings(action="ignore"):
            found = detect(*arrays, **options)
        exact_y, exact_h, variance = map(truth.rational, arrays)
        vectors, cost = truth.all_costs(exact_y, exact_h, truth.rational(levels))
        ours = cost[(np.take(levels, vectors) == np.asarray(found.symbols)[:, None]).all(2)]
        is_best = 500 * (ours - cost.min(1)) <= ours + variance  # but for a near tie
        assert is_best[np.asarray(found.proved)].all()
        assert found.proved.any() or detect is traced or gap < -10 or not deviation < 10**gap / 10


def test_a_detector_without_a_proof_claims_none():
    problem = truth.draw(256, 4, 4, 30, "16qam").problem
    found = jm.detect(*problem, constellation="16qam", detector=jm.LMMSE())
    assert found.proved.shape == (256,) and not found.proved.any()
