"""MATLAB files of every version. Structs, such as SuiteSparse's `Problem`, give their fields."""

import math
import struct
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import scipy.io

from fns.errors import InputError, require
from fns.formats.entries import assembled, checked, owners, require_room
from fns.formats.limits import require_fits
from fns.formats.variables import Variable, Variables

_NUMERIC = {"double", "single", "sparse", "logical", *(f"{u}int{bits}" for u in ("", "u") for bits in (8, 16, 32, 64))}


def _load(path: Path, name: str, shape: tuple[int, ...], kind: str) -> Any:
    require_fits(8.0 * (max(shape) if kind == "sparse" else math.prod(shape)), f"the variable {name} of shape {shape}")
    return checked(scipy.io.loadmat(path, variable_names=[name])[name])


def _fields(path: Path, name: str) -> Variables:
    try:
        record = scipy.io.loadmat(path, variable_names=[name])[name]
    except (MemoryError, NotImplementedError, TypeError, ValueError):  # it may hold objects that SciPy cannot read
        return {}
    values = {field: record[field].item() for field in record.dtype.names or ()}
    return {
        field: Variable(value.shape, partial(checked, value), likely=value.dtype.kind != "b")
        for field, value in values.items()
        if hasattr(value, "dtype") and value.dtype.kind in "biufc"
    }


def _read_classic(path: Path, header: bytes) -> Variables:
    with path.open("rb") as file:
        file.seek(len(header))
        while header[126:] in (b"IM", b"MI") and len(tag := file.read(8)) == 8:
            size = struct.unpack("<II" if header[126:] == b"IM" else ">II", tag)[1]
            require(file.seek(size, 1) <= path.stat().st_size, "it is truncated; copy it again")
    listed = scipy.io.whosmat(path)
    variables = {
        name: Variable(shape, partial(_load, path, name, shape, kind), likely=kind != "logical")
        for name, shape, kind in listed
        if kind in _NUMERIC and not name.startswith("__")
    }
    for name, shape, kind in [] if "A" in variables else listed:
        if kind == "struct" and math.prod(shape) == 1:
            variables = _fields(path, name) | variables
    return variables


def require_self_contained(dataset: Any) -> None:
    """An HDF5 data set can name other files to be read in its place."""
    require(not (dataset.external or dataset.is_virtual), f"{dataset.name} is stored in another file; save it whole")


def _numbers(dataset: Any) -> Any:
    require_self_contained(dataset)
    require_fits(16.0 * dataset.size, f"the variable {dataset.name} of shape {dataset.shape[::-1]}")
    values = dataset[()]
    return values["real"] + 1j * values["imag"] if values.dtype.names else values


def _load_hdf5(path: Path, name: str) -> Any:
    import h5py

    with h5py.File(path, "r") as file:
        if isinstance(item := file[name], h5py.Dataset):
            return _numbers(item).T
        parts = _own_members(item)
        shape, count = (int(item.attrs["MATLAB_sparse"]), len(parts["jc"]) - 1), len(parts.get("ir", ()))
        require_room(*shape, count)
        starts = _numbers(parts["jc"])
        rows, values = (_numbers(parts[key])[: starts[-1]] if count else np.zeros(0) for key in ("ir", "data"))
        return assembled(values, rows.astype(np.int64), owners(starts, len(values)), shape)


def _own_members(group: Any) -> dict[str, Any]:
    """Links, which may lead into other files, are not followed."""
    import h5py

    return {name: group[name] for name in group if isinstance(group.get(name, getlink=True), h5py.HardLink)}


def _list_hdf5(path: Path, group: Any, top: bool) -> Variables:
    variables: Variables = {}
    for name, item in _own_members(group).items():
        kind = item.attrs.get("MATLAB_class", b"")
        kind = kind.decode(errors="replace") if isinstance(kind, bytes) else kind
        if kind == "struct" and top and hasattr(item, "keys"):
            variables = _list_hdf5(path, item, False) | variables
        elif kind in _NUMERIC and not item.attrs.get("MATLAB_empty"):
            sparse = "MATLAB_sparse" in item.attrs
            shape = (
                (int(item.attrs["MATLAB_sparse"]), len(_own_members(item)["jc"]) - 1) if sparse else item.shape[::-1]
            )
            variables[name] = Variable(shape, partial(_load_hdf5, path, item.name), likely=kind != "logical")
    return variables


def is_hdf5(header: bytes) -> bool:
    """Tell by the version bytes. The text before them is free, and some v7.3 files call themselves 7.0."""
    return header[124:128] in (b"\x00\x02IM", b"\x02\x00MI") or header.startswith(b"MATLAB 7.3")


def read_mat(path: Path) -> Variables:
    with path.open("rb") as file:
        header = file.read(128)
    if not is_hdf5(header):
        return _read_classic(path, header)
    import h5py

    try:
        with h5py.File(path, "r") as file:
            return _list_hdf5(path, file, True)
    except OSError as error:
        raise InputError(f"it is a MATLAB v7.3 file that is truncated or damaged ({error}); copy it again") from error
