"""Integer least squares from files."""

import csv
from pathlib import Path

import numpy as np
import pytest
import scipy.io

from jaxmcmc.files.read import read_integer_problems

# The errors of these floats move together, so the best integers are not the nearest ones.
FLOATS, Q = np.array([1.4, 2.7]), np.array([[1.0, 0.99], [0.99, 1.0]])
H = np.array([[2.0, 1.0], [0.5, 3.0]])


@pytest.mark.parametrize(
    ("content", "h", "q"),
    [
        ("ahat\n1.4 2.7\nQahat\n1 0.99\n0.99 1\n", np.eye(2), Q),
        ("a =\n 1.4\n 2.7\n\nQ =\n 1 0.99\n 0.99 1\n", np.eye(2), Q),
        ("floats;1,4;2,7\ncovariance\n1;0,99\n0,99;1\n", np.eye(2), Q),
        ("satellite,ahat,q1,q2\nG01,1.4,1,0.99\nG07,2.7,0.99,1\n", np.eye(2), Q),
        ("y,q1,q2\n1.4,1,0.99\n2.7,0.99,1\n", np.eye(2), Q),
        ("B\n2 1\n0.5 3\ny\n1.4 2.7\n", H, None),
        ("A =\n2 1\n0.5 3\ny =\n1.4 2.7\nQy =\n1 0.99\n0.99 1\n", H, Q),
        ("a1,a2,y\n2,1,1.4\n0.5,3,2.7\n", H, None),
        ("2 1 1.4\n0.5 3 2.7\n", H, None),
    ],
)
@pytest.mark.filterwarnings("ignore:line 1. the column names")
def test_text_under_the_usual_names(content, h, q):
    (path := Path("problem.txt")).write_text(content)
    reading = read_integer_problems(path)[0]
    np.testing.assert_equal((reading.y, reading.h, reading.noise_cov), (FLOATS, h, q))


@pytest.mark.parametrize("has_h", [False, True])
def test_matlabs_batch_comes_last(has_h):
    y, q = FLOATS + np.arange(5)[:, None], Q * np.arange(1, 6)[:, None, None]
    named = {"y": y.T, "B": H} if has_h else {"ahat": y.T, "A": H}  # floats take no design matrix
    scipy.io.savemat("batch.mat", named | {"Q": q.T})
    reading, account = read_integer_problems(Path("batch.mat"))
    np.testing.assert_equal((reading.y, reading.noise_cov), (y, q))
    assert ("h is B" if has_h else "h is the identity") in account


@pytest.mark.slow
def test_all_integers_give_the_best_two_and_their_ratio(cli):
    np.savez("floats.npz", ahat=FLOATS + 10**9, Qahat=Q)
    code, shown, _ = cli("detect floats.npz --levels all --out found.mat")
    found = scipy.io.loadmat("found.mat", squeeze_me=True)
    assert code == 0 and "1000000002 1000000003" in shown
    assert (found["integers"] - 10**9).tolist() == [[2, 3], [1, 2]]
    cost = [r @ np.linalg.solve(Q, r) for r in FLOATS - [[2, 3], [1, 2]]]
    assert found["ratio"] == pytest.approx(cost[1] / cost[0], 1e-5) and found["format_version"] == 1


@pytest.mark.slow
def test_a_table_of_candidates_has_real_unknowns_in_their_places(cli):
    np.savez("mixed.npz", y=H @ [0.25, -700], h=H)
    assert cli("detect mixed.npz --levels all --real 0 --noise-var 4 --out found.csv")[0] == 0
    best, second = csv.DictReader(Path("found.csv").read_text().splitlines())
    assert (float(best["x_0"]), best["x_1"]) == (pytest.approx(0.25), "-700")
    assert float(second["cost"]) == pytest.approx(np.linalg.det(H) ** 2 / (H[:, 0] @ H[:, 0]) / 4)


@pytest.mark.slow
@pytest.mark.parametrize(("levels", "best"), [("-3:3", [2, 3]), ("-3:2", [1, 2])])
def test_bounds_are_kept(cli, levels, best):
    np.savez("floats.npz", a=FLOATS, Q=Q)
    assert cli(f"detect floats.npz --levels {levels} --out found.npz")[0] == 0
    assert np.load("found.npz")["symbols"].tolist() == best


@pytest.mark.parametrize(
    ("arrays", "flags", "message"),
    [
        ({}, "--levels 3", "two integers such as -3:3"),
        ({}, "--levels 0:256", "2 to 256 integers, or be all"),
        ({}, "--levels all --modulation qpsk", "not allowed with"),
        ({}, "--levels all --soft", "--soft has no effect"),
        ({}, "--levels 0:3 --candidates 2", "without --levels all"),
        ({}, "--cov-var Q", "without --levels"),
        ({"y": FLOATS, "h": H}, "--levels 0:3 --soft", "needs the noise's variance"),
        ({"y": FLOATS, "h": H}, "--levels all --real 2", "counts the 2 unknowns from 0"),
        ({"y": FLOATS}, "--levels all", "no variable for h or for a covariance"),
        ({"A": H, "b": FLOATS, "Q": Q}, "--levels all", "no variable for y"),
        ({"y": FLOATS, "ahat": FLOATS, "Q": Q}, "--levels all", "y could be y or ahat"),
        ({"y": FLOATS, "A": H, "B": H}, "--levels all", "h could be A or B"),
        ({"y": FLOATS, "h": H, "Q": np.eye(3)}, "--levels all", "it must be 2 × 2"),
    ],
)
def test_mistakes_get_one_line(cli, arrays, flags, message):
    np.savez("problem.npz", **arrays)
    code, _, errors = cli(f"detect problem.npz {flags}")
    assert code != 0 and message in errors and errors.count("\n") == 1
