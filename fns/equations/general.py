"""−ε∇·(α∇u) + ∇·(βu) + γu = f on a box (the paper's equation 2.1), by cell-centred finite volumes."""

import itertools
from collections import defaultdict
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from fns.errors import InputError, require
from fns.kernels.autodiff import carries_derivatives
from fns.operators.operator import unit_offset
from fns.operators.stencil import Stencil, checked_grid
from fns.registry import require_choice
from fns.runtime.compiling import Array, along, portable

_AXES = "xyz"
_FORMS = 'a value, ("neumann", g), ("robin", a, b, g) or "periodic"'


class _Discretisation:
    """Collects terms on the grid and a layer of ghost cells, then removes the ghosts with the boundary conditions.

    No tensor is changed in place or looked into, so derivatives of any kind pass through. `asked_for` is the
    device of the coefficients that make the result a tensor, if any.
    """

    def __init__(self, grid: Sequence[int], box: Any, boundary: Any, asked_for: torch.device | None) -> None:
        device = None if asked_for is None else portable(torch.empty(0, device=asked_for)).device
        self.grid, self.device, self.asked_for = checked_grid(grid), device, asked_for
        self.dim = dim = len(self.grid)
        require(min(self.grid) >= 2, f"grid needs at least two cells per axis, got {self.grid}")
        self.box = np.array([(0.0, 1.0)] * dim if box is None else box, float).reshape(-1, 2)
        require(len(self.box) == dim and (np.diff(self.box) > 0).all(), f"box must be {dim} pairs (low, high)")
        self.spacing = np.diff(self.box)[:, 0] / self.grid
        self.centres = [
            low + (np.arange(n) + 0.5) * h for (low, _), n, h in zip(self.box, self.grid, self.spacing, strict=True)
        ]
        self.entries: dict[tuple[int, ...], Any] = defaultdict(float)

        names = [axis + end for axis in _AXES[:dim] for end in "-+"]
        given = boundary if isinstance(boundary, Mapping) else dict.fromkeys(names, boundary)
        require(set(given) <= set(names), f"the keys of boundary must be among {names}, got {list(given)}")
        self.sides = {name: given.get(name, 0.0) for name in names}
        wraps = [isinstance(side, str) and side == "periodic" for side in self.sides.values()]
        require(wraps[::2] == wraps[1::2], 'boundary: "periodic" must be given on both sides of an axis')
        self.periodic = wraps[::2]

    def tensor(self, name: str, value: Any, shape: tuple[int, ...]) -> Tensor:
        if isinstance(value, Tensor) and (carries_derivatives(value) or not value.is_cpu):
            self.asked_for = value.device if self.asked_for is None or not value.is_cpu else self.asked_for
            values = portable(value)
        else:
            array = np.asarray(value)
            if array.dtype.kind not in "biufc":
                raise TypeError(f"{name} must be a number, an array or a function of the coordinates, got {value!r}")
            require(np.isfinite(array).all(), f"{name} has a NaN or inf")
            values = torch.tensor(array.astype(np.result_type(array, float), order="C"))
        values = values.to(self.device or "cpu").to(torch.promote_types(values.dtype, torch.float64))
        try:
            return values.expand(shape)
        except RuntimeError as error:
            raise InputError(f"{name} has shape {tuple(values.shape)}, which does not fit {shape}") from error

    def _sampled(self, name: str, value: Any, points: Sequence[Array], shape: tuple[int, ...]) -> Tensor:
        if not callable(value):
            return self.tensor(name, value, shape)
        values, failure = None, None
        try:
            values = value(*points)
        except (RuntimeError, TypeError) as error:
            failure = error
        if failure or isinstance(values, Tensor):
            # A function of tensors needs tensors as coordinates: NumPy's arithmetic refuses derivatives, or drops them.
            try:
                values = value(*(torch.tensor(np.array(axis)).to(self.device or "cpu") for axis in points))
            except (AttributeError, RuntimeError, TypeError):
                if failure:
                    raise failure from None
        return self.tensor(name, values, shape)

    def sample(self, name: str, value: Any) -> Tensor:
        return self._sampled(
            name, value, np.meshgrid(*self.centres, indexing="ij", sparse=not callable(value)), self.grid
        )

    def add(self, offset: tuple[int, ...], values: Tensor) -> None:
        self.entries[offset] = self.entries[offset] + values

    def _next(self, values: Tensor, axis: int, step: int) -> Tensor:
        """Return the values one cell further, which beyond a side are the last ones again."""
        places = torch.arange(self.grid[axis], device=values.device) + step
        return values.index_select(
            axis, places % len(places) if self.periodic[axis] else places.clamp(0, len(places) - 1)
        )

    def _face(self, axis: int, step: int) -> Tensor:
        """True in the layer of cells along one side, in a shape that broadcasts to the grid."""
        layer = torch.arange(self.grid[axis], device=self.device) == (0 if step < 0 else self.grid[axis] - 1)
        return along(layer, axis, self.dim)

    def on_face(self, name: str, value: Any, axis: int, step: int, harmonic: bool = False) -> Tensor:
        """Functions are read on the faces themselves; arrays are averaged, or extended to the boundary."""
        if callable(value):
            points = [c + step * self.spacing[axis] / 2 * (a == axis) for a, c in enumerate(self.centres)]
            if self.periodic[axis]:
                points[axis] = np.roll(self.centres[axis] - self.spacing[axis] / 2, -max(step, 0))
            return self._sampled(name, value, np.meshgrid(*points, indexing="ij"), self.grid)
        here = self.sample(name, value)
        other = self._next(here, axis, step)
        if not harmonic:
            return (here + other) / 2
        return 2 * (here * other) / torch.where(here + other == 0, torch.inf, here + other)

    def add_diffusion(self, epsilon: Tensor, alpha: Any, axis: int, across: int) -> None:
        """Add −ε ∂/∂axis (alpha ∂u/∂across)."""
        for step in (-1, 1):
            outward = unit_offset(self.dim, axis, step)
            given = self.on_face("alpha", alpha, axis, step, harmonic=axis == across)
            face = epsilon * given / float(self.spacing[axis] * self.spacing[across])
            if axis == across:
                self.add((0,) * self.dim, face)
                self.add(outward, -face)
            elif self.asked_for is not None or given.any():
                for side, base in itertools.product((-1, 1), ((0,) * self.dim, outward)):
                    self.add(tuple(np.add(base, unit_offset(self.dim, across, side)).tolist()), -step * side * face / 4)

    def add_convection(self, beta: Any, axis: int, scheme: str) -> None:
        for step in (-1, 1):
            outflow = step * self.on_face("beta", beta, axis, step) / float(self.spacing[axis])
            own_share: Any = (outflow.real > 0).double() if scheme == "upwind" else 0.5
            if scheme == "upwind" and not self.periodic[axis]:
                # What flows in has the boundary value, which is the mean of the cell and its ghost.
                own_share = own_share.maximum(0.5 * self._face(axis, step))
            self.add((0,) * self.dim, own_share * outflow)
            self.add(unit_offset(self.dim, axis, step), (1 - own_share) * outflow)

    def _ghost(self, axis: int, step: int) -> tuple[Tensor, Tensor]:
        """Return gain and lift, such that the ghost value gain · (the cell inside) + lift meets a u + b ∂u/∂n = g."""
        name = _AXES[axis] + "-+"[step > 0]
        side = self.sides[name]
        if isinstance(side, str) or (isinstance(side, tuple | list) and side and isinstance(side[0], str)):
            require(
                (side[0], len(side)) in (("neumann", 2), ("robin", 4)),
                f"boundary {name} must be {_FORMS}, got {side!r}",
            )
            terms = (0.0, 1.0, side[1]) if side[0] == "neumann" else side[1:]
        else:
            terms = (1.0, 0.0, side)
        points = [
            centres[:1] * 0 + self.box[axis, int(step > 0)] if a == axis else centres
            for a, centres in enumerate(self.centres)
        ]
        mesh = [coordinate.squeeze(axis) for coordinate in np.meshgrid(*points, indexing="ij")]
        a, b, g = (self._sampled(f"boundary {name}", term, mesh, mesh[axis].shape) for term in terms)
        spacing = float(self.spacing[axis])
        weight = a / 2 + b / spacing
        usable = self.asked_for is not None or (weight != 0).all()
        require(usable, f"boundary {name}: a u + b ∂u/∂n = g needs a/2 + b/h to be non-zero")
        return (b / spacing - a / 2) / weight, g / weight

    def remove_ghosts(self, f: Tensor) -> Tensor:
        """Fold each coupling to a ghost cell into the stencil, and return f with the known parts moved over."""
        for axis, step in itertools.product(range(self.dim), (-1, 1)):
            if self.periodic[axis]:
                continue
            face, ghost = self._face(axis, step), self._ghost(axis, step)
            for offset in [offset for offset in self.entries if offset[axis] == step]:
                gain, lift = (self._shifted(values, axis, offset) for values in ghost)
                coupling = self.entries[offset] * face
                self.add(offset, -coupling)
                self.add((*offset[:axis], 0, *offset[axis + 1 :]), coupling * gain)
                f = f - coupling * lift
        return f

    def _shifted(self, values: Tensor, axis: int, offset: tuple[int, ...]) -> Tensor:
        """Face values at the neighbours along the face, extended linearly past a corner."""
        values = values.unsqueeze(axis)
        for other, step in enumerate(offset):
            if other != axis and step:
                beyond = 2 * values - self._next(values, other, -step)
                at_corner = self._face(other, step) & (not self.periodic[other])
                values = torch.where(at_corner, beyond, self._next(values, other, step))
        return values


