"""Eb/N0, channel estimates and information per bit."""

import csv
import itertools
import sys
from pathlib import Path

import numpy as np
import pytest
import truth
from scipy import integrate, special, stats

import jaxmcmc as jm
from jaxmcmc.support.intervals import information_interval


def run(detectors="zf", **options):
    return jm.simulate(detectors, **{"trials": 40_000, "progress": False} | options)


@pytest.mark.slow
@pytest.mark.parametrize(("name", "h"), [("bpsk", 1.0), ("qpsk", 1j)])
def test_eb_n0_gives_the_textbook_error_rate_and_information(name, h):
    options = {"constellation": name, "channel": np.full((1, 1), h), "soft": True}
    for row in run(ebn0_db=[0.1, 5], code_rate=0.5, **options).rows:
        mean = 4 * 0.5 * 10 ** (row["ebn0_db"] / 10)  # of an LLR, whose variance is twice that
        llr = stats.norm(mean, (2 * mean) ** 0.5)
        truth.assert_ber(row, llr.cdf(0))
        loss = integrate.quad(lambda x, llr=llr: llr.pdf(x) * np.logaddexp(0, -x), -60, 60)[0]
        error = (row["information_high"] - row["information_low"]) / 3.92
        assert abs(row["information"] - (1 - loss / np.log(2))) < truth.SIGMAS * error < 0.03


@pytest.mark.slow
def test_the_command_writes_and_plots_against_eb_n0(cli):
    line = "ber --modulation qpsk,16qam --detector lmmse --code-rate 2/3 --csi-error 0.01 --soft"
    code, output, _ = cli(f"{line} --ebn0 -1 3 --trials 500 --out run")
    assert code == 0 and "Eb/N0 dB" in output and "CSI error 0.01" in output
    assert cli(f"{line} --ebn0 3 7 --trials 500 --out run")[0] == 0
    rows = list(csv.DictReader(Path("run/results.csv").read_text(encoding="utf-8").splitlines()))
    assert [float(row["ebn0_db"]) for row in rows] == [-1, 3, 7]
    assert float(rows[0]["snr_db"]) == pytest.approx(-1 + 10 * np.log10(6 * 2 / 3))
    ax = jm.load_results("run").plot(y="information")
    assert ax.get_xlabel() == "Eb/N0 (dB)"
    points = [[float(row["ebn0_db"]), float(row["information"])] for row in rows]
    assert ax.lines[0].get_xydata().tolist() == points


def test_an_estimated_channel_gives_the_closed_form_and_a_floor():
    """One antenna, where the estimate's correlation with h scales the textbook rate."""
    options = {"channel": jm.channels.Gaussian(1, 1, True), "csi_error": 0.1}
    for row in run(snr_db=[0, 10, 100], **options).rows:
        correlation = ((1 + 0.1) * (1 + 10 ** (-row["snr_db"] / 10))) ** -0.5
        truth.assert_ber(row, (1 - correlation) / 2)


@pytest.mark.slow
def test_with_an_estimate_errors_never_rise_with_the_snr_and_match_the_manuals_recipe():
    options = {"tx": 3, "constellation": "16qam", "csi_error": 0.02, "soft": True}
    rows = run("lmmse", snr_db=[10, 20, 30, 60, 200], **options).rows
    for before, after in itertools.pairwise(rows):
        assert after["ber_low"] < before["ber_high"]
        assert after["information_high"] > before["information_low"]

    y, h, noise_var, _, bits = truth.draw(40_000, 3, 3, 60, "16qam")
    estimate = h + 0.02**0.5 * truth.gaussian(np.random.default_rng(1), h.shape, True)
    options = {"constellation": "16qam", "detector": jm.LMMSE(), "soft": True}
    llr = np.asarray(jm.detect(y, estimate, noise_var + 3 * 0.02, **options).llr)
    each = 1 + np.log2(special.expit((2 * bits - 1) * llr.astype(float))).mean((1, 2))
    error = (rows[3]["information_high"] - rows[3]["information_low"]) / 3.92
    truth.assert_mean(each, rows[3]["information"], error)


@pytest.mark.slow
def test_only_a_chains_last_sweep_has_information():
    results = run(jm.Gibbs([1, 2], 6, record=[1, 3]), snr_db=6, tx=2, soft=True, out="run")
    assert [row["information"] is not None for row in results.rows] == [False, False, True] * 2


@pytest.mark.parametrize("share", [0.002, 0.02, 0.5])
def test_the_interval_covers_where_few_vectors_hold_the_loss(share):
    rng, trials, bits, repeats = np.random.default_rng(0), 1000, 8, 1000
    losses = rng.exponential(bits, (repeats, trials)) * (rng.random((repeats, trials)) < share)
    sums = zip(losses.sum(1), (losses**2).sum(1), strict=True)
    low, high = np.array([information_interval(trials, bits, *pair) for pair in sums]).T
    covered = np.mean((low <= 1 - share) & (1 - share <= high))
    assert covered > 0.95 - truth.SIGMAS * (0.95 * 0.05 / repeats) ** 0.5
    assert high.max() <= 1


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"snr_db": 1, "ebn0_db": 1}, "not both"),
        ({"code_rate": 0.5}, "code_rate only converts ebn0_db"),
        ({"ebn0_db": 1, "code_rate": 2}, "code_rate must be"),
        ({"ebn0_db": np.nan}, "ebn0_db must be"),
        ({"csi_error": -1}, "csi_error must be a variance"),
        ({"csi_error": np.nan}, "csi_error must be a variance"),
        ({"detectors": "sphere", "soft": True}, "not available from SphereDecoder"),
    ],
)
def test_mistakes_are_named_before_anything_is_written(options, message):
    with pytest.raises(ValueError, match=message):
        run(out="run", **options)
    assert not Path("run").exists()


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("--snr 1 --ebn0 1", "not allowed with"),
        ("--code-rate 0.5", "--code-rate has no effect without --ebn0"),
        ("--ebn0 1 --code-rate 1/0", "such as 0.5 or 1/2"),
        ("--passes 2", "--passes has no effect without --ldpc"),
        ("--ldpc 0.5", "as in 512/1024"),
        ("--ldpc 50/100 --trials 9", "give --blocks"),
        ("--ldpc 50/100", "pip install 'jaxmcmc[sionna]'"),
    ],
)
def test_the_command_names_mistakes(cli, line, message, monkeypatch):
    monkeypatch.setitem(sys.modules, "sionna", None)
    for name in ("bridge", "ldpc"):
        monkeypatch.delitem(sys.modules, f"jaxmcmc.sionna.{name}", raising=False)
    code, _, errors = cli(f"ber {line}")
    assert code and message in errors
