"""The curves of `Coupled`, `TimeToSolution` and `SampledDistance`, from counts made by hand."""

import numpy as np
import pytest
from matplotlib.figure import Figure

from jaxmcmc import mixing

NAN = [np.nan] * 4


def legend(ax):
    return [text.get_text() for text in ax.get_legend().get_texts()]


def sampled(distance, unit="steps"):
    distance = np.array(distance)
    return mixing.SampledDistance(np.array([0, 1, 4, 9]), distance, distance, distance, unit, 1.0)


def test_chains_share_the_axes_and_a_batch_is_a_mean_without_its_bad_problems():
    ax = sampled([[1, 0.8, 0.4, 0], NAN, [1, 0.6, 0.2, 0]]).plot(Figure().subplots(), label="$a$")
    sampled([[1, 1, 1, 1]] * 2, "sweeps").plot(ax, label="b")
    np.testing.assert_allclose(ax.lines[0].get_xydata(), [[1, 0.7], [4, 0.3], [9, 0]])
    assert legend(ax) == ["$a$", "b"] and ax.lines[0].get_color() != ax.lines[1].get_color()
    assert ax.get_xlabel() == "steps or sweeps" and ax.get_title().endswith("mean of 2 problems")
    with pytest.raises(ValueError, match="no problem has valid values"):
        sampled(NAN).plot(ax)


def test_each_alpha_has_its_bound_and_a_trapped_pair_is_not_dropped():
    times = np.array([[0, 0, 3, 3], [0, 0, 3, np.inf]])
    coupled = mixing.Coupled(times, np.array([5, 5]), 9, "sweeps", alpha=np.array([2, 0.5]))
    with pytest.warns(RuntimeWarning, match="may be trapped"):
        ax = coupled.plot(Figure().subplots(), label="mine")
    assert legend(ax) == ["mine, α = 2", "mine, α = 0.5"]
    assert ax.lines[0].get_ydata().tolist() == [0.5, 0.5] + [0] * 7
    assert ax.lines[1].get_ydata().tolist() == [1] * 9


def test_runs_that_never_found_the_vector_keep_searching():
    times = np.array([[0, 1, 2, 2], NAN, [1, 3, 4, np.inf]])
    ax = mixing.TimeToSolution(*NAN[:3], times, "steps", 5, 1.0).plot(Figure().subplots())
    assert (8 * ax.lines[0].get_ydata()).tolist() == [5, 3, 2, 1, 1]
