"""Diffusion or Helmholtz problems from a data set of coefficient or speed fields."""

import bisect
import itertools
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import torch
from numpy.random import Generator

from fns.equations.assembly import finite_volumes
from fns.equations.base import Case, Equation, Parameters
from fns.equations.helmholtz_heterogeneous import point_source, wave_operator
from fns.errors import InputError, require
from fns.formats.array_stacks import StoredArray, described, list_arrays
from fns.operators.operator import Operator
from fns.registry import require_choice, require_number
from fns.runtime.compiling import Array

# The solution that goes with each coefficient in PDEBench's and the FNO paper's Darcy files.
_SOLUTION_OF = {"nu": "tensor", "coeff": "sol"}
# The usual names of the fields, in those two and in OpenFWI and Wave-ADR-NS.
_USUAL_KEYS = (*_SOLUTION_OF, "model", "kappa")
# One part in this many is held out for validation, and another for testing.
_HELD_OUT = 10
# This many fields are checked before training. Any other is checked when it is read.
_CHECKED_AT_ONCE = 200
_SHORTEST_SIDE = 3


def _layout(shape: tuple[int, ...], dim: int) -> tuple[int, tuple[int, ...]] | None:
    """Return the number of fields and their grid, if the shape is (N, 1, *grid), (N, *grid) or one grid."""
    leading, grid = shape[:-dim], shape[-dim:]
    is_stack = len(grid) == dim and min(grid) >= _SHORTEST_SIDE and leading[1:] in ((), (1,))
    return ((*leading, 1)[0], grid) if is_stack else None


class _Fields:
    """The fields of one array, numbered through all the files that hold a part of it."""

    def __init__(self, parts: list[StoredArray], dim: int) -> None:
        layouts = [_layout(part.shape, dim) for part in parts]
        for part, layout in zip(parts, layouts, strict=True):
            remedy = "save them as (samples, *grid), and for 3D set equation.dim=3"
            require(
                layout, f"{part.name} in {part.path} has shape {part.shape}, so it holds no {dim}D fields; {remedy}"
            )
        counts, self._grids = zip(*filter(None, layouts), strict=True)
        self._parts, self._starts = parts, [0, *itertools.accumulate(counts)]
        self.count, self.grid = self._starts[-1], self._grids[0]

    def read(self, number: int) -> tuple[Array, str]:
        """Return a field, and the words that say where it is."""
        k = bisect.bisect(self._starts, number) - 1
        part, index, grid = self._parts[k], number - self._starts[k], self._grids[k]
        values = part.read(None if part.shape == grid else index)
        return values.reshape(grid), f"sample {index} of {part.name} in {part.path}"


def _resampled(values: Array, n: int) -> Array:
    """Take the nearest values on a grid of the same proportions whose longest axis has n − 1 points."""
    lengths = [max(round(length * (n - 1) / max(values.shape)), _SHORTEST_SIDE) for length in values.shape]
    places = (((np.arange(new) + 0.5) * old / new).astype(int) for new, old in zip(lengths, values.shape, strict=True))
    return values[np.ix_(*places)]


