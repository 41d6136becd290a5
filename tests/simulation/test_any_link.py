"""`simulate_link`, on NumPy models whose error rates are known."""

import csv
import functools
import random
import shutil
import socket
import subprocess
import sys
from pathlib import Path

import jax
import numpy as np
import pytest
import truth
from scipy import stats

import jaxmcmc as jm
from jaxmcmc.simulation import store


def awgn(batch_size, ebn0_db, seed):
    rng = np.random.default_rng(seed)
    bits = rng.integers(2, size=(batch_size, 3, 10))
    return bits, 2 * bits - 1 + rng.normal(size=bits.shape) / (2 * 10 ** (ebn0_db / 10)) ** 0.5 > 0


def by_key(batch_size, ebn0_db, key):
    return awgn(batch_size, ebn0_db, np.asarray(jax.random.key_data(key)))


def by_globals(batch_size, ebn0_db):
    return awgn(batch_size, ebn0_db, [np.random.randint(2**30), random.getrandbits(30)])


def run(model=awgn, ebn0_db=(0, 4), batch_size=50, **options):
    options = {"blocks": 600, "progress": False} | options
    return jm.simulate_link(model, ebn0_db, batch_size, **options)


@pytest.fixture(autouse=True)
def _without_figures(request, monkeypatch):
    if "files" not in request.node.name:
        monkeypatch.setattr(store, "save_figure", lambda *_: None)


@pytest.mark.core
def test_the_rates_are_the_closed_forms_and_reach_the_files():
    results = run(
        blocks=29_999, batch_size=1000, out="run", settings={"rx": np.int64(1), "c": "=x"}
    )
    for row in results.rows:
        ber = stats.norm.sf((2 * 10 ** (row["ebn0_db"] / 10)) ** 0.5)
        truth.assert_ber(row, ber)
        assert row["blocks"] == 30_000 and row["bits"] == 300_000 and row["rx"] == 1
        assert abs(row["bler"] - (1 - (1 - ber) ** 10)) < truth.SIGMAS * 0.5 / 30_000**0.5
    assert jm.load_results("run").rows == results.rows and "BLER" in repr(results)
    first = next(csv.DictReader(Path("run/results.csv").read_text().splitlines()))
    assert (first["detector"], first["c"]) == ("awgn", "'=x") and Path("run/ber.png").exists()
    assert results.plot().get_ylabel() == "block error rate"


def test_the_intervals_cover_when_the_blocks_of_an_entry_fail_together():
    def faded(batch_size, ebn0_db, seed):
        is_lost = np.random.default_rng(seed).random((batch_size, 1, 1)) < 0.05
        return np.zeros((batch_size, 16, 2)), np.broadcast_to(is_lost, (batch_size, 16, 2))

    rows = run(faded, np.arange(400) / 10, 400, blocks=1).rows
    for rate in ("bler", "ber"):
        covered = np.mean([row[f"{rate}_low"] <= 0.05 <= row[f"{rate}_high"] for row in rows])
        assert covered > 0.95 - truth.SIGMAS * (0.95 * 0.05 / 400) ** 0.5
    assert np.mean([row["bler_high"] - row["bler_low"] for row in rows]) < 0.06


@pytest.mark.parametrize("model", [awgn, by_key, by_globals])
def test_a_run_that_failed_resumes_with_the_counts_of_an_unbroken_one(model, monkeypatch):
    whole, calls, count = run(model).rows, iter(range(99)), np.count_nonzero

    def failing(*args):
        if next(calls) == 12:  # two for the trial batch, and two for each other
            raise ValueError("the power is off")
        return count(*args)

    with monkeypatch.context() as patch, pytest.raises(ValueError, match="power"):
        patch.setattr(np, "count_nonzero", failing)
        run(model, out="run")
    assert [row["blocks"] for row in jm.load_results("run").rows] == [600, 150]
    assert run(model, out="run").rows == whole != run(model, key=1).rows


def test_models_share_seeds_and_the_callers_generators_go_on():
    def draws():
        return np.random.random(), random.random()

    np.random.seed(1), random.seed(1)
    expected = draws()
    np.random.seed(1), random.seed(1)
    rows = run({"a": by_globals, "b": by_globals}).rows
    assert [row | {"detector": "a"} for row in rows[2:]] == rows[:2] and draws() == expected


def test_each_pass_has_its_rows_and_a_target_waits_for_the_best():
    def improving(batch_size, ebn0_db, seed):
        (bits, first), (_, second) = (awgn(batch_size, ebn0_db + gain, seed) for gain in (0, 3))
        return bits, np.stack([first, second])

    first, second = run(improving, 3, passes=2, blocks=10**12, target_block_errors=100).rows
    assert (first["passes"], second["passes"]) == (1, 2)
    assert first["block_errors"] > 500 and 100 <= second["block_errors"] < 125


