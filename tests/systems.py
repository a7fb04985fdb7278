"""Test matrices, most of them assembled with SciPy and scikit-fem alone."""

import functools

import numpy as np
import scipy.ndimage
import scipy.sparse as sp
import scipy.sparse.linalg as spla
import skfem
from skfem.helpers import curl, dot
from skfem.models.elasticity import lame_parameters, linear_elasticity

from fns.equations import maxwell, staggered
from fns.gallery.problems import entry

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


def blobs(shape, width=3, seed=0):
    """A smooth random field of standard deviation one."""
    field = scipy.ndimage.gaussian_filter(noise(*shape, seed=seed), width)
    return field / field.std()


def network(k, periodic=()):
    """Cells of conductivity k with harmonic means between them and insulated sides."""
    index, A = np.arange(k.size).reshape(k.shape), 0
    for axis, n in enumerate(k.shape):
        first = np.arange(n if axis in periodic else n - 1)
        i, j = (index.take(places, axis, mode="wrap").ravel() for places in (first, first + 1))
        G = sp.csr_array(sp.eye_array(k.size))[i] - sp.csr_array(sp.eye_array(k.size))[j]
        A = A + G.T @ sp.diags_array(2 * k.flat[i] * k.flat[j] / np.maximum(k.flat[i] + k.flat[j], 1e-300)) @ G
    return sp.csr_array(A)


def direct(A, b):
    """SciPy's solution, with the rows brought to one size first, which SuperLU needs."""
    rows = sp.diags_array(1 / abs(sp.csr_array(A)).max(axis=1).toarray().ravel())
    return spla.spsolve(sp.csc_array(rows @ A), rows @ b)


def error(x, expected):
    return np.abs(x - expected).max() / np.abs(expected).max()


def elasticity(mesh, element, treat=skfem.condense, held=lambda basis: basis.get_dofs(lambda x: x[0] == 0)):
    basis = skfem.Basis(mesh, skfem.ElementVector(element), intorder=2)
    K = linear_elasticity(*lame_parameters(1e3, 0.3)).assemble(basis)
    return treat(K, skfem.LinearForm(lambda v, w: -v[1]).assemble(basis), D=held(basis))[:2]


def masked(A, keep):
    return sp.csr_array(A)[keep.ravel()][:, keep.ravel()]


def upwind(grid, epsilon):
    steps = [sp.diags_array([-1.0, 1.0], offsets=[-1, 0], shape=(n, n)) for n in grid]
    return sp.csr_array(sp.diags_array(np.exp(blobs(grid) / 4).ravel()) @ kron_sum(steps) + epsilon * laplacian(grid))


def saddle_point(n=30):
    C = sp.random_array((n * n, n), density=0.03, rng=0)
    return sp.block_array([[laplacian((n, n)), C], [C.T, None]], format="csr")


def _design_region():
    speed = np.full((90, 90), 1.5)
    speed[35:55, 35:55] = 1 + 0.5 * (blobs((20, 20), 2) > 0)
    return waves(speed, matched=True)


def _bordered():
    ones = np.ones((2000, 1))
    return sp.block_array([[network(np.exp(blobs((40, 50)))), ones], [ones.T, None]], format="csr")


def _turning_anisotropy():
    @skfem.BilinearForm
    def form(u, v, w):
        c, s = np.cos(3 * w.x[0]), np.sin(3 * w.x[0])
        return (c * u.grad[0] + s * u.grad[1]) * (c * v.grad[0] + s * v.grad[1]) + 0.01 * (u.grad * v.grad).sum(0)

    basis = skfem.Basis(skfem.MeshQuad.init_tensor(*[np.linspace(0, 1, 70)] * 2), skfem.ElementQuad1())
    return skfem.condense(form.assemble(basis), D=basis.get_dofs(), expand=False)


def _rotated():
    step = sp.diags_array([-0.5, 0.5], offsets=[-1, 1], shape=(80, 80))
    return sp.csr_array(laplacian((80, 80)) + 1.5 * sp.kron(step, step))


def _plate():
    mesh = skfem.MeshQuad.init_tensor(np.linspace(0, 2, 61), np.linspace(0, 1, 31))
    return elasticity(mesh, skfem.ElementQuad1())[0]


def cube(kind, n):
    return kind.init_tensor(*[np.linspace(0, 1, n)] * 3)


def rigid_modes(mesh):
    turns = [np.cross(axis, mesh.p.T).ravel() for axis in np.eye(3)]
    return np.c_[np.tile(np.eye(3), (mesh.nvertices, 1)), np.transpose(turns)]


def nedelec(n, factor=1.0):
    """curl curl + factor on tetrahedra, the discrete gradient, and the nodes."""
    mesh = cube(skfem.MeshTet, n)
    basis, nodes = skfem.Basis(mesh, skfem.ElementTetN0(), intorder=2), sp.eye_array(mesh.nvertices, format="csr")
    stiffness = skfem.BilinearForm(lambda u, v, w: dot(curl(u), curl(v))).assemble(basis)
    mass = skfem.BilinearForm(lambda u, v, w: dot(u, v)).assemble(basis)
    return sp.csr_array(stiffness + factor * mass), nodes[mesh.edges[1]] - nodes[mesh.edges[0]], mesh.p.T


