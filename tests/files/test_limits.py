"""Small files that declare much."""

import gzip
import struct
from pathlib import Path

import h5py
import numpy as np
import pytest
import scipy.io
import scipy.sparse
from mutations import assert_every_mutation_ends_well, within_bounds
from writers import cells, compressed, element, matrix, save_npz, save_v5, save_v73, words

from jaxmcmc.files import nodes
from jaxmcmc.files.read import read_channels

DATA, H = Path("data"), np.array([[1, 2j], [3, 4]])
CELL, STRUCT, SPARSE, DOUBLE, COMPLEX = 1, 2, 5, 6, 0x800
ONE = matrix(DOUBLE, (1, 1), "", element(2, b"\1"))


def in_a_struct(field, name=""):
    return matrix(STRUCT, (1, 1), name, words(5, 8) + element(1, b"x".ljust(8, b"\0")) + field)


def nested(wrap, depth=2000):
    value = ONE
    for _ in range(depth):
        value = wrap(value)
    return value


def assert_only_h_is_read(name, limit):
    with within_bounds():
        np.testing.assert_array_equal(read_channels(DATA)[0], H)
        with pytest.raises(ValueError, match=limit):
            read_channels(DATA, name)


@pytest.mark.parametrize(
    ("field", "limit"),
    [
        (nested(lambda x: matrix(CELL, (1, 1), "", x)), "limit of 64 levels"),
        (matrix(CELL, (40_000, 40_000)), "more cells than the limit of 1,048,576"),
        (matrix(STRUCT, (2**30, 1), "", words(5, 8) + element(1, b"")), "more cells"),
        (matrix(DOUBLE, (2**15, 2**15), "", element(2, b"")), "4 GiB, and the limit is 2 GiB"),
        (matrix(DOUBLE | COMPLEX, (2**14, 2**15), "", element(2, b"") * 2), "4 GiB, and the limit"),
        (
            matrix(
                SPARSE | COMPLEX,
                (2**28, 2),
                "",
                words(5, 0) + words(5, 0, 1, 1) + element(9, bytes(8)) * 2,
            ),
            "8 GiB, and the limit",
        ),
        (matrix(CELL, (3, 1), "", ONE), "damaged"),
    ],
    ids=["deep", "cells", "structs", "bytes", "complex", "sparse", "short"],
)
def test_a_matlab_variable_past_a_limit_is_refused_and_hides_no_other(field, limit):
    save_v5(DATA, {"h": H})
    DATA.write_bytes(DATA.read_bytes() + compressed(in_a_struct(field, "big")))
    assert_only_h_is_read("big.x", limit)


def test_deep_structs():
    save_v5(DATA, {"h": H})
    DATA.write_bytes(DATA.read_bytes() + compressed(in_a_struct(nested(in_a_struct), "big")))
    assert_only_h_is_read("big" + ".x" * 64, "limit of 64 levels")


def test_a_field_is_read_without_its_large_neighbours():
    noise = np.random.default_rng(0).normal(size=(500, 600))
    save_v5(DATA, {"link": {"before": np.zeros(2**23), "h": H, "after": noise}})
    with within_bounds():
        np.testing.assert_array_equal(read_channels(DATA)[0], H)
    np.testing.assert_array_equal(read_channels(DATA, "after")[0], noise)
    spoiled = bytearray(DATA.read_bytes())
    spoiled[-1] ^= 1
    DATA.write_bytes(spoiled)
    with pytest.raises(ValueError, match="damaged"):
        read_channels(DATA)


@pytest.mark.parametrize("save", [save_v5, save_v73])
def test_cells_and_parts_count_together(save, monkeypatch):
    monkeypatch.setattr(nodes, "MAX_BYTES", 7000)
    monkeypatch.setattr(nodes, "MAX_CELLS", 50)
    part, small = np.ones((30, 30), np.int8), np.ones((10, 10), np.int8)
    variables = {
        "mixed": cells([small] * 4 + [small * 1j]),
        "many": cells([cells([1.0] * 10)] * 10),
    }
    save(DATA, variables | {"g_r": part, "g_i": part, "h": H})
    for name, limit in {"g": "7.031 KiB", "mixed": "7.812 KiB", "many": "limit of 50"}.items():
        assert_only_h_is_read(name, limit)
    monkeypatch.setattr(nodes, "MAX_NAMES", 4)
    with pytest.raises(ValueError, match="more variables and fields than the limit of 4"):
        read_channels(DATA)


