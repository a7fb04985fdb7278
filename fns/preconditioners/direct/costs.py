"""What a sparse LU of the whole would take, with the solver that is installed."""

from fns.preconditioners.base import NANOSECOND, Cost
from fns.preconditioners.direct import pardiso
from fns.preconditioners.direct.superlu import suits_dissection
from fns.reading.facts import Facts

# Loading MKL takes longer than SuperLU does for fewer unknowns than this.
FEWEST_FOR_PARDISO, _FEWEST_IN_A_PLANE = 2000, 3500
# A graph with fewer entries per row is nearly a tree, and fills in little however wide its fronts are.
_TREE_LIKE = 4
# The factors' entries: per entry of A, and per square of the front.
_FILL_PER_ENTRY, _FILL_PER_FRONT = 15.0, 25.0
# Nanoseconds per unknown, per entry and per cube of the front.
_SUPERLU, _PARDISO = (1500, 250, 1.0), (2200, 60, 0.13)
# SuperLU's factors for complex numbers, and for an ordering other than dissection.
_COMPLEX, _OTHER_ORDERING = 1.7, 2
# PARDISO's factors for complex numbers, on the sparse and the dense work, and for a matrix that is not symmetric.
_COMPLEX_SPARSE, _COMPLEX_DENSE, _UNSYMMETRIC = 1.3, 4, 2
# Nanoseconds per unknown and per entry, to solve.
_SOLVE_PER_UNKNOWN, _SOLVE_PER_ENTRY = 60, 5


def uses_pardiso(facts: Facts) -> bool:
    is_small = facts.A.points < FEWEST_FOR_PARDISO or (facts.A.points < _FEWEST_IN_A_PLANE and facts.planar)
    return not is_small and facts.A.entries < 2**31 and pardiso.is_installed()


def _front(facts: Facts) -> int:
    return 0 if facts.A.entries < _TREE_LIKE * facts.A.points else facts.front


def factor_bytes(facts: Facts) -> float:
    """An estimate from above, fitted to two- and three-dimensional meshes."""
    A = facts.A
    return min(_FILL_PER_ENTRY * A.entries + _FILL_PER_FRONT * _front(facts) ** 2, A.points**2) * (A.dtype.itemsize + 6)


def direct_cost(facts: Facts) -> Cost:
    A, cube = facts.A, min(_front(facts) ** 3, facts.A.points**3 / 10)
    per_unknown, per_entry, per_cube = _PARDISO if uses_pardiso(facts) else _SUPERLU
    sparse, dense = per_unknown * A.points + per_entry * A.entries, per_cube * cube
    if uses_pardiso(facts):
        setup = sparse + dense if facts.real else _COMPLEX_SPARSE * sparse + _COMPLEX_DENSE * dense
        setup *= 1 if facts.symmetric or not facts.real else _UNSYMMETRIC
        setup *= 1 if facts.constraints is None else _OTHER_ORDERING
    else:
        setup = (sparse + dense) * (1 if facts.real else _COMPLEX) * (1 if suits_dissection(facts) else _OTHER_ORDERING)
    solve = _SOLVE_PER_UNKNOWN * A.points + _SOLVE_PER_ENTRY * A.entries + _FILL_PER_FRONT * _front(facts) ** 2
    return Cost(NANOSECOND * setup, NANOSECOND * solve * (1 if facts.real else 2), 1)
