"""The LLRs of chains and of K-best, against LMMSE's and enumeration."""

import itertools

import jax
import numpy as np
import pytest
import truth
from hypothesis import given
from hypothesis import strategies as st
from scipy import special, stats

import jaxmcmc as jm
from jaxmcmc.engine import platform
from jaxmcmc.engine.whitening import whiten
from jaxmcmc.model.inputs import check_inputs
from jaxmcmc.search import unlisted
from jaxmcmc.search.ep import Gaussians
from jaxmcmc.search.tree import sorted_qr_tree

slow = pytest.mark.slow
LANGEVIN = jm.MCMC(jm.kernels.Langevin(), steps=20)
LEVELS = np.sort(truth.alphabet("4pam")[0])


@jax.jit
def odds_and_order(inputs, x):
    with platform.assume(platform.CPU):
        problem = whiten(inputs)[0]
        tree = sorted_qr_tree(problem, Gaussians.like_prior(problem))
        return unlisted.unlisted_log_odds(problem, x), tree.order


@slow
@given(st.integers(0, 2**32), st.floats(-5, 30))
def test_the_unlisted_mass_is_that_of_the_subtrees_that_branch_off_the_list(seed, snr_db):
    (y,), (h,), noise_var, *_ = truth.draw(1, 3, 3, snr_db, "4pam", seed)
    listed = np.random.default_rng(seed).integers(4, size=(12, 3))
    inputs = check_inputs(y[None], h[None], np.array([noise_var]), "4pam")
    found, order = (np.asarray(a)[..., 0] for a in odds_and_order(inputs, LEVELS[listed.T, None]))

    def log_evidence(prefix):
        decided, rest = h[:, order[: len(prefix)]], h[:, order[len(prefix) :]]
        noise = stats.multivariate_normal(cov=noise_var * np.eye(3) + rest @ rest.T)
        return noise.logpdf(y - decided @ LEVELS[list(prefix)]) - len(prefix) * np.log(4)

    nodes = {tuple(x[order[:depth]]) for x in listed for depth in range(4)}
    off = {(*node, a) for node in nodes if len(node) < 3 for a in range(4)} - nodes
    outside, inside = (
        special.logsumexp([*map(log_evidence, some)])
        for some in (off, [node for node in nodes if len(node) == 3])
    )
    assert found == pytest.approx(outside - inside, rel=1e-3, abs=1e-2)


@pytest.mark.parametrize(("sites", "levels"), [(70, 2), (5, 200)])
def test_paths_branch_where_they_first_differ_also_beyond_one_word(sites, levels):
    rng = np.random.default_rng(0)
    held = np.where(rng.random((sites, 20, 2)) < 1.5 / sites, levels - 1, 0).astype(np.int32)
    shared, parent = jax.jit(unlisted._branchings, static_argnums=1)(held, levels)
    for k, lane in itertools.product(range(1, 20), range(2)):
        common = np.cumprod(held[:, :k, lane] == held[:, k : k + 1, lane], 0).sum(0)
        assert (shared[k, lane], parent[k, lane]) == (common.max(), common.argmax())


def information(drawn, name, detector, prior):
    options = {"constellation": name, "detector": detector, "soft": True, "prior": prior}
    llr = np.asarray(jm.detect(*drawn.problem, **options).llr) - (0 if prior is None else prior)
    return truth.information(llr, drawn.bits, (1, 2))


@slow
@pytest.mark.parametrize(
    ("detector", "rx", "tx", "name", "has_prior"),
    [
        (jm.Gibbs(), 8, 8, "16qam", False),
        (jm.KBest(2), 2, 3, "16qam", True),
        pytest.param(LANGEVIN, 3, 3, "8psk", True, marks=pytest.mark.release),
        (jm.ParallelTempering([3, 6], sweeps=8), 2, 3, "16qam", False),
    ],
)
@pytest.mark.filterwarnings("ignore:the answers fit")
def test_a_poor_list_is_no_worse_than_lmmse(detector, rx, tx, name, has_prior):
    for snr_db, spread in itertools.product((0, 12, 25, 40), (2, 5)[: 1 + has_prior]):
        drawn = truth.draw(1024, rx, tx, snr_db, name)
        prior = np.random.default_rng(1).normal((drawn.bits - 0.5) * spread**2, spread)
        ours, linear = (
            information(drawn, name, each, prior if has_prior else None)
            for each in (detector, jm.LMMSE())
        )
        # A rare huge loss would widen a tolerance from the standard error until all passed.
        assert np.mean(linear - ours) < 0.005 + min(truth.SIGMAS * np.std(linear - ours) / 32, 0.02)


@slow
def test_tempering_keeps_what_its_samples_know_and_takes_no_trap_for_the_posterior():
    def gain(drawn, other):
        ours, theirs = (
            information(drawn, "64qam", each, None) for each in (jm.ParallelTempering(), other)
        )
        return ours - theirs

    # The posterior is far broader than the samples, and EP is close to it.
    truth.assert_mean_at_most(-gain(truth.draw(512, 10, 10, 14, "64qam"), jm.EP()), 0.005)
    trapped = truth.draw(512, 10, 10, 28, "64qam", h=truth.correlated(10, 10, 0.8, 512))
    assert gain(trapped, jm.LMMSE()).mean() > -0.005


@slow
def test_a_list_that_a_firm_prior_has_misled_is_not_taken_for_the_posterior():
    drawn = truth.draw(1024, 2, 3, 35, "16qam")
    turned = np.where(np.random.default_rng(1).random(drawn.bits.shape) < 0.02, -1, 1)
    prior = turned * (2 * drawn.bits - 1) * 8.0
    ours, linear = (information(drawn, "16qam", each, prior) for each in (jm.KBest(2), jm.LMMSE()))
    assert ours.mean() > linear.mean() - 0.005


@slow
@pytest.mark.parametrize("snr_db", [6, 12, 18, 24])
def test_a_list_that_holds_the_posterior_loses_nothing(snr_db):
    drawn = truth.draw(1024, 2, 2, snr_db, "16qam")
    exact = truth.exact_llr(*drawn.problem, "16qam")
    whole = jm.detect(*drawn.problem, constellation="16qam", detector=jm.KBest(256), soft=True)
    np.testing.assert_allclose(whole.llr.clip(-80, 80), exact.clip(-80, 80), rtol=1e-3, atol=1e-3)
    due = truth.information(exact, drawn.bits, (1, 2))
    truth.assert_mean_at_most(due - information(drawn, "16qam", jm.KBest(), None), 0.001)
