"""The one reader behind `detect`, `mixing`, and `--channels` of `ber` and `tune`.

`opened` tells a file's format from its first bytes, whatever its name says. The `read_` functions
find their variables in it, put the axes in order, and say in a sentence how they did.
"""

import contextlib
import functools
import gzip
import io
import re
import struct
import tempfile
import tokenize
import zipfile
import zlib
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import IO

import h5py
import numpy as np

from ..support.checks import in_bytes
from . import hdf5, matlab, nodes, octave, text
from .axes import SOURCES, Reading, channel_reading, parse, problem_reading, with_covariance
from .nodes import FileError, Node, Refused
from .variables import NAMES, Contents, Variable

_FromText = Callable[[Path], Contents]

_LONGEST_HEADER = 2**14  # of an .npy: NumPy reads all that one declares before it refuses it
# What the libraries raise on a file that is cut short or corrupt.
_DAMAGE = (
    OSError,
    ValueError,
    EOFError,
    KeyError,
    IndexError,
    TypeError,
    RuntimeError,
    SyntaxError,
    OverflowError,
    tokenize.TokenError,
    struct.error,
    zipfile.BadZipFile,
    zlib.error,
)
# In integer least squares these names differ by their letter case alone, so case matters.
_FLOATS, _MATRICES = "a", ("A", "B")
_INTEGER_ROLES = {
    **text.ROLES,
    **dict.fromkeys((*NAMES["floats"], _FLOATS), "floats"),
    **dict.fromkeys(NAMES["noise_cov"], "noise_cov"),
    **dict.fromkeys(_MATRICES, "h"),
}


def read_channels(
    path: Path,
    name: str | None = None,
    axes: str | None = None,
    rx: int | None = None,
    tx: int | None = None,
    drop_zeros: bool = False,
) -> tuple[np.ndarray, str]:
    """Channels `[..., rx, tx]`, and a sentence that says how they were read."""
    order = parse(axes) if axes else None
    with opened(path, functools.partial(text.contents, with_y=False)) as contents:
        h = contents.require("h", name or contents.only_name, "--var")
        reading = channel_reading(h, order, contents, rx, tx)
    account, channels = _account(path, contents, reading, [h]), reading.h
    is_zero = ~channels.any((-2, -1))
    if is_zero.any() and not is_zero.all():
        account += f" {is_zero.sum():,} of {is_zero.size:,} channels are all zeros, "
        if drop_zeros:
            return channels[~is_zero], f"{account}and are left out."
        account += (
            "as for blocked users. Half their bits will be wrong at any SNR, and they count in the "
            "set's mean power; pass --drop-zeros to leave them out."
        )
    return channels, account


def read_problems(
    path: Path,
    h_name: str | None = None,
    y_name: str | None = None,
    noise: str | float | None = None,
    axes: str | None = None,
) -> tuple[Reading, str]:
    """y, h and the noise variance with the batch first. `noise` is a variable's name or a value."""
    order = parse(axes) if axes else None
    with opened(path, functools.partial(text.contents, with_y=True)) as contents:
        h = contents.require("h", h_name, "--var")
        y = contents.require("y", y_name, "--y-var")
        noise_var = _noise_variance(contents, noise)
        assert noise_var
        reading = problem_reading(h, y, noise_var, order, contents)
    account = _account(path, contents, reading, [h, y, noise_var])
    if (is_zero := ~reading.h.any((-2, -1))).any():
        account += f" {is_zero.sum():,} of {is_zero.size:,} channels are all zeros."
    return reading, account


