"""What a channel decoder gets: `llr - prior`."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import truth
from roster import decoder_like, for_release
from scipy import special

import jaxmcmc as jm
from jaxmcmc.detectors.base import Detector, Solution
from jaxmcmc.engine import costs, platform
from jaxmcmc.engine.whitening import whiten
from jaxmcmc.model.inputs import check_inputs
from jaxmcmc.search import escalation
from jaxmcmc.search.candidates import CandidateList
from jaxmcmc.search.thresholds import Thresholds

slow = pytest.mark.slow


def extrinsic(drawn, name, prior, detector=None):
    options = {"constellation": name, "soft": True, "prior": prior, "detector": detector}
    return np.asarray(jm.detect(*drawn.problem, **options).llr) - prior


@slow
def test_a_full_step_of_ep_from_a_firm_prior_keeps_its_precision():
    h = 1 - 1e-6 * np.arange(64.0)[:, None, None]
    y, prior = h[..., 0] * truth.alphabet("16qam")[0][0], np.full((1, 4), -10.0)
    options = {"constellation": "16qam", "detector": jm.EP(3, 0.0), "soft": True, "prior": prior}
    found = jax.jit(lambda y: jm.detect(y, h, 0.04, **options))(y)
    assert not found.status.any()
    exact = truth.exact_llr(y, h, 0.04, "16qam", prior[None].repeat(64, 0))
    np.testing.assert_allclose(found.llr, exact, rtol=1e-3)


class Overflowing(Detector):
    """Its LLRs are NaN in float32 wherever y is large."""

    def solve(self, problem, seed, soft):
        logits = problem.level_array * problem.y[None]
        return Solution.likeliest(jnp.log(jnp.exp(logits) / jnp.exp(logits).sum(0)[None]))


@slow
def test_llrs_that_are_not_finite_never_have_the_status_ok():
    def detect(y):
        return jm.detect(y, np.eye(1), 1e4, detector=Overflowing(), soft=True)

    y = np.array([[1.0], [200.0]])
    rounded, redone = jax.jit(detect)(y), detect(y)
    assert rounded.status.tolist() == [0, jm.Status.INSUFFICIENT_PRECISION]
    np.testing.assert_allclose(rounded.llr.ravel(), [-2, 0], rtol=1e-5)
    assert not redone.status.any()
    np.testing.assert_allclose(redone.llr.ravel(), [-2, -400], rtol=1e-5)


@slow
@pytest.mark.parametrize("soft", [False, True])
def test_under_a_firm_prior_that_is_wrong_the_decisions_are_those_of_map(soft):
    drawn = truth.draw(1024, 4, 4, 28, "16qam")
    prior = decoder_like(drawn.bits, 6, 0.2)
    options = {"constellation": "16qam", "prior": prior}
    ours, exact = (
        np.sum(jm.detect(*drawn.problem, **options, **how).bits != drawn.bits)
        for how in ({"soft": soft}, {"detector": jm.Exhaustive()})
    )
    assert ours <= exact + truth.SIGMAS * (exact + 1) ** 0.5


@slow
@pytest.mark.parametrize(("n", "name", "snr_db"), [(4, "16qam", 23), for_release(2, "256qam", 35)])
def test_extrinsics_are_those_of_enumeration(n, name, snr_db):
    drawn = truth.draw(1000, n, n, snr_db, name, h=truth.correlated(n, n, 0.9, 1000))
    for spread, turned, allowed in [(2, 0, 0.003), (5, 0, 0.003), (6, 0.05, 0.02)]:
        prior = decoder_like(drawn.bits, spread, turned)
        ours, exact = (
            np.clip(extrinsic(drawn, name, prior, d), -10, 10) for d in (None, jm.Exhaustive())
        )
        assert np.mean(np.abs(ours - exact) > 2) < 0.005
        assert truth.information(exact, drawn.bits) - truth.information(ours, drawn.bits) < allowed


@slow
@pytest.mark.release
def test_each_stream_may_have_its_own_constellation():
    streams = "qpsk", "64qam", "16qam"
    sent = jm.channels.transmit(jm.channels.Gaussian(2, 3, True), 22, 1024, streams)
    drawn = truth.Drawn(sent.y, sent.h, sent.noise_var, sent.symbols, np.asarray(sent.bits))
    prior = decoder_like(drawn.bits, 6, 0.05)
    ours, exact = (
        np.clip(extrinsic(drawn, streams, prior, d), -10, 10) for d in (None, jm.Exhaustive())
    )
    assert np.mean(np.abs(ours - exact) > 2) < 0.005


@slow
def test_a_prior_of_zeros_loses_nothing_where_the_posterior_is_broad():
    for correlation, snr_db in [(0, 4), (0.9, 18)]:
        drawn = truth.draw(2048, 4, 4, snr_db, "16qam", h=truth.correlated(4, 4, correlation, 2048))
        with_zeros = extrinsic(drawn, "16qam", np.zeros(drawn.bits.shape))
        without = jm.detect(*drawn.problem, constellation="16qam", soft=True).llr
        carried = [truth.information(llr, drawn.bits, (1, 2)) for llr in (without, with_zeros)]
        truth.assert_mean_at_most(carried[0] - carried[1])


def test_a_weak_prior_does_not_make_the_sent_vector_look_like_a_failed_search():
    drawn = truth.draw(2000, 8, 8, 10, "16qam")

    @jax.jit
    def has_failed(prior):
        inputs = check_inputs(*drawn.problem, "16qam", prior=prior, init=drawn.x)
        problem, _ = whiten(inputs.with_all_axes())
        x, zeros = problem.start[:, None], jnp.zeros(problem.lanes)
        # All of the posterior seems to lie outside this list, so only its cost decides.
        found = CandidateList(x, costs.cost(problem, x), zeros + 1, zeros - 99, zeros, zeros > 0)
        return escalation.has_failed(problem, found, Thresholds()).astype(int)

    with platform.assume(platform.CPU):
        weak, flat = (has_failed(decoder_like(drawn.bits, spread)) for spread in (2, 0))
    assert flat.any()
    truth.assert_mean_at_most(weak - flat)


@slow
def test_on_a_large_system_wrong_signs_are_as_rare_as_the_sizes_say():
    drawn = truth.draw(2000, 12, 12, 19, "16qam", h=truth.correlated(12, 12, 0.9, 2000))
    for spread in (4, 6):
        llr = extrinsic(drawn, "16qam", decoder_like(drawn.bits, spread))
        excess = ((llr > 0) != drawn.bits) - special.expit(-np.abs(llr))
        by_vector = np.sum(excess * (np.abs(llr) > 4), (1, 2))
        predicted = special.expit(-np.abs(llr[np.abs(llr) > 4])).sum()
        assert by_vector.sum() < truth.SIGMAS * predicted**0.5
