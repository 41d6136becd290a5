"""The default detector and its stages.

Each new shape takes 10 to 40 s to compile. Calls with 1,000 problems or more share their programs.
"""

from contextlib import nullcontext

import jax
import numpy as np
import pytest
import truth

import jaxmcmc as jm
from jaxmcmc.search.thresholds import Thresholds

slow = pytest.mark.slow


def lean(y, h, noise_var, sweeps=4):
    """So little searching that many problems of `large` reach the chains and the exact search."""
    thresholds = Thresholds(wide_beams_if_large=0)
    detector = jm.BeamGibbs(1 / 8, sweeps=sweeps, decision="vector", thresholds=thresholds)
    return jm.detect(y, h, noise_var, constellation="16qam", detector=detector)


def default(y, h, noise_var):
    return jm.detect(y, h, noise_var, constellation="16qam")


def large(snr_db):
    return truth.draw(1024, 18, 18, snr_db, "16qam")


def has_failed(found, drawn):
    sent_cost = np.sum(np.abs(drawn.y - np.einsum("bij,bj->bi", drawn.h, drawn.x)) ** 2, 1)
    return np.asarray(found.cost) > 1.1 * sent_cost


def information_lost(drawn, name, reference, prior=None):
    """By vector: how much less the default's LLRs carry than the reference's."""
    options = {"constellation": name, "soft": True, "prior": prior}
    ours, theirs = (
        truth.information(jm.detect(*drawn.problem, detector=d, **options).llr, drawn.bits, (1, 2))
        for d in (None, reference)
    )
    return theirs - ours


@slow
def test_llrs_carry_the_exact_posteriors_information():
    drawn = truth.draw(1024, 4, 4, 12, "16qam")
    noise = np.random.default_rng(1).normal(size=drawn.bits.shape)
    for strength in (0, 2):
        prior = strength**2 / 2 * (2 * drawn.bits - 1) + strength * noise
        truth.assert_mean_at_most(information_lost(drawn, "16qam", jm.Exhaustive(), prior), 0.003)


@slow
def test_it_meets_ml_on_the_papers_system_eagerly_and_under_jit_vmap_and_grad():
    y, h, noise_var, _, bits = truth.draw(4096, 10, 10, 10)

    def cost(y, h):
        found = jm.detect(y, h, noise_var)
        return found.cost.sum(), found

    _, eager = cost(y, h)
    vectors, costs = truth.all_costs(y, h, np.array([1, -1]))
    ours, ml = (
        np.sum(x != bits[..., 0], 1) for x in (eager.bits[..., 0], vectors[costs.argmin(1)])
    )
    truth.assert_mean_at_most(ours - ml)

    mapped = jax.jit(jax.vmap(jax.grad(cost, has_aux=True)))
    slope, traced = mapped(y.reshape(4, 2, -1, 10), h.reshape(4, 2, -1, 10, 10))
    assert 0 < eager.proved.sum() < len(y) and not traced.status.any()
    np.testing.assert_array_equal(traced.bits.reshape(bits.shape), eager.bits)
    np.testing.assert_array_equal(traced.proved.ravel(), eager.proved)
    residual = y - np.einsum("bij,bj->bi", h, eager.symbols)
    np.testing.assert_allclose(slope.reshape(y.shape), 2 * residual, atol=1e-4)


@slow
@pytest.mark.release
def test_it_is_far_ahead_of_ep_and_has_no_error_floor():
    def errors(detector, snr_db):
        drawn = truth.draw(1024, 16, 16, snr_db, "16qam")
        found = jm.detect(*drawn.problem, constellation="16qam", detector=detector)
        return np.any(found.bits != drawn.bits, -1).mean(-1)

    truth.assert_mean(errors(jm.EP(), 20), 0.0099, 0.002)
    truth.assert_mean_at_most(errors(None, 19) - errors(jm.EP(), 19) / 5)
    assert [errors(None, snr_db).sum() for snr_db in (30, 45, 60)] == [0, 0, 0]


def too_large_for_lanes(snr_db):
    """A mixed system of 66 sites, which a CPU solves one problem at a time."""
    streams, rng = ("qpsk", "16qam", "64qam") * 11, np.random.default_rng(0)
    is_own = np.arange(6) < np.array([[2], [4], [6]] * 11)
    bits = rng.integers(2, size=(64, 33, 6)) * is_own
    x = np.asarray(jm.modulate(bits, streams))
    h, noise_var = truth.gaussian(rng, (64, 33, 33), True), 33 / 10 ** (snr_db / 10)
    y = np.einsum("brt,bt->br", h, x) + noise_var**0.5 * truth.gaussian(rng, (64, 33), True)
    return truth.Drawn(y, h, noise_var, x, bits), streams


@slow
def test_a_system_too_large_for_lanes_gets_better_decisions_than_eps_and_llrs_as_good():
    drawn, streams = too_large_for_lanes(21)
    found, by_ep = (
        jm.detect(*drawn.problem, constellation=streams, detector=detector, soft=True)
        for detector in (None, jm.EP())
    )
    np.testing.assert_allclose(jm.modulate(found.bits, streams), found.symbols, atol=1e-6)
    assert np.sum(found.bits != drawn.bits) < np.sum(by_ep.bits != drawn.bits)
    truth.assert_mean_at_most(information_lost(drawn, streams, jm.EP()))


