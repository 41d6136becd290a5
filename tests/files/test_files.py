import csv
import pickle
import zipfile
from pathlib import Path

import h5py
import numpy as np
import pytest
import scipy.io
import truth
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st
from writers import cells, save_hdf5, save_npz, save_v5, save_v73

from jaxmcmc.files.read import read_channels, read_problems

DRAWN = truth.draw(7, 3, 2, 40, "qpsk")
Y, H, NOISE = DRAWN.problem
TABLE = {"h": [[1.5, -2], [0.25, 1 + 2j], [3, 4]], "y": [0.5, -1 - 0.5j, 7], "noise_var": 0.1}
CLEAN = "h1,h2,y,noise_var\n1.5,-2,0.5,0.1\n0.25,1+2i,-1-0.5j,0.1\n3,4,7,0.1\n"


LAST = {"H": H.transpose(1, 2, 0), "Y": Y.T, "N0": NOISE}
IN_CELLS = {"H": cells(H), "Y": cells(Y[..., None]), "sigma2": np.full(7, NOISE)}
FORMS = [
    (save_npz, {"h": H, "y": Y, "noise_var": NOISE}),
    (save_npz, {"h": H, "y": Y[..., None], "no": np.full((7, 1), NOISE)}),
    (save_hdf5, {"h": H, "y": Y, "noise_var": NOISE}),
    (save_v5, LAST),
    (save_v5, LAST | {"Y": Y.T[:, None]}),
    (save_v5, {"link": LAST}),
    (save_v5, IN_CELLS),
    (save_v73, LAST),
    (save_v73, IN_CELLS),
]


