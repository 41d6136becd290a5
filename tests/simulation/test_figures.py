"""Several runs in one figure, its axes, and its files."""

import copy
import functools
import itertools
import re
from pathlib import Path

import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from matplotlib import pyplot
from own_samplers import Heavy

import jaxmcmc as jm

STORED = Path(__file__).parents[1] / "stored"


@pytest.fixture(autouse=True)
def _closed():
    yield
    pyplot.close("all")


def link(names="a", errors=(900, 30), **options):
    """`errors` are a batch's at each Eb/N0, or a dict of those by name."""

    def model(own, batch_size, ebn0_db, seed):
        places = np.random.default_rng(seed).permutation(1000 * batch_size)
        wrong = places.reshape(batch_size, -1) < own[int(ebn0_db)]
        passes = options.get("passes")
        return np.zeros(wrong.shape), np.stack([wrong] * passes) if passes else wrong

    errors = errors if isinstance(errors, dict) else dict.fromkeys(names, errors)
    models = {name: functools.partial(model, own) for name, own in errors.items()}
    levels = range(len(errors[names[0]]))
    return jm.simulate_link(models, levels, 10, blocks=1, progress=False, **options)


def legend(ax):
    return [text.get_text() for text in ax.get_legend().get_texts()]


def curves(ax):
    return [line for line in ax.lines if not line.get_label().startswith("_")]


def test_curves_are_labelled_by_what_differs_and_the_title_has_the_rest():
    first, second = (link(settings={"rx": rx, "code": "$polar$"}) for rx in (2, 4))
    ax = jm.plot([first, second])
    assert legend(ax) == ["a, rx = 2", "a, rx = 4"] and ax.get_title() == "code = $polar$"
    assert legend(second.plot(first.plot())) == legend(ax)
    assert legend(jm.plot({"old": first, "new": second})) == ["a, old", "a, new"]
    assert legend(jm.plot([link(), link(key=1)])) == ["a, seed 0", "a, seed 1"]
    assert legend(jm.plot([first, first])) == ["a, run 1", "a, run 2"]


def test_a_detector_has_the_tables_name_and_shows_the_options_that_differ():
    first = jm.load_results(STORED / "results-v1-default.json")
    assert legend(first.plot(y="ser")) == ["auto"] and "\nauto " in repr(first)
    runs = [copy.deepcopy(first) for _ in range(2)]
    for width, run in enumerate(runs):
        run.settings["detectors"][0]["width"] = width
    runs[1].settings["constellation"] = "2pam"
    assert legend(jm.plot(runs)) == ["auto, width = 0, BPSK", "auto, width = 1, 2PAM"]


def test_no_two_of_thirty_curves_look_alike_in_grey():
    lines = curves(jm.plot([link("abcdefghij", key=key) for key in range(3)]))
    assert len({(x.get_marker(), x.get_linestyle()) for x in lines}) == len(lines) == 30
    assert len({(x.get_marker(), x.get_color()) for x in lines}) == 10
    assert legend(lines[0].axes) == [*"abcdefghij", "seed 0", "seed 1", "seed 2"]


def test_colour_follows_the_detector_and_dashes_what_varies_within_it():
    results = jm.load_results(STORED / "results-v4.json")  # Klein at α = 1, recorded, and ML
    short, long, ml = curves(ax := results.plot())
    assert legend(ax) == ["klein, 1 step", "klein, 4 steps", "ml"]
    assert short.get_color() == long.get_color() != ml.get_color()
    assert short.get_linestyle() != long.get_linestyle() == "-"
    ax = results.plot(x="steps")
    assert legend(ax) == ["klein", "ml"] and ax.get_title().endswith("SNR 0 dB")


