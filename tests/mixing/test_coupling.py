"""Meeting times and their bounds, against exact answers and the reference values."""

import dataclasses
import math

import jax.numpy as jnp
import numpy as np
import pytest
import truth
from hypothesis import given
from hypothesis import strategies as st
from test_any_chain import CHAINS, with_prior

import jaxmcmc as jm
from jaxmcmc import mixing
from jaxmcmc.chain.coupling import maximal_draw
from jaxmcmc.engine import platform
from jaxmcmc.mixing import meetings
from jaxmcmc.mixing.meetings import Race
from jaxmcmc.support.intervals import mean_count_interval

slow = pytest.mark.slow


def from_uniform(matrix, stationary, steps):
    """The exact distance from π after each step."""
    row, distances = np.full(len(matrix), 1 / len(matrix)), []
    for _ in range(steps):
        distances.append(np.abs(row - stationary).sum() / 2)
        row = row @ matrix
    return np.array(distances)


@given(st.integers(0, 2**32))
def test_a_maximal_draw_has_both_marginals_and_agrees_as_often_as_it_can(seed):
    rng, count = np.random.default_rng(seed), 2000
    p = rng.random((4, 2)) * (rng.random((4, 2)) < 0.7) + np.eye(4, 2)
    p /= p.sum(0)
    evenly = jnp.asarray((np.arange(count) + 0.5) / count)
    drawn = np.asarray(maximal_draw(jnp.asarray(np.repeat(p[..., None], count, 2)), evenly))
    shares = np.array([np.bincount(row, minlength=4) for row in drawn]).T / count
    np.testing.assert_allclose(shares, p, 0, 2 / count)
    assert not shares[p == 0].any()
    assert np.mean(drawn[0] == drawn[1]) == pytest.approx(p.min(1).sum(), abs=2 / count)


def test_independent_sites_meet_once_each_that_differs_has_been_drawn():
    """Of three sites, k differ, and drawing them all takes 3·(1 + … + 1/k) updates."""
    times = mixing.couple(np.ones(3), np.eye(3), 1, 1, pairs=4000, lag=0).meeting_times
    truth.assert_mean(times, (3 * 3 + 3 * 4.5 + 5.5) / 8)


@slow
@pytest.mark.parametrize("chain", ["by stream", "langevin"])
def test_the_bound_holds_and_each_chain_of_a_pair_is_the_one_analysed(chain):
    given, options = with_prior(*CHAINS[chain])
    model = {name: options[name] for name in ("constellation", "prior")}
    matrix = mixing.transition_matrix(*given, 1.2, **options)
    stationary = mixing.stationary_distribution(*given, 1.2, **model)
    coupled = mixing.couple(*given, 1.2, pairs=20_000, lag=2, **options)
    for step, distance in enumerate(from_uniform(matrix, stationary, 8)):  # ten pairs are 5e-4
        truth.assert_mean_at_most(
            -np.ceil((coupled.meeting_times - step) / 2).clip(0), 5e-4 - distance
        )
    low, high = coupled.total_variation_interval(range(8))
    assert np.all((low <= coupled.total_variation(range(8))) & (low <= high)) and high[-1] < 1

    goal = mixing.states(2, options["constellation"])[stationary.argmax()]
    found = mixing.time_to_solution(*given, 1.2, goal, runs=20_000, **options)
    sites = 3 if chain == "by stream" else 1  # in a step
    due = jm.tuning.hit_probability(*given, 1.2, 3 * sites, **options)
    truth.assert_mean(found.hitting_times <= 3, float(due), 1 / 20_000)


@slow
def test_the_second_chain_of_a_kernels_pair_is_the_kernels_too(monkeypatch):
    """Its proposals come from a search by rejection, which a lone chain never runs."""
    given, options = with_prior(*CHAINS["langevin"])
    until_met, ends = Race._until_met, []

    def watched(self, coupled, pairs, *rest):
        until_met(self, coupled, pairs, *rest)
        ends.append(pairs.state.x[pairs.clock == 1])

    monkeypatch.setattr(Race, "_until_met", watched)
    for key in range(3):
        mixing.couple(*given, 1.2, pairs=20_000, key=key, lag=0, max_steps=1, **options)
    due = mixing.transition_matrix(*given, 1.2, **options).mean(0)
    for x in np.concatenate(ends).swapaxes(0, 1):
        assert truth.fit(np.bincount((3 - x) @ [4, 1], minlength=16), due) > truth.P_VALUE


@slow
def test_the_bounds_mixing_time_is_within_four_times_the_exact_one():
    given = (*truth.draw(21, 4, 4, 10).problem, 2.6)
    matrices = (truth.transition_matrix(y, h, *given[2:]) for y, h in zip(*given[:2], strict=True))
    distances = [from_uniform(p, np.linalg.matrix_power(p, 2**16)[0], 1000) for p in matrices]
    exact = np.sum(np.array(distances) > 0.25, 1)
    coupled = mixing.couple(*given)
    assert np.all(coupled.mixing_time_interval()[1] >= exact)
    assert 1 <= np.median(coupled.mixing_time() / exact) <= 4


