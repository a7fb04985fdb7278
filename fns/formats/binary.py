"""NumPy, SciPy and MATLAB files. Sizes are checked before anything is allocated, and nothing is unpickled."""

import math
import struct
import zipfile
from pathlib import Path
from typing import Any

import numpy as np
import scipy.io
import scipy.sparse

from fns.errors import InputError, require
from fns.formats.limits import require_fits


def _check_npy_header(file: Any, available: int) -> None:
    version = np.lib.format.read_magic(file)
    read = np.lib.format.read_array_header_1_0 if version == (1, 0) else np.lib.format.read_array_header_2_0
    shape, _, dtype = read(file)
    require(not dtype.hasobject, "it holds pickled Python objects, which are never loaded; save plain numbers")
    size = math.prod(shape) * dtype.itemsize
    require_fits(size, f"the header's array of shape {shape}")
    require(size <= available - file.tell(), f"it is truncated: the header promises {size} bytes of data")


def read_npy(path: Path) -> Any:
    with path.open("rb") as file:
        _check_npy_header(file, path.stat().st_size)
    return np.load(path, allow_pickle=False)


def read_npz(path: Path) -> dict[str, Any]:
    with zipfile.ZipFile(path) as archive:
        require_fits(sum(member.file_size for member in archive.infolist()), "the unpacked archive")
        require(
            all(name.endswith(".npy") for name in archive.namelist()), "it is a zip file but not an .npz; export as CSV"
        )
        for member in archive.infolist():
            with archive.open(member) as file:
                _check_npy_header(file, member.file_size)
    with np.load(path, allow_pickle=False) as arrays:
        if "format" not in arrays:
            return dict(arrays)
        require_fits(16.0 * arrays["shape"].max(), f"a matrix of shape {tuple(arrays['shape'].tolist())}")
    return {"A": _checked(scipy.sparse.load_npz(path))}


def _checked(value: Any) -> Any:
    """SciPy's conversions trust the index arrays, so a damaged file must be caught before them."""
    if hasattr(value, "check_format"):
        value.check_format(full_check=True)
    return value


def read_mat(path: Path) -> dict[str, Any]:
    """The variables of a MATLAB file. Structs, such as SuiteSparse's `Problem`, give their fields."""
    with path.open("rb") as file:
        header = file.read(128)
        if header.startswith(b"MATLAB 7.3"):
            raise InputError("it is a MATLAB v7.3 (HDF5) file; save it again with save(..., '-v7')")
        while header.startswith(b"MATLAB") and len(tag := file.read(8)) == 8:
            size = struct.unpack("<II" if header[126:] == b"IM" else ">II", tag)[1]
            require(file.seek(size, 1) <= path.stat().st_size, "it is truncated; copy it again")
    for name, shape, kind in scipy.io.whosmat(path):
        require_fits(
            8.0 * (max(shape) if kind == "sparse" else math.prod(shape)), f"the variable {name} of shape {shape}"
        )
    variables = {}
    for name, value in scipy.io.loadmat(path).items():
        if getattr(value, "dtype", np.dtype(float)).names and value.size == 1:
            variables.update({field: _checked(value[field].item()) for field in value.dtype.names})
        elif not name.startswith("__"):
            variables[name] = _checked(value)
    return variables
