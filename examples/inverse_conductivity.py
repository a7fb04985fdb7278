"""Recover a conductivity from the temperatures that four heaters cause, by gradient descent through the solver."""

import argparse

import matplotlib.pyplot as plt
import torch

import fns

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--size", type=int, default=48)
parser.add_argument("--steps", type=int, default=150)
parser.add_argument("--output", default="conductivity.png")
arguments = parser.parse_args()

centres = (torch.arange(arguments.size, dtype=torch.float64) + 0.5) / arguments.size
x, y = torch.meshgrid(centres, centres, indexing="ij")


def bump(at_x: float, at_y: float, width: float) -> torch.Tensor:
    return torch.exp(-((x - at_x) ** 2 + (y - at_y) ** 2) / width**2)


heaters = torch.stack([bump(at_x, at_y, 0.15) for at_x in (0.2, 0.8) for at_y in (0.2, 0.8)])


def conduction(log_conductivity: torch.Tensor) -> fns.Stencil:
    """Finite volumes, with geometric means on the faces and zero temperature outside."""
    padded = torch.nn.functional.pad(log_conductivity[None], (1, 1, 1, 1), mode="replicate")[0]
    steps = [(0, 1), (0, -1), (1, 0), (-1, 0)]
    faces = {(i, j): ((log_conductivity + padded.roll((-i, -j), (0, 1))[1:-1, 1:-1]) / 2).exp() for i, j in steps}
    return fns.Stencil({(0, 0): sum(faces.values()), **{step: -face for step, face in faces.items()}}, x.shape)


solver = fns.Solver(conduction(torch.zeros_like(x)), history=4)


def temperatures(log_conductivity: torch.Tensor) -> torch.Tensor:
    solver.update(conduction(log_conductivity))
    return solver.solve(heaters.flatten(1).T, rtol=1e-8).x


truth = bump(0.35, 0.6, 0.15) - 0.8 * bump(0.7, 0.35, 0.12)
measured = temperatures(truth)
guess = torch.zeros_like(truth, requires_grad=True)
optimizer = torch.optim.Adam([guess], lr=0.03)
for _ in range(arguments.steps):
    optimizer.zero_grad()
    misfit = (temperatures(guess) - measured).square().sum() / measured.square().sum()
    roughness = guess.diff(dim=0).square().sum() + guess.diff(dim=1).square().sum()
    (misfit + 1e-6 * roughness).backward()
    optimizer.step()
error = (guess - truth).norm() / truth.norm()
print(f"misfit {misfit.item():.1e}, relative error of log conductivity {error.item():.2f}")

figure, axes = plt.subplots(1, 2, figsize=(8, 3.4), layout="constrained")
for panel, field, title in zip(axes, (truth, guess.detach()), ("true", "recovered"), strict=True):
    image = panel.imshow(field.T, origin="lower", extent=(0, 1, 0, 1), cmap="RdBu_r", vmin=-1, vmax=1)
    panel.set(title=title, xlabel="x", ylabel="y")
figure.colorbar(image, label="log conductivity")
figure.savefig(arguments.output, dpi=120)
