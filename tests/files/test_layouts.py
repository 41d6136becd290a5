"""The forms that data sets and other programs give to channels."""

import gzip
import re
from pathlib import Path

import h5py
import numpy as np
import pytest
import truth
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st
from writers import append_object, cells, save_hdf5, save_npz, save_v5, save_v73

from jaxmcmc.files import nodes
from jaxmcmc.files.read import read_channels, read_problems

DATA = Path("data")
Y, H, NOISE = truth.draw(7, 4, 3, 40, "qpsk").problem
LAST = {"H": H.transpose(1, 2, 0), "y": Y.T, "N0": NOISE}


def assert_problems(y=Y, h=H, **options):
    reading, _ = read_problems(DATA, **options)
    np.testing.assert_array_equal(reading.h, h)
    np.testing.assert_array_equal(reading.y, y)


def offered(read, **options):
    with pytest.raises(ValueError) as refusal:
        read(DATA, **options)
    return re.findall(r"--axes (\w+,[\w,]*\w)", str(refusal.value))


def pairs(x):
    return np.stack([x.real, x.imag], -1)


@pytest.mark.core
def test_matlab_objects_hide_no_numbers_and_are_refused_by_name():
    save_v5(DATA, LAST)
    append_object(DATA, "note", "string")
    append_object(DATA, "log", "table")
    assert_problems()
    with pytest.raises(ValueError, match=r"log is a table.*table2array.*H, y, N0 that can be read"):
        read_channels(DATA, "log")

    save_v73(DATA, LAST | {"H": np.arange(6, dtype=np.uint32)})
    with h5py.File(DATA, "r+") as file:
        file["H"].attrs.update(MATLAB_class=np.bytes_("table"), MATLAB_object_decode=3)
    with pytest.raises(ValueError, match=r"H is a table.*table2array.*N0, y that can be read"):
        read_problems(DATA)


@pytest.mark.parametrize(
    "names", ["{}_r {}_i", "{}_real {}_imag", "{}Re {}Im", "re_{} im_{}", "{}_I {}_Q", "{}/r {}/i"]
)
@pytest.mark.filterwarnings("ignore:.*could also be")
def test_parts_as_two_variables(names):
    real, imaginary = names.split()
    split = {real.format("H"): H.real, imaginary.format("H"): H.imag}
    save_hdf5(DATA, split)
    np.testing.assert_array_equal(read_channels(DATA)[0], H)
    split |= {real.format("y"): Y.real, imaginary.format("y"): Y.imag, "N0": NOISE}
    save_hdf5(DATA, split)
    assert_problems()
    save_hdf5(DATA, split | {imaginary.format("H"): H.imag[0]})
    with pytest.raises(ValueError, match="of one shape"):
        read_problems(DATA)


def test_square_channels_take_the_formats_order_and_name_the_other():
    y, h = Y[:, :3], H[:, :3]
    save_npz(DATA, {"H": h, "y": y, "N0": NOISE})
    assert_problems(y, h)
    assert "could also be 3 problems with rx = 7" in read_problems(DATA)[1]
    save_v5(DATA, {"H": h, "y": y, "N0": NOISE})  # MATLAB's order would give few problems
    assert {"batch,rx,tx", "rx,tx,batch"} <= set(offered(read_problems))


@settings(suppress_health_check=[HealthCheck.function_scoped_fixture], max_examples=60)
@given(st.integers(1, 4), st.integers(1, 4), st.integers(1, 4))
def test_parts_along_the_last_axis_are_read_rightly_or_asked_for(count, rx, tx):
    y, h, *_ = truth.draw(count, rx, tx, 10, "qpsk")
    save_npz(DATA, {"h": pairs(h), "y": pairs(y), "n0": 1})
    try:
        reading, _ = read_problems(DATA)
    except ValueError:
        assert "batch,rx,tx,complex" in offered(read_problems)
        reading, _ = read_problems(DATA, axes="batch,rx,tx,complex")
    np.testing.assert_array_equal(reading.h.reshape(h.shape), h)
    np.testing.assert_array_equal(reading.y.reshape(y.shape), y)


def test_a_set_of_channels_with_a_last_axis_of_two():
    save_npz(DATA, {"h": pairs(H)})
    assert {"batch,rx,tx", "batch,rx,tx,complex"} <= set(offered(read_channels))
    np.testing.assert_array_equal(read_channels(DATA, rx=4, tx=3)[0], H)
    save_npz(DATA, {"h": np.stack([H.real, H.imag], 1)})
    np.testing.assert_array_equal(read_channels(DATA, axes="batch,complex,rx,tx")[0], H)


