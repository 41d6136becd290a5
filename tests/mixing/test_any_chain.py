"""Exact analysis of any chain, against matrices written out and against the sampler itself."""

import functools
import itertools
import warnings

import jax
import jax.numpy as jnp
import mpmath
import numpy as np
import pytest
import scipy.linalg
import truth
from hypothesis import given, settings
from hypothesis import strategies as st
from own_kernels import AroundLeastSquares, Resample

import jaxmcmc as jm
from jaxmcmc import mixing
from jaxmcmc.kernels import Klein, Langevin, Metropolis
from jaxmcmc.support.arrays import float64

slow = pytest.mark.slow


def problem(tx, name, snr_db, seed=0):
    y, h, noise_var, *_ = truth.draw(1, tx, tx, snr_db, name, seed)
    return y[0], h[0], noise_var


def written_out(y, h, noise_var, alpha, name, prior=0, scan="random", rule="gibbs", exp=np.exp):
    """P, entry by entry, and π. With mpmath's `exp`, they hold its numbers."""
    x, (points, labels) = mixing.states(h.shape[1], name), truth.alphabet(name)
    bits = labels[np.abs(x[..., None] - points).argmin(-1)]
    cost = np.sum(np.abs(y - x @ h.T) ** 2, 1) / (noise_var * (1 if np.iscomplexobj(y) else 2))
    potential = (cost - np.sum(bits * prior, (1, 2))) / alpha**2
    weight = np.array([exp(potential.min() - one) for one in potential])
    sites = np.hstack([x.real, x.imag]) if name == "qpsk" or "qam" in name else x
    updates = []
    for site in range(sites.shape[1]):
        rest = np.delete(sites, site, 1)
        is_near = (rest[:, None] == rest[None]).all(-1)
        if rule == "gibbs":
            updates.append(is_near * weight / (is_near * weight).sum(1, keepdims=True))
        else:
            is_near &= ~np.eye(len(x), dtype=bool)
            moves = is_near * np.minimum(weight / weight[:, None], 1) / is_near[0].sum()
            updates.append(moves + np.diag(1 - moves.sum(1)))
    matrix = sum(updates) / len(updates) if scan == "random" else functools.reduce(np.dot, updates)
    return matrix, weight / weight.sum()


@slow
def test_everything_matches_the_matrix_written_out():
    name, tx, scan, rule = "16qam", 1, "sequential", "gibbs"
    given = (*problem(tx, name, 12), 1.5)
    prior = np.random.default_rng(1).normal(size=(tx, truth.alphabet(name)[1].shape[1]))
    model = {"constellation": name, "prior": prior}
    options = model | {"scan": scan, "rule": rule}
    matrix, stationary = written_out(*given, name, prior, scan, rule)
    np.testing.assert_allclose(mixing.transition_matrix(*given, **options), matrix, 1e-6, 1e-15)
    np.testing.assert_allclose(mixing.stationary_distribution(*given, **model), stationary, 1e-6)

    values = np.sort(np.abs(np.linalg.eigvals(matrix)))[::-1]
    found = mixing.spectrum(*given, **options)
    np.testing.assert_allclose(abs(found[:3]), values[:3], 0, 1e-6)
    assert mixing.spectral_gap(*given, **options) == pytest.approx(1 - values[1], 1e-6)

    powers = itertools.accumulate([matrix] * 300, np.dot, initial=np.eye(len(matrix)))
    distance = np.array([np.abs(power - stationary).sum(1).max() / 2 for power in powers])
    np.testing.assert_allclose(mixing.total_variation(*given, 5, **options), distance[:6], 0, 1e-7)
    assert mixing.mixing_time(*given, **options) == np.argmax(distance <= 0.25) > 0
    rest = np.delete(np.delete(matrix, stationary.argmax(), 0), stationary.argmax(), 1)
    times = np.linalg.inv(np.eye(len(rest)) - rest).sum() / len(matrix)
    assert mixing.hitting_time(*given, **options) == pytest.approx(times, 1e-6)