def test_a_choice_keeps_its_colours_and_a_second_choice_tells_them_apart():
    results = link("abc", passes=2)
    whole = {line.get_label(): line.get_color() for line in curves(results.plot())}
    ax = results.where(detector="c", passes=2).plot()
    assert legend(ax) == ["c"]
    results.where(detector=["a", "c"], passes=1).plot(ax)
    assert legend(ax) == ["c, pass 2", "a", "c, pass 1"]
    assert [x.get_color() for x in curves(ax)] == [whole[f"{name}, pass 1"] for name in "cac"]
    assert [x.get_linestyle() for x in curves(ax)] == ["-", "-", "--"]


def test_what_the_user_has_changed_stays():
    ax = link("ab").plot()
    ax.lines[0].set(label="mine", color="red"), ax.lines[1].set(linewidth=3)
    assert legend(link("ab", key=1).plot(ax)) == ["mine", "b, seed 0", "a, seed 1", "b, seed 1"]
    assert (ax.lines[0].get_color(), ax.lines[1].get_linewidth()) == ("red", 3)
    with jm.figure("a.pdf") as ax:
        link().plot(ax).legend(["moved"], loc="center")
    assert legend(ax) == ["moved"]
    with jm.figure("b.pdf") as ax:
        link().plot(ax).plot([0, 1], [1, 0.1], label="theory")
        ax.errorbar([0], [0.5], 0.1, label="theirs"), ax.scatter([1], [0.5], label="more")
    assert sorted(legend(ax)) == ["a", "more", "theirs", "theory"]


def test_a_figure_whose_block_fails_writes_nothing():
    with pytest.raises(ValueError, match="only the rates"), jm.figure("a.pdf") as ax:
        link().plot(ax, y="ser")
    assert not [*Path().iterdir()]


def assert_nothing_is_hidden(ax):
    ax.figure.draw_without_rendering()
    box, triangles = ax.get_legend().get_window_extent(), []
    assert all(ax.figure.bbox.contains(*corner) for corner in box.get_points())
    assert not box.overlaps(ax.xaxis.label.get_window_extent())
    for line in ax.lines:
        points = line.get_transform().transform(line.get_xydata())
        along = np.linspace(points[:-1], points[1:], 200).reshape(-1, 2)
        radius = line.get_markersize() / 2 * ax.figure.dpi / 72
        assert not box.padded(radius).count_contains(np.vstack([points, along]))
        triangles += [*points / (2 * radius)] if line.get_marker() == "v" else []
    assert all(abs(a - b).max() > 1 for a, b in itertools.combinations(triangles, 2))
    return len(triangles)


@pytest.mark.slow
@settings(max_examples=12)
@given(
    st.lists(st.text("abW ", min_size=1, max_size=30), min_size=1, max_size=9, unique=True),
    st.sampled_from([None, 3]),
    st.integers(0, 99),
)
def test_any_figure_keeps_its_axes_large_and_hides_nothing(names, passes, seed):
    rng = np.random.default_rng(seed)
    errors = {name: np.sort(10 ** rng.uniform(-1, 3.8, 5))[::-1].astype(int) for name in names}
    results = link(names, errors, passes=passes)
    ax = jm.plot(results, out="a.pdf", overwrite=True)
    assert ax.get_position().height >= 0.7 and ax.figure.get_figwidth() == 3.5
    for drawn in ax, results.plot(), results.plot(pyplot.subplots()[1]):
        assert assert_nothing_is_hidden(drawn) == sum(not row["bler"] for row in results.rows)
    pyplot.close("all")


def test_one_error_does_not_stretch_the_axis():
    results = link(errors=(900, 1))
    low, high = results.plot(y="ber").get_ylim()
    assert 1e-5 < low < 1e-4 and high < 1
    assert results.rows[1]["ber_low"] == pytest.approx(1 - 0.975 ** (1 / 10_000), rel=0.01)


def test_any_name_reaches_the_legend():
    names = ["_x", "_child0", "_nolegend_", "$a$"]
    assert legend(link(names).plot()) == legend(jm.plot(link(names), out="a.png")) == names
    assert len(link(names).plot().legend().get_texts()) == len(names)  # as when a user moves it


