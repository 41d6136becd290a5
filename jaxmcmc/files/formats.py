"""Opening a file by what it holds, whatever its name says."""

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
from . import hdf5, matlab, nodes
from .nodes import FileError, Node, Refused
from .octave import binary as octave_binary
from .octave import text as octave_text
from .variables import Contents

_LONGEST_HEADER = 2**14  # NumPy reads all that one declares before it refuses a long one

FromText = Callable[[Path], Contents]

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


@contextlib.contextmanager
def opened(path: Path, from_text: FromText, as_stored: bool = False) -> Iterator[Contents]:
    """The file's variables. Any failure inside the block names the file.

    `from_text` reads a plain text file. `as_stored` reads Octave's HDF5 as a plain HDF5 file.
    """
    if not path.exists():
        raise FileError(f"{path}: no such file")
    if path.is_dir():
        raise FileError(f"{path} is a folder, not a file")
    try:
        with contextlib.ExitStack() as stack:
            yield _open(_inflated(path, stack), from_text, as_stored, stack)
    except FileError as error:
        raise FileError(f"{path}: {error}") from None
    except PermissionError:
        raise FileError(f"{path}: no permission to read it") from None
    except MemoryError:
        raise FileError(f"{path}: there is not enough memory to read it") from None
    except _DAMAGE as error:
        raise FileError(f"{path} is truncated or damaged ({error!s:.200})") from error


def _open(
    path: Path, from_text: FromText, as_stored: bool, stack: contextlib.ExitStack
) -> Contents:
    head = _head(path)
    if not head:
        raise FileError("the file is empty")
    if head.startswith(b"\x93NUMPY"):
        return Contents({"h": _npy(lambda: path.open("rb"))})
    if matlab.is_version_5(head):
        return matlab.contents(stack.enter_context(path.open("rb")))
    if head.startswith(b"PK"):
        return _npz(stack.enter_context(zipfile.ZipFile(path)))
    if head.startswith(b"MATLAB 7.3") or h5py.is_hdf5(path):
        return hdf5.contents(path, stack.enter_context(h5py.File(path, "r")), as_stored)
    if matlab.is_version_4(head):
        return matlab.version_4_contents(stack.enter_context(path.open("rb")))
    if head.startswith(octave_binary.MAGIC):
        return octave_binary.contents(path)
    if octave_text.is_its_own(head):
        return octave_text.contents(path)
    if head.startswith(b"\x80"):
        raise FileError("this is a pickle, which could run code; save the arrays with numpy.savez")
    is_bare_table = re.fullmatch(rb"[-+.\deE\sNaIinf]+", head)  # from `save -ascii`
    if path.suffix.lower() in (".npy", ".npz", ".mat", ".h5", ".hdf5") and not is_bare_table:
        raise FileError(
            f"this is no whole {path.suffix} file: it is truncated, or in another format "
            "(MATLAB and Octave can both save with -v7)"
        )
    return from_text(path)


def _head(path: Path) -> bytes:
    with path.open("rb") as file:
        return file.read(4096)


def _inflated(path: Path, stack: contextlib.ExitStack) -> Path:
    """The file itself, or a temporary copy of what it holds if it is gzipped, as by `save -zip`."""
    if not _head(path).startswith(b"\x1f\x8b"):
        return path
    copy = Path(stack.enter_context(tempfile.TemporaryDirectory()), "inflated")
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