@slow
@pytest.mark.parametrize(("factor", "median", "ninetieth"), [(4, 21, 66), (2, 20, 74)])
def test_the_reference_meeting_times(factor, median, ninetieth):
    n = 40
    snr_db = 10 * math.log10(factor * math.log(n))
    given = (*truth.draw(2000, n, n, snr_db).problem, {4: 2.61, 2: 1.41}[factor])
    sweeps = mixing.couple(*given, pairs=1, lag=0).meeting_times[:, 0] / n
    for share, due in ((0.5, median), (0.9, ninetieth)):  # from as many problems, and rounded
        error = (2 * share * (1 - share) / 2000) ** 0.5
        assert np.mean(sweeps < due - 0.5) - truth.SIGMAS * error < share
        assert np.mean(sweeps < due + 0.5) + truth.SIGMAS * error > share


@slow
def test_a_pair_that_has_not_met_makes_the_bound_unknown():
    given = (*mixing.many_minima_problem(4), 1, [0.1, 10])
    coupled = mixing.couple(*given, max_steps=500)
    assert np.isinf(coupled.meeting_times).any(1).tolist() == [True, False]
    for method in (coupled.mixing_time, lambda: coupled.total_variation([0, 10**6])[:, 1]):
        with pytest.warns(RuntimeWarning, match="1 of 2 bounds are unknown.*500 updates"):
            assert np.isnan(method()).tolist() == [True, False]
    with pytest.warns(RuntimeWarning, match="1 of 2 times are infinite"):
        found = mixing.time_to_solution(*given, -np.ones(4), max_steps=2000)
    assert (found.low[0], found.steps[0], found.high[0]) == (2000, np.inf, np.inf)
    assert found.low[1] <= found.steps[1] <= found.high[1] < 2000


def test_the_time_to_solution_is_the_geometric_quantile_within_its_interval():
    """One site, which takes the goal with a chance of 1/(1 + e^4) at each update."""
    found = mixing.time_to_solution(np.ones((400, 1)), [[1.0]], 0.5, 1, [-1], runs=500)
    due = math.ceil(math.log(0.02) / math.log(1 - 1 / (1 + math.exp(4))))
    truth.assert_mean_at_most((found.low > due) | (found.high < due), 0.05)
    assert np.median(found.steps) == pytest.approx(due, rel=0.1)


@pytest.mark.parametrize("mean", [0.002, 0.05, 3])
def test_the_interval_of_a_mean_count_covers_it(mean):
    counts = np.random.default_rng(0).geometric(1 / (1 + mean), (2000, 256)) - 1.0
    low, high = mean_count_interval(counts)
    truth.assert_mean_at_most((low > mean) | (high < mean), 0.05)
    assert np.median(high) < 1.6 * mean + 0.02


@slow
def test_an_answer_depends_on_neither_other_problems_nor_the_platform(monkeypatch):
    y, h, noise_var, *_ = truth.draw(21, 4, 4, 10)
    whole = mixing.couple(y, h, noise_var, [2, 3]).meeting_times
    y[1] = np.nan
    target = dataclasses.replace(platform.ACCELERATOR, memory=2**21)  # a few problems at a time
    monkeypatch.setattr(platform, "of", lambda device: target)
    with pytest.warns(RuntimeWarning, match="1 of 21 answers"):
        part = mixing.couple(y, h, noise_var, 3)
    assert np.flatnonzero(np.isnan(part.mixing_time())).tolist() == [1]
    assert np.mean(part.meeting_times[::2] == whole[1, ::2]) > 0.97  # rounding may differ
    assert mixing.couple(y[:0], h[:0], noise_var, 3, lag=0).meeting_times.shape == (0, 256)


@slow
def test_an_accelerators_batch_narrows_to_the_pairs_that_are_left(monkeypatch):
    def noted(results, rows, size, function):
        widths.append(size)
        fill(results, rows, size, function)

    problem, widths, fill = truth.draw(21, 4, 4, 10).problem, [], meetings.fill_in_chunks
    whole = mixing.couple(*problem, 2, lag=0).meeting_times
    monkeypatch.setattr(platform, "of", lambda device: platform.ACCELERATOR)
    monkeypatch.setattr(meetings, "fill_in_chunks", noted)
    monkeypatch.setattr(meetings, "_WORTH_COMPILING", 1)
    with platform.assume(platform.ACCELERATOR):
        assert np.mean(mixing.couple(*problem, 2, lag=0).meeting_times == whole) > 0.97
    assert widths[0] == whole.size >= 8 * widths[-1]


@slow
@pytest.mark.filterwarnings(
    "ignore:.*(in scalar divide|never moved)"
)  # trapped chains have no variance
def test_traces_go_to_arviz():
    arviz = pytest.importorskip("arviz")
    y, h = mixing.many_minima_problem(6)
    cold, hot = (arviz.convert_to_dataset(mixing.trace(y, h, 1, a, chains=8)) for a in (0.3, 3))
    assert dict(hot["cost"].sizes) == {"chain": 8, "draw": 1000}
    assert arviz.rhat(hot)["cost"] < 1.02 < 2 < arviz.rhat(cold)["cost"]
    costs = np.sum((y - mixing.states(6) @ h.T) ** 2, 1)
    due = mixing.stationary_distribution(y, h, 1, 3) @ costs
    assert abs(hot["cost"].mean() - due) < truth.SIGMAS * arviz.mcse(hot)["cost"]


