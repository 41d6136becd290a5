"""Calls that work but are likely wrong get one warning, and honest ones get none."""

import warnings

import jax
import numpy as np
import pytest
import truth
from hypothesis import given
from hypothesis import strategies as st

import jaxmcmc as jm
from jaxmcmc.detectors.diagnostics import Answers, diagnose
from jaxmcmc.model.inputs import check_inputs

slow = pytest.mark.slow
EXACT, LINEAR = {"detector": jm.Exhaustive()}, {"detector": jm.ZeroForcing()}
BOX = {"constellation": range(-3, 4)}
H = np.array([[2.0, 1], [-1, 1]])


def said(*problem, **options):
    with warnings.catch_warnings(record=True, action="always") as caught:
        jm.detect(*problem, **options)
    assert len(caught) <= 1 and all(warning.filename == __file__ for warning in caught)
    return str(caught[0].message) if caught else ""


@slow
def test_a_noise_var_that_adds_an_axis_by_accident():
    """Its detector is the cheapest to compile, since each call has another shape."""
    y, h, noise_var, *_ = truth.draw(4, 3, 1, 10)
    options = {"detector": lambda y, h, noise_var: (h * y[..., None]).sum(1)}
    assert "the batch's shape, (4,)" in said(y, h, np.full((4, 1), noise_var), **options)
    assert "noise_cov=np.diag" in said(y[0], h[0], np.full(3, noise_var), **options)
    assert "covariance as noise_cov" in said(y[0], h[0], noise_var * np.eye(3), **options)
    assert not said(y, h, np.full(4, noise_var), **options)
    assert not said(y[0], h[0], noise_var * np.arange(1, 5), **options)  # a sweep
    with pytest.raises(ValueError, match="goes in noise_cov"):
        jm.detect(y, h, np.ones(3))


def test_data_on_the_integer_grid_or_in_other_units():
    y, h, noise_var, *_ = truth.draw(256, 4, 4, 25, "16qam")
    options = {"constellation": "16qam", "detector": jm.LMMSE()}
    assert "pass h * 10**0.5" in said(y * 10**0.5, h, 10 * noise_var, **options)
    assert not said(y * 10**0.5, h * 10**0.5, 10 * noise_var, **options)
    for gain in (1e-3, 1e3):
        assert "same units" in said(y, h * gain, noise_var, **options)


@slow
@pytest.mark.parametrize(
    ("rx", "tx", "detector"), [(4, 4, None), (2, 2, jm.Exhaustive()), (4, 2, jm.LMMSE())]
)
def test_a_transposed_channel_or_an_understated_noise(rx, tx, detector):
    y, h, noise_var, *_ = truth.draw(1024, rx, tx, 35, "16qam")
    options = {"constellation": "16qam", "detector": detector}
    assert "belongs to y" in said(y, h.conj(), noise_var, **options)
    assert "includes any interference" in said(y, h, noise_var / 30, **options)


@slow
@pytest.mark.parametrize(
    ("count", "rx", "tx", "detector"),
    [(64, 8, 8, jm.ZeroForcing()), (64, 2, 6, jm.LMMSE()), (1024, 4, 4, None)],
)
def test_honest_data_never_warn_however_badly_the_answers_fit(count, rx, tx, detector):
    worst = 0
    for snr_db in range(-20, 60, 5):
        problem = truth.draw(count, rx, tx, snr_db, "16qam", seed=snr_db + 20).problem
        with warnings.catch_warnings(action="error"):
            found = jm.detect(*problem, constellation="16qam", detector=detector)
        worst = max(worst, found.implausible.mean())
    assert worst > 0.5 or detector is None


@pytest.mark.parametrize("options", [EXACT, pytest.param(LINEAR, marks=slow)])
def test_a_box_that_is_too_small(options):
    x = np.array([[1, 3], [3, -3], [20, 1], [0, 0]])
    assert "at [2] presses on the edge of the levels -3 to 3, and one with levels from 1 to 20" in (
        said(x @ H.T, H, 0.01, **BOX, **options)
    )
    assert not said(x.clip(-3, 3) @ H.T + 0.1, H, 0.01, **BOX, **options)
    assert not said(x @ H.T, H, 1e4, **BOX, **options)  # the noise could have done that


