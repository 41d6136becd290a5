import errno
import json
import os
import shutil
from pathlib import Path
from unittest.mock import ANY

import jax
import pytest

import jaxmcmc as jm
from jaxmcmc.simulation.resuming import differences

STORED = Path(__file__).parents[1] / "stored"


def run(out="run", snr_db=(0,), trials=300, **options):
    options = {"detectors": "ml", "tx": 2, "memory": 2**13, "progress": False} | options
    return jm.simulate(snr_db=snr_db, trials=trials, out=out, **options)


def contents():
    return {path.name: path.read_bytes() for path in Path("run").glob("[!.]*")}


@pytest.mark.core
def test_an_extended_run_equals_an_unbroken_one():
    run(trials=150)
    extended = run(snr_db=(5, 0), trials=1001)
    assert extended.rows == run(None, (0, 5), 1001).rows == jm.load_results("run").rows
    assert [row["trials"] for row in extended.rows] == [1001, 1001] and not extended.notes


@pytest.mark.parametrize(
    ("target", "count"),
    [("target_errors", "bit_errors"), ("target_vector_errors", "vector_errors")],
)
def test_a_target_stops_where_it_would_have_without_a_break(target, count):
    unbroken = run(None, trials=10**15, **{target: 200}).rows
    assert 200 <= unbroken[0][count] < 200 + 2 * 64
    run(trials=unbroken[0]["trials"] - 1, **{target: 200})
    assert run(trials=10**15, **{target: 200}).rows == unbroken


@pytest.mark.slow
def test_a_second_target_extends_a_run_and_cannot_be_dropped(cli):
    line = "ber --tx 2 --snr 0 --detector ml --memory 1 --trials 1e15 --out run --target-errors 1"
    assert cli(line)[0] == cli(f"{line} --target-vector-errors 9000")[0] == 0
    assert jm.load_results("run").rows[0]["vector_errors"] >= 9000
    assert "target_vector_errors: 9000 there, None here" in cli(line)[2]


@pytest.mark.slow
def test_a_grid_compiles_once_per_detector(caplog):
    with jax.log_compiles():
        run(None, (1, 2, 3), detectors=[jm.Gibbs([1, 2, 3], 7), jm.EP(2)])
    assert caplog.text.count("Compiling jit(_count)") == 2


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"key": 1}, "seed: 0 there, 1 here"),
        ({"tx": 3}, "tx: 2 there, 3 here"),
        ({"detectors": "zf"}, "detectors: ml there, zf here"),
        ({"detectors": {"ml": "zf"}}, "'Exhaustive' there, 'ZeroForcing' here"),
        ({"trials": 10}, "trials: 300 done there"),
        ({"target_errors": 5}, "target_errors"),
        ({"ml_bound": True}, "ml_bound: False there, True here"),
        ({"soft": True}, "soft: False there, True here"),
        ({"csi_error": 0.1}, "csi_error: 0.0 there, 0.1 here"),
        ({"snr_db": None, "ebn0_db": 0}, "code_rate: None there, 1.0 here"),
    ],
)
def test_other_settings_are_refused_and_nothing_changes(change, message):
    run()
    before = contents()
    with pytest.raises(ValueError, match=message):
        run(**change)
    assert contents() == before


def test_a_strangers_file_is_not_overwritten():
    Path("run").mkdir()
    Path("run/results.csv").write_text("mine")
    with pytest.raises(FileExistsError, match=r"results\.csv exists"):
        run()
    assert contents() == {"results.csv": b"mine"}


def test_an_unwritable_folder_is_found_before_computing():
    Path("file").touch()
    with pytest.raises(OSError, match="cannot write in the folder"):
        run("file/run", trials=10**15)


def test_a_full_disk_keeps_the_last_good_state(monkeypatch):
    def full(descriptor):
        raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    run()
    before = contents()
    monkeypatch.setattr(os, "fsync", full)
    with pytest.raises(OSError, match="No space left"):
        run(trials=600)
    assert contents() == before
    assert not list(Path("run").glob("*.partial"))