CHAINS = {
    "metropolis rule": ("8psk", {"rule": "metropolis", "scan": "sequential"}),
    "norm-2": ([-1, 0, 2], {"energy": "norm2", "rule": "metropolis"}),
    "by stream": (("qpsk", "bpsk"), {"scan": "sequential"}),
    "langevin": ("4pam", {"kernel": Langevin()}),
    "own, independent": (("8psk", "qpsk"), {"kernel": AroundLeastSquares()}),
}


def with_prior(constellation, options):
    """A 2 × 2 problem, and the options of its chain."""
    is_real = constellation == "4pam" or isinstance(constellation, list)
    given = problem(2, "4pam" if is_real else "qpsk", 6)
    width = 3 if "8psk" in constellation else 2
    prior = (
        None if isinstance(constellation, list) else np.linspace(-1, 1, 2 * width).reshape(2, -1)
    )
    return given, options | {"constellation": constellation, "prior": prior}


@slow
@pytest.mark.parametrize("chain", CHAINS)
def test_the_matrix_is_that_of_the_samplers_own_transitions(chain):
    (y, h, noise_var), options = with_prior(*CHAINS[chain])
    states = mixing.states(2, options["constellation"])
    matrix = mixing.transition_matrix(y, h, noise_var, 1.5, **options)
    if "kernel" not in options and options.setdefault("scan", "random") == "random":
        matrix = matrix @ matrix  # the sampler takes a sweep of two updates

    starts = np.broadcast_to(states[:, None], (len(states), 4000, 2))
    state = jm.chain.init(np.broadcast_to(y, starts.shape), h, noise_var, symbols=starts, **options)
    ends = np.abs(np.asarray(jm.chain.step(state, 1.5).symbols)[:, :, None] - states[None, None])
    counts = np.array([np.bincount(row, minlength=len(states)) for row in ends.sum(-1).argmin(-1)])
    assert truth.fit(counts.ravel(), matrix.ravel() / len(states)) > truth.P_VALUE
    assert truth.fit(counts.ravel(), (matrix @ matrix).ravel() / len(states)) < truth.P_VALUE


def precise_gap(matrix, by_modulus):
    values = mpmath.eig(mpmath.matrix(matrix.tolist()), right=False)
    return float(1 - sorted(abs(x) if by_modulus else x.real for x in values)[-2])


@slow
@pytest.mark.parametrize(
    ("options", "scan", "rule"),
    [
        ({"scan": "sequential"}, "sequential", "gibbs"),
        ({"kernel": Metropolis()}, "random", "metropolis"),
    ],
    ids=["sequential", "kernel"],
)
def test_tiny_gaps_are_right_in_relative_terms(options, scan, rule):
    y, h, noise_var, *_ = truth.draw(20, 2, 2, 26, "4pam")
    at = mixing.count_local_minima(y, h, constellation="4pam").argmax()
    given, alphas = (y[at], h[at], noise_var), np.geomspace(0.3, 6, 6)[:4]
    with mpmath.workdps(400):
        matrices = (written_out(*given, a, "4pam", 0, scan, rule, mpmath.exp)[0] for a in alphas)
        due = np.array([precise_gap(matrix, scan == "sequential") for matrix in matrices])
    assert np.any((due > 1e-290) & (due < 1e-30))
    found = mixing.spectral_gap(*given, alphas, constellation="4pam", **options)
    np.testing.assert_allclose(found, due, 1e-6, 1e-300)


@slow
@pytest.mark.parametrize(("scan", "rule"), [("random", "metropolis"), ("sequential", "gibbs")])
def test_a_large_chain_has_the_gap_of_its_slowest_independent_part(scan, rule):
    """Its 2¹⁶ states are too many for a matrix, so an iterative method must answer."""
    y, h, noise_var, *_ = truth.draw(4, 2, 2, 14, "4pam", seed=3)

    def gap_of_part(k, alpha):
        values = np.linalg.eigvals(
            written_out(y[k], h[k], noise_var, alpha, "4pam", 0, scan, rule)[0]
        )
        return 1 - np.sort(values.real if scan == "random" else np.abs(values))[-2]

    due = np.array([min(gap_of_part(k, alpha) for k in range(4)) for alpha in (1.5, 5)])
    whole = y.ravel(), scipy.linalg.block_diag(*h), noise_var
    found = mixing.spectral_gap(*whole, [1.5, 5], constellation="4pam", scan=scan, rule=rule)
    np.testing.assert_allclose(found, due / 4 if scan == "random" else due, 1e-6)


