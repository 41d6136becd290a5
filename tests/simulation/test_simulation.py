import csv
from pathlib import Path

import jax
import numpy as np
import pytest
import truth
from scipy.stats import norm

import jaxmcmc as jm
from jaxmcmc.engine import platform
from jaxmcmc.model.modulation import as_modulation
from jaxmcmc.simulation.checkpoint import Point
from jaxmcmc.simulation.scoring import count_chunks, draw_chunks

slow = pytest.mark.slow


def run(detectors, snr_db, **options):
    results = jm.simulate(detectors, snr_db, progress=False, **options)
    return {(r["detector"], r["snr_db"], r["sweeps"], r["alpha"]): r for r in results.rows}


@slow
def test_the_references_at_10x10():
    rows = run(["ml", "lmmse", "zf"], [6, 10, 14], trials=16_000)
    expected = {
        "ml": {6: 0.0872, 10: 0.0143, 14: 0.00063},
        "zf": {10: 0.2492, 14: 0.1795},
        "lmmse": {10: 0.0634, 14: 0.0320},
    }
    for name, curve in expected.items():
        for snr_db, ber in curve.items():
            truth.assert_ber(rows[name, snr_db, None, None], ber, min(3e-4, ber / 20))


@pytest.mark.parametrize(
    ("snr_db", "alphas", "after_10", "after_100"),
    [
        (
            10,
            [1, 2, 2.74, 3.54, 4.98],
            [0.1096, 0.0573, 0.0556, 0.0808, 0.1387],
            [0.0768, 0.0155, 0.0144, 0.0147, 0.0186],
        ),
        (
            14,
            [1, 3, 4.56, 5.76, 7.99],
            [0.1197, 0.0484, 0.0449, 0.0735, 0.1332],
            [0.1053, 0.00261, 0.00061, None, 0.0054],
        ),
    ],
)
@slow
@pytest.mark.core
def test_sequential_gibbs_at_10x10(snr_db, alphas, after_10, after_100):
    rows = run(jm.Gibbs(alphas, record=[10]), snr_db, trials=32_000)
    for sweeps, bers in ((10, after_10), (100, after_100)):
        for alpha, ber in zip(alphas, bers, strict=True):
            if ber:
                truth.assert_ber(rows["gibbs", snr_db, sweeps, alpha], ber, min(3e-4, ber / 30))


@slow
@pytest.mark.parametrize(
    ("energy", "table"),
    [
        ("squared", {10: [0.1315, 0.0842, 0.0177, 0.0167], 20: [0.1368, 0.1302, 0.1110, 0.0446]}),
        ("norm2", {10: [0.0243, 0.0160, 0.0695, 0.1127], 20: [0.0800, 0.0047, 0.0033, 0.0648]}),
    ],
)
def test_random_scan_at_10x10(energy, table):
    alphas = [0.5, 1, 2, 4]
    rows = run(jm.Gibbs(alphas, scan="random", energy=energy), list(table), trials=16_000)
    for snr_db, bers in table.items():
        for alpha, ber in zip(alphas, bers, strict=True):
            truth.assert_ber(rows["gibbs", snr_db, 100, alpha], ber, min(8e-4, ber / 20))


@slow
def test_gibbs_at_50x50():
    table = {1: (0.031, 1e-3), 2: (0.00017, 4e-5), 2.63: (0.00014, 2e-5), 3.2: (0.0042, 2e-4)}
    rows = run(jm.Gibbs(list(table), 500), 12, tx=50, trials=5000)
    for alpha, (ber, error) in table.items():
        truth.assert_ber(rows["gibbs", 12, 500, alpha], ber, error)


@slow
def test_16qam_on_an_identity_channel_has_its_closed_form_ber():
    rows = run("ml", [6, 14], constellation="16qam", channel=1e-4 * np.eye(2), trials=50_000)
    for row in rows.values():
        assert row["channel"].startswith("Measured(h=#")
        step = np.sqrt(10 ** (row["snr_db"] / 10) / 5)
        truth.assert_ber(row, (3 * norm.sf(step) + 2 * norm.sf(3 * step) - norm.sf(5 * step)) / 4)


def test_counts_are_exact_past_32_bits():
    point = Point(0, [None], [[0]])
    for _ in range(3):
        point.add(2**31, [[2.0**32 - 1, 0.0, 0.0]])
    assert (point.trials, point.counts) == (3 * 2**31, [[3 * 2**32 - 3]])


def test_labels_stay_text_in_files_plots_and_notebooks():
    label = r"=$\bad$<b>"
    options = {"tx": 2, "trials": 99, "memory": 2**13, "out": "run", "progress": False}
    results = jm.simulate({label: "ml"}, [0, 60], **options)
    rows = list(csv.DictReader(Path("run/results.csv").read_text().splitlines()))
    assert [(row["detector"], row["trials"]) for row in rows] == [("'" + label, "99")] * 2
    assert float(rows[1]["ber"]) == 0 < float(rows[1]["ber_high"])
    assert "<b>" not in results._repr_html_()
    assert Path("run/ber.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"detectors": "lmse"}, "Did you mean 'lmmse'"),
        ({"detectors": [jm.EP(2), jm.EP(3)]}, "dict of detectors"),
        ({"snr_db": [np.nan]}, "snr_db must be"),
        ({"trials": 0}, "trials must be"),
        ({"devices": 99}, "devices must be"),
        ({"channel": np.ones((4, 3, 2)), "tx": 3}, "tx = 2"),
        ({"channel": [[np.nan]]}, "finite"),
    ],
)
def test_mistakes_are_named(options, message):
    with pytest.raises(ValueError, match=message):
        jm.simulate(**options)


@pytest.mark.slow
def test_the_tallies_of_many_alphas_and_sweeps_stay_within_the_memory_budget():
    def count(tickets):
        drawn = draw_chunks(jm.channels.Gaussian(10, 10), 10.0, tickets, points, 4096)
        return count_chunks(jm.Gibbs(np.arange(1, 10), record=True), drawn, tickets, points)

    points, tickets = as_modulation("bpsk"), np.zeros((1, 6), np.uint32)
    used = jax.jit(count).lower(tickets).compile().memory_analysis().temp_size_in_bytes
    assert used <= 1.25 * platform.CPU.memory
