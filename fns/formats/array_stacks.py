"""Large arrays in HDF5, MATLAB and NumPy files, listed without loading them and read one sample at a time."""

import functools
import re
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from fns.errors import InputError, require
from fns.formats.limits import require_fits
from fns.formats.matlab import is_hdf5, read_mat, require_self_contained
from fns.runtime.compiling import Array

STACK_SUFFIXES = (".h5", ".hdf5", ".hdf", ".mat", ".npy")
_REAL_KINDS = "biuf"


@contextmanager
def _naming(path: Path) -> Iterator[None]:
    try:
        yield
    except InputError as error:
        raise InputError(f"{path}: {error}") from error
    except Exception as error:  # a damaged file can fail in any number of ways
        raise InputError(f"{path} is truncated, damaged or not a {path.suffix} file of numbers ({error})") from error


@functools.lru_cache(maxsize=4)
def _classic_variable(path: Path, name: str, modified: int) -> Array:
    """MATLAB's formats before 7.3 are compressed, so a variable can only be read whole."""
    return read_mat(path)[name].load()


@dataclass(frozen=True)
class StoredArray:
    """One array of a file. It holds no open file, so it can pass to worker processes."""

    path: Path
    name: str
    shape: tuple[int, ...]
    # "npy", "hdf5", "matlab", or "matlab_hdf5", which stores the axes in reverse order.
    storage: str

    def read(self, index: int | None) -> Array:
        """Return this entry of the first axis, or with None the whole array, in double precision."""
        where: Any = ... if index is None else index
        with _naming(self.path):
            require_fits(8.0 * np.prod(self.shape[index is not None :], dtype=float), f"one sample of {self.name}")
            if self.storage == "npy":
                values = np.load(self.path, mmap_mode="r", allow_pickle=False)[where]
            elif self.storage == "matlab":
                values = _classic_variable(self.path, self.name, self.path.stat().st_mtime_ns)[where]
            else:
                import h5py

                with h5py.File(self.path, "r") as file:
                    require_self_contained(dataset := file[self.name])
                    is_reversed = self.storage == "matlab_hdf5" and index is not None
                    values = dataset[..., index] if is_reversed else dataset[where]
                    values = values.T if self.storage == "matlab_hdf5" else values
            require(values.dtype.kind in _REAL_KINDS, f"{self.name} holds {values.dtype}, and real numbers are needed")
            return np.array(values, float, order="C")


def _in_hdf5(path: Path, storage: str) -> list[StoredArray]:
    import h5py

    found = []

    def note(name: str, item: Any) -> None:
        if isinstance(item, h5py.Dataset) and item.dtype.kind in _REAL_KINDS and item.shape:
            found.append(StoredArray(path, name, item.shape[:: -1 if storage == "matlab_hdf5" else 1], storage))

    with h5py.File(path, "r") as file:
        file.visititems(note)  # it follows no link into another file
    return found


def _in_file(path: Path) -> list[StoredArray]:
    with _naming(path):
        if path.suffix.lower() == ".npy":
            # The files model1.npy, model2.npy, … hold parts of one array, "model".
            name = re.sub(r"[\d_-]+$", "", path.stem) or "array"
            return [StoredArray(path, name, np.load(path, mmap_mode="r", allow_pickle=False).shape, "npy")]
        if path.suffix.lower() != ".mat":
            return _in_hdf5(path, "hdf5")
        with path.open("rb") as file:
            if is_hdf5(file.read(128)):
                return _in_hdf5(path, "matlab_hdf5")
        return [StoredArray(path, name, tuple(variable.shape), "matlab") for name, variable in read_mat(path).items()]


def _in_natural_order(path: Path) -> list[Any]:
    return [int(part) if part.isdecimal() else part for part in re.split(r"(\d+)", path.name)]


def list_arrays(path: Path) -> dict[str, list[StoredArray]]:
    """Return the arrays of a file, or of all such files in a folder, by name."""
    files = sorted(path.iterdir(), key=_in_natural_order) if path.is_dir() else [path]
    files = [file for file in files if file.suffix.lower() in STACK_SUFFIXES and not file.name.startswith(".")]
    require(files, f"{path} is no file, and holds no file, that ends in {', '.join(STACK_SUFFIXES)}")
    arrays: dict[str, list[StoredArray]] = {}
    for array in (array for file in files for array in _in_file(file)):
        arrays.setdefault(array.name, []).append(array)
    return arrays


def described(arrays: dict[str, list[StoredArray]]) -> str:
    listed = (
        f"{name} {parts[0].shape}" + (f" in {len(parts)} files" if len(parts) > 1 else "")
        for name, parts in arrays.items()
    )
    return ", ".join(listed) or "none"