@pytest.mark.parametrize(("save", "variables"), FORMS)
@pytest.mark.core
def test_every_binary_form_reads_the_same_and_fails_clearly_when_cut(save, variables):
    save("data", variables)
    reading, account = read_problems(Path("data"))
    np.testing.assert_array_equal(reading.h, H)
    np.testing.assert_array_equal(reading.y, Y)
    np.testing.assert_array_equal(reading.noise_var + np.zeros(7), NOISE)
    assert "7 problems with rx = 3 and tx = 2" in account

    whole = Path("data").read_bytes()
    for length in (len(whole) // 2, len(whole) - 9):
        Path("data").write_bytes(whole[:length])
        with pytest.raises(ValueError, match="truncated"):
            read_problems(Path("data"))


@pytest.mark.parametrize("y", [[1, 2], [[1, 2]], [[1], [2]]])
def test_one_problem_as_integers_in_a_row_or_a_column(y):
    save_npz("data", {"H": np.array([[1, 2], [3, 4]], np.int16), "Y": y, "N0": [[2]]})
    reading, _ = read_problems(Path("data"))
    assert [x.tolist() for x in reading[1:4]] == [[[1, 2], [3, 4]], [1, 2], 2]


@settings(suppress_health_check=[HealthCheck.function_scoped_fixture], max_examples=100)
@given(st.integers(1, 4), st.integers(1, 4), st.integers(1, 4), st.booleans(), st.booleans())
@pytest.mark.filterwarnings("ignore:.*could also be")
def test_the_right_axes_are_taken_or_named(count, rx, tx, is_last, is_shared):
    y, h, *_ = truth.draw(count, rx, tx, 10)
    h = h[:1] if is_shared else h
    stored = h[0] if is_shared else h.transpose(1, 2, 0) if is_last else h
    save_npz("data", {"h": stored, "y": y.T if is_last else y, "n0": 1})
    try:
        reading, account = read_problems(Path("data"))
        is_named = is_last and "could also be" in account
    except ValueError as error:
        account, is_named = str(error), True
    if is_named:
        axes = "rx,tx,batch" if is_last else "batch,rx,tx"
        assert f"axes {axes}" in account
        reading, _ = read_problems(Path("data"), axes=axes)
    np.testing.assert_array_equal(reading.h.reshape(h.shape), h)
    np.testing.assert_array_equal(reading.y.reshape(y.shape), y)
    assert reading.h.shape[-2:] == (rx, tx)


def test_channels_in_cells_of_packets():
    packets = truth.gaussian(np.random.default_rng(0), (4, 2, 3, 30), True)
    save_v5("data", {"csi_scaled": cells(packets), "other": 1})
    h, account = read_channels(Path("data"), "CSI_scaled", "tx,rx,batch")
    np.testing.assert_array_equal(h, packets.transpose(0, 3, 2, 1))
    assert "120 channels with rx = 3 and tx = 2" in account


def test_a_set_of_channels_is_inferred_only_where_that_is_safe():
    np.save("many.npy", np.ones((100, 4, 2)))
    assert read_channels(Path("many.npy"))[0].shape == (100, 4, 2)
    save_v5("data", {"H": np.ones((128, 16, 10))})
    with pytest.raises(ValueError, match=r"10 channels with rx = 128.* or 128 channels"):
        read_channels(Path("data"))
    assert read_channels(Path("data"), rx=128)[0].shape == (10, 128, 16)
    with pytest.raises(ValueError, match="does not fit --rx 5"):
        read_channels(Path("data"), rx=5)
    np.save("last.npy", np.ones((4, 4, 1000)))
    with pytest.raises(
        ValueError, match=r"4 channels with rx = 4 and tx = 1000.* or 1,000 channels"
    ):
        read_channels(Path("last.npy"))


@pytest.mark.parametrize(
    "data",
    [
        CLEAN.encode(),
        CLEAN.encode("utf-8-sig"),
        CLEAN.replace(",", "\t").replace("\n", "\r\n").encode("utf-16"),
        CLEAN.encode("utf-16-be"),
        CLEAN.replace(",", ";").replace(".", ",").encode(),
        CLEAN.replace(",", "  ").replace("1+2i", "1 + 2i").replace("-", "−").encode(),
        ("Mesure n° 3,,,\n,,,\n" + CLEAN.upper().replace("\n", "\n\n")).encode("cp1252"),
        b"# h1,h2,y\n1.5,-2,.5\n2.5e-1,(1+2j),-1-.5i\n3,4,7\nN0 = 0.1",
        b"Run 3\nnoise_var,0.1\n1.5,-2,0.5\n0.25,1+2i,-1-0.5j\n3,4,7\n",
        b",y_re,y_im,h2,h1,N0\n0,.5,0,-2,1.5,.1\n1,-1,-.5,1+2i,.25\n2,7,0,4,3\n",
        b"H =\n1.5 -2\n0.25 1+2i\n3 4\n\ny =\n0.5 -1-0.5i 7\nsigma2 = 0.1\n",
    ],
)
def test_every_text_form_reads_the_same(data):
    Path("data.csv").write_bytes(data)
    reading, _ = read_problems(Path("data.csv"))
    assert {name: getattr(reading, name).tolist() for name in TABLE} == TABLE


@pytest.mark.parametrize(
    ("data", "message"),
    [
        (b"", "empty"),
        (b"just words", "no numbers"),
        (b"1,2,3\n4,5\n", "line 2 has 2 values"),
        (b"1,2x,3\n4,5,6\n", "line 1, column 2: '2x'"),
        (b"9,2,3\n4,,6\n", "line 2, column 2: the cell is empty"),
        (b"9,2,3\n#DIV/0!,5,6\n", "line 2, column 1: '#DIV/0!'"),
        (b"#N/A;2;3\n4;5;6\n", "line 1, column 1: '#N/A'"),
        (b"9,2,3\n#####,5,6\n", "line 2, column 1: '#####'"),
        (b"(0.25),2,3\n4,5,6\n", "may mean a negative number"),
        (b"0,1,2\n.5,.1,.2\n", "column numbers or data"),
        (b"1,5;2.5\n3;4\n", "one decimal mark"),
        (b'"1,234",2\n3,4\n', "decimals or thousands"),
        (b"1,2\n3,4\n", "no variable for noise_var.*it holds h, y"),
        (b"h1,y,n0\n1,2,.1\n3,4,.2\n", "differs between rows"),
        (pickle.dumps([1]), "pickle"),
        ("# name: H\n# type: scalar\n3\n".encode("utf-16"), "save it again from Octave"),
    ],
)
def test_unclear_text_is_refused_with_its_cause(data, message):
    Path("data.csv").write_bytes(data)
    with pytest.raises(ValueError, match=message):
        read_problems(Path("data.csv"))


def test_pickles_and_oversized_arrays_are_refused_unread():
    np.savez("objects.npz", h=np.array([{}]), y=1, n0=1)
    with pytest.raises(ValueError, match="pickled objects"):
        read_problems(Path("objects.npz"))
    with zipfile.ZipFile("large.npz", "w") as archive, archive.open("h.npy", "w") as file:
        header = {"descr": "<f8", "fortran_order": False, "shape": (2**20, 2**20)}
        np.lib.format.write_array_header_1_0(file, header)
    with h5py.File("large.h5", "w") as file:
        file.create_dataset("h", (2**20, 2**20), float, chunks=True)
    for name in ("large.npz", "large.h5"):
        with pytest.raises(ValueError, match="8 TiB, and the limit is 2 GiB"):
            read_channels(Path(name))


@pytest.mark.slow
def test_detect_writes_each_format_and_replaces_nothing_unasked(cli):
    save_v73("link.mat", LAST)
    command = "detect link.mat --modulation QPSK --detector ml --soft --out"
    for name in ("a.npz", "a.mat", "a.csv"):
        code, output, _ = cli(f"{command} {name}")
        assert code == 0 and "axes rx,tx,batch" in output
    for stored in (np.load("a.npz"), scipy.io.loadmat("a.mat")):
        np.testing.assert_array_equal(stored["bits"], DRAWN.bits)
        np.testing.assert_array_equal(stored["llr"] > 0, DRAWN.bits)
        np.testing.assert_allclose(stored["symbols"], DRAWN.x, atol=1e-6)
        assert stored["format_version"] == 1 and not stored["status"].any()
    rows = list(csv.DictReader(Path("a.csv").read_text().splitlines()))
    assert [int(row["bits_1"]) for row in rows] == DRAWN.bits[..., 1].ravel().tolist()

    before = Path("a.npz").read_bytes()
    for line, message in [
        (f"{command} a.npz", "--overwrite"),
        (f"{command} link.mat --overwrite", "is the input file"),
        (f"{command} a.npz --overwrite --var G", "it holds H, N0, Y"),
        (f"{command} a.xlsx", "must end in"),
    ]:
        code, _, errors = cli(line)
        assert code == 1 and message in errors and errors.count("\n") == 1
    assert Path("a.npz").read_bytes() == before
