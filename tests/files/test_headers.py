"""A header is understood, or its unknown names are told. And MAT-files from other writers."""

import warnings
from pathlib import Path

import numpy as np
import pytest
from scipy.io import savemat
from writers import cells

from jaxmcmc.files.points import read_points
from jaxmcmc.files.read import read_channels, read_integer_problems, read_problems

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


CHANNEL = np.array([[1.25, 0.5], [0.2, -2.75], [-0.6, 1.5]])


def with_row_names(header, names, mark=","):
    rows = [mark.join(map(str, [name, *row])) for name, row in zip(names, CHANNEL, strict=True)]
    return written("\n".join([header, *rows]))


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    ("header", "names", "mark"),
    [
        (",0,1", [0, 1, 2], ","),
        (",0,1", [0.5, 1.0, 1.5], ","),
        (",0,1", [7, 2, 40], ","),
        ("Unnamed: 0,0,1", [0, 1, 2], ","),
        ("\t0\t1", ["a", "b", "c"], "\t"),
        ("      0     1", [0, 1, 2], "  "),
        ('"","V1","V2"', ['"1"', '"2"', '"3"'], ","),
        ('A title\n"";"X1";"X2"', ['"1"', '"2"', '"3"'], ";"),
        ('"V1" "V2"', ['"1"', '"2"', '"3"'], " "),
        ('"h1" "h2"', ['"1"', '"2"', '"3"'], " "),
        ("     [,1]  [,2]", ["[1,]", "[2,]", "[3,]"], "  "),
    ],
)
def test_the_row_names_of_r_and_pandas_are_no_column(header, names, mark):
    h = read_channels(with_row_names(header, names, mark))[0]
    np.testing.assert_array_equal(h.squeeze(), CHANNEL)


def test_row_numbers_go_under_unknown_names_too_and_without_any_are_refused():
    with pytest.warns(RuntimeWarning, match="'a', 'b' are unknown"):
        assert read_channels(with_row_names("index,a,b", [0, 1, 2]))[0].shape[-2:] == (3, 2)
    with pytest.raises(ValueError, match="may be row numbers"):
        read_channels(with_row_names("", [1, 2, 3]))


@pytest.mark.parametrize("text", ["1.25 - 0.6im\t0.5 + 0.0im", "1.25f0 - 0.6f0im  5.0f-1+0.0f0im"])
def test_julias_complex_numbers(text):
    assert read_channels(written(text))[0].ravel().tolist() == [1.25 - 0.6j, 0.5]


def test_var_chooses_among_cells_of_different_shapes():
    each = [np.full(shape, k + 1.0) for k, shape in enumerate([(3, 2), (4, 2), (3, 2), (3, 2)])]
    sites = cells([{"h": h} for h in each])
    savemat(path := Path("file.mat"), {"csi": cells(each), "sites": sites})
    with pytest.raises(ValueError, match=r"cells 1 and 2.*--var 'name\{2\}'"):
        read_channels(path, "csi")
    for name in ("csi{2}", "sites{2}.h"):
        np.testing.assert_array_equal(read_channels(path, name)[0].squeeze(), each[1])
    for name in ("CSI{1,3:4}", "sites{1,3:4}.h"):
        assert read_channels(path, name, "rx,tx")[0][..., 0, 0].ravel().tolist() == [1, 3, 4]
    for name, message in [("csi{0}", "cells 1 to 4"), ("csi{2:5}", "1 to 4"), ("h{1}", "no cell")]:
        with pytest.raises(ValueError, match=message):
            read_channels(path, name)
