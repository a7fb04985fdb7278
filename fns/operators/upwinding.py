"""Discrete upwinding: the least added diffusion that leaves no positive entry beside the diagonal.

Relaxation diverges on central differences for strong convection. Adding max(aᵢⱼ, aⱼᵢ, 0) of diffusion between each
two unknowns makes an M-matrix with the same row and column sums.
"""

from dataclasses import replace

import numpy as np
import torch

from fns.kernels.sparse import Matrix, from_parts, mirrored_values, parts
from fns.operators.operator import Operator


def upwinded(A: Operator) -> Operator:
    added = torch.maximum(A.coefficients, A.adjoint.coefficients).clamp_min_(0)
    added[:, A.centre] = 0
    added[:, A.centre] = -added.sum(1)
    return replace(A, coefficients=A.coefficients - added)


def upwinded_matrix(A: Matrix) -> Matrix:
    """The rows of A must be sorted."""
    added = from_parts(*parts(A)[:2], np.maximum(A.data, mirrored_values(parts(A))).clip(0))
    added.setdiag(0)
    added.setdiag(-added.sum(1))
    return from_parts(*parts(A)[:2], A.data - added.data)
