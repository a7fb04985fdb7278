"""A user's own matrix files as a family to train or fine-tune on."""

import functools
import math
from dataclasses import dataclass
from pathlib import Path
from typing import cast

from numpy.random import Generator
from torch import Tensor

from fns.equations.base import Case, Equation, Parameters, stream, white_noise
from fns.errors import InputError, require
from fns.formats.files import read_matrix
from fns.operators.operator import Operator
from fns.reading.layout import as_operator
from fns.reading.rows import PreparedRows

_SUFFIXES = (".mtx", ".mtx.gz", ".npz", ".mat")
_ENOUGH_TO_SPLIT = 5


@functools.lru_cache(maxsize=256)
def _load(path: Path, modified: int) -> Operator | None:
    """The operator as the solver's model would see it, or None for a right-hand side kept beside the matrices."""
    matrix = read_matrix(path)
    if matrix.ndim < 2 or 1 in matrix.shape:
        return None
    try:
        A = cast(Operator, PreparedRows(as_operator(matrix)).inner)
    except InputError as error:
        raise InputError(f"{path}: {error}") from error
    return A.scaled(1 / float(A.coefficients.abs().amax()))


@dataclass(kw_only=True)
class Matrices(Equation):
    """With five files or more, a sixth of them each (at least one) is held out for validation and for testing."""

    name = "matrices"
    path: str | None = None

    def check(self) -> None:
        folder = Path(str(self.path)).expanduser()
        require(self.path and folder.is_dir(), f"equation.path must be a folder of matrix files, got {self.path!r}")
        files = sorted(file for file in folder.iterdir() if file.name.lower().endswith(_SUFFIXES))
        self._operators = {file.name: A for file in files if (A := _load(file, file.stat().st_mtime_ns))}
        require(self._operators, f"{folder} holds no matrix in a file ending in {', '.join(_SUFFIXES)}")
        names = [str(name) for name in stream("test").permutation(list(self._operators))]
        held = math.ceil(len(names) / 6) if len(names) >= _ENOUGH_TO_SPLIT else 0
        self.splits = {
            "train": names[2 * held :],
            "validation": names[held : 2 * held] or names,
            "test": names[:held] or names,
        }

    def cases(self) -> list[Case]:
        note = " (not held out)" if self.splits["test"] == self.splits["train"] else ""
        return [Case(name + note, max(self._operators[name].grid) + 1, {"file": name}) for name in self.splits["test"]]

    def operator(self, n: int, rng: Generator, parameters: Parameters) -> Operator:
        return self._operators[parameters["file"]]

    def sample(self, split: str, n: int, rng: Generator) -> tuple[Operator, Tensor]:
        A = self._operators[rng.choice(self.splits[split])]
        return A, self.right_hand_side(A, rng)

    def right_hand_side(self, A: Operator, rng: Generator) -> Tensor:
        # Zero mean keeps all-Neumann systems solvable.
        f = white_noise(A, rng)
        return f - f.mean()
