"""Several runs in one figure, its axes, and its files."""

import copy
import re
from pathlib import Path

import numpy as np
import pytest
from matplotlib import pyplot

import jaxmcmc as jm

STORED = Path(__file__).parents[1] / "stored"


@pytest.fixture(autouse=True)
def _closed():
    yield
    pyplot.close("all")


def link(names="a", errors=(900, 30), **options):
    def model(batch_size, ebn0_db, seed):
        places = np.random.default_rng(seed).permutation(1000 * batch_size)
        wrong = places.reshape(batch_size, -1) < errors[int(ebn0_db)]
        return np.zeros(wrong.shape), wrong

    models = dict.fromkeys(names, model)
    return jm.simulate_link(models, range(len(errors)), 10, blocks=1, progress=False, **options)


def legend(ax):
    return [text.get_text() for text in ax.get_legend().get_texts()]


def curves(ax):
    return [line for line in ax.lines if line.get_label() in legend(ax)]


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
    assert len({(x.get_marker(), x.get_color()) for x in lines}) == 30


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
        ({"out": "a.jpg"}, "suffix of out"),
        ({"runs": ["folder"]}, "load_results"),
    ],
)
def test_mistakes_are_named(options, message):
    with pytest.raises(ValueError, match=message):
        jm.plot(**{"runs": link()} | options)


def test_a_tuning_has_a_learning_curve_for_each_snr():
    results = jm.load_results(STORED / "results-v1.json")
    results.settings["snr_db"] = [0, 9]
    ax, _ = jm.tuning.Tuned(None, np.array([0.3, 0.01, 0.2, 0.005]), results, None).plot()
    assert [line.get_ydata().tolist() for line in ax.lines] == [[0.3, 0.2], [0.01, 0.005]]
    assert legend(ax) == ["0 dB", "9 dB"] and ax.lines[0].get_marker() != ax.lines[1].get_marker()


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["pdf", "svg"])
def test_the_command_redraws_its_own_figure_and_keeps_a_strangers(cli, kind):
    line = f"ber --tx 2 --snr 0 5 --detector zf --trials 99 --out run --format {kind}"
    assert cli(line)[0] == cli(line)[0] == 0
    pyplot.figure().savefig(path := Path(f"run/ber.{kind}"))
    mine = path.read_bytes()
    assert "exists already" in cli(line)[2] and path.read_bytes() == mine
