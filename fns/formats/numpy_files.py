"""NumPy's and SciPy's files. Sizes are checked before anything is allocated, and nothing is unpickled."""

import math
import zipfile
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import scipy.sparse

from fns.errors import require
from fns.formats.entries import checked
from fns.formats.limits import require_fits
from fns.formats.variables import Variable, Variables


def _header(file: Any) -> tuple[tuple[int, ...], np.dtype[Any]]:
    version = np.lib.format.read_magic(file)
    read = np.lib.format.read_array_header_1_0 if version == (1, 0) else np.lib.format.read_array_header_2_0
    shape, _, dtype = read(file)
    return shape, dtype


def _check_header(file: Any, available: int) -> None:
    shape, dtype = _header(file)
    require(not dtype.hasobject, "it holds pickled Python objects, which are never loaded; save plain numbers")
    size = math.prod(shape) * dtype.itemsize
    require_fits(size, f"the header's array of shape {shape}")
    require(size <= available - file.tell(), f"it is truncated: the header promises {size} bytes of data")


def read_npy(path: Path) -> Any:
    with path.open("rb") as file:
        _check_header(file, path.stat().st_size)
    return np.load(path, allow_pickle=False)


def _member(path: Path, name: str) -> Any:
    with zipfile.ZipFile(path) as archive, archive.open(f"{name}.npy") as file:
        _check_header(file, archive.getinfo(f"{name}.npy").file_size)
        file.seek(0)
        return np.lib.format.read_array(file, allow_pickle=False)


def _sparse_matrix(path: Path, names: set[str]) -> Any:
    shape = _member(path, "shape")
    require_fits(16.0 * shape.max(), f"a matrix of shape {tuple(shape.tolist())}")
    with zipfile.ZipFile(path) as archive:
        for name in names & {"format", "data", "indices", "indptr", "row", "col", "coords", "offsets", "_is_array"}:
            with archive.open(f"{name}.npy") as file:
                _check_header(file, archive.getinfo(f"{name}.npy").file_size)
    return checked(scipy.sparse.load_npz(path))


def read_npz(path: Path) -> Variables:
    variables = {}
    with zipfile.ZipFile(path) as archive:
        names = {name.removesuffix(".npy") for name in archive.namelist() if name.endswith(".npy")}
        require(names, "it is a zip file but not an .npz; export as CSV")
        for name in names:
            with archive.open(f"{name}.npy") as file:
                shape, dtype = _header(file)
            if dtype.kind in "biufc" or name in ("A", "b") or len(names) == 1:
                variables[name] = Variable(shape, partial(_member, path, name), likely=dtype.kind != "b")
    if not {"format", "shape"} <= names:
        return variables
    return {"A": Variable.of(_sparse_matrix(path, names))} | ({"b": variables["b"]} if "b" in variables else {})