def test_settings_are_columns_and_nothing_more():
    settings = {
        "=cmd": 1,
        "alpha": "big",
        "alpha_rule": "fixed",
        "steps": "x",
        "entry": 2,
        "ser": 0,
    }
    results = link(settings=settings, out="run")
    assert results.rows[0].items() >= settings.items()
    assert ",'=cmd," in Path("run/results.csv").read_text(encoding="utf-8").splitlines()[0]
    assert legend(results.plot()) == ["a"] and repr(results) == repr(link())


def test_a_pdf_and_an_svg_are_a_column_wide_and_replace_nothing():
    results = link()
    jm.plot(results, out="a.pdf"), jm.plot(results, out="a.svg")
    assert re.search(rb"MediaBox \[ 0 0 252 ", pdf := Path("a.pdf").read_bytes())
    assert b"/Type3" not in pdf and 'width="252pt"' in Path("a.svg").read_text(encoding="utf-8")
    with pytest.raises(FileExistsError):
        jm.plot(results, out="a.pdf")


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"y": "ser"}, "only the rates ber, bler"),
        ({"x": "snr_db"}, "was given ebn0_db"),
        ({"out": "a.jpg"}, "figure's suffix"),
        ({"runs": ["folder"]}, "load_results"),
    ],
)
def test_mistakes_are_named(options, message):
    with pytest.raises(ValueError, match=message):
        jm.plot(**{"runs": link()} | options)


def test_a_tuning_shows_each_snrs_learning_curve_and_the_fitted_values():
    results = jm.simulate({"tuned": "lmmse", "start": "zf"}, [0, 9], tx=4, trials=1000)
    start, end = (jm.MCMC(Heavy(jnp.log(x), jnp.full(20, x))) for x in (4.0, 0.5))
    tuned = jm.tuning.Tuned(None, np.array([0.3, 0.01, 0.2, 0.005]), results, None, end, start)
    learning, fitted = tuned.plot()
    rates = [[row["ber"] for row in results.where(detector=x).rows] for x in ("start", "tuned")]
    assert [x.get_ydata().tolist() for x in learning.lines] == [[0.3, 0.2], [0.01, 0.005], *rates]
    assert learning.lines[0].get_marker() != learning.lines[1].get_marker()
    assert [x.get_text() for x in fitted.get_yticklabels()] == [
        "noise = 0.5",
        "RMS of unused = 0.5",
    ]
    assert np.allclose([x.get_xdata() for x in fitted.lines], [[4, 4], [0.5, 0.5]])
    for ax in learning, fitted:
        assert_nothing_is_hidden(ax)
        boxes = [x.get_window_extent() for x in ax.get_xticklabels()]
        assert not any(a.overlaps(b) for a, b in itertools.pairwise(boxes))


@pytest.mark.parametrize(
    ("alphas", "words"), [([4, 2], "α = 4, 2"), ([3, 6, 1] * 3, "α between 1 and 6")]
)
def test_a_tuned_schedule_stands_in_the_scans_legend(alphas, words):
    results = jm.simulate({"tuned": "lmmse", "formula": "zf"}, [0, 9], tx=4, trials=1000)
    tuned = jm.tuning.Tuned(jm.tuning.Schedule(alphas), np.ones(4), results, results)
    assert f"tuned {words}, SNR 9 dB" in legend(tuned.plot()[1])


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["pdf", "svg"])
def test_the_command_redraws_its_own_figure_and_keeps_a_strangers(cli, kind):
    line = f"ber --tx 2 --snr 0 5 --detector zf --trials 99 --out run --format {kind}"
    assert cli(line)[0] == cli(line)[0] == 0
    pyplot.figure().savefig(path := Path(f"run/ber.{kind}"))
    mine = path.read_bytes()
    assert "exists already" in cli(line)[2] and path.read_bytes() == mine