def yee(core, grid=(20, 18, 16)):
    """A straight guide as photonic codes write it: periodic, with an unsymmetric PML. Also its edges' volumes."""
    stretches, forward, backward = [], [], []
    for axis, n in enumerate(grid):
        stretch = 1 - 25j * (np.abs(np.arange(0, n, 0.5) - n / 2) - n / 2 + 4).clip(0) ** 2 / 16
        step = sp.eye_array(n, k=1) + sp.eye_array(n, k=1 - n) - sp.eye_array(n)
        stretches.append((stretch[::2], stretch[1::2]))
        for found, own in ((forward, step / stretch[1::2, None]), (backward, -step.T / stretch[::2, None])):
            found.append(functools.reduce(sp.kron, [own if a == axis else sp.eye_array(m) for a, m in enumerate(grid)]))
    curls = [
        sp.block_array([[None, -z, y], [z, None, -x], [-y, x, None]], format="csr") for x, y, z in (backward, forward)
    ]
    permittivity = np.ones(grid)
    permittivity[:, 7:11, 7:9] = core
    volumes = [functools.reduce(np.kron, [own[a == axis] for a, own in enumerate(stretches)]) for axis in range(3)]
    A = curls[0] @ curls[1] - sp.diags_array(0.09 * np.tile(permittivity.ravel(), 3))
    return sp.csr_array(A), np.concatenate(volumes)


def _hierarchical():
    """Quadratic triangles, whose vertices get their linear functions."""
    basis = skfem.Basis(skfem.MeshTri.init_circle(5), skfem.ElementTriP2())
    A = skfem.BilinearForm(lambda u, v, w: dot(u.grad, v.grad) + u * v).assemble(basis)
    facets, nodes = basis.mesh.facets, sp.eye_array(basis.mesh.nvertices, format="csr")
    change = sp.block_array([[nodes, None], [(nodes[facets[0]] + nodes[facets[1]]) / 2, sp.eye_array(facets.shape[1])]])
    return sp.csr_array(change.T @ A @ change)


def hints_for(name):
    if name == "edge_elements":
        return {"gradient": nedelec(7)[1]}
    return {"near_null_space": np.ones(DISC.sum())} if name == "smoothed_aggregation" else {}


DISC = np.hypot(*np.ogrid[-45:45, -45:45]) < 43
# A system that suits each method.
SUITED = {
    "aggregation_amg": lambda: masked(laplacian((90, 90)), DISC),
    "banded": lambda: diffusion(np.exp(noise(4000))) + sp.eye_array(4000),
    "bordered": _bordered,
    "capacitance_matrix": _rotated,
    "cell_centred_multigrid": lambda: diffusion(np.exp(blobs((400, 90)))),
    "classical_amg": lambda: masked(diffusion(np.exp(blobs((90, 90)))), DISC),
    "curl_curl": lambda: maxwell.waveguide((14, 14, 14), 4, 0.6)[0],
    "edge_elements": lambda: nedelec(7)[0],
    "factored_band": lambda: waves(smooth_speed((70, 80)), matched=True),
    "fast_diagonalisation": lambda: laplacian((90, 70), "robin") - 0.3 * sp.eye_array(6300),
    "fast_transform": lambda: laplacian((90, 70)),
    "galerkin_multigrid": _turning_anisotropy,
    "gauss_seidel": lambda: masked(upwind((90, 90), 1) + sp.eye_array(8100), DISC),
    "learned_cell_centred_multigrid": lambda: diffusion(np.exp(blobs((450, 450), 9))),
    "learned_standing_waves": lambda: waves(smooth_speed((70, 80))),
    "learned_windows": lambda: diffusion(np.exp(blobs((70, 80)))),
    "mean_symbol": lambda: diffusion(np.exp(blobs((70, 80)) / 3)),
    "nodal_amg": _plate,
    "p_multigrid": _hierarchical,
    "patch": _design_region,
    "pressure_first": lambda: entry("reservoir", 3, 30, 30).build().A,
    "saddle_point": lambda: staggered.stokes(np.exp(blobs((30, 40))))[:-1, :-1],
    "smoothed_aggregation": lambda: masked(laplacian((90, 90)), DISC),
    "sparse_lu": saddle_point,
    "standing_waves": lambda: waves(smooth_speed((20, 22, 24))),
    "triangular": lambda: masked(upwind((90, 90), 0), DISC),
    "upwind_multigrid": lambda: upwind((90, 80), 0.1),
    "voxel_multigrid": lambda: elasticity(cube(skfem.MeshHex, 11), skfem.ElementHex1())[0],
    "waveguide_modes": lambda: maxwell.waveguide((14, 12, 12), 12, 0.6)[0],
}