def discretise(
    grid: Sequence[int],
    f: Any,
    epsilon: Any,
    alpha: Any,
    beta: Any,
    gamma: Any,
    boundary: Any,
    box: Any,
    scheme: str,
    device: torch.device | None = None,
) -> tuple[Stencil, Any]:
    """Return the stencil and the right-hand side, which is a tensor if a coefficient has derivatives or is off the CPU.

    `fns.solve_pde` describes the arguments.
    """
    require_choice("scheme", scheme, ("central", "upwind"))
    cells = _Discretisation(grid, box, boundary, device)
    dim, factor = cells.dim, cells.tensor("epsilon", epsilon, cells.grid)
    if isinstance(alpha, list | tuple):
        square = len(alpha) == dim and all(isinstance(row, list | tuple) and len(row) == dim for row in alpha)
        require(square, f"alpha as a list must be a {dim}×{dim} tensor, a list of rows; give a field as an array")
        for axis, across in itertools.product(range(dim), repeat=2):
            cells.add_diffusion(factor, alpha[axis][across], axis, across)
    else:
        for axis in range(dim):
            cells.add_diffusion(factor, alpha, axis, axis)
    if beta is not None:
        require(hasattr(beta, "__len__") and len(beta) == dim, f"beta must have one component for each of {dim} axes")
        for axis, component in enumerate(beta):
            cells.add_convection(component, axis, scheme)
    cells.add((0,) * dim, cells.sample("gamma", gamma))
    right = cells.remove_ghosts(cells.sample("f", f))
    if cells.asked_for is None:
        return Stencil({o: v.numpy() for o, v in cells.entries.items()}, cells.grid, cells.periodic), right.numpy()
    if cells.asked_for.type != "cpu" and device is None:  # a function may show its device only when it is called
        return discretise(grid, f, epsilon, alpha, beta, gamma, boundary, box, scheme, cells.asked_for)
    on_device = right.device.type == cells.asked_for.type
    narrow = torch.complex64 if right.is_complex() else torch.float32
    return Stencil(cells.entries, cells.grid, cells.periodic), right if on_device else right.to(narrow).to(device)
