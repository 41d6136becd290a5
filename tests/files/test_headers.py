"""A header is understood, or its unknown names are told. And MAT-files from other writers."""

import warnings
from pathlib import Path

import numpy as np
import pytest
from scipy.io import savemat

from jaxmcmc.files.integer_problems import read_integer_problems
from jaxmcmc.files.points import read_points
from jaxmcmc.files.read import read_channels, read_problems

PAIRS, POINTS = "1.5,2\n-3,4\n5,-6\n7,8\n", np.array([1.5 + 2j, -3 + 4j, 5 - 6j, 7 + 8j])
SWAPPED, TABLE = 1j * POINTS.conj(), "1,2,3\n4,5,6\n1,1,1\n"


def written(text):
    Path("file.csv").write_text(text, encoding="utf-8")
    return Path("file.csv")


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("Im(x),Re(x)\n" + PAIRS, SWAPPED),
        ("Q,In-phase\n" + PAIRS, SWAPPED),
        ("y_re,y_im\n" + PAIRS, POINTS),
        ("imag,real\n(V),(V)\n" + PAIRS, SWAPPED),
        ('"im" "re"\n"1" 1 2\n"2" 3 4\n', [2 + 1j, 4 + 3j]),
        ("My own\n" + PAIRS, POINTS),
        ("label,value\n0,-3\n1,5\n", [-3, 5]),
        ("sep=;\npoints\n-3,1\n1,2\n", [-3.1, 1.2]),
    ],
)
def test_known_names_are_followed_in_silence(text, expected):
    with warnings.catch_warnings(action="error"):
        np.testing.assert_array_equal(read_points(written(text)), expected)


@pytest.mark.parametrize(
    ("text", "message", "expected"),
    [
        ("a,b\n" + PAIRS, "'a', 'b' are unknown, so 'a' is taken for the real", POINTS),
        ("imag,b\n" + PAIRS, "'b' is taken for the real", SWAPPED),
        ("# radius,angle\n" + PAIRS, "'radius', 'angle' are unknown", POINTS),
        ("Imag part Real part\n" + PAIRS.replace(",", " "), "first column is taken", POINTS),
        ("a,b\n0,1\n1,0\n", "first is taken to count the rows", [1, 0]),
        ("angle\n0\n90\n", "'angle' are unknown", [0, 90]),
        ("-3,1\n1,2\n", "comma in '-3,1' may mark decimals", [-3 + 1j, 1 + 2j]),
    ],
)
def test_points_that_are_read_by_a_guess_get_a_warning(text, message, expected):
    with pytest.warns(RuntimeWarning, match=message):
        np.testing.assert_array_equal(read_points(written(text)), expected)


@pytest.mark.parametrize(
    ("read", "text", "message"),
    [
        (read_points, "radius,angle_deg\n" + PAIRS, "'radius', 'angle_deg' are not"),
        (read_points, "point,Probability\n" + PAIRS, "'point', 'Probability' are not"),
        (read_points, "points\n-3,1\n-1,2\n", "line 2: the comma in '-3,1'"),
        (read_integer_problems, "obs,x1,x2\n" + TABLE, "'obs', 'x1', 'x2' .* Which one is y"),
        (read_problems, "b,c_1,c_2\n" + TABLE, "Which one is y"),
    ],
)
def test_names_that_contradict_the_guess_are_refused(read, text, message):
    with pytest.raises(ValueError, match=message):
        read(written(text))


@pytest.mark.parametrize(
    ("read", "header", "message"),
    [
        (read_integer_problems, "u,v,w", "'u', 'v', 'w' are unknown, so the last is taken for y"),
        (read_integer_problems, "gain,phase,y", "'gain', 'phase' are unknown, so they are taken"),
        (read_integer_problems, "h1,y,weight", "'weight' are unknown, so they are left out"),
        (read_channels, "time,mag,phase", "'time', 'mag', 'phase' .* all are taken for h"),
    ],
)
def test_tables_that_are_read_by_a_guess_get_a_warning(read, header, message):
    with pytest.warns(RuntimeWarning, match=message):
        read(written(f"{header}\n{TABLE}"))


@pytest.mark.parametrize("text", [b"Created by another writer", b"PK", b"\0"])
def test_a_version_5_mat_file_opens_whatever_its_text(text):
    savemat(path := Path("file.mat"), {"points": POINTS})
    path.write_bytes(text.ljust(116) + path.read_bytes()[116:])
    np.testing.assert_array_equal(read_points(path), POINTS)