def read_integer_problems(
    path: Path,
    h_name: str | None = None,
    y_name: str | None = None,
    noise: str | float | None = None,
    covariance_name: str | None = None,
    axes: str | None = None,
) -> tuple[Reading, str]:
    """y with a matrix h, a covariance, or both. A missing h is the identity."""
    order = parse(axes) if axes else None
    with opened(
        path, functools.partial(text.contents, with_y=True, roles=_INTEGER_ROLES)
    ) as contents:
        y, h = _y_and_h(contents, y_name, h_name)
        covariance = contents.find("noise_cov", covariance_name, "--cov-var")
        if not (matrix := h or covariance):
            raise FileError(
                f"no variable for h or for a covariance ({', '.join(NAMES['noise_cov'])}); "
                f"{contents.listing}. Name one with --var or --cov-var"
            )
        noise_var = _noise_variance(contents, noise, is_optional=True)
        reading = problem_reading(
            matrix, y, noise_var or Variable("", np.ones(())), order, contents
        )
        if covariance:
            reading = with_covariance(reading, covariance, y)
    if not h:
        reading = reading._replace(h=np.eye(reading.h.shape[-1]))
    roles = {"y": y, "h": h, "the covariance": covariance, "the noise variance": noise_var}
    account = _account(path, contents, reading, [v for v in roles.values() if v])
    named = [f"{role} is {v.name}" for role, v in roles.items() if v and v.name.lower() != role]
    if meaning := "; ".join(named if h else [*named, "h is the identity"]):
        account += f" Here {meaning}."
    return reading._replace(noise_var=reading.noise_var if noise_var else None), account


def _y_and_h(
    contents: Contents, y_name: str | None, h_name: str | None
) -> tuple[Variable, Variable | None]:
    """Float ambiguities come with no matrix, so one that lies beside them is not taken unasked."""
    floats = None if y_name else contents.find("floats", None, "--y-var")
    if y := contents.find("y", y_name, "--y-var"):
        if floats:
            raise FileError(f"y could be {y.name} or {floats.name}; choose one with --y-var")
        if h := contents.find("h", h_name, "--var"):
            return y, h
        matrices = [name for name in _MATRICES if name in contents.roots]
        if len(matrices) > 1:
            raise FileError(f"h could be {' or '.join(matrices)}; choose one with --var")
        return y, contents.require("h", matrices[0], "--var") if matrices else None
    if not floats and _FLOATS not in contents.roots:
        usual = ", ".join((*NAMES["y"], *NAMES["floats"], _FLOATS))
        raise FileError(f"no variable for y ({usual}); {contents.listing}. Name it with --y-var")
    floats = floats or contents.require("y", _FLOATS, "--y-var")
    return floats, contents.require("h", h_name, "--var") if h_name else None


def _noise_variance(
    contents: Contents, given: str | float | None, is_optional: bool = False
) -> Variable | None:
    if isinstance(given, float):
        return Variable("--noise-var", np.array(given))
    look_up = contents.find if is_optional else contents.require
    found = look_up("noise_var", given, "--noise-var, or give it a value")
    if found and np.any(found.array.imag):
        raise FileError(f"{found.name} must be real, as a variance is")
    return Variable(found.name, found.array.real) if found else None


def _account(path: Path, contents: Contents, reading: Reading, variables: list[Variable]) -> str:
    def describe(variable: Variable) -> str:
        if variable.array.size == 1:
            return f"{variable.name} = {variable.array.item():g}"
        cells = f"{len(variable.array)} cells of " if variable.is_cells else ""
        return f"{variable.name} {cells}{variable.shape}"

    is_complex = np.iscomplexobj(reading.h) or (
        reading.y is not None and reading.y.dtype.kind == "c"
    )
    how = contents.note or f"axes {','.join(reading.axes)}"
    listed = ", ".join(map(describe, variables))
    account = f"Read {path}: {listed} as {reading} ({'complex' if is_complex else 'real'}; {how})."
    # The orders in SOURCES have had a warning where they are likely.
    others = " or ".join(rival.offer for rival in reading.rivals if rival.axes not in SOURCES)
    return f"{account} It could also be {others}." if others and reading.y is not None else account