@pytest.mark.parametrize("damage", [lambda t: t[:200], lambda t: t.replace(": 300", ": 301")])
def test_a_damaged_file_points_to_the_backup(damage):
    rows, file = run().rows, Path("run/results.json")
    file.write_text(damage(file.read_text()))
    with pytest.raises(ValueError, match=r"damaged.*results\.backup\.json"):
        run()
    shutil.copy("run/results.backup.json", file)
    assert run().rows == rows


def test_a_newer_format_asks_for_an_upgrade():
    Path("results.json").write_text(json.dumps({"format": "jaxmcmc results", "version": 99}))
    with pytest.raises(ValueError, match="upgrade jaxmcmc"):
        jm.load_results(".")


def restore(name, folder="run"):
    Path(folder).mkdir(parents=True)
    shutil.copy(STORED / f"results-{name}.json", f"{folder}/results.json")
    rows = json.loads(Path(folder, "results.json").read_bytes())["rows"]
    # An interval is worked out anew from the counts, and its upper end has been corrected.
    return [FirstColumns(row | {"ber_high": ANY}) for row in rows]


class FirstColumns(dict):
    """It equals a row that starts with these columns, in this order."""

    def __eq__(self, row):
        return list(row)[: len(self)] == list(self) and all(
            value is ANY or row[name] == pytest.approx(value) for name, value in self.items()
        )


@pytest.mark.core
@pytest.mark.parametrize(
    ("name", "options"),
    [
        ("v1", {}),
        ("v2", {"ml_bound": True}),
        (
            "v2-link",
            {"snr_db": None, "ebn0_db": 0, "code_rate": 0.5, "csi_error": 0.1, "soft": True},
        ),
    ],
)
def test_stored_results_still_open_and_extend(name, options):
    """Their noise differs from today's in the far tails, which these few trials do not reach."""
    stored = restore(name)
    assert jm.load_results("run").rows == stored
    with pytest.warns(RuntimeWarning, match="300 at .*other random draws"):
        extended = run(trials=400, **options)
    unbroken = run(None, trials=400, **options)
    assert extended.rows == [pytest.approx(row, abs=1e-5) for row in unbroken.rows]
    assert "other random draws" in json.loads(Path("run/results.json").read_bytes())["notes"][0]


def test_a_stored_chain_opens_and_a_later_rule_does_not_resume_an_earlier_run():
    assert restore("v4") == jm.load_results("run").rows
    stored = {"type": "Gibbs", "sweeps": 5}
    assert list(differences(stored, stored | {"rule": "gibbs"})) == []
    assert list(differences(stored, stored | {"rule": "metropolis"})) == [
        "rule: 'gibbs' there, 'metropolis' here"
    ]


def test_a_run_of_the_first_default_detector_is_found_again_and_resumes_with_a_note(cli):
    stored = restore("v1-default", folder := "jaxmcmc-ber/0435a15c")
    note = "(300 at 0 dB) are kept. They used other random draws and an earlier version of 'auto'"
    for is_first in (True, False):
        code, output, errors = cli("ber --tx 2 --snr 0 --detector auto --trials 300")
        assert code == 0 and note in output and (note in errors) == is_first
    results = jm.load_results(folder)
    assert results.rows == stored and len(results.notes) == 1 and note in results.notes[0]


class WithMean(jm.channels.Channel):
    def sample(self, key, count):
        return 0.8 + 0.6 * jax.random.normal(key, (count, 2, 2), complex)


@pytest.mark.slow
def test_a_run_from_before_the_textbook_filters_and_the_measured_power_says_so():
    options = {"detectors": ["zf", "lmmse"], "channel": WithMean(), "constellation": [0, 1]}
    stored = restore("v2-linear")
    assert jm.load_results("run").rows == stored
    note = "a wrong SNR.* earlier version of 'zf', 'lmmse', with widely_linear=True"
    with pytest.warns(RuntimeWarning, match=note):
        run(trials=400, **options)
    assert len(run(trials=500, **options).notes) == 1
    with pytest.raises(ValueError, match="widely_linear: False there, True here"):
        run(trials=600, **options | {"detectors": ["zf", jm.LMMSE(widely_linear=True)]})
