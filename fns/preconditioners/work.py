"""What a method does, in counts. `fns.solver.selection.work_model` turns them into seconds."""

from dataclasses import dataclass
from typing import NamedTuple


@dataclass(frozen=True)
class Work:
    """Counts of numbers or operations in the type of A, whether that is real or complex."""

    streamed: float = 0.0  # numbers that are read in order: the entries of products, sweeps and substitutions
    coarsened: float = 0.0  # matrix entries on all the levels that AMG builds
    transformed: float = 0.0  # points times axes, through a fast transform and back
    ordered: float = 0.0  # entries that a sparse direct solver orders and analyses
    filled: float = 0.0  # entries of sparse factors that are assembled
    flops: float = 0.0  # dense operations on all threads
    serial_flops: float = 0.0  # dense operations on one thread, as in SuperLU and in eigenvalue problems

    def __add__(self, other: "Work") -> "Work":
        return Work(*(mine + theirs for mine, theirs in zip(vars(self).values(), vars(other).values(), strict=True)))

    def __mul__(self, factor: float) -> "Work":
        return Work(*(factor * count for count in vars(self).values()))


class Effort(NamedTuple):
    """The work of the set-up, and of one application of the inverse."""

    setup: Work
    iteration: Work


def amg_effort(entries_on_all_levels: float) -> Effort:
    """Count the work of algebraic multigrid. A cycle reads each level for a sweep down, a residual and a sweep up."""
    return Effort(Work(coarsened=entries_on_all_levels), Work(streamed=3 * entries_on_all_levels))