@contextlib.contextmanager
def opened(path: Path, from_text: _FromText) -> Iterator[Contents]:
    """The file's variables. Any failure inside the block names the file.

    `from_text` reads a plain text file.
    """
    if not path.exists():
        raise FileError(f"{path}: no such file")
    if path.is_dir():
        raise FileError(f"{path} is a folder, not a file")
    try:
        with contextlib.ExitStack() as resources:
            yield _open(_inflated(path, resources), from_text, resources)
    except FileError as error:
        raise FileError(f"{path}: {error}") from None
    except PermissionError:
        raise FileError(f"{path}: no permission to read it") from None
    except MemoryError:
        raise FileError(f"{path}: there is not enough memory to read it") from None
    except _DAMAGE as error:
        raise FileError(f"{path} is truncated or damaged ({error!s:.200})") from error


def _open(path: Path, from_text: _FromText, resources: contextlib.ExitStack) -> Contents:
    head = _head(path)
    if not head:
        raise FileError("the file is empty")
    if head.startswith(b"\x93NUMPY"):
        return Contents({"h": _npy(lambda: path.open("rb"))})
    if matlab.is_version_5(head):
        return matlab.contents(resources.enter_context(path.open("rb")))
    if head.startswith(b"PK"):
        return _npz(resources.enter_context(zipfile.ZipFile(path)))
    if head.startswith(b"MATLAB 7.3") or h5py.is_hdf5(path):
        return hdf5.contents(path, resources.enter_context(h5py.File(path, "r")))
    if matlab.is_version_4(head):
        return matlab.version_4_contents(resources.enter_context(path.open("rb")))
    if head.startswith(octave.BINARY_MAGIC):
        return octave.binary_contents(path)
    if octave.is_text(head):
        return octave.text_contents(path)
    if head.startswith(b"\x80"):
        raise FileError("this is a pickle, which could run code; save the arrays with numpy.savez")
    is_bare_table = re.fullmatch(rb"[-+.\deE\sNaIinf]+", head)  # from `save -ascii`
    if path.suffix.lower() in (".npy", ".npz", ".mat", ".h5", ".hdf5") and not is_bare_table:
        raise FileError(
            f"this is no whole {path.suffix} file: it is truncated, or in another format "
            "(MATLAB and Octave can both save with -v7, and text must be UTF-8)"
        )
    return from_text(path)


def _head(path: Path) -> bytes:
    with path.open("rb") as file:
        return file.read(4096)


def _inflated(path: Path, resources: contextlib.ExitStack) -> Path:
    """The file itself, or a temporary copy of what it holds if it is gzipped, as by `save -zip`."""
    if not _head(path).startswith(b"\x1f\x8b"):
        return path
    copy = Path(resources.enter_context(tempfile.TemporaryDirectory()), "inflated")
    with gzip.open(path) as source, copy.open("wb") as target:
        while block := source.read(2**20):
            if target.tell() + len(block) > nodes.MAX_BYTES:
                raise FileError(f"it inflates to over {in_bytes(nodes.MAX_BYTES)}; gunzip it first")
            target.write(block)
    return copy


def _npz(archive: zipfile.ZipFile) -> Contents:
    members = [name for name in archive.namelist() if name.endswith(".npy")]
    if not members:
        raise FileError(
            "this archive holds no NumPy arrays; export a spreadsheet as CSV, and save PyTorch "
            "tensors with numpy.savez"
        )
    if any(archive.getinfo(name).compress_type > zipfile.ZIP_DEFLATED for name in members):
        raise FileError("NumPy did not compress this archive; save it with numpy.savez_compressed")
    return Contents({name[:-4]: _npy(functools.partial(archive.open, name)) for name in members})


def _npy(open_file: Callable[[], IO[bytes]]) -> Node:
    formats = np.lib.format

    def load() -> np.ndarray:
        with open_file() as file:
            return formats.read_array(file, allow_pickle=False)

    with open_file() as whole, io.BytesIO(whole.read(_LONGEST_HEADER)) as file:
        is_first_version = formats.read_magic(file) == (1, 0)
        read = formats.read_array_header_1_0 if is_first_version else formats.read_array_header_2_0
        shape, _, dtype = read(file)
    if dtype.hasobject:
        return Refused("holds pickled objects, which are never read; save plain arrays")
    return nodes.numbers(shape, dtype, load)
