"""HDF5 files, and MATLAB v7.3 files, which are HDF5 with every array's axes reversed."""

import functools
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from .variables import Contents, FileError, Loader, Variable, check_size, from_cells, numeric


def contents(path: Path, file: h5py.File) -> Contents:
    datasets: dict[str, h5py.Dataset] = {}

    def note(name: str, item: Any) -> None:
        if isinstance(item, h5py.Dataset) and not name.startswith("#"):
            datasets[name] = item

    file.visititems(note)
    with path.open("rb") as raw:
        is_matlab = raw.read(6) == b"MATLAB"
    is_matlab |= any("MATLAB_class" in dataset.attrs for dataset in datasets.values())
    loaders: dict[str, Loader] = {
        name: functools.partial(_load, name, dataset, is_matlab)
        for name, dataset in datasets.items()
    }
    return Contents(path, loaders, batch_last=is_matlab)


def _load(name: str, dataset: Any, is_matlab: bool) -> Variable:
    check_size(name, (_stored_size(name, dataset),), 1)
    if _is_cells(dataset):
        return from_cells(name, [_load(name, cell, is_matlab) for cell in _cells(dataset)])
    if dataset.attrs.get("MATLAB_class") in (b"char", "char", b"string", "string"):
        raise FileError(f"{name} must hold numbers, but it is text")
    array = numeric(name, np.asarray(dataset[()]))
    return Variable(name, array.T if is_matlab else array)


def _stored_size(name: str, dataset: Any) -> int:
    if not isinstance(dataset, h5py.Dataset):
        raise FileError(f"{name} holds a struct where an array is needed")
    if dataset.shape is None or dataset.attrs.get("MATLAB_empty"):
        raise FileError(f"{name} is empty")
    if dataset.external or dataset.is_virtual:
        raise FileError(f"{name} keeps its data in other files, which are not followed")
    size = check_size(name, dataset.shape, dataset.dtype.itemsize)
    return sum(_stored_size(name, c) for c in _cells(dataset)) if _is_cells(dataset) else size


def _is_cells(dataset: h5py.Dataset) -> bool:
    return h5py.check_ref_dtype(dataset.dtype) is not None


def _cells(dataset: h5py.Dataset) -> list[Any]:
    return [dataset.file[reference] for reference in np.ravel(dataset[()])]
