"""Each table of the benchmarks runs in its tiny form, and the manual holds what they measured."""

import dataclasses
import json
import subprocess
import sys
from pathlib import Path

import jax
import numpy as np
import pytest

import jaxmcmc as jm

ROOT = Path(__file__).parents[1]
sys.path.append(str(ROOT))  # last, so that an installed jaxmcmc is still the one under test

from benchmarks import SUITES, compilers, harness, hlo, llrs, manual, ml, peers, timing  # noqa: E402
from benchmarks.systems import Draws, System, ratio  # noqa: E402

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="the benchmarks need Linux")


def is_near(pair, value):
    return abs(pair[0] - value) <= 4 * pair[1]


# What a table's tiny row must show. Sionna's K-best is nearly exact at that size.
EXPECTED = {
    "ml.grid": lambda row: is_near(row["hard"], 1) and row["false_proofs"] == 0,
    "ml.large": lambda row: 0 < row["ser"]["+ chains"][0] < 0.2 and row["failed"] < 0.05,
    "llrs.exact": lambda row: max(row[prior][0] for prior in llrs.PRIORS) < 0.001,
    "llrs.large": lambda row: row["gain"][0] > 0 and 0.5 < np.divide(*row["moderate"]) < 2,
    "llrs.lists": lambda row: row["gains"]["kbest"][0] > 0 and row["losses"]["kbest"] < 0.001,
    "llrs.coded": lambda row: all(row[x][0] > row[x][2] > 0 for x in ("default", "MMSE-PIC")),
    "speed.gibbs": lambda row: np.shape(list(row["ns"].values())) == (3, 2),
    "speed.hard": lambda row: is_near(row["lead"], 1),
    "speed.soft": lambda row: abs(row["lead"][0]) < 0.02 < row["score"],
    "speed.baselines": lambda row: set(row["µs"]) == {"LMMSE", "our LMMSE", "EP", "our EP"},
    "speed.sphere": lambda row: row["ser"][0] == row["ser"][1] > 0,
    "speed.inputs": lambda row: len(row["µs"]) == 5,
    "speed.lattice": lambda row: row["differences"] == row["given_up"] == 0,
    "chains.race": lambda row: np.diff(row["ser"]) < 0 < np.diff(row["multiplications"]),
    "chains.tuning": lambda row: row["ber"]["formula, from LMMSE"] < row["ber"]["formula"] / 2,
    "scaling.runs": lambda row: row["trials"] == 2000 and row["peak_mib"] > 50,
    "scaling.analyses": lambda row: row["peak_mib"] > 50,
    "first_call.seconds": lambda row: set(row["seconds"]) == {"Sionna's EP", "hard"},
    "compilers.work": lambda row: row["launches"] > 0 and row["moved"] > 64 * 6 * 8,  # the inputs
    "compilers.memory": lambda row: row["temporary_mib"] > 0,
    "headlines.cases": lambda row: row["headline"].startswith("The paper's chain"),
}
NEEDS = dict.fromkeys(
    ["llrs.coded", "speed.hard", "speed.soft", "speed.baselines", "first_call.seconds"], "sionna"
) | {"speed.lattice": "pyrtklib"}


def each(names):
    return [pytest.param(x, marks=[pytest.mark.sionna] if x in NEEDS else []) for x in names]


def tiny_row(name):
    if name in NEEDS:
        pytest.importorskip(NEEDS[name])
    (row,) = harness.run(name, Path(), tiny=True)
    return row


def test_every_table_has_a_tiny_test_and_a_place_in_the_manual():
    assert {f"{suite}.{own}" for suite in SUITES for own in harness.tables(suite)} == set(EXPECTED)
    page = manual.PAGES[0].read_text(encoding="utf-8")
    assert [name for name in manual.NAMES if f"<!--{name}-->" not in page] == []


@pytest.mark.slow
@pytest.mark.parametrize("name", each(EXPECTED))
def test_tiny_form(name, monkeypatch):
    monkeypatch.setattr(compilers, "target", lambda: jax.devices()[0])  # CUDA's plugin is large
    assert EXPECTED[name](row := tiny_row(name)), row
    record = json.loads(Path(f"tiny/{name}.json").read_bytes())
    assert record["rows"] == [row] and record["complete"] and record["version"] == 1
    assert record["versions"]["jax"] == jax.__version__ and record["processor"] and record["commit"]


@pytest.mark.slow
@pytest.mark.parametrize("name", each(["speed.gibbs", "speed.sphere", "speed.hard"]))
def test_the_turns_of_an_accelerator(name, monkeypatch):
    for module in timing, peers:
        monkeypatch.setattr(module, "is_cpu", lambda: False)
    monkeypatch.setattr(timing, "WIDER", 2)
    assert EXPECTED[name](row := tiny_row(name)), row


@pytest.mark.slow
def test_a_peak_of_memory_leaves_out_the_parents():
    ballast = np.ones(2**27)  # a GiB
    assert tiny_row("scaling.analyses")["peak_mib"] < ballast.nbytes / 2**20