@pytest.mark.filterwarnings("ignore:.*could also be")
def test_hdf5_that_declares_much_or_links_in_circles():
    with h5py.File(DATA, "w") as file:
        file["h"], file["root"] = H, file["/"]
        file.create_dataset("bytes", (2**16, 2**15), np.int8, chunks=True)
        file.create_dataset("chunk", (2,), float, maxshape=(None,), chunks=(2**29 - 1,))
        file.create_dataset("cells", (2**21,), h5py.ref_dtype, chunks=True)
        loop = file.create_dataset("loop", (1,), h5py.ref_dtype)
        loop[0], inner = loop.ref, file.create_dataset("#0", data=1.0)
        for level in range(1, 30):
            inner = file.create_dataset(f"#{level}", data=[inner.ref] * 2, dtype=h5py.ref_dtype)
        file["doubling"] = inner
    limits = {"bytes": "8 GiB", "chunk": "4 GiB", "cells": "more cells", "loop": "what holds it"}
    for name, limit in (limits | {"doubling": "more links than the limit of 16"}).items():
        assert_only_h_is_read(name, limit)


@pytest.mark.filterwarnings("ignore:.*could also be")
def test_hdf5_groups_with_several_names():
    with h5py.File(DATA, "w") as file:
        file["h"], group = H, file
        for level in range(30):
            group["b"] = group = group.create_group("a")
            group["g"] = [[level]]
    assert read_channels(DATA, "b/a/b/g")[0] == 2
    np.testing.assert_array_equal(read_channels(DATA)[0], H)


def test_a_sparse_matrix_takes_no_size_from_another_file():
    with h5py.File("other", "w") as file:
        file["size"] = 2
    with h5py.File(DATA, "w") as file:
        file.create_group("h").attrs["OCTAVE_NEW_FORMAT"] = 1
        file["h/type"], value = np.bytes_("sparse matrix"), file.create_group("h/value")
        value.update(nr=2, nc=1, ridx=[1], cidx=[0, 1], data=[5.0])
    assert read_channels(DATA)[0].tolist() == [[0], [5]]
    with h5py.File(DATA, "r+") as file:
        del file["h/value/nr"]
        file["h/value/nr"] = h5py.ExternalLink("other", "size")
    with pytest.raises(ValueError, match="damaged"):
        read_channels(DATA)


def octave_binary(depth):
    def text(word):
        return struct.pack("<i", len(word)) + word

    cell = text(b"h") + text(b"") + b"\0\xff" + text(b"cell") + struct.pack("<3i", -2, 1, 1)
    return b"Octave-1-L\0" + cell * depth


@pytest.mark.parametrize(
    ("data", "limit"),
    [
        (octave_binary(2000), "limit of 64 levels"),
        (b"# name: h\n# type: cell\n# rows: 1\n# columns: 1\n" * 2000, "limit of 64 levels"),
        (b"# name: h\n# type: range\n# base, limit, increment\n1 1e12 1\n", "limit is 2 GiB"),
        (b"# name: h\n# type: string\n# elements: 99999999999\n# length: -16\n", "it is text"),
        (b"1\n" * 2**19, "262,144 lines"),
        (b"," * 2**15 + b"1" * 2**16 + b"x", "no numbers"),
    ],
    ids=["binary", "text", "range", "string", "lines", "long cell"],
)
def test_octave_and_text(data, limit):
    DATA.write_bytes(gzip.compress(data))
    with within_bounds(2**27), pytest.raises(ValueError, match=limit):
        read_channels(DATA)


@pytest.mark.slow
def test_text_with_too_many_cells():
    DATA.write_bytes(b"1," * 2**23 + b"1,1")
    with pytest.raises(ValueError, match="8,388,608 cells"):
        read_channels(DATA)


def saved(save, variables, **options):
    save(DATA, variables, **options)
    return DATA.read_bytes()


@pytest.mark.parametrize("kind", ["v4", "v6", "v7", "npy", "npz", "table", "console"])
def test_a_mutated_file_gives_an_array_or_a_clear_error(kind, monkeypatch):
    plain = {"h": H, "thin": scipy.sparse.csc_array(H), "note": "text"}
    rich = plain | {"packets": cells([H, H]), "users": cells([{"gain": H}, {"gain": H}])}
    names, wrap = ["h"], bytes
    if kind == "v4":
        names, valid = ["h", "thin"], saved(scipy.io.savemat, plain, format="4", appendmat=False)
    elif kind in ("v6", "v7"):
        names = ["h", "thin", "packets", "gain"]
        valid = saved(scipy.io.savemat, {"link": rich}, appendmat=False)
        if kind == "v7":
            header, valid = valid[:128], valid[128:]
            wrap = lambda data: header + compressed(data)  # noqa: E731
    elif kind == "npy":
        np.save("h.npy", np.ones((4, 4, 4)))
        valid = Path("h.npy").read_bytes()
    elif kind == "npz":
        valid = saved(save_npz, {"h": H, "y": np.arange(40)})
    elif kind == "table":
        valid = b"Run 3\nh1_re;h1_im;h2;y\n1,5;0;-2;0,5\n0,25;1;1+2i;-1\n3;0;4;7\n"
    else:
        valid = b"H =\n 1.0e-03 *\n Columns 1 through 2\n 1 2\n 3 4\n Column 3\n 5\n 6\nN0 = 1\n"
    assert_every_mutation_ends_well(valid, names, monkeypatch, wrap)