@given(st.data())
def test_no_batch_makes_a_suspicion_raise_and_a_search_cut_short_raises_none(data):
    def one_of(*values):
        return data.draw(st.sampled_from(values))

    rng, batch = np.random.default_rng(one_of(*range(9))), one_of((1,), (40,), (2, 3))
    rx, tx, gains = one_of(1, 2, 6), one_of(1, 2, 6), (1, 100, 0, 1e-200, 1e200)
    y = one_of(*gains) * rng.normal(size=(*batch, rx))
    h = one_of(*gains) * rng.normal(size=(*one_of(batch, ()), rx, tx))
    inputs = check_inputs(y, h, one_of(0, 1e-3, 1), one_of("bpsk", "4pam", range(-3, 4)))
    symbols = np.full((*batch, tx), inputs.constellation.levels[-1])
    for share in (0, 0.5, 1):
        status = np.where(rng.random(batch) < share, jm.Status.BUDGET_EXHAUSTED, jm.Status.OK)
        answers = Answers(symbols, rng.random(batch), status, np.full(batch, True))
        advice = diagnose(inputs, answers, "always")
        assert share < 1 or advice is None


def test_traced_calls_are_silent():
    with warnings.catch_warnings(action="error"):
        y = np.array([41.0, -19])
        jax.eval_shape(lambda y: jm.detect(y, H, np.full(2, 0.01), **BOX, **EXACT), y)


def jammed(decibels):
    rng = np.random.default_rng(1)
    y, h, noise_var, _, bits = truth.draw(16, 4, 2, 25, "qpsk")
    jammer = truth.gaussian(rng, (16, 4, 1), True) * (noise_var * 10 ** (decibels / 10)) ** 0.5
    covariance = noise_var * np.eye(4) + jammer @ jammer.conj().mT
    return y + jammer[..., 0] * truth.gaussian(rng, (16, 1), True), h, covariance, bits


@pytest.mark.core
@pytest.mark.parametrize(
    ("decibels", "gain"), [(80, 1), (130, 1), pytest.param(80, 1e-60, marks=slow)]
)
def test_a_strong_interferer_in_float64(decibels, gain):
    y, h, covariance, _ = jammed(decibels)
    whitener = np.linalg.inv(np.linalg.cholesky(covariance))
    due = truth.exact_llr((whitener @ y[..., None])[..., 0], whitener @ h, 1, "qpsk")
    options = {"constellation": "qpsk", "soft": True} | EXACT
    found = jm.detect(y * gain, h * gain, noise_cov=covariance * gain**2, **options)
    assert not found.status.any() and found.llr.dtype == np.float32
    np.testing.assert_allclose(found.llr, due, rtol=1e-4 if decibels < 100 else 0.05)


def test_a_bad_float64_covariance_spoils_only_its_problem_and_the_message_names_the_fault():
    y, h, covariance, bits = jammed(80)
    options = {"constellation": "qpsk", "soft": True} | EXACT
    for bad, cause in [
        (-np.eye(4), "not positive"),
        (np.triu(np.ones((4, 4))), "not Hermitian"),
        (np.full((4, 4), np.nan), "a NaN"),
        (np.ones((4, 4)), "singular, or rounding to float64"),
    ]:
        covariance[3] = bad
        with pytest.warns(RuntimeWarning, match=f"1 of 16 .*INVALID_NOISE.*{cause}"):
            found = jm.detect(y, h, noise_cov=covariance, **options)
        np.testing.assert_array_equal(np.delete(found.bits, 3, 0), np.delete(bits, 3, 0))


@pytest.mark.parametrize("scale", [pytest.param(1e-300, marks=slow), np.longdouble(1)])
def test_naming_a_covariances_fault_never_raises(scale):
    y, h, covariance, _ = jammed(80)
    options = {"constellation": "qpsk", "soft": True} | EXACT
    with np.errstate(all="raise"):
        message = said(y, h, noise_cov=-scale * np.ones_like(covariance), **options)
    assert "not positive" in message


@slow
def test_a_covariance_that_float32_has_rounded_says_so():
    y, h, covariance, _ = jammed(90)
    message = said(y, h, noise_cov=covariance.astype(np.complex64), constellation="qpsk", **EXACT)
    assert "rounding to float32 has made it indefinite" in message and "in float64" in message