@pytest.mark.slow
def test_a_worse_detector_and_its_false_proofs_show(monkeypatch):
    assert llrs.beside_exact(llrs.TINY, jm.LMMSE())["none"][0] > 0.01
    detect = Draws.detect

    def boastful(*arguments, **options):
        found = detect(*arguments, **options)
        return dataclasses.replace(found, proved=np.ones_like(found.proved))

    monkeypatch.setattr(Draws, "detect", boastful)
    row = ml.beside_ml(*ml.TABLES["grid"].tiny, jm.LMMSE())
    assert row["hard"][0] - 4 * row["hard"][1] > 1.5 and row["false_proofs"] > 100


@pytest.mark.slow
def test_the_sampler_in_c_makes_the_errors_of_ours():
    sent = System(4, 4, "BPSK", 10, 1024).draw()
    in_c = peers.gibbs_in_c(sent.y, sent.h, sent.noise_var, 3, 100)
    value, error = ratio(sent.wrong(in_c), sent.wrong(sent.detect(jm.Gibbs(3, 100)).symbols))
    assert abs(value - 1) <= 4 * error < 0.2


@pytest.mark.slow
@pytest.mark.parametrize("fading", ["±10 dB", "κ=10⁴"])
def test_our_own_fadings_have_the_stated_snr(fading):
    sent = System(4, 4, "16-QAM", 10, 4096, fading).draw()
    power = np.mean(np.abs(sent.h) ** 2, (1, 2))
    assert abs(power.mean() - 1) <= 4 * power.std() / 64 + 1e-4
    assert sent.noise_var == pytest.approx(0.4)
    assert (np.median(np.linalg.cond(sent.h)) == pytest.approx(1e4, 0.01)) == (fading == "κ=10⁴")


def test_a_run_that_is_cut_off_keeps_its_rows_and_stays_out_of_the_manual(monkeypatch):
    table = harness.Table(lambda x: {"inverse": 1 / x}, lambda: [(3,), (0,)], (), list)
    monkeypatch.setitem(ml.TABLES, "cut", table)
    with pytest.raises(ZeroDivisionError):
        harness.run("ml.cut", Path())
    assert json.loads(Path("ml.cut.json").read_bytes())["rows"] == [{"inverse": 0.33333}]
    monkeypatch.setattr(harness, "MEASUREMENTS", Path())
    with pytest.raises(ValueError, match="did not reach its end"):
        harness.load("ml.cut")


def test_a_call_that_compiles_is_made_again():
    calls, function = [], jax.jit(lambda x: x + 1)
    for expected in 2, 3:
        timing.timed(lambda: calls.append(function(1)))
        assert len(calls) == expected


def test_a_loop_counts_each_pass_and_a_fusion_only_its_slice():
    text = """
%sliced (p: f32[100]) -> f32[10] {
  %p = f32[100]{0} parameter(0)
  ROOT %s = f32[10]{0} slice(%p), slice={[0:10]}
}
%body (q: f32[100]) -> f32[10] {
  %q = f32[100]{0} parameter(0)
  ROOT %f = f32[10]{0} fusion(%q), kind=kLoop, calls=%sliced
}
ENTRY %main (x: f32[100]) -> f32[100] {
  %x = f32[100]{0} parameter(0)
  %c = f32[100]{0} copy(%x)
  ROOT %w = f32[100]{0} while(%c), body=%body, backend_config={"known_trip_count":{"n":"3"}}
}
"""
    assert hlo.Program(text).work() == (1 + 3, 800 + 3 * 80, True)
    assert hlo.Program(text.replace("known_", "")).work() == (2, 880, False)


@pytest.mark.parametrize("page", manual.PAGES, ids=lambda page: page.name)
def test_the_manual_holds_the_stored_measurements(page):
    text = page.read_text(encoding="utf-8")
    assert manual.filled(text) == text, "run `python -m benchmarks manual`"
    assert manual.filled(changed := text.replace("0.1", "0.7")) != changed


def test_the_manual_takes_no_tables_from_two_machines(monkeypatch):
    other = {"speed.hard": {"processor": "another"}}
    monkeypatch.setattr(manual, "load", lambda name: harness.load(name) | other.get(name, {}))
    with pytest.raises(ValueError, match="one machine"):
        manual.machine()


@pytest.mark.slow
def test_the_command(tmp_path):
    def run(*arguments):
        command = [sys.executable, "-m", "benchmarks", *arguments, "--tiny", "--out", tmp_path]
        return subprocess.run(command, cwd=ROOT, capture_output=True, text=True)

    assert "speed has the tables gibbs, hard" in run("speed", "hrad").stderr
    assert "| 4×4 BPSK, 10 dB |" in run("headlines").stdout
    assert json.loads((tmp_path / "tiny/headlines.cases.json").read_bytes())["cores"] == 1
