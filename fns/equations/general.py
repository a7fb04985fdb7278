"""−ε∇·(α∇u) + ∇·(βu) + γu = f on a box (the paper's equation 2.1), by cell-centred finite volumes."""

import itertools
from collections import defaultdict
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from fns.errors import InputError, require
from fns.kernels.compiling import Array
from fns.operators.operator import unit_offset
from fns.operators.stencil import Stencil, checked_grid
from fns.registry import require_choice

_AXES = "xyz"
_FORMS = 'a value, ("neumann", g), ("robin", a, b, g) or "periodic"'


def _sampled(name: str, value: Any, points: Sequence[Array], shape: tuple[int, ...]) -> Array:
    values = np.asarray(value(*points) if callable(value) else value)
    if values.dtype.kind not in "biufc":
        raise TypeError(f"{name} must be a number, an array or a function of the coordinates, got {value!r}")
    require(np.isfinite(values).all(), f"{name} has a NaN or inf")
    try:
        return np.broadcast_to(values * 1.0, shape)
    except ValueError as error:
        raise InputError(f"{name} has shape {values.shape}, which does not fit {shape}") from error


class _Discretisation:
    """Collects terms on the grid and a layer of ghost cells, then removes the ghosts with the boundary conditions."""

    def __init__(self, grid: Sequence[int], box: Any, boundary: Any) -> None:
        self.grid = checked_grid(grid)
        self.dim = dim = len(self.grid)
        require(min(self.grid) >= 2, f"grid needs at least two cells per axis, got {self.grid}")
        self.box = np.array([(0.0, 1.0)] * dim if box is None else box, float).reshape(-1, 2)
        require(len(self.box) == dim and (np.diff(self.box) > 0).all(), f"box must be {dim} pairs (low, high)")
        self.spacing = np.diff(self.box)[:, 0] / self.grid
        self.centres = [
            low + (np.arange(n) + 0.5) * h for (low, _), n, h in zip(self.box, self.grid, self.spacing, strict=True)
        ]
        self.entries: dict[tuple[int, ...], Any] = defaultdict(lambda: np.zeros(self.grid))

        names = [axis + end for axis in _AXES[:dim] for end in "-+"]
        given = boundary if isinstance(boundary, Mapping) else dict.fromkeys(names, boundary)
        require(set(given) <= set(names), f"the keys of boundary must be among {names}, got {list(given)}")
        self.sides = {name: given.get(name, 0.0) for name in names}
        wraps = [isinstance(side, str) and side == "periodic" for side in self.sides.values()]
        require(wraps[::2] == wraps[1::2], 'boundary: "periodic" must be given on both sides of an axis')
        self.periodic = wraps[::2]

    def sample(self, name: str, value: Any) -> Array:
        return _sampled(name, value, np.meshgrid(*self.centres, indexing="ij"), self.grid)

    def add(self, offset: tuple[int, ...], values: Array) -> None:
        self.entries[offset] = self.entries[offset] + values

    def on_face(self, name: str, value: Any, axis: int, step: int, harmonic: bool = False) -> Array:
        """Functions are read on the faces themselves; arrays are averaged, or extended to the boundary."""
        if callable(value):
            points = [c + step * self.spacing[axis] / 2 * (a == axis) for a, c in enumerate(self.centres)]
            if self.periodic[axis]:
                points[axis] = np.roll(self.centres[axis] - self.spacing[axis] / 2, -max(step, 0))
            return _sampled(name, value, np.meshgrid(*points, indexing="ij"), self.grid)
        own = self.sample(name, value)
        other = own.take(np.arange(self.grid[axis]) + step, axis, mode="wrap" if self.periodic[axis] else "clip")
        if not harmonic:
            return (own + other) / 2
        return np.divide(2 * own * other, own + other, out=np.zeros_like(own), where=own + other != 0)

    def add_diffusion(self, epsilon: complex, alpha: Any, axis: int, across: int) -> None:
        """−ε ∂/∂axis (alpha ∂u/∂across)."""
        for step in (-1, 1):
            outward = unit_offset(self.dim, axis, step)
            face = self.on_face("alpha", alpha, axis, step, harmonic=axis == across)
            face = epsilon * face / (self.spacing[axis] * self.spacing[across])
            if axis == across:
                self.add((0,) * self.dim, face)
                self.add(outward, -face)
            elif face.any():
                for side, base in itertools.product((-1, 1), ((0,) * self.dim, outward)):
                    self.add(tuple(np.add(base, unit_offset(self.dim, across, side)).tolist()), -step * side * face / 4)

    def add_convection(self, beta: Any, axis: int, scheme: str) -> None:
        for step in (-1, 1):
            outflow = step * self.on_face("beta", beta, axis, step) / self.spacing[axis]
            own_share = (outflow.real > 0) * 1.0 if scheme == "upwind" else np.full(self.grid, 0.5)
            if scheme == "upwind" and not self.periodic[axis]:
                # What flows in has the boundary value, which is the mean of the cell and its ghost.
                face = self._face(axis, step)
                own_share[face] = np.maximum(own_share[face], 0.5)
            self.add((0,) * self.dim, own_share * outflow)
            self.add(unit_offset(self.dim, axis, step), (1 - own_share) * outflow)

    def _face(self, axis: int, step: int) -> tuple[Any, ...]:
        return (*(slice(None),) * axis, 0 if step < 0 else -1)

    def _ghost(self, axis: int, step: int) -> tuple[Array, Array]:
        """The ghost value is gain · (the cell inside) + lift, from a u + b ∂u/∂n = g on the face between them."""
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
        mesh = [coordinate[self._face(axis, step)] for coordinate in np.meshgrid(*self.centres, indexing="ij")]
        mesh[axis] = np.full(np.shape(mesh[axis]), self.box[axis, int(step > 0)])
        a, b, g = (_sampled(f"boundary {name}", term, mesh, mesh[axis].shape) for term in terms)
        weight = a / 2 + b / self.spacing[axis]
        require((weight != 0).all(), f"boundary {name}: a u + b ∂u/∂n = g needs a/2 + b/h to be non-zero")
        return (b / self.spacing[axis] - a / 2) / weight, g / weight

    def remove_ghosts(self, f: Array) -> Array:
        """Fold each coupling to a ghost cell into the stencil, and return f with the known parts moved over."""
        for axis, step in itertools.product(range(self.dim), (-1, 1)):
            if self.periodic[axis]:
                continue
            face, ghost = self._face(axis, step), self._ghost(axis, step)
            for offset in [offset for offset in self.entries if offset[axis] == step]:
                gain, lift = (self._shifted(values, axis, offset) for values in ghost)
                coupling = np.zeros_like(self.entries[offset])
                coupling[face] = self.entries[offset][face]
                self.add(offset, -coupling)
                self.add((*offset[:axis], 0, *offset[axis + 1 :]), coupling * gain)
                f = f - coupling * lift
        return f

    def _shifted(self, values: Array, axis: int, offset: tuple[int, ...]) -> Array:
        """Face values at the neighbours along the face, extended linearly past a corner."""
        values = np.expand_dims(values, axis)
        for other, step in enumerate(offset):
            if other != axis and step:
                widths = [(1, 1) if a == other else (0, 0) for a in range(self.dim)]
                padded = (
                    np.pad(values, widths, "wrap")
                    if self.periodic[other]
                    else np.pad(values, widths, "reflect", reflect_type="odd")
                )
                values = padded.take(np.arange(self.grid[other]) + 1 + step, other)
        return values