def test_a_floor_and_a_time_limit_can_be_lifted():
    options = {"ebn0_db": [12, 0, 9, 6], "blocks": 1500}
    cut = run(out="run", time_limit=1e-9, **options)
    assert not cut.complete and [row["blocks"] for row in cut.rows] == [150]
    assert "not complete" in repr(cut)
    floored = run(out="floored", floor=0.01, **options)
    assert floored.complete and [row["ebn0_db"] for row in floored.rows] == [0, 6, 9]
    assert "left out Eb/N0 = 12 dB" in repr(floored)
    assert (
        run(out="run", **options).rows == run(out="floored", **options).rows == run(**options).rows
    )


def zeros(*shape):
    return np.zeros(shape)


@pytest.mark.parametrize(
    ("answer", "message"),
    [
        (lambda: 1 / 0, "at Eb/N0 = 0 dB raised ZeroDivisionError"),
        (lambda: zeros(50, 3, 10), r"must return \(bits, decided\)"),
        (lambda: (zeros(50), zeros(50)), r"bits\[50, ..., block length\]"),
        (lambda: (zeros(49, 10), zeros(49, 10)), r"got the shape \(49, 10\)"),
        (lambda: (zeros(50, 3, 10), zeros(50, 30)), "decided in the shape"),
        (lambda: (zeros(50, 3, 10), zeros(50, 3, 10) - 2.5), "got -2.5. If these are LLRs"),
        (lambda: (zeros(50, 3, 10) + np.nan, zeros(50, 3, 10)), "bits of 0 and 1 only; got nan"),
        (lambda: (zeros(50, 3, 10), None), "decided as an array"),
        (lambda: (zeros(50, 3, 11), zeros(50, 3, 11)), "before that 3 of 10"),
    ],
)
def test_a_bad_answer_is_named_and_the_counts_stay(answer, message):
    def model(size, level, seed):
        return awgn(size, level, seed) if seed in seen or not is_broken else answer()

    def watched(size, level, seed):
        seen.add(seed)
        return model(size, level, seed)

    is_broken, seen = False, {0}
    before, is_broken = run({"awgn": watched}, 0, out="run").rows, True
    with pytest.raises(ValueError, match=f"model 'awgn' .*{message}"):
        run({"awgn": model}, 0, blocks=900, out="run")
    assert jm.load_results("run").rows == before


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"model": by_key}, "awgn there, by_key here"),
        ({"batch_size": 10}, "batch_size: 50 there, 10 here"),
        ({"settings": {"type": 1, "k": 2}}, "k: None there, 2 here"),
        ({"settings": None}, "type: 1 there, None here"),
        ({"settings": {"k": print}}, "settings must be a dict"),
        ({"settings": {"bler": 1}}, "cannot hold 'bler'"),
        ({"model": "awgn"}, "model must be a function"),
        ({"floor": 2}, "floor must be"),
        ({"time_limit": -1}, "time_limit must be"),
    ],
)
def test_other_settings_and_mistakes_are_refused(change, message):
    before = run(out="run", settings={"type": 1}).rows
    with pytest.raises(ValueError, match=message):
        run(out="run", **{"settings": {"type": 1}} | change)
    assert jm.load_results("run").rows == before


def test_the_two_kinds_of_run_do_not_share_a_folder():
    run(out="run")
    with pytest.raises(ValueError, match="simulate_link there, simulate here"):
        jm.simulate("zf", tx=2, out="run")


def contents():
    return {path.name: path.read_bytes() for path in Path("run").glob("[!.]*")}


def test_generators_of_one_kind_get_streams_of_their_own():
    def fading(batch_size, ebn0_db, seed):
        """With twin generators, the noise would be a multiple of the gain."""
        gain, noise = np.random.normal(size=(batch_size, 1)), np.random.RandomState(seed).normal
        y = gain + noise(size=(batch_size, 1)) / 10 ** (ebn0_db / 20)
        return np.ones(y.shape), y * gain > 0

    for row in run(fading, [0, 10], 5000, blocks=20_000).rows:
        truth.assert_ber(row, np.arctan(10 ** (-row["ebn0_db"] / 20)) / np.pi)


def zero_word(batch_size, ebn0_db, seed, gain=1.0, length=100):
    noise = np.random.default_rng(seed).normal(size=(batch_size, length))
    return np.zeros(noise.shape), noise > gain * (2 * 10 ** (ebn0_db / 10)) ** 0.5


def reseeding(batch_size, ebn0_db):
    np.random.seed(1)
    return zero_word(batch_size, ebn0_db, np.random.randint(99))


def with_a_fixed_seed(batch_size, ebn0_db, seed):
    return zero_word(batch_size, ebn0_db, 1)


@pytest.mark.parametrize(
    ("model", "ebn0_db", "batch_size"),
    [
        (with_a_fixed_seed, 0, 1),
        (with_a_fixed_seed, 8, 100),
        (with_a_fixed_seed, 14, 1),
        (reseeding, 0, 100),
        (reseeding, 8, 1),
        (reseeding, 14, 100),
    ],
)
def test_batches_that_repeat_are_refused_however_few_errors_they_have(model, ebn0_db, batch_size):
    with pytest.raises(ValueError, match="same batch for every seed"):
        run(model, ebn0_db, batch_size, blocks=2, out="run")
    assert not contents()


