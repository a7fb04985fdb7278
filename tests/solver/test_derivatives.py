"""Derivatives of every order and mode agree with those of a dense solve."""

import numpy as np
import pytest
import scipy.sparse as sp
import torch
from systems import laplacian, network, noise
from torch import func
from torch.autograd import functional, gradcheck, gradgradcheck

import fns

pytestmark = pytest.mark.filterwarnings("ignore:Sparse", "ignore:.*torch.jit.script", "ignore:There is a performance")
GRID = (4, 5)
K, B = (torch.tensor(values) for values in np.random.default_rng(0).uniform(size=(2, *GRID)))


def stencil(k, periodic=False):
    return fns.Stencil(
        {(0, 0): 5 + k, (0, 1): -1 - k / 3, (0, -1): -1.2, (1, 0): -k[0, 0], (-1, 0): -0.8}, GRID, periodic
    )


def dense(k, periodic=False):
    """The same operator, built by rolling the identity."""
    eye, rows = torch.eye(20, dtype=k.dtype).view(*GRID, 20), 0
    for (down, right), value in stencil(k).entries.items():
        i, j = torch.arange(4)[:, None] + down, torch.arange(5) + right
        inside = ((i >= 0) & (i < 4) & (j >= 0) & (j < 5)) | periodic
        rows = rows + (torch.as_tensor(value) * inside)[..., None] * eye[i % 4, j % 5]
    return rows.reshape(20, 20)


def squares(f):
    return lambda k: f(k).abs().square().sum()


ROUTES = {
    "grad": lambda f: func.grad(squares(f))(K),
    "jvp": lambda f: func.jvp(f, (K,), (B,))[1],
    "jvp by double backward": lambda f: functional.jvp(f, K, B)[1],
    "hessian": lambda f: functional.hessian(squares(f), K),
    "vectorised jacobian": lambda f: functional.jacobian(f, K, vectorize=True),
    "jacrev": lambda f: func.jacrev(f)(K),
    "jacfwd": lambda f: func.jacfwd(f)(K),
    "forward over reverse": lambda f: func.hessian(squares(f))(K),
    "reverse over forward": lambda f: func.jacrev(func.jacfwd(squares(f)))(K),
    "forward over forward": lambda f: func.jacfwd(func.jacfwd(squares(f)))(K),
    "third order": lambda f: func.grad(func.grad(func.grad(lambda t: squares(f)(t * K))))(K[0, 0]),
    "vmap": lambda f: func.vmap(f)(torch.stack([K, 2 * K, B])),
    "vmap of grad": lambda f: func.vmap(func.grad(squares(f)))(torch.stack([K, B])),
    "nested vmap": lambda f: func.vmap(func.vmap(f), in_dims=1)(torch.stack([K, B, 2 * K, 3 * B]).view(2, 2, *GRID)),
}
FORMS = {
    "stencil": (lambda k: fns.solve(stencil(k), B * k, rtol=1e-12).x, dense),
    "periodic": (lambda k: fns.solve(stencil(k, True), B * k, rtol=1e-12).x, lambda k: dense(k, True)),
    "transposed": (lambda k: fns.solve(stencil(k), B * k, rtol=1e-12, transpose=True).x, lambda k: dense(k).T),
    "dense": (lambda k: fns.solve(dense(k), (B * k).flatten(), rtol=1e-12).x.view(GRID), dense),
    "scipy": (
        lambda k: fns.solve(sp.csr_array(A_FIXED), (B * k).flatten(), rtol=1e-12).x.view(GRID),
        lambda k: dense(K),
    ),
}
A_FIXED = dense(K).numpy()


@pytest.mark.parametrize("route", ROUTES)
@pytest.mark.parametrize("form", FORMS)
def test_agrees_with_a_dense_solve(form, route):
    ours, matrix = FORMS[form]
    expected = ROUTES[route](lambda k: (torch.linalg.inv(matrix(k)) @ (B * k).flatten()).view(GRID))
    torch.testing.assert_close(ROUTES[route](ours), expected, atol=1e-9, rtol=1e-8)


@pytest.mark.parametrize("units", [(1, 1), (1 + 0.2j, 1), (1, 1 - 1j), (1 + 0.2j, 2j)])
@pytest.mark.parametrize("form", ["stencil", "constant", "dense", "transposed"])
def test_gradcheck_in_both_modes_and_to_second_order(form, units):
    def solution(k, b):
        A = fns.Stencil({(0, 0): 4 + k[0, 0], (0, 1): k[1, 1], (-1, 0): -1}, GRID) if form == "constant" else stencil(k)
        return fns.solve(dense(k) if form == "dense" else A, b, rtol=1e-13, transpose=form == "transposed").x

    inputs = (units[0] * K).requires_grad_(), (units[1] * torch.tensor(noise(20, 2))).requires_grad_()
    assert gradcheck(solution, inputs, check_forward_ad=True, check_batched_grad=True, fast_mode=True)
    assert gradgradcheck(solution, inputs, check_fwd_over_rev=True, fast_mode=True)


