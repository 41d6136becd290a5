import csv
from pathlib import Path

import numpy as np
import pytest
import truth

import jaxmcmc as jm


@pytest.mark.slow
def test_the_bound_is_the_rate_of_errors_that_cost_no_more_than_the_sent_vector(cli):
    line = "ber --tx 3 --snr 4 8 --detector ml zf --trials 2e4 --ml-bound --out run"
    code, output, _ = cli(line)
    assert code == 0 and "ML bound" in output
    results = jm.load_results("run")
    ml, zf = results.rows[:2], results.rows[2:]
    for exact, linear in zip(ml, zf, strict=True):
        assert exact["ml_bound"] == pytest.approx(exact["ver"], abs=1e-4)  # rounding breaks ties
        assert linear["ml_bound"] < exact["ver"] < linear["ver"]

    y, h, _, x, _ = truth.draw(20_000, 3, 3, 4)
    forced = np.sign(np.linalg.solve(h, y[..., None])[..., 0])
    found, sent = (np.sum((y - np.einsum("bij,bj->bi", h, v)) ** 2, 1) for v in (forced, x))
    bound = zf[0]["ml_bound"]
    truth.assert_mean(found < sent, bound, (bound * (1 - bound) / 20_000) ** 0.5)

    stored = csv.DictReader(Path("run/results.csv").read_text(encoding="utf-8").splitlines())
    assert [float(row["ml_bound"]) for row in stored] == [row["ml_bound"] for row in results.rows]
    (curve,) = (x for x in results.plot(y="ver").lines if x.get_label() == "lower bound on ML")
    assert curve.get_ydata().tolist() == [row["ml_bound"] for row in ml]