def discretise(
    grid: Sequence[int],
    f: Any,
    epsilon: complex,
    alpha: Any,
    beta: Any,
    gamma: Any,
    boundary: Any,
    box: Any,
    scheme: str,
) -> tuple[Stencil, Array]:
    """The stencil and the right-hand side. `fns.solve_pde` describes the arguments."""
    require_choice("scheme", scheme, ("central", "upwind"))
    cells = _Discretisation(grid, box, boundary)
    dim = cells.dim
    if isinstance(alpha, list | tuple):
        square = len(alpha) == dim and all(isinstance(row, list | tuple) and len(row) == dim for row in alpha)
        require(square, f"alpha as a list must be a {dim}×{dim} tensor, a list of rows; give a field as an array")
        for axis, across in itertools.product(range(dim), repeat=2):
            cells.add_diffusion(epsilon, alpha[axis][across], axis, across)
    else:
        for axis in range(dim):
            cells.add_diffusion(epsilon, alpha, axis, axis)
    if beta is not None:
        require(hasattr(beta, "__len__") and len(beta) == dim, f"beta must have one component for each of {dim} axes")
        for axis, component in enumerate(beta):
            cells.add_convection(component, axis, scheme)
    cells.add((0,) * dim, cells.sample("gamma", gamma))
    right = cells.remove_ghosts(cells.sample("f", f))
    return Stencil(cells.entries, cells.grid, cells.periodic), right