@slow
def test_on_that_system_its_llrs_are_as_good_as_eps_where_a_tenth_of_the_bits_are_wrong():
    truth.assert_mean_at_most(information_lost(*too_large_for_lanes(14), jm.EP()))


@slow
@pytest.mark.release
def test_the_chains_repair_searches_that_fail():
    drawn = large(18)
    beams, whole = (has_failed(lean(*drawn.problem, sweeps), drawn) for sweeps in (0, 4))
    assert not np.any(whole & ~beams)
    truth.assert_mean_at_most(whole - beams / 3)


@slow
@pytest.mark.filterwarnings("ignore:the answers fit y far worse")
@pytest.mark.parametrize(("detect", "tx"), [(lean, 18), (default, 4)], ids=["chains", "wide beams"])
def test_an_answer_does_not_depend_on_how_hard_its_neighbours_are(detect, tx):
    drawn, is_kept = truth.draw(1024, tx, tx, 17, "16qam"), np.arange(1024) % 3 == 0
    found, easy = detect(*drawn.problem), np.einsum("bij,bj->bi", drawn.h, drawn.x)
    for others in (easy, drawn.y[::-1]):
        again = detect(np.where(is_kept[:, None], drawn.y, others), drawn.h, drawn.noise_var)
        np.testing.assert_array_equal(again.bits[is_kept], found.bits[is_kept])


@slow
@pytest.mark.parametrize(("snr_db", "understated"), [(-20, 1), (10, 1e4)])
def test_a_hopeless_batch_ends_and_a_wrong_noise_var_shows(snr_db, understated):
    y, h, noise_var, *_ = large(snr_db)
    with pytest.warns(RuntimeWarning, match="far worse") if understated > 1 else nullcontext():
        found = lean(y, h, noise_var / understated)
    assert np.isfinite(found.cost).all() and not found.status.any()
    assert found.implausible.all() if understated > 1 else found.implausible.mean() < 0.03


@slow
@pytest.mark.parametrize("soft", [False, True])
def test_it_makes_mls_errors_on_correlated_channels_with_spare_antennas(soft):
    """A cut of the heat map. Only errors that cost less than the sent vector can be ML's."""
    for rho, snr_db in [(0.5, 14), (0.7, 19), (0.9, 28)]:
        y, h, noise_var, x, bits = truth.draw(
            8192, 16, 8, snr_db, "16qam", h=truth.correlated(16, 8, rho, 8192)
        )
        found = jm.detect(y, h, noise_var, constellation="16qam", soft=soft)
        errors = np.any(found.bits != bits, -1).sum(1)
        sent_cost = np.sum(np.abs(y - np.einsum("bij,bj->bi", h, x)) ** 2, 1)
        # Deciding by symbol may take a vector that costs a little more.
        is_failure = found.cost > sent_cost + 3 * noise_var
        truth.assert_mean_at_most(errors * np.where(is_failure, 1, -0.02))
        assert soft or found.proved.mean() > 0.8


@slow
def test_at_a_low_snr_its_llrs_are_as_good_as_eps_and_a_decision_does_not_depend_on_soft():
    """No list holds the posterior here, so EP's marginals decide."""
    drawn = truth.draw(1024, 16, 16, 10, "16qam")
    truth.assert_mean_at_most(information_lost(drawn, "16qam", jm.EP()))
    rng = np.random.default_rng(1)
    h = drawn.h * 10 ** rng.uniform(-0.5, 0.5, (1024, 1, 16))
    unequal = truth.draw(1024, 16, 16, 17, "16qam", seed=1, h=h)
    truth.assert_mean_at_most(information_lost(unequal, "16qam", jm.EP()), 0.01)
    hard, soft = (jm.detect(*drawn.problem, constellation="16qam", soft=s) for s in (False, True))
    assert np.mean(hard.bits != drawn.bits) > 0.05
    assert np.mean(hard.bits != soft.bits) < 1e-3


def assert_makes_mls_errors(drawn, name, soft=False):
    ours, ml = (
        np.any(jm.detect(*drawn.problem, constellation=name, **how).bits != drawn.bits, -1).sum(1)
        for how in ({"soft": soft}, {"detector": jm.SphereDecoder()})
    )
    truth.assert_mean_at_most(ours - ml)


@slow
@pytest.mark.release
def test_it_makes_mls_errors_where_the_channel_hides_a_stream_of_many_levels():
    h = truth.correlated(2, 2, 0.9, 2**18)
    assert_makes_mls_errors(truth.draw(len(h), 2, 2, 50, "256qam", h=h), "256qam")


@slow
@pytest.mark.release
def test_it_makes_mls_errors_where_problems_end_at_ep():
    assert_makes_mls_errors(truth.draw(4096, 64, 16, 15.5, "64qam"), "64qam", soft=True)
