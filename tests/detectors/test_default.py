"""The default detector and its stages. Tests share shapes, since each new one compiles."""

from contextlib import nullcontext

import jax
import numpy as np
import pytest
import truth
from scipy import special

import jaxmcmc as jm
from jaxmcmc.search.thresholds import Thresholds
from jaxmcmc.tuning import repair_rule

slow = pytest.mark.slow


def lean(y, h, noise_var):
    """So little effort that many problems of `large` go through every stage."""
    detector = jm.BeamGibbs(1 / 8, decision="vector")
    return jm.detect(y, h, noise_var, constellation="16qam", detector=detector)


def large(snr_db):
    return truth.draw(1000, 18, 18, snr_db, "16qam")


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
@pytest.mark.parametrize(("rx", "snr_db"), [(4, 12), (16, 4)])
def test_llrs_carry_the_exact_posteriors_information(rx, snr_db):
    drawn = truth.draw(1500, rx, 4, snr_db, "16qam")
    noise = np.random.default_rng(1).normal(size=drawn.bits.shape)
    for strength in (0, 2):
        prior = strength**2 / 2 * (2 * drawn.bits - 1) + strength * noise
        truth.assert_mean_at_most(information_lost(drawn, "16qam", jm.Exhaustive(), prior), 0.003)


@pytest.mark.parametrize(
    ("tx", "name"),
    [(2, "qpsk"), *(pytest.param(*case, marks=slow) for case in [(1, "bpsk"), (1, "64qam")])],
)
def test_where_the_list_holds_every_vector_or_nearly_the_llrs_are_the_exact_ones(tx, name):
    drawn = truth.draw(200, 2, tx, 8, name)
    llr = jm.detect(*drawn.problem, constellation=name, soft=True).llr
    exact = truth.exact_llr(*drawn.problem, name)
    np.testing.assert_allclose(special.expit(llr), special.expit(exact), atol=0.02)


@slow
def test_it_meets_ml_on_the_papers_system_under_jit_and_vmap():
    drawn = truth.draw(4000, 10, 10, 10)
    ml = jm.detect(*drawn.problem, detector=jm.Exhaustive()).bits
    mapped = jax.jit(jax.vmap(lambda y, h: jm.detect(y, h, drawn.noise_var).bits))
    found = mapped(drawn.y.reshape(8, -1, 10), drawn.h.reshape(8, -1, 10, 10)).reshape(ml.shape)
    ours, best = (np.sum(bits != drawn.bits, (1, 2)) for bits in (found, ml))
    truth.assert_mean_at_most(ours - best)


@slow
def test_it_is_far_ahead_of_ep_and_has_no_error_floor():
    def errors(detector, snr_db):
        drawn = truth.draw(600, 16, 16, snr_db, "16qam")
        found = jm.detect(*drawn.problem, constellation="16qam", detector=detector)
        return np.any(found.bits != drawn.bits, -1).mean(-1)

    truth.assert_mean(errors(jm.EP(), 20), 0.0099, 0.002)
    truth.assert_mean_at_most(errors(None, 19) - errors(jm.EP(), 19) / 5)
    assert [errors(None, snr_db).sum() for snr_db in (30, 45, 60)] == [0, 0, 0]


@slow
def test_a_system_too_large_for_lanes_gets_llrs_as_good_as_eps():
    drawn = truth.draw(300, 50, 33, 12, "16qam")
    prior = np.random.default_rng(1).normal(0.5 * (2 * drawn.bits - 1))
    truth.assert_mean_at_most(information_lost(drawn, "16qam", jm.EP(), prior))


@slow
def test_the_chains_repair_searches_that_fail():
    drawn = large(18)
    narrow = {"decision": "vector", "thresholds": Thresholds(wide_beams_if_large=0)}
    beams, whole = (
        has_failed(jm.detect(*drawn.problem, constellation="16qam", detector=detector), drawn)
        for detector in (jm.BeamGibbs(1 / 8, sweeps=n, **narrow) for n in (0, 4))
    )
    assert not np.any(whole & ~beams)
    truth.assert_mean_at_most(whole - beams / 3)