def test_gradient_in_a_sparse_tensor_without_a_grid():
    order = np.random.default_rng(0).permutation(400)
    pattern = laplacian((20, 20))[order][:, order].tocoo()
    indices, b = torch.tensor(np.stack([pattern.row, pattern.col])), torch.tensor(noise(400))
    values = torch.tensor(pattern.data * (1 + 1e-3 * noise(pattern.nnz)), requires_grad=True)
    solver = fns.Solver(torch.sparse_coo_tensor(indices, values, (400, 400)), fallback=False)
    loss = solver.solve(b, rtol=1e-12).x.square().sum()
    matrix = torch.zeros(400, 400).double().index_put(tuple(indices), values)
    expected = torch.autograd.grad(torch.linalg.solve(matrix, b).square().sum(), values)
    with pytest.warns(RuntimeWarning, match="only once"):
        torch.testing.assert_close(torch.autograd.grad(loss, values, create_graph=True), expected)
    assert solver.grid is None


@pytest.mark.parametrize("scaled", [False, True])
def test_gradient_in_closed_regions_is_that_of_the_solution_of_zero_mean(scaled):
    fluid = np.ones((18, 19))
    fluid[8], fluid[2:5, 3:6] = 0, 0
    A = sp.diags_array(np.exp(scaled * noise(342))) @ (network(fluid) + sp.diags_array(1 - fluid.ravel()))
    matrix, t = torch.tensor(A.toarray()), torch.tensor(noise(342), requires_grad=True)
    ours, expected = (
        torch.autograd.grad(solve(matrix @ t)[:100].square().sum(), t)[0]
        for solve in (lambda b: fns.solve(A, b, rtol=1e-11, fallback=False).x, lambda b: torch.linalg.pinv(matrix) @ b)
    )
    torch.testing.assert_close(ours, expected, atol=1e-6, rtol=1e-6)


def pde(alpha, wind, side, source):
    return fns.solve_pde(
        GRID,
        f=lambda x, y: source * torch.as_tensor(x) + 1,
        alpha=[[alpha, 0.1 * side], [0.1 * side, 2.0]],
        beta=(wind, 0.3),
        gamma=alpha,
        epsilon=source,
        boundary={"x-": side, "x+": ("robin", side, 1, wind), "y+": ("neumann", alpha[:, 0])},
        scheme="upwind",
        rtol=1e-13,
    ).x


def test_solve_pde_in_its_coefficients_and_boundary_values():
    inputs = tuple(value.clone().requires_grad_() for value in (1 + K, *B[0, :3] + 0.5))
    assert gradcheck(pde, inputs, check_forward_ad=True, fast_mode=True)
    assert gradgradcheck(pde, inputs, fast_mode=True)
    batch = func.vmap(lambda alpha: pde(alpha, *inputs[1:]))(torch.stack([1 + K, 1 + B]))
    torch.testing.assert_close(batch[1], pde(1 + B, *inputs[1:]))


def test_solve_pde_gives_an_array_when_nothing_is_differentiated():
    assert isinstance(fns.solve_pde(GRID, f=B).x, np.ndarray)


@pytest.mark.parametrize("form", ["stencil", "dense", "sparse"])
@pytest.mark.parametrize("tracked", [False, True])
def test_a_solver_follows_tensors_that_change_in_place(form, tracked):
    d = (5 + K).requires_grad_(tracked) if form == "stencil" else dense(K)
    d = d.to_sparse_csr() if form == "sparse" else d.requires_grad_(tracked)
    A = fns.Stencil({(0, 0): d, (0, 1): -1, (1, 0): -1}, GRID) if form == "stencil" else d
    solver = fns.Solver(A)
    before = solver.solve(B.flatten()).x
    (d.values() if form == "sparse" else d.data).mul_(2)
    after = solver.solve(B.flatten()).x
    torch.testing.assert_close(after, fns.solve(A, B.flatten()).x)
    assert (after - before).abs().max() > 0.01


def test_compilation_sees_one_opaque_call():
    graphs = []

    def backend(graph, inputs):
        graphs.append(graph)
        return graph

    def loss(k):
        return fns.solve(stencil(k.exp()), B).x.square().sum()

    k = K.clone().requires_grad_()
    compiled = torch.autograd.grad(torch.compile(loss, backend=backend)(k), k)
    torch.testing.assert_close(compiled, torch.autograd.grad(loss(k), k))
    assert len(graphs) <= 2 and sum(len(graph.graph.nodes) for graph in graphs) < 25