@dataclass(kw_only=True)
class Dataset(Equation):
    """The fields of the array `key` in the file or folder `path`, which are read as they are needed.

    The last tenth is for testing, and the tenth before it for validation.
    """

    name = "dataset"
    dimensions = (2, 3)
    kind: str = "diffusion"
    path: str | None = None
    key: str | None = None
    solution_key: str | None = None
    # Whether a wave's field is one over the speed. None says so of an array named kappa.
    slowness: bool | None = None
    points_per_wavelength: float = 10.0

    def __post_init__(self) -> None:
        require_choice("equation.kind", self.kind, ("diffusion", "helmholtz"))
        require_choice(f"equation.dim for {self.name}", self.dim, self.dimensions)
        require_choice("equation.slowness", self.slowness, (None, True, False))
        require_number("equation.points_per_wavelength", self.points_per_wavelength, 2, 1e4)
        path = Path(str(self.path)).expanduser()
        require(self.path and path.exists(), f"equation.path must be a file or folder of fields, got {self.path!r}")
        arrays = list_arrays(path)
        self._listing = f"{path} holds {described(arrays)}"
        self._key = self.key or self._only_key(arrays)
        self._fields = self._named(arrays, self._key, "key")
        usual = _SOLUTION_OF.get(self._key) if self.kind == "diffusion" else None
        solution_key = self.solution_key or (usual if usual in arrays else None)
        self._solutions = None if solution_key is None else self._named(arrays, solution_key, "solution_key")
        count, held = self._fields.count, max(self._fields.count // _HELD_OUT, 1)
        require(count >= 3, f"training, validation and testing each need a field, and {self._listing}")
        is_paired = self._solutions is None or self._solutions.count == count
        require(is_paired, f"{solution_key} must have a solution for each field of {self._key}; {self._listing}")
        self.splits = {
            "train": range(count - 2 * held),
            "validation": range(count - 2 * held, count - held),
            "test": range(count - held, count),
        }
        for number in range(0, count, -(-count // _CHECKED_AT_ONCE)):
            self._checked_field(number)
        own_size = (max(self._fields.grid) + 1,)
        self.train_sizes, self.test_sizes = self.train_sizes or own_size, self.test_sizes or own_size
        super().__post_init__()

    def _only_key(self, arrays: dict[str, list[StoredArray]]) -> str:
        stacks = [name for name, parts in arrays.items() if _layout(parts[0].shape, self.dim)]
        usual = [name for name in stacks if name in _USUAL_KEYS]
        if len(found := usual or stacks) != 1:
            problem = "several arrays could be the fields" if found else f"no array is a stack of {self.dim}D fields"
            raise InputError(
                f"{problem}: {self._listing}; set equation.key" + (" or equation.dim" if not found else "")
            )
        return found[0]

    def _named(self, arrays: dict[str, list[StoredArray]], name: Any, setting: str) -> _Fields:
        name = str(name).lstrip("/")
        require(name in arrays, f"equation.{setting}={name} names no array; {self._listing}")
        return _Fields(arrays[name], self.dim)

    def _checked_field(self, number: int) -> Array:
        values, place = self._fields.read(number)
        for holds, fault in ((np.isfinite(values), "not finite"), (values > 0, "not positive")):
            remedy = f"correct the data, or choose another array with equation.key ({self._listing})"
            require(holds.all(), f"{place} has values that are {fault}; {remedy}")
        return values

    @property
    def _is_slowness(self) -> bool:
        return self._key == "kappa" if self.slowness is None else self.slowness

    def notes(self) -> dict[str, str]:
        meaning = "coefficient" if self.kind == "diffusion" else "slowness" if self._is_slowness else "speed"
        splits = (f"{split} {numbers[0]} to {numbers[-1]}" for split, numbers in self.splits.items())
        return {"Data": f"{self._key} as the {meaning}; {self._listing}", "Splits": ", ".join(splits)}

    def draw(self, n: int, rng: Generator) -> Parameters:
        return {"pick": int(rng.integers(len(self.splits["train"])))}

    def cases(self) -> list[Case]:
        return [Case(f"{self._key}, test split", n) for n in self.test_sizes or ()]

    def _number(self, parameters: Any) -> int:
        numbers = self.splits[parameters.split]
        return numbers[parameters["pick"] if parameters.split == "train" else parameters.index % len(numbers)]

    def operator(self, n: int, rng: Generator, parameters: Parameters) -> Operator:
        values = _resampled(self._checked_field(self._number(parameters)), n)
        if self.kind == "diffusion":
            return finite_volumes(values)
        return wave_operator(1 / values if self._is_slowness else values, self.points_per_wavelength)

    def solution(self, A: Operator, parameters: Parameters) -> Array | None:
        if self._solutions is None:
            return None
        values, place = self._solutions.read(self._number(parameters))
        values = _resampled(values, max(A.grid) + 1)
        is_usable = values.shape == A.grid and np.isfinite(values).all() and values.any()
        require(is_usable, f"{place} is zero, not finite or on another grid than its field; {self._listing}")
        return values

    def right_hand_side(self, A: Operator, rng: Generator) -> Any:
        return torch.ones(A.grid) if self.kind == "diffusion" else point_source(A, rng)