@slow
def test_an_answer_does_not_depend_on_how_hard_its_neighbours_are():
    drawn, is_kept = large(17), np.arange(1000) % 3 == 0
    found, easy = lean(*drawn.problem), np.einsum("bij,bj->bi", drawn.h, drawn.x)
    for others in (easy, drawn.y[::-1]):
        again = lean(np.where(is_kept[:, None], drawn.y, others), drawn.h, drawn.noise_var)
        np.testing.assert_array_equal(again.bits[is_kept], found.bits[is_kept])


@slow
@pytest.mark.parametrize(("snr_db", "understated"), [(-20, 1), (10, 1e4)])
def test_a_hopeless_batch_ends_and_a_wrong_noise_var_shows(snr_db, understated):
    y, h, noise_var, *_ = large(snr_db)
    with pytest.warns(RuntimeWarning, match="far worse") if understated > 1 else nullcontext():
        found = lean(y, h, noise_var / understated)
    assert np.isfinite(found.cost).all() and not found.status.any()
    assert found.implausible.all() if understated > 1 else found.implausible.mean() < 0.03


def test_the_fit_finds_the_rule_behind_its_responses():
    def response(sites, snr, height):
        best = (0.7 * snr / sites**0.3) ** 0.5
        shares = height * np.exp(-((np.log(repair_rule.ALPHAS / best) / 0.2) ** 2))
        return repair_rule.Response(sites, snr, 50, shares)

    rule = repair_rule.fit([response(48, 14, 0.9), response(80, 10, 0.7), response(192, 10, 0.4)])
    assert rule == pytest.approx((0.7, 0.3), rel=1e-3)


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
def test_at_a_low_snr_its_llrs_are_as_good_as_eps():
    drawn = truth.draw(1500, 8, 8, 14, "64qam")
    truth.assert_mean_at_most(information_lost(drawn, "64qam", jm.EP()))


@slow
def test_both_passes_give_the_same_under_jit_and_the_cost_has_its_gradient():
    y, h, noise_var, *_ = truth.draw(150, 4, 4, 8, "16qam")

    def cost(y):
        found = jm.detect(
            y.reshape(3, 50, 4), h.reshape(3, 50, 4, 4), noise_var, constellation="16qam"
        )
        return found.cost.sum(), found

    _, eager = cost(y)
    slope, traced = jax.jit(jax.grad(cost, has_aux=True))(y)
    assert 0 < eager.proved.sum() < 150 and not traced.status.any()
    np.testing.assert_array_equal(traced.bits, eager.bits)
    np.testing.assert_array_equal(traced.proved, eager.proved)
    residual = y - np.einsum("bij,bj->bi", h, eager.symbols.reshape(150, 4))
    np.testing.assert_allclose(slope, 2 * residual.conj(), atol=1e-4)


def assert_makes_mls_errors(drawn, name, soft=False):
    ours, ml = (
        np.any(jm.detect(*drawn.problem, constellation=name, **how).bits != drawn.bits, -1).sum(1)
        for how in ({"soft": soft}, {"detector": jm.SphereDecoder()})
    )
    truth.assert_mean_at_most(ours - ml)


@slow
def test_it_makes_mls_errors_where_the_channel_hides_a_stream_of_many_levels():
    h = truth.correlated(2, 2, 0.9, 2**18)
    assert_makes_mls_errors(truth.draw(len(h), 2, 2, 50, "256qam", h=h), "256qam")


@slow
def test_it_makes_mls_errors_where_problems_end_at_ep():
    assert_makes_mls_errors(truth.draw(4096, 64, 16, 15.5, "64qam"), "64qam", soft=True)


@slow
def test_a_decision_does_not_depend_on_soft():
    """At this SNR no list holds the posterior, so EP's marginals decide."""
    drawn = truth.draw(128, 20, 20, 18, "64qam")
    hard, soft = (jm.detect(*drawn.problem, constellation="64qam", soft=s) for s in (False, True))
    assert np.mean(hard.bits != drawn.bits) > 0.05
    assert np.mean(hard.bits != soft.bits) < 1e-3