@slow
@pytest.mark.filterwarnings("ignore:.*never moved")
def test_a_trace_has_the_batch_and_both_parts():
    y, h, noise_var, *_ = truth.draw(3, 2, 2, 10, "8psk")
    y[2] = np.nan
    with pytest.warns(RuntimeWarning, match="1 of 3"):
        found = mixing.trace(
            y, h, noise_var, 1, draws=5, constellation="8psk", kernel=jm.kernels.Klein()
        )
    assert found["imag"].shape == (4, 5, 3, 2)
    signal = (h @ (found["real"] + 1j * found["imag"])[..., None])[..., 0]
    np.testing.assert_allclose(found["cost"], np.sum(np.abs(y - signal) ** 2, -1), 1e-3)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"pairs": 0}, "pairs"),
        ({"lag": -1}, "lag"),
        ({"max_steps": 2**31}, "max_steps"),
        ({"pairs": 2**20, "noise_var": np.ones(10**4)}, "GiB"),
        ({"symbols": [1, 3]}, "points of the constellation; got 3"),
    ],
)
def test_bad_options_are_refused(options, message):
    function = mixing.time_to_solution if "symbols" in options else mixing.couple
    with pytest.raises(ValueError, match=message):
        function(np.ones(2), np.eye(2), alpha=1, **{"noise_var": 1} | options)


def test_no_lag_gives_no_bound():
    with pytest.raises(ValueError, match="no bound"):
        mixing.Coupled(np.ones(4), np.array(0), 10, "updates").mixing_time()


def test_the_bound_counts_whole_lags():
    coupled = mixing.Coupled(np.array([0, 0, 0, 0, 0, 1, 4, 11.0]), np.array(5), 100, "sweeps")
    assert coupled.total_variation([0, 1, 4, 6, 11]).tolist() == [5 / 8, 3 / 8, 2 / 8, 1 / 8, 0]
    assert [coupled.mixing_time(x) for x in (0.7, 0.4, 0.25, 0.1)] == [0, 1, 4, 11]
    assert coupled.mixing_time_interval(0.25)[1] == np.inf


def test_trial_pairs_that_outlast_a_short_lag_raise_the_bound_or_end_it():
    met_at_once = np.ones(8), np.array(1), 100, "proposals"
    coupled = mixing.Coupled(*met_at_once, np.array([1, 1, 50, 90.0]))
    assert coupled.total_variation([10, 60, 89]).tolist() == [0.5, 0.25, 0]
    assert coupled.mixing_time(0.3) == 49
    with pytest.warns(RuntimeWarning, match="1 of 1 bounds are unknown"):
        assert np.isnan(mixing.Coupled(*met_at_once, np.array([1, np.inf])).mixing_time())


@slow
@pytest.mark.release
@pytest.mark.filterwarnings("ignore:.*(bounds are unknown|never moved)")
@pytest.mark.parametrize(
    "options",
    [
        {"scan": "sequential"},
        {"scan": "sequential", "rule": "metropolis"},
        {"scan": "random"},
        {"kernel": jm.kernels.Klein()},
        {"kernel": jm.kernels.Langevin()},
        {"kernel": jm.kernels.Metropolis()},
        {"kernel": jm.kernels.Mix([jm.kernels.Klein(), jm.kernels.Metropolis()])},
    ],
    ids=lambda options: "-".join(map(str, options.values()))[:24],
)
def test_no_bound_is_below_the_share_of_real_chains_in_states_of_no_mass(options):
    """All 2⁶⁴ states that cost 55 noise variances more than the sent one hold under 1e-4."""
    y, h, noise_var, x, _ = truth.draw(12, 10, 16, 30, "16qam")
    options, chains, steps = options | {"constellation": "16qam"}, 64, 100
    costs = mixing.trace(y, h, noise_var, 1, chains=chains, draws=1, warmup=steps - 1, **options)
    sent_cost = np.sum(np.abs(y - (h @ x[..., None])[..., 0]) ** 2, 1)
    stuck = np.mean(costs["cost"][:, 0] > sent_cost + 55 * noise_var, 0)
    steps *= 32 if options.get("scan") == "random" else 1
    coupled = mixing.couple(y, h, noise_var, 1, pairs=chains, max_steps=4 * steps, **options)
    error = np.sqrt(2 * 0.25 / chains)
    assert stuck.max() > 0.8
    assert not np.any(coupled.total_variation(steps) < stuck - truth.SIGMAS * error)


@slow
def test_a_trace_says_which_chains_never_moved():
    y, h = mixing.many_minima_problem(6)
    with pytest.warns(RuntimeWarning, match="8 of 8 chains never moved in their 1,000 draws"):
        mixing.trace(y, h, 1, 0.05, chains=8)