def test_sionnas_frequency_response():
    rng, axes = np.random.default_rng(0), "batch,rx,rx,tx,tx,batch,batch"
    h, y = truth.gaussian(rng, (50, 2, 3, 2, 2, 2, 5), True), rng.normal(size=(50, 2, 3, 2, 5))
    save_npz(DATA, {"h": h, "y": y, "no": 0.1})
    assert offered(read_channels) == offered(read_problems) == [axes]
    reading, _ = read_problems(DATA, axes=axes)
    assert reading.h[7, 1, 4, 1 * 3 + 2, 1 * 2 + 0] == h[7, 1, 2, 1, 0, 1, 4]
    assert reading.y[7, 1, 4, 1 * 3 + 2] == y[7, 1, 2, 1, 4]
    assert "500 channels with rx = 6 and tx = 4" in read_channels(DATA, axes=axes)[1]
    save_npz(DATA, {"h": h[..., 0, :]})
    assert offered(read_channels) == []
    assert read_channels(DATA, rx=2, tx=5)[0].shape == (50, 2, 3, 2, 2, 5)


@pytest.mark.parametrize("save", [save_v5, save_v73])
def test_deepmimo_and_its_blocked_users(save):
    h = truth.gaussian(np.random.default_rng(0), (2, 3, 2, 8, 4), True)
    h[:, 1] = 0
    stations = [{"user": cells([{"channel": x, "loc": 1.0} for x in users])} for users in h]
    save(DATA, {"DeepMIMO_dataset": cells(stations), "params": {"rows": 3.0}})
    due = h.reshape(6, 2, 8, 4).transpose(0, 3, 1, 2)
    channels, account = read_channels(DATA)
    np.testing.assert_array_equal(channels, due)
    assert re.search("8 of 24 channels are all zeros.*--drop-zeros", account)
    kept = read_channels(DATA, drop_zeros=True)[0]
    np.testing.assert_array_equal(kept, due[[0, 2, 3, 5]].reshape(16, 2, 8))


@pytest.mark.parametrize("save", [save_v5, save_v73])
def test_the_layout_of_matlabs_sphere_decoder(save):
    save(DATA, {"H": H.mT, "y": Y, "N0": NOISE})
    with pytest.warns(RuntimeWarning, match="7 problems with rx = 4 .*--axes batch,tx,rx"):
        assert "4 problems with rx = 7" in read_problems(DATA)[1]
    assert_problems(axes="batch,tx,rx")
    save(DATA, {"H": H.mT})
    assert "batch,tx,rx" in offered(read_channels)
    np.testing.assert_array_equal(read_channels(DATA, rx=4, tx=3)[0], H)

    y, h, *_ = truth.draw(300, 2, 2, 40, "qpsk")
    save(DATA, {"H": h.mT, "y": y, "N0": NOISE})
    assert "batch,tx,rx" in offered(read_channels)
    assert "batch,tx,rx" in offered(read_problems)
    assert_problems(y, h, axes="batch,tx,rx")


def test_deepmimos_layout_in_python():
    h = truth.gaussian(np.random.default_rng(0), (40, 2, 4, 8), True)
    due = h.transpose(0, 3, 1, 2)
    save_npz(DATA, {"channel": h})
    with pytest.warns(RuntimeWarning, match="320 channels with rx = 2 .*--axes batch,rx,tx,batch"):
        np.testing.assert_array_equal(read_channels(DATA)[0], h)
    np.testing.assert_array_equal(read_channels(DATA, rx=2, tx=4)[0], due)
    save_npz(DATA, {"channel": h[:2]})
    assert "batch,rx,tx,batch" in offered(read_channels)
    save_npz(DATA, {"channel": h, "y": h.sum(2), "N0": NOISE})
    assert "batch,rx,tx,batch" in offered(read_problems)
    assert_problems(due.sum(3), due, axes="batch,rx,tx,batch")


def test_the_layout_of_an_intel_5300_card():
    save_v5(DATA, {"csi": cells(truth.gaussian(np.random.default_rng(0), (4, 2, 3, 30), True))})
    with pytest.warns(RuntimeWarning, match="rx = 3 and tx = 2, as from an Intel.*tx,rx,batch"):
        assert "rx = 2 and tx = 3" in read_channels(DATA)[1]


@pytest.mark.filterwarnings("error")
def test_each_formats_own_layout_gets_no_warning():
    y, h, *_ = truth.draw(50, 4, 2, 40, "qpsk")
    for save, own in (save_npz, (y, h)), (save_v5, (y.T, h.transpose(1, 2, 0))):
        save(DATA, {"y": own[0], "H": own[1], "N0": NOISE})
        assert_problems(y, h)
        np.testing.assert_array_equal(read_channels(DATA)[0], h)


