"""A user's own matrix files as a family to train or fine-tune on."""

import functools
import math
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
import torch
from numpy.random import Generator
from torch import Tensor

from fns.equations.base import Case, Equation, stream, white_noise
from fns.errors import InputError, require
from fns.formats.folders import MATRIX_SUFFIXES, StoredSystem, files_of, read_folder
from fns.operators.graph import GraphOperator
from fns.operators.operator import Operator
from fns.structure.layout import on_a_grid_if_any, trainable
from fns.structure.rows import PreparedRows

_ENOUGH_TO_SPLIT = 5
_MOST_NAMED = 10


def _prepared(name: str, system: StoredSystem) -> tuple[Operator | GraphOperator, list[Tensor]]:
    """Return the operator and its right-hand sides as the solver's model would see them."""
    try:
        rows = PreparedRows(on_a_grid_if_any(system.A))
    except InputError as error:
        raise InputError(f"{name}: {error}") from error
    A, sides = rows.A, []
    for column in system.b:
        require(np.isfinite(column).all(), f"the right-hand side of {name} has a NaN or inf")
        b = torch.tensor(column).view(1, *A.grid)
        for part in (b.real, b.imag) if b.is_complex() and not A.dtype.is_complex else (b,):
            sides.append(rows.inner_source(part.to(A.dtype).contiguous()))
    largest = rows.inner.profile()[0].max()
    return trainable(rows.inner.scaled(1 / float(largest))), [b / b.abs().max() for b in sides if b.any()]


@functools.lru_cache(maxsize=1)
def _loaded(versions: tuple[tuple[Path, int, int], ...]) -> tuple[dict[str, Any], dict[str, list[str]], list[str]]:
    """Read the files once, however often a run builds the equation, unless a time or a size changes.

    Returns the prepared systems, the files of their right-hand sides, and the files that belong to no matrix.
    """
    stored, unpaired = read_folder([file for file, *_ in versions])
    systems = {name: _prepared(name, system) for name, system in stored.items()}
    return systems, {name: system.sources for name, system in stored.items() if systems[name][1]}, unpaired


@dataclass(kw_only=True)
class Matrices(Equation):
    """The user's matrix files. With five or more, a sixth each (at least one) is held out to validate and to test."""

    name = "matrices"
    path: str | None = None
    train_rhs: str = "own"

    def check(self) -> None:
        folder = Path(str(self.path)).expanduser()
        require(self.path and folder.is_dir(), f"equation.path must be a folder of matrix files, got {self.path!r}")
        versions = tuple((file.absolute(), file.stat().st_mtime_ns, file.stat().st_size) for file in files_of(folder))
        self._systems, self._sources, self._unpaired = _loaded(versions)
        require(self._systems, f"{folder} holds no matrix in a file ending in {', '.join(MATRIX_SUFFIXES)}")
        names = [str(name) for name in stream("test").permutation(list(self._systems))]
        held = math.ceil(len(names) / 6) if len(names) >= _ENOUGH_TO_SPLIT else 0
        self.splits = {
            "train": names[2 * held :],
            "validation": names[held : 2 * held] or names,
            "test": names[:held] or names,
        }

    def notes(self) -> dict[str, str]:
        def source(name: str) -> str:
            return ", ".join(self._sources.get(name, ["white noise"])) if self.test_rhs == "own" else self.test_rhs

        count = f"{len(self._sources)} of {len(self._systems)} matrices have right-hand sides of their own"
        tested = [f"{name} with b from {source(name)}" for name in self.splits["test"]]
        notes = {
            "Files": f"{len(self.splits['train'])} to train, {len(self.splits['validation'])} to validate; {count}",
            "Test files": "; ".join(tested[:_MOST_NAMED])
            + (f"; {len(tested)} in all" if len(tested) > _MOST_NAMED else ""),
        }
        remedy = "name a right-hand side after its matrix, as in case3_b.npy beside case3.npz"
        return notes | ({"Not used": f"{', '.join(self._unpaired)} ({remedy})"} if self._unpaired else {})

    def cases(self) -> list[Case]:
        def size(A: Operator | GraphOperator) -> int:
            return max(A.grid) + isinstance(A, Operator)

        note = " (not held out)" if self.splits["test"] == self.splits["train"] else ""
        names = self.splits["test"]
        label = names[0] if len(names) == 1 else f"{len(names)} files"
        return [Case(label + note, max(size(self._systems[name][0]) for name in names), systems=len(names))]

    def _system(self, name: str, kind: str, rng: Generator, column: int | None = None) -> tuple[Any, Tensor]:
        A, sides = self._systems[name]
        if kind == "own" and sides:
            return A, sides[int(rng.integers(len(sides))) if column is None else column % len(sides)]
        f = white_noise(A, rng)
        # Zero mean keeps all-Neumann systems solvable.
        return (replace(A, solution=f), A.apply(f)) if kind == "product" else (A, f - f.mean())

    def sample(self, split: str, n: int, rng: Generator, index: int = 0) -> tuple[Any, Tensor]:
        name = self.splits[split][rng.integers(len(self.splits[split]))]
        return self._system(name, self.train_rhs if split == "train" else self.test_rhs, rng)

    def test_system(self, case: Case, index: int) -> tuple[Any, Tensor]:
        column, file = divmod(index, len(self.splits["test"]))
        return self._system(self.splits["test"][file], self.test_rhs, stream("test", case.n, index), column)
