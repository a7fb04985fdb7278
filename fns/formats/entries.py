"""What all sparse formats share: checked sizes and indices, and symmetric halves."""

from typing import Any

import numpy as np
import scipy.sparse

from fns.errors import require
from fns.formats.limits import require_fits
from fns.runtime.compiling import Array

MIRRORS = {"symmetric": np.positive, "hermitian": np.conj, "skew-symmetric": np.negative}


def require_room(rows: float, columns: float, count: float) -> None:
    require(min(rows, columns, count) >= 0, "its header has a negative size; the file is damaged")
    require_fits(
        16.0 * (count + max(rows, columns)), f"the header's {rows:.0f}×{columns:.0f} matrix of {count:.0f} entries"
    )


def assembled(
    values: Array, i: Array, j: Array, shape: tuple[int, int], symmetry: str = "general"
) -> scipy.sparse.coo_array:
    """Return the matrix from entries counted from zero. Unless the symmetry is "general", they are one half."""
    inside = len(i) == 0 or (min(i.min(), j.min()) >= 0 and i.max() < shape[0] and j.max() < shape[1])
    require(inside, f"it has an index outside its {shape[0]}×{shape[1]} matrix; the file is damaged")
    if symmetry != "general":
        require(shape[0] == shape[1], f"it is marked {symmetry} but is {shape[0]}×{shape[1]}")
        above, below = i < j, i > j
        twice = np.intersect1d(i[below] * shape[0] + j[below], j[above] * shape[0] + i[above]).size
        require(not twice, f"it is marked {symmetry} but lists both triangles; mark it as general (unsymmetric)")
        off = above | below
        values, i, j = np.r_[values, MIRRORS[symmetry](values[off])], np.r_[i, j[off]], np.r_[j, i[off]]
    return scipy.sparse.coo_array((values, (i, j)), shape=shape)


def owners(starts: Array, count: int) -> Array:
    """Return the row or column of each of the `count` entries, where those begin at `starts`."""
    lengths: Array = np.diff(starts.astype(np.int64))
    fits = starts[0] == 0 and starts[-1] == count and (lengths >= 0).all()
    require(fits, "its pointers do not fit its entries; the file is damaged")
    return np.repeat(np.arange(len(lengths)), lengths)


def checked(value: Any) -> Any:
    """SciPy's conversions trust the index arrays, so a damaged file must be caught before them."""
    if hasattr(value, "check_format"):
        value.check_format(full_check=True)
    return value
