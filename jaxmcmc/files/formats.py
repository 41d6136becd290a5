"""Opening a file by what it holds, whatever its name says."""

import contextlib
import functools
import struct
import zipfile
import zlib
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import IO

import h5py
import numpy as np
from scipy.io.matlab import MatReadError

from . import hdf5, matlab, text
from .variables import Contents, FileError, Variable, check_size, numeric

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
    MatReadError,
    struct.error,
    zipfile.BadZipFile,
    zlib.error,
)


@contextlib.contextmanager
def opened(path: Path, with_y: bool) -> Iterator[Contents]:
    """The file's variables. Any failure inside the block names the file.

    `with_y` says whether a table without names ends in a column for y.
    """
    if not path.exists():
        raise FileError(f"{path}: no such file")
    if path.is_dir():
        raise FileError(f"{path} is a folder, not a file")
    try:
        with contextlib.ExitStack() as stack:
            yield _open(path, with_y, stack)
    except FileError as error:
        raise FileError(f"{path}: {error}") from None
    except PermissionError:
        raise FileError(f"{path}: no permission to read it") from None
    except _DAMAGE as error:
        raise FileError(f"{path} is truncated or damaged ({error})") from error


def _open(path: Path, with_y: bool, stack: contextlib.ExitStack) -> Contents:
    with path.open("rb") as file:
        head = file.read(128)
    if not head:
        raise FileError("the file is empty")
    if head.startswith(b"\x93NUMPY"):
        return Contents(path, {"h": functools.partial(_npy, "h", lambda: path.open("rb"))})
    if head.startswith(b"PK"):
        return _npz(path, stack.enter_context(zipfile.ZipFile(path)))
    if head.startswith(b"MATLAB 7.3") or h5py.is_hdf5(path):
        return hdf5.contents(path, stack.enter_context(h5py.File(path, "r")))
    if head.startswith(b"MATLAB") and head[126:] in (b"IM", b"MI"):
        return matlab.contents(path)
    if head.startswith(b"\x80"):
        raise FileError("this is a pickle, which could run code; save the arrays with numpy.savez")
    if path.suffix.lower() in (".npy", ".npz", ".mat", ".h5", ".hdf5"):
        raise FileError(
            f"this is no whole {path.suffix} file: it is truncated, or in another format "
            "(MATLAB and Octave should save with -v7 or -v7.3)"
        )
    return text.contents(path, with_y)


def _npz(path: Path, archive: zipfile.ZipFile) -> Contents:
    members = [name for name in archive.namelist() if name.endswith(".npy")]
    if not members:
        raise FileError(
            "this archive holds no NumPy arrays; export a spreadsheet as CSV, and save PyTorch "
            "tensors with numpy.savez"
        )
    loaders = {
        member[:-4]: functools.partial(_npy, member[:-4], functools.partial(archive.open, member))
        for member in members
    }
    return Contents(path, dict(loaders))


def _npy(name: str, open_file: Callable[[], IO[bytes]]) -> Variable:
    with open_file() as file:
        is_first_version = np.lib.format.read_magic(file) == (1, 0)
        formats = np.lib.format
        read = formats.read_array_header_1_0 if is_first_version else formats.read_array_header_2_0
        shape, _, dtype = read(file)
        if dtype.hasobject:
            raise FileError(
                f"{name} holds pickled objects, which are never read; save plain arrays"
            )
        check_size(name, shape, dtype.itemsize)
        file.seek(0)
        return Variable(name, numeric(name, formats.read_array(file, allow_pickle=False)))
