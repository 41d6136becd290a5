"""Files from a real Octave, which `.ci/run` installs."""

import shutil
import subprocess
from pathlib import Path

import numpy as np
import pytest
from mutations import assert_every_mutation_ends_well

from jaxmcmc.files.read import read_channels, read_problems

pytestmark = pytest.mark.skipif(not shutil.which("octave-cli"), reason="needs Octave")

WAYS = ["", "-text", "-binary", "-float-binary", "-hdf5", "-zip", "-zip -binary", "-v6", "-v7"]
H = (np.arange(1, 46) * (1 - 0.5j)).reshape((3, 3, 5), order="F").transpose(2, 0, 1)
Y = np.arange(1, 16).reshape(5, 3) + 0.25j
M = [[1.5, 2, 3], [4, 5, -np.inf]]
KINDS = {
    "plain": ("[1.5 2 3; 4 5 -Inf]", M),
    "narrow": ("single(plain)", M),
    "whole": ("int16([1 -2; 3 4])", [[1, -2], [3, 4]]),
    "truths": ("[true false]", [[1, 0]]),
    "lone": ("2 - 1i", [[2 - 1j]]),
    "steps": ("2:-0.5:0.75", [[2, 1.5, 1]]),
    "along": ("eye(2, 3) * 1i", [[1j, 0, 0], [0, 1j, 0]]),
    "shuffled": ("eye(3)(:, [2 3 1])", np.eye(3)[:, [1, 2, 0]]),
    "thin": ("sparse([0 1i 0; 2 0 0])", [[0, 1j, 0], [2, 0, 0]]),
    "link.inner.gain": ("plain", M),
    "packets": ("arrayfun(@(k) [k 1], 1:12, 'UniformOutput', 0)", [[[k, 1]] for k in range(1, 13)]),
}


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    """A workspace with the clutter of a real one, saved in every way."""
    folder = tmp_path_factory.mktemp("octave")
    script = [
        "H = reshape((1:45) * (1 - 0.5i), 3, 3, 5); y = reshape(1:15, 3, 5) + 0.25i;",
        "global N0; N0 = 0.125; empty = []; mixed = {1, 'two'};",
        'a_note = "Größe\\n# name: y\\n# type: scalar\\n7"; rows = ["ab"; "cd"];',
        *(f"{name} = {code};" for name, (code, _) in KINDS.items()),
        "users = struct('gains', {[1 2], [3 4]});",
        "link.note = a_note; link.rows = rows; link.after = 7;",
        "save -v6 6; save -v7 7; save -v4 old.mat plain; save -ascii bare.mat plain",
        "a_handle = @(x) x + N0; a_sine = @sin;",
        *(f"save {way} data{k}.mat" for k, way in enumerate(WAYS[:-2])),
        f"rename('6', 'data{len(WAYS) - 2}.mat'); rename('7', 'data{len(WAYS) - 1}.mat');",
    ]
    (folder / "make.m").write_text("\n".join(script), encoding="utf-8")
    subprocess.run(["octave-cli", "--norc", "--no-history", "make.m"], cwd=folder, check=True)
    return folder


@pytest.mark.parametrize("way", WAYS)
def test_every_way_to_save_gives_the_same_problems(folder, way):
    reading, _ = read_problems(folder / f"data{WAYS.index(way)}.mat")
    np.testing.assert_array_equal(reading.h, H)
    np.testing.assert_array_equal(reading.y, Y)
    assert reading.noise_var == 0.125


@pytest.mark.parametrize("way", ["", "-binary", "-hdf5", "-v6", "-v7"])
def test_every_kind_of_array_is_read_and_the_rest_refused_by_name(folder, way):
    path = folder / f"data{WAYS.index(way)}.mat"
    more = {"users.gains": ("", [[[1, 2]], [[3, 4]]]), "link.after": ("", [[7]])}
    for name, (_, due) in (KINDS | more).items():
        np.testing.assert_array_equal(read_channels(path, name, "rx,tx,batch")[0], due, name)
    handle = {} if way.startswith("-v") else {"a_handle": "function handle"}
    for name, cause in ({"a_note": "text", "empty": "empty"} | handle).items():
        with pytest.raises(ValueError, match=f"{name} .*{cause}.* holds H, N0, along.*can be read"):
            read_channels(path, name)


@pytest.mark.parametrize("way", ["", "-binary", "-hdf5", "-zip"])
def test_a_cut_file_says_so(folder, way):
    whole = (folder / f"data{WAYS.index(way)}.mat").read_bytes()
    for length in (300, len(whole) - 9):
        Path("cut.mat").write_bytes(whole[:length])
        with pytest.raises(ValueError, match="truncated"):
            read_problems(Path("cut.mat"))


@pytest.mark.parametrize("way", ["", "-binary"])
def test_a_mutated_file_gives_an_array_or_a_clear_error(folder, way, monkeypatch):
    valid = (folder / f"data{WAYS.index(way)}.mat").read_bytes()
    assert_every_mutation_ends_well(valid, [*KINDS, "H"], monkeypatch)


def test_version_4_and_bare_text(folder):
    for name in ("old.mat", "bare.mat"):
        np.testing.assert_array_equal(read_channels(folder / name)[0], M)


@pytest.mark.parametrize("start", ["# Created", "# name: H"])
def test_text_from_windows(folder, start):
    text = (folder / "data0.mat").read_bytes().decode()
    Path("data.mat").write_bytes(
        text[text.index(start) :].replace("\n", "\r\n").encode("utf-8-sig")
    )
    reading, _ = read_problems(Path("data.mat"))
    np.testing.assert_equal((reading.y, reading.h), (Y, H))