def test_a_plain_variable_goes_before_a_field_of_cells():
    save_v5(DATA, LAST | {"runs": cells([{"H": 1.0}, {"H": 2.0}])})
    assert_problems()


def test_plain_hdf5_may_come_from_h5write():
    save_hdf5(DATA, {"H": H.mT, "y": Y, "N0": NOISE})
    assert offered(read_problems) == ["rx,tx,batch", "batch,tx,rx"]
    assert_problems(axes="batch,tx,rx")
    for count in (0, slice(None)):  # a square channel fits either way
        save_hdf5(DATA, {"H": H[count, :3].mT, "y": Y[count, :3], "N0": NOISE})
        for read in (read_problems, read_channels):
            with pytest.warns(RuntimeWarning, match="h5write .--axes batch,tx,rx"):
                read(DATA)


@pytest.mark.slow
@pytest.mark.parametrize("lost", [0, 40], ids=["whole", "most vectors lost"])
def test_detect_stops_where_the_transposed_channel_fits(cli, lost):
    y, h, noise_var, _, bits = truth.draw(64, 4, 4, 40, "qpsk")
    y[:lost] = np.nan
    command = "detect data --modulation qpsk --detector ml --overwrite --out found.npz"
    save_npz(DATA, {"H": h.mT, "y": y, "N0": noise_var})
    code, _, errors = cli(command)
    assert code == 1 and re.search("far better.*--axes batch,tx,rx", errors)
    assert cli(f"{command} --axes batch,rx,tx")[0] == 0
    save_npz(DATA, {"H": h, "y": y, "N0": noise_var})
    assert cli(command)[0] == 0
    np.testing.assert_array_equal(np.load("found.npz")["bits"][lost:], bits[lost:])


@pytest.mark.parametrize("save", [save_npz, save_v5])
def test_two_real_problems_or_one_complex_one_is_asked(save):
    save(DATA, {"h": pairs(H[0]), "y": pairs(Y[0]), "n0": NOISE})
    real, as_parts, *_ = offered(read_problems)
    assert real == "rx,tx,batch"
    assert_problems(Y[0], H[0], axes=as_parts)


@pytest.mark.parametrize(
    "text",
    [
        ">> H\nH =\n\n   1.0e-03 *\n\n  0.9  0.8  0\n  0.1  -0.4  2\n\n"
        ">> y\ny =\n   1.0e+02 *\n\n  1.0 + 0.5i\n  -3.0 - 0.0i\n\nN0 =\n\n   1.0000e-10\n",
        "ans =\n  2×4 single matrix\n   1.0e-03 *\n  Columns 1 through 3\n\n  0.9  0.8  0\n"
        "  0.1  -0.4  2\n\n  Column 4\n\n  1e5 + 5e4i\n  -3e5 + 0i\nN0 = 1e-10\n",
        "H =\nCommon scale factor is 0.001\n Columns 1 and 2:\n 0.9 0.8\n 0.1 -0.4\n Column 3:\n"
        " 0\n 2\nx =\n 1 1 1\ny =\n 100 + 50i  -300 + 0i\nN0 = 1e-10\n",
    ],
)
def test_a_matrix_pasted_from_a_console(text):
    DATA.write_text(text, encoding="utf-8")
    reading, _ = read_problems(DATA)
    np.testing.assert_allclose(reading.h, [[9e-4, 8e-4, 0], [1e-4, -4e-4, 2e-3]])
    np.testing.assert_allclose(reading.y, [100 + 50j, -300])
    assert reading.noise_var == 1e-10


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("Columns 1 through 2\n1 2\n3 4\nColumn 3\n5\n", "too few rows"),
        ("Columns 9 through 10\n1 2\n3 4\n", "column 1 is due"),
        ("H(:,:,1) =\n1 2\n3 4\n", "a page of an array"),
    ],
)
def test_a_partial_paste_is_refused(text, message):
    DATA.write_text(text, encoding="utf-8")
    with pytest.raises(ValueError, match=message):
        read_channels(DATA)


def test_gzip_is_opened_up_to_the_limit(monkeypatch):
    DATA.write_bytes(gzip.compress(b"1 2\n3 4\n"))
    assert read_channels(DATA)[0].tolist() == [[1, 2], [3, 4]]
    monkeypatch.setattr(nodes, "MAX_BYTES", 4)
    with pytest.raises(ValueError, match="inflates to over"):
        read_channels(DATA)
