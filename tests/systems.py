"""Test matrices, assembled with SciPy alone."""

import functools

import numpy as np
import scipy.sparse as sp

ENDS = {"dirichlet": 2.0, "neumann": 1.0, "wall": 3.0, "robin": 1.3}


def second_difference(n, side="dirichlet"):
    T = sp.diags_array([-1.0, 2.0, -1.0], offsets=[-1, 0, 1], shape=(n, n)).tolil()
    if side == "periodic":
        T[0, -1] = T[-1, 0] = -1
    else:
        low, high = side.split("-") if "-" in side else (side, side)
        T[0, 0], T[-1, -1] = ENDS[low], ENDS[high]
    return T


def kron_sum(parts):
    return sp.csr_array(functools.reduce(lambda A, T: sp.kronsum(T, A), parts))


def laplacian(grid, sides="dirichlet"):
    sides = [sides] * len(grid) if isinstance(sides, str) else sides
    return kron_sum([second_difference(n, side) for n, side in zip(grid, sides, strict=True)])


def diffusion(a, dirichlet=True):
    """Gᵀ K G with harmonic face means."""
    A = 0
    for axis, n in enumerate(a.shape):
        step = sp.diags_array([1.0, -1.0], offsets=[0, -1], shape=(n + 1, n))
        G = functools.reduce(sp.kron, [step if k == axis else sp.eye_array(m) for k, m in enumerate(a.shape)])
        padded = np.concatenate([a.take([0], axis), a, a.take([-1], axis)], axis)
        faces = 2 / (1 / padded.take(range(n + 1), axis) + 1 / padded.take(range(1, n + 2), axis))
        if not dirichlet:
            np.moveaxis(faces, axis, 0)[[0, -1]] = 0
        A = A + G.T @ sp.diags_array(faces.ravel()) @ G
    return sp.csr_array(A)


def smooth_speed(grid):
    axes = np.meshgrid(*(np.linspace(0, 1, n) for n in grid), indexing="ij")
    return 1.5 + 0.4 * np.sin(5 * axes[0] + 1) * np.cos(4 * sum(axes[1:]))


def waves(speed, matched=False, free_surface=False):
    """Helmholtz at ten points per wavelength, in a sponge or a perfectly matched layer."""
    parts, sponge, volume = [], 0, 1
    for axis, n in enumerate(speed.shape):
        position = np.arange(-0.5, n, 0.5)  # faces and points in turn
        to_side = n - 1 - position if free_surface and axis == 0 else np.minimum(position, n - 1 - position)
        profile = np.clip(1 - to_side / min(15, n / 4), 0, None) ** 2
        inverse = 1 / (1 + 1.5j * matched * profile)
        step = sp.diags_array([1.0, -1.0], offsets=[0, -1], shape=(n + 1, n))
        parts.append(sp.diags_array(inverse[1::2]) @ step.T @ sp.diags_array(inverse[::2]) @ step)
        along = (-1, *(1,) * (speed.ndim - axis - 1))
        sponge, volume = np.maximum(sponge, profile[1::2].reshape(along)), volume / inverse[1::2].reshape(along)
    squared = (2 * np.pi / 10 * speed.min() / speed) ** 2 * (1 if matched else 1 + 1j * sponge)
    return sp.csr_array(sp.diags_array(volume.ravel()) @ (kron_sum(parts) - sp.diags_array(squared.ravel())))


def noise(*shape, seed=0):
    return np.random.default_rng(seed).standard_normal(shape)


def residual(A, x, b):
    x, b = (np.asarray(v).astype(complex).reshape(A.shape[0], -1) for v in (x, b))
    return (np.linalg.norm(b - A.astype(complex) @ x, axis=0) / np.linalg.norm(b, axis=0)).max()
