"""Undoing a scaling of the rows: one that hides a symmetric operator, or one that only makes rows uneven."""

import numpy as np

from fns.kernels.sparse import balancing_scale
from fns.operators.operator import AnyOperator, Operator
from fns.operators.sparse import SparseOperator
from fns.runtime.compiling import Array, host
from fns.structure.pml import volumes

# Convection is also a row scaling of diffusion, but one whose range grows exponentially with the Péclet number.
_WIDEST_RANGE = 1e12
# Matrix files often keep only six to eight digits.
_TOLERANCE = 1e-5
_UNEVEN = 30.0  # rows whose sizes differ by a larger factor are brought to one size
_ABOUT_REAL = 0.02  # a relative imaginary part that counts as none


def _symmetrising(A: SparseOperator, sizes: Array) -> Array | None:
    for conjugate in (True, False)[: 1 + A.dtype.is_complex]:
        scale = balancing_scale(A.parts, A.mirrored, host(A.diagonal[0]), conjugate, _TOLERANCE)
        if len(scale) and (scaled := np.abs(scale) * sizes).max() < _WIDEST_RANGE * scaled.min():
            return scale if conjugate else _with_real_couplings(A, scale)
    return None


def _sampled_entries(A: SparseOperator) -> tuple[Array, Array, Array]:
    """Return the places, rows and columns of some thousand entries."""
    entries = np.arange(0, A.entries, A.entries // 8192 | 1)
    return entries, np.searchsorted(A.matrix.indptr, entries, "right") - 1, A.matrix.indices[entries]


def _commonest(phases: Array) -> tuple[complex, int]:
    _, first, counts = np.unique(phases.round(4), return_index=True, return_counts=True)
    return phases[first[counts.argmax()]], counts.max()


def _with_real_couplings(A: SparseOperator, scale: Array) -> Array:
    """Return the scale with the phase that makes the most couplings real and negative, as between PMLs."""
    entries, rows, columns = _sampled_entries(A)
    phases = np.sign(-scale[rows] * A.matrix.data[entries])[rows != columns]
    if not len(phases := phases[phases != 0]):
        return scale
    return scale / _commonest(phases)[0]


def _asymmetry(A: SparseOperator, scale: Array) -> float:
    entries, rows, columns = _sampled_entries(A)
    there, mirrored = np.abs(scale[rows] * A.matrix.data[entries]), np.abs(scale[columns] * A.mirrored[entries])
    return float((np.abs(there - mirrored) / (there + mirrored + 1e-300)).mean())


def row_scale(A: AnyOperator, sizes: Array) -> Array | None:
    """Return s such that diag(s) A is symmetric, or failing that, closer to it. None if A is best as it is."""
    if not A.circulates and A.sparse.nearly_hermitian:
        return None
    if not A.circulates and (scale := _symmetrising(A.sparse, sizes)) is not None:
        # The search starts from one over a diagonal entry, which would turn a complex symmetric operator.
        return None if np.abs(scale / scale[0] - 1).max() < _TOLERANCE else scale
    if isinstance(A, Operator) and A.dtype.is_complex and (scale := volumes(A)) is not None:
        return scale
    negative = host(A.diagonal[0]).ravel().real < 0
    if sizes.max() > _UNEVEN * sizes.min():
        signs = np.where(negative, -1.0, 1.0)
        if _asymmetry(A.sparse, 1 / sizes) < _asymmetry(A.sparse, signs):
            return signs / sizes
    is_mixed = negative.any() and not negative.all() and not A.dtype.is_complex
    return np.where(negative, -1.0, 1.0) if is_mixed else None


def common_phase(A: AnyOperator) -> complex | None:
    """Return the factor that undoes a phase common to otherwise real rows, as in i times the Helmholtz equation."""
    diagonal, others = A.sample_rows()
    phases = np.sign(-others.sum(0))
    phases = phases[(phases != 0) & (np.abs((diagonal * phases.conj()).imag) <= _ABOUT_REAL * np.abs(diagonal))]
    if not len(phases):
        return None
    phase, count = _commonest(phases)
    return phase.conjugate() if count > len(diagonal) / 10 and abs(phase.imag) > _ABOUT_REAL else None
