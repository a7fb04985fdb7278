"""Design an acoustic lens by gradient descent, fine-tune the solver on the first steps, and time the later ones."""

import argparse
import time

import torch

import fns
from fns.training import fine_tune

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--size", type=int, default=255)
parser.add_argument("--first-steps", type=int, default=20)
parser.add_argument("--later-steps", type=int, default=20)
parser.add_argument("--minutes", type=float, default=5.0)
parser.add_argument("--output", default="lens.ckpt")
arguments = parser.parse_args()

n = arguments.size
y, x = torch.meshgrid(*[torch.linspace(-1, 1, n, dtype=torch.float64)] * 2, indexing="ij")
sponge = ((torch.maximum(x.abs(), y.abs()) - 0.8) / 0.2).clamp_min(0) ** 2
lens = (x.abs() < 0.3) & (y.abs() < 0.55)
source = torch.zeros(n, n, dtype=torch.complex128)
source[n // 2, n // 6] = 1


def operator(design: torch.Tensor) -> fns.Stencil:
    """Twenty points per wavelength in the background, and down to ten in the lens."""
    density = torch.nn.functional.interpolate(design[None, None], (n, n), mode="bicubic")[0, 0].sigmoid()
    squared = (torch.pi / 10) ** 2 * (1 + 3 * density * lens) * (1 + 1j * sponge)
    return fns.Stencil({(0, 0): 4 - squared, (0, 1): -1, (0, -1): -1, (1, 0): -1, (-1, 0): -1}, grid=(n, n))


design = torch.zeros(n // 6, n // 6, dtype=torch.float64, requires_grad=True)
optimizer = torch.optim.Adam([design], lr=0.1, maximize=True)


def improve(solver: fns.Solver) -> fns.Stencil:
    """One step towards a brighter focus, which takes a forward and an adjoint solve."""
    optimizer.zero_grad()
    solver.update(operator(design))
    intensity = solver.solve(source).x[n // 2 + n // 10, n - n // 5].abs().square()
    intensity.log().backward()
    optimizer.step()
    return operator(design.detach())


solver = fns.Solver(operator(design), history=4)
first = [improve(solver) for _ in range(arguments.first_steps)]
tuning = fine_tune(first, arguments.output, [source] * len(first), model="helmholtz_2d", minutes=arguments.minutes)
print(tuning)

models = {"unlearned": "unlearned", "shipped": "helmholtz_2d", "fine-tuned": tuning.model}
seconds, iterations = dict.fromkeys(models, 0.0), dict.fromkeys(models, 0)
solver = fns.Solver(operator(design), model=tuning.model, history=4)
for _ in range(arguments.later_steps):
    A = improve(solver)
    for name, model in models.items():
        start = time.perf_counter()
        iterations[name] += fns.solve(A, source, model=model).iterations
        seconds[name] += time.perf_counter() - start
for name in models:
    steps = arguments.later_steps
    print(f"{name}: {1e3 * seconds[name] / steps:.0f} ms and {iterations[name] / steps:.1f} iterations per later solve")
print(f"gain over the shipped model: {seconds['shipped'] / seconds['fine-tuned']:.2f}")
print(f"gain over the unlearned control: {seconds['unlearned'] / seconds['fine-tuned']:.2f}")
