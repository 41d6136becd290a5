"""`Results.where`, against a filter of the rows."""

import functools
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import jaxmcmc as jm

STORED = Path(__file__).parents[1] / "stored"


@functools.cache
def run():
    def model(gain, batch_size, ebn0_db, seed):
        rates = np.reshape([0.3, 0.1], (2, 1, 1)) * 10 ** (-(ebn0_db + gain) / 5)
        wrong = np.random.default_rng(seed).random((batch_size, 8)) < rates
        return np.zeros(wrong.shape[1:]), wrong

    models = {name: functools.partial(model, gain) for gain, name in enumerate(["a", "b, c", "d"])}
    options = {"passes": 2, "settings": {"self": 1}, "progress": False}
    return jm.simulate_link(models, [0.1, 0.3, 4, 8], 4000, blocks=1, **options)


@given(st.data())
def test_any_choice_is_a_filter_of_the_rows(data):
    rows = (chosen := run()).rows
    for name in data.draw(st.lists(st.sampled_from([*rows[0]]), max_size=3)):
        values = data.draw(st.lists(st.sampled_from([row[name] for row in rows]), min_size=1))
        chosen, rows = chosen.where(**{name: values}), [row for row in rows if row[name] in values]
    assert chosen.rows == rows and len(repr(chosen).splitlines()) == 2 + len(rows)
    assert len(run().rows) == 24


@pytest.mark.parametrize("levels", [0.1 + 0.2, np.float32(0.3), np.array([0.3]), {0.3}, (0.3,)])
def test_a_value_may_come_in_any_form(levels):
    assert [row["ebn0_db"] for row in run().where(ebn0_db=levels).rows] == [0.3] * 6


def test_none_chooses_the_rows_without_a_value():
    rows = jm.load_results(STORED / "results-v4.json").where(steps=[4, None]).rows
    assert [(row["detector"], row["steps"]) for row in rows] == [("klein", 4), ("ml", None)]


def test_a_choice_has_the_same_crossings_and_takes_a_curves_whole_name():
    whole = run().snr_at(ber=0.02, reference="b, c")[1::2]
    for reference in "b, c", "b, c, pass 2":
        chosen = run().where(passes=2).snr_at(ber=0.02, reference=reference)
        assert [row | {"curve": f"{row['curve']}, pass 2"} for row in chosen] == whole
    for reference in "b", "b, c, pass 1":
        with pytest.raises(ValueError, match="must name one curve"):
            run().where(passes=2).snr_at(ber=0.02, reference=reference)


@pytest.mark.parametrize(
    ("columns", "message"),
    [
        ({"detector": "e"}, "detector='e'; they have 'a', 'b, c', 'd'"),
        ({"detector": ["a", "b"]}, "detector='b'"),
        ({"ebn0_db": "4"}, "they have 0.1, 0.3, 4, 8"),
        ({"passes": []}, "they have 1, 2"),
        ({"ebno_db": 4}, "Did you mean 'ebn0_db'"),
    ],
)
def test_a_choice_of_nothing_names_what_exists(columns, message):
    with pytest.raises(ValueError, match=message):
        run().where(**columns)


def test_values_that_never_meet_name_what_is_left():
    with pytest.raises(ValueError, match="rows with detector='ml' has steps=4; they have None"):
        jm.load_results(STORED / "results-v4.json").where(detector="ml", steps=4)