def test_a_store_of_batches_is_refused_once_it_comes_round():
    with pytest.raises(ValueError, match="very same errors in several batches"):
        run(lambda size, level, seed: zero_word(size, level, seed % 7), 7, 100, blocks=10**5)


@pytest.mark.parametrize(("batch_size", "length"), [(1, 1), (2, 1), (50, 3)])
def test_batches_that_are_alike_by_chance_or_by_design_are_not(batch_size, length):
    def punctured(size, level, seed):
        bits, decided = zero_word(size, level, seed, length=length)
        return np.c_[bits, np.zeros(size)], np.c_[decided, np.ones(size)]

    for model in (functools.partial(zero_word, length=length), punctured):
        rows = run(model, [-5, 5, 20], batch_size, blocks=300 * batch_size).rows
        assert [row["blocks"] for row in rows] == [300 * batch_size] * 3


def test_a_generator_of_its_own_runs_but_does_not_resume():
    def with_generator():
        rng = np.random.default_rng(0)
        return {"own": lambda size, level: awgn(size, level, rng)}

    assert run(with_generator(), out="run").complete
    before = contents()
    with pytest.raises(ValueError, match="two different batches for one seed"):
        run(with_generator(), out="run", blocks=900)
    assert contents() == before


@pytest.mark.parametrize(("ebn0_db", "gain"), [(6, 2.0), (6, 1.02), (14, 1.1), ([0, 6], 0.97)])
def test_a_changed_model_is_refused_even_if_the_run_had_no_errors(ebn0_db, gain):
    run(functools.partial(zero_word, gain=1.0), ebn0_db, 500, out="run")
    before = contents()
    with pytest.raises(ValueError, match=r"the model has changed: .* bit errors there and"):
        run(functools.partial(zero_word, gain=gain), ebn0_db, 500, blocks=2000, out="run")
    assert contents() == before


def test_a_decision_that_rounds_the_other_way_is_no_change():
    def elsewhere(size, level, seed):
        bits, decided = zero_word(size, level, seed)
        decided[0, 0] ^= True
        return bits, decided

    run({"a": zero_word}, 6, 500, out="run")
    assert run({"a": elsewhere}, 6, 500, blocks=2000, out="run").rows[0]["blocks"] == 2000


@pytest.mark.parametrize("version", [5, 6])
def test_a_stored_link_opens_and_resumes_with_its_own_model_alone(version):
    Path("run").mkdir()
    stored = Path(__file__).parents[1] / f"stored/results-v{version}-link.json"
    shutil.copy(stored, "run/results.json")
    assert [row["blocks"] for row in jm.load_results("run").rows] == [300, 300]
    with pytest.raises(ValueError, match="the model has changed"):
        run({"awgn": lambda n, db, seed: awgn(n, db + 0.5, seed)}, out="run", settings={"k": 10})
    assert run(out="run", settings={"k": 10}).rows == run(settings={"k": 10}).rows


@pytest.mark.slow
def test_two_processes_share_the_work_and_stop_together():
    script = f"""if True:
        import sys, jax, jaxmcmc as jm
        sys.path[:0] = {sys.path!r}
        from {__name__} import awgn
        jax.distributed.initialize(sys.argv[1], 2, rank := int(sys.argv[2]))
        for out in ("whole", "failed"):
            calls = []
            def model(size, level, seed):
                calls.append(1 / (not (out == "failed" and rank and level)))
                return awgn(size, level, seed)
            jm.simulate_link({{"awgn": model}}, [0, 4], 50, blocks=600, out=out, progress=False)
            print(len(calls), "calls")
    """
    with socket.create_server(("127.0.0.1", 0)) as free:
        address = f"127.0.0.1:{free.getsockname()[1]}"
    options = {"stdout": subprocess.PIPE, "stderr": subprocess.STDOUT, "text": True}
    both = [subprocess.Popen([sys.executable, "-c", script, address, k], **options) for k in "01"]
    first, second = (process.communicate(timeout=200)[0] for process in both)
    assert jm.load_results("whole").rows == run().rows
    assert "8 calls" in first and "4 calls" in second  # the first makes the trial batches too
    assert jm.load_results("failed").rows == run(ebn0_db=0).rows
    assert "process 1 failed" in first and "ZeroDivisionError" in second


def test_a_positive_llr_is_a_one_and_nan_is_refused():
    def model(batch_size, ebn0_db, seed):
        llrs = np.tile([-np.inf, -0.1, 0, 0.1, np.nan if ebn0_db > 0 else np.inf], (batch_size, 1))
        return np.zeros(llrs.shape), np.random.default_rng(seed).permuted(llrs, axis=1)

    assert jm.simulate_link(model, 0, 50, blocks=1, soft_estimates=True).rows[0]["ber"] == 0.4
    with pytest.raises(ValueError, match="LLR that is NaN"):
        jm.simulate_link(model, 1, 50, soft_estimates=True)