def test_independent_sites_mix_in_one_sweep():
    assert mixing.spectral_gap(np.ones(14), np.eye(14), 1, 1, scan="sequential") == 1


@slow
@settings(max_examples=20)
@given(st.integers(0, 2**32), st.floats(-0.3, 1))
def test_the_bounds_from_minima_hold_for_any_levels(seed, log_alpha):
    given = (*problem(2, "4pam", 20, seed), 10**log_alpha)
    options = {"constellation": "4pam", "rule": "metropolis"}
    gap = mixing.spectral_gap(*given, **options)
    near, far = (f(*given, **options) for f in (mixing.gap_upper_bound, mixing.barrier_gap_bound))
    assert gap <= near * (1 + 1e-9)
    assert min(near, 1) <= far * (1 + 1e-9)


def test_local_minima_with_a_prior_on_qam():
    name = "16qam"
    y, h, noise_var, *_ = truth.draw(20, 2, 2, 20, name)
    x, (points, labels) = mixing.states(2, name), truth.alphabet(name)
    prior = np.random.default_rng(0).normal(size=(20, 2, labels.shape[1]))
    bits = labels[np.abs(x[..., None] - points).argmin(-1)]
    surprisal = np.sum(np.abs(prior)[:, None] * (bits != (prior[:, None] > 0)), (2, 3))
    cost = np.sum(np.abs(y[:, None] - x @ h.mT) ** 2, 2) + noise_var * surprisal
    sites = np.hstack([x.real, x.imag])
    is_near = (sites[:, None] != sites[None]).sum(-1) == 1
    barrier = np.where(is_near, cost[:, None], np.inf).min(2) - cost
    problems, states = np.nonzero((barrier > 0) & (cost > cost.min(1, keepdims=True)))

    found = mixing.local_minima(y, h, constellation=name, prior=prior, noise_var=noise_var)
    assert len(problems) > 10 and found.problem.tolist() == problems.tolist()
    np.testing.assert_array_equal(found.symbols, x[states])
    np.testing.assert_allclose(found.barrier, barrier[problems, states], 1e-5)


@slow
@pytest.mark.release
@pytest.mark.parametrize(
    ("kernel", "due"), [(None, 0.02), (Klein(1.5), 0.99)], ids=["gibbs", "klein"]
)
def test_the_reference_gaps_on_qam(kernel, due):
    """The reference is a median of 60 problems, given to two digits."""
    given = truth.draw(200, 2, 2, 20, "16qam").problem
    gaps = mixing.spectral_gap(*given, 1, constellation="16qam", kernel=kernel)
    truth.assert_mean_at_most(gaps < due - 0.005, 0.5 + 2 * 0.5 / 60**0.5)
    truth.assert_mean_at_most(gaps > due + 0.005, 0.5 + 2 * 0.5 / 60**0.5)


@slow
def test_the_objectives_take_the_same_chains():
    given, options = with_prior(*CHAINS["by stream"])
    with float64():
        time = functools.partial(jm.tuning.relaxation_time, *given, **options)
        value, slope = jax.value_and_grad(time)(1.5)
    before, due, after = mixing.relaxation_time(*given, 1.5 + np.array([-1e-4, 0, 1e-4]), **options)
    assert value == pytest.approx(due, 1e-6)
    assert slope == pytest.approx((after - before) / 2e-4, 1e-4)


@slow
def test_the_chance_of_a_hit_is_the_detectors():
    (y, h, noise_var), model = with_prior(("qpsk", "bpsk"), {})
    alpha, many = jm.tuning.Schedule([3, 1]), np.tile(y, (20_000, 1))
    stationary = mixing.stationary_distribution(y, h, noise_var, 1, **model)
    best = mixing.states(2, model["constellation"])[stationary.argmax()]
    found = jm.detect(many, h, noise_var, detector=jm.Gibbs(alpha, 2), **model).symbols
    due = jm.tuning.hit_probability(y, h, noise_var, alpha, 6, scan="sequential", **model)
    truth.assert_mean(np.isclose(found, best, atol=1e-6).all(1), float(due), 1 / len(found))


