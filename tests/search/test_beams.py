"""Beams and their missing mass, against enumeration."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import truth
from scipy import special

from jaxmcmc.engine import costs, platform
from jaxmcmc.engine.whitening import whiten
from jaxmcmc.model.inputs import check_inputs
from jaxmcmc.search import candidates
from jaxmcmc.search.beam import beam_search
from jaxmcmc.search.ep import ep_history
from jaxmcmc.search.thresholds import Thresholds
from jaxmcmc.search.tree import sorted_qr_tree
from jaxmcmc.search.wide_beam import WideBeams

THRESHOLDS = Thresholds()


@jax.jit
def lists(inputs):
    """The narrow beam's list, and that of a beam wider than the tree's 4,096 leaves."""
    with platform.assume(platform.CPU):
        problem = costs.with_products(whiten(inputs)[0])
        state = ep_history(problem, (0.4,), (THRESHOLDS.least_variance,))[1]
        guided = candidates.GuidedTree.of(problem, candidates.Guide.of(state))
        narrow = candidates.from_narrow_beam(problem, guided, 16, 16, THRESHOLDS)

        def update(round_index, beam, log_dropped, old, tree, problem, *ep_marginals):
            guided = candidates.GuidedTree(tree, *ep_marginals)
            new = candidates.from_wide_beam(problem, guided, old, beam, log_dropped, THRESHOLDS)
            return new, old.n0 > 0

        everyone, n0 = jnp.ones(problem.lanes, bool), lambda found: found.n0
        searched = guided.tree, 16, n0, narrow, problem, *guided[1:]
        wide = WideBeams(8, 3).search(everyone, update, *searched)
        return [(x.cost * problem.unit[None] ** 2, x.missing_mass) for x in (narrow, wide)]


@pytest.mark.parametrize("snr_db", [3, 8, 12])
@pytest.mark.slow
def test_the_missing_mass_is_that_of_enumeration(snr_db):
    y, h, noise_var, *_ = truth.draw(256, 3, 3, snr_db, "16qam")
    every = truth.all_costs(y, h, truth.alphabet("16qam")[0])[1]
    narrow, wide = lists(check_inputs(y, h, np.array([noise_var]), "16qam"))
    np.testing.assert_allclose(
        np.sort(wide[0], 0).T, np.sort(every, 1)[:, :16], rtol=2e-3, atol=1e-4
    )

    def missing(cost):
        listed, whole = (special.logsumexp(-np.float64(x) / noise_var, 1) for x in (cost.T, every))
        return -np.expm1(listed - whole)

    # A wide beam has seen all that weighs anything. It guesses at more noise for a rare misfit.
    assert np.quantile(np.abs(wide[1] - missing(wide[0])), 0.95) < 0.01
    estimate, exact = np.asarray(narrow[1]), missing(narrow[0])
    assert 1 / 2 < estimate.mean() / exact.mean() < 2
    assert np.corrcoef(estimate, exact)[0, 1] > 0.8


@pytest.mark.slow
@pytest.mark.parametrize(
    ("target", "name", "k"),
    [(platform.CPU, "64qam", 21), (platform.ACCELERATOR, "256qam", 16)],
)
def test_expanding_on_demand_keeps_the_paths_that_comparing_all_children_does(target, name, k):
    @jax.jit
    def beams(inputs):
        with platform.assume(target):
            problem = costs.with_products(whiten(inputs)[0])
            tree = sorted_qr_tree(problem, ep_history(problem, (0.4,), (0.2,))[1].sites)
            assert tree.parabola is not None
            return beam_search(tree, k), beam_search(tree._replace(parabola=None), k)

    for snr_db, correlation in [(5, 0), (30, 0), (40, 0.99), (60, 0)]:
        h = truth.correlated(2, 2, correlation, 256)
        y, h, noise_var, *_ = truth.draw(256, 2, 2, snr_db, name, h=h)
        merged, compared = beams(check_inputs(y, h, np.array([noise_var]), name))
        for field in ("distance", "cutoffs"):
            ours, theirs = (getattr(beam, field) for beam in (merged, compared))
            # A near tie at one depth may change the paths below it.
            assert np.isclose(ours, theirs, rtol=2e-3, atol=1e-7).all(0).mean() > 0.97
        assert (merged.x[:, 0] == compared.x[:, 0]).all(0).mean() > 0.97


@pytest.mark.slow
def test_an_accelerators_rounds_of_wide_beams_are_a_cpus():
    """Problem k takes k % 4 rounds, in groups that shrink."""
    y, h, noise_var, *_ = truth.draw(12, 6, 6, 6, "16qam")
    wanted = jnp.arange(12) % 4

    def update(round_index, beam, log_dropped, old, tree, wanted):
        return (old[0] + 1, beam.distance, log_dropped), round_index + 1 < wanted

    def rounds(target):
        with platform.assume(platform.CPU):  # each platform breaks the columns' ties its own way
            tree = sorted_qr_tree(whiten(check_inputs(y, h, np.array([noise_var]), "16qam"))[0])
        with platform.assume(target):
            first, n0 = (
                (0 * wanted, jnp.zeros((4, 12)), jnp.zeros((12, 12))),
                lambda s: 1 + 0.0 * s[0],
            )
            return WideBeams(4, 3).search(wanted > 0, update, tree, 4, n0, first, wanted)

    targets = platform.CPU, dataclasses.replace(platform.ACCELERATOR, paths=2**11)
    expected, found = (jax.jit(rounds, static_argnums=0)(target) for target in targets)
    np.testing.assert_array_equal(found[0], wanted)
    jax.tree.map(lambda a, b: np.testing.assert_allclose(a, b, 1e-3, 1e-3), found, expected)
