"""The systems of the benchmark, by suite."""

import functools
import importlib
import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from numpy.random import Generator
from torch import Tensor

from fns.equations import build_equation
from fns.equations.assembly import finite_volumes
from fns.equations.base import stream, white_noise
from fns.equations.fields import gaussian_field
from fns.equations.helmholtz_heterogeneous import point_source, wave_operator
from fns.errors import require
from fns.evaluation.measure import Problem
from fns.gallery import block_kinds, field_kinds
from fns.operators.operator import Operator
from fns.runtime.compiling import Array

Grid = tuple[int, ...]
Builder = Callable[[Grid, Generator], Problem]


@dataclass(frozen=True)
class Entry:
    """One system of the benchmark. `kind` tells the peers: "definite", "indefinite" (but symmetric) or "general"."""

    family: str
    grid: Grid
    kind: str
    builder: Builder
    with_peers: bool = True

    @property
    def suits_amg(self) -> bool:
        """Scalar AMG would only use up its time on a saddle point or a curl–curl operator."""
        return not self.family.startswith(("Stokes", "Maxwell"))

    @property
    def is_mesh(self) -> bool:
        return self.family in _ON_MESHES

    @property
    def is_square(self) -> bool:
        return len(set(self.grid)) == 1

    @property
    def is_open_waves(self) -> bool:
        return self.family == "heterogeneous Helmholtz" or self.family in _HARD_WAVES

    def build(self, *member: int) -> Problem:
        """Return the system, or with a number, another member of its family."""
        return self.builder(self.grid, stream("test", *self.grid, *member))


def _assembled(A: Operator, f: Tensor) -> Problem:
    return Problem(A.tocsr(), f.numpy().ravel(), A.grid)


def _equation(name: str, **parameters: object) -> Builder:
    def build(grid: Grid, rng: Generator) -> Problem:
        equation = build_equation({"name": name, "dim": len(grid)})
        values = {key: value(grid[0] + 1) if callable(value) else value for key, value in parameters.items()}
        A = equation.operator(grid[0] + 1, rng, values)
        A = replace(A, grid=grid) if A.is_constant else A
        return _assembled(A, equation.right_hand_side(A, rng))

    return build


def _log_normal(sigma: float, grid: Grid, rng: Generator) -> Problem:
    A = finite_volumes(np.exp(sigma * gaussian_field(grid, rng)))
    return _assembled(A, white_noise(A, rng))


def _on_mesh(name: str, *settings: float) -> Builder:
    """Import scikit-fem only when such a system is built, because it is optional."""
    return lambda grid, rng: getattr(importlib.import_module("fns.gallery.mesh_kinds"), name)(*settings, grid, rng)


# The kind, the builder, and the nominal grid of the suite.
_ON_MESHES: dict[str, tuple[str, Builder, Grid]] = {
    "heat, linear tetrahedra": ("definite", _on_mesh("heat", 1), (50,) * 3),
    "heat, quadratic triangles": ("definite", _on_mesh("heat", 2), (500,) * 2),
    "transport, SUPG triangles": ("general", _on_mesh("transport"), (400,) * 2),
    "elasticity, quadratic triangles": ("definite", _on_mesh("solid", 2, 0.3), (400,) * 2),
    "elasticity, linear tetrahedra": ("definite", _on_mesh("solid", 1, 0.3), (40,) * 3),
    "elasticity, quadratic tetrahedra": ("definite", _on_mesh("solid", 2, 0.3), (40,) * 3),
    "rubber, quadratic tetrahedra": ("definite", _on_mesh("solid", 2, 0.499), (32,) * 3),
    "plate, Morley triangles": ("definite", _on_mesh("plate"), (300,) * 2),
    "Stokes, Taylor–Hood triangles": ("indefinite", _on_mesh("stokes"), (300,) * 2),
    "sound, quadratic tetrahedra": ("indefinite", _on_mesh("room"), (40,) * 3),
    "Maxwell, edge elements": ("indefinite", _on_mesh("eddy_currents"), (40,) * 3),
}
_FAMILIES: dict[str, tuple[str, Builder]] = {
    **{family: (kind, builder) for family, (kind, builder, _) in _ON_MESHES.items()},
    "Poisson": ("definite", _equation("poisson")),
    "aligned anisotropy ξ=1e-6": ("definite", _equation("anisotropy", xi=1e-6)),
    "rotated anisotropy": ("definite", _equation("anisotropy_rotated", theta=0.1)),
    "convection ε=1e-6": ("general", _equation("convection_dominated", epsilon=1e-6)),
    "Helmholtz κh=500/1024": ("indefinite", _equation("helmholtz", kappa=lambda n: 500 * n / 1024)),
    "log-normal σ=1": ("definite", functools.partial(_log_normal, 1.0)),
    "log-normal σ=2": ("definite", functools.partial(_log_normal, 2.0)),
    "heterogeneous Helmholtz": ("indefinite", _equation("helmholtz_heterogeneous")),
    "waves, strong layering": ("indefinite", _equation("helmholtz_heterogeneous", layered=True)),
    "waves, variable density": ("general", field_kinds.acoustic),
    "waves, lens design": ("indefinite", field_kinds.lens),
    "jumps": ("definite", _equation("diffusion_jumps", pattern="blocks")),
    "variable anisotropy": ("definite", _equation("anisotropy_variable", xi=1e-2)),
    "recirculating ε=1e-2": ("general", _equation("convection_variable", epsilon=1e-2, wind="recirculating")),
    "recirculating ε=1e-4": ("general", _equation("convection_variable", epsilon=1e-4, wind="recirculating")),
    "stretched, with a body": ("definite", field_kinds.stretched),
    "polar": ("definite", field_kinds.polar),
    "periodic log-normal": ("definite", field_kinds.periodic),
    "porous": ("definite", field_kinds.porous),
    "two reacting species": ("general", field_kinds.reacting),
    "elasticity": ("definite", field_kinds.elasticity),
    "topology optimisation": ("definite", field_kinds.topology),
    "waveguide": ("general", field_kinds.waveguide),
    "photonic design region": ("general", field_kinds.design_region),
    "photonic design, whole grid": ("general", field_kinds.filled_design),
    "Stokes, sinkers ×10": ("indefinite", functools.partial(block_kinds.stokes, 10.0)),
    "Stokes, sinkers ×1000": ("indefinite", functools.partial(block_kinds.stokes, 1e3)),
    "Maxwell, survey": ("indefinite", block_kinds.survey),
    "Maxwell, nitride wire": ("indefinite", functools.partial(block_kinds.waveguide, 4.0)),
    "Maxwell, silicon wire": ("indefinite", functools.partial(block_kinds.waveguide, 12.0)),
    "solid": ("definite", block_kinds.solid),
    "bone": ("definite", block_kinds.bone),
    "reservoir": ("general", block_kinds.reservoir),
}
_HARD_WAVES = ("waves, strong layering", "waves, variable density", "waves, lens design")
_SCALABLE = ("Poisson", "rotated anisotropy", "log-normal σ=1")