@slow
def test_the_chance_of_a_hit_has_a_gradient_in_the_kernel():
    def chance(loyalty):
        options = {"constellation": "4pam", "kernel": Resample(loyalty)}
        return jm.tuning.hit_probability(*problem(2, "4pam", 10), 1.5, 5, **options)

    with float64():
        before, after = (chance(jnp.array(1 + step)) for step in (-1e-4, 1e-4))
        assert jax.grad(chance)(1.0) == pytest.approx(float(after - before) / 2e-4, 1e-5)


@pytest.mark.parametrize("name", ["qpsk", "16qam", "8psk"])
def test_complex_data_that_bpsk_does_not_explain_get_a_warning(name):
    y, h, noise_var, *_ = truth.draw(4, 3, 3, 15, name)
    with pytest.warns(RuntimeWarning, match="no BPSK vector explains y") as caught:
        mixing.stationary_distribution(y, h, noise_var, 1)
        mixing.count_local_minima(y, h)
    assert len(caught) == 2 and caught[0].filename == caught[1].filename == __file__
    with warnings.catch_warnings(action="error"):
        mixing.stationary_distribution(y, h, noise_var, 1, constellation="bpsk")
        for snr_db in (0, 15, 200):
            honest = truth.draw(4, 3, 3, snr_db, is_complex=True)
            mixing.stationary_distribution(*honest.problem, 1)


def test_one_small_problem_is_enough_for_that_warning():
    sent = jm.channels.transmit(jm.channels.Gaussian(3, 3, complex=True), 15, 1, "qpsk")
    with pytest.warns(RuntimeWarning, match="no BPSK vector explains y"):
        mixing.stationary_distribution(sent.y, sent.h, sent.noise_var, 2.0)


@slow
def test_a_kernel_that_gives_nan_is_reported():
    given, options = (*problem(2, "4pam", 10), 1), {"kernel": Resample(jnp.array(np.nan))}
    with pytest.warns(RuntimeWarning, match="jm.kernels.check"):
        assert np.isnan(mixing.spectral_gap(*given, **options))
    with pytest.warns(RuntimeWarning, match="jm.kernels.check"):
        assert np.isnan(mixing.couple(*given, lag=0, **options).meeting_times).all()


@pytest.mark.parametrize(
    ("function", "tx", "options", "message"),
    [
        (mixing.spectrum, 4, {"constellation": "16qam"}, r"2\^16 states.*8,192 states"),
        (mixing.spectral_gap, 6, {"constellation": "16qam"}, r"2\^24 states.*mixing.couple"),
        (mixing.spectral_gap, 14, {"kernel": Klein()}, "8,192 states"),
        (mixing.spectral_gap, 2, {"kernel": Klein(), "scan": "sequential"}, "not for a kernel"),
        (mixing.cheeger_bounds, 2, {"scan": "sequential"}, "reversible"),
        (mixing.mixing_time, 2, {"rule": "glauber"}, "rule"),
    ],
)
def test_what_has_no_answer_is_refused(function, tx, options, message):
    with pytest.raises(ValueError, match=message):
        function(np.ones(2), np.ones((2, tx)), 1, 1, **options)


@pytest.mark.parametrize(
    ("function", "keyword"),
    [
        (mixing.spectral_gap, "constelation"),
        (mixing.couple, "pair"),
        (mixing.trace, "form"),
        (mixing.stationary_distribution, "rule"),
        (mixing.fast_mixing_alpha, "kernel"),
        (mixing.gap_upper_bound, "scan"),
        (mixing.mixing_time_lower_bound, "scan"),
        (mixing.barrier_gap_bound, "kernel"),
        (jm.tuning.optimum_probability, "scan"),
    ],
)
def test_a_misspelt_or_meaningless_keyword_is_refused(function, keyword):
    with pytest.raises(TypeError, match=f"'{keyword}'.* takes constellation, prior, energy"):
        function(np.ones(2), np.eye(2), 1, 1, **{keyword: None})
    assert "help(jm.mixing)" in function.__doc__