def entry(family: str, *grid: int, with_peers: bool = True) -> Entry:
    return Entry(family, grid, *_FAMILIES[family], with_peers)


def _squares(n: int, *families: str) -> list[Entry]:
    return [entry(family, n, n) for family in families]


SUITES: dict[str, list[Entry]] = {
    "headline": [
        *_squares(1023, "Poisson", "aligned anisotropy ξ=1e-6", "rotated anisotropy", "convection ε=1e-6"),
        *_squares(1023, "Helmholtz κh=500/1024", "log-normal σ=1", "jumps", "recirculating ε=1e-4"),
        *(entry(family, 127, 127, 127) for family in ("Poisson", "log-normal σ=1")),
        entry("heterogeneous Helmholtz", 511, 511),
    ],
    "waves": [
        entry("heterogeneous Helmholtz", 1023, 1023),
        *_squares(511, *_HARD_WAVES),
        *(entry("heterogeneous Helmholtz", n, n, n) for n in (63, 95)),
        *(entry(family, 95, 95, 95) for family in ("waves, strong layering", "waves, lens design")),
        entry("waves, variable density", 63, 63, 63, with_peers=False),  # each would use up its whole cap
    ],
    "meshes": [entry(family, *grid) for family, (_, _, grid) in _ON_MESHES.items()],
    "variable": _squares(511, "log-normal σ=2", "variable anisotropy", "recirculating ε=1e-2"),
    "field": [
        *(entry(family, 64, 64, 64) for family in ("stretched, with a body", "porous")),
        *_squares(512, "polar", "periodic log-normal", "porous"),
        *_squares(256, "two reacting species", "elasticity", "topology optimisation"),
        *_squares(256, "waveguide", "photonic design region", "photonic design, whole grid"),
    ],
    "blocks": [
        *(entry(f"Stokes, sinkers ×{contrast}", 24, 24, 24) for contrast in (10, 1000)),
        *(entry(f"Maxwell, {kind}", 30, 30, 30) for kind in ("survey", "nitride wire", "silicon wire")),
        entry("solid", 24, 24, 24),
        entry("bone", 40, 40, 40),
        entry("reservoir", 6, 96, 96),
    ],
    "small": [entry(family, n, n) for family in (*_SCALABLE, "heterogeneous Helmholtz") for n in (63, 255)],
    "sizes": [
        entry(family, *grid, with_peers=False)
        for family in _SCALABLE
        for grid in ((1023, 1023), (1000, 1000), (1020, 1020), (1030, 970), (3199, 3199))
    ],
    "scaling": [
        entry(family, *[n] * dim, with_peers=False)
        for family, dim, sizes in (
            ("stretched, with a body", 3, (60, 130)),
            ("porous", 3, (70, 151)),
            ("elasticity", 2, (160, 506)),
            ("log-normal σ=1", 3, (127, 255)),
            ("solid", 3, (31, 69)),
            ("Stokes, sinkers ×10", 3, (42, 91)),
            ("Maxwell, nitride wire", 3, (47, 101)),
        )
        for n in sizes
    ],
    "smoke": [
        *_squares(31, "Poisson", "heterogeneous Helmholtz"),
        entry("waves, lens design", 23, 23, 23),
    ],
}


def field_entry(family: str, field: Array, is_speed: bool) -> Entry:
    """Diffusion with this permeability, or waves at 10 points per shortest wavelength with this speed."""
    usable = (
        field.ndim in (2, 3) and field.dtype.kind in "iuf" and field.size and 0 < field.min() <= field.max() < math.inf
    )
    require(usable, f"{family} must be a 2D or 3D array of positive, finite numbers")

    def build(grid: Grid, rng: Generator) -> Problem:
        A = (wave_operator if is_speed else finite_volumes)(field.astype(float))
        return _assembled(A, (point_source if is_speed else white_noise)(A, rng))

    return Entry(family, field.shape, "indefinite" if is_speed else "definite", build)
