"""The cases of Section 4, and the figures that the paper prints for them."""

from dataclasses import dataclass, field


@dataclass(frozen=True)
class PaperCase:
    """`printed` has the paper's mean iterations by column: None where it gives none, inf where it gives a dash."""

    title: str
    smoothers: tuple[str, ...]
    baselines: tuple[str, ...]
    printed: dict[str, tuple[float | None, ...]] = field(default_factory=dict)


_NEVER = float("inf")
_KRYLOV = ("gmres", "bicgstab", "bicgstab_l", "pyamg", "superlu")

CASES = {
    "anisotropy": PaperCase(
        "Table 1: anisotropy by strength",
        ("chebyshev", "jacobi", "krylov"),
        ("meta_mgnet", "multigrid_jacobi", "multigrid_line", "cg", "pyamg", "superlu"),
        {
            "paper-chebyshev": (67.9, 101.6, 151.0, 233.2, 340.1, 348.1),
            "paper-jacobi": (138.9, 167.8, 221.7, 330.1, 466.2, 477.9),
            "paper-krylov": (30.0, 38.5, 48.6, 65.5, 80.7, 85.9),
            "meta_mgnet": (7.5, 35.1, 171.6, 375.2, 797.8, None),
            "multigrid_jacobi": (90.2, 752.8, 5600, _NEVER, _NEVER, _NEVER),
            "multigrid_line": (13.0, 13.0, 13.0, 11.0, 11.0, None),
        },
    ),
    "rotated": PaperCase(
        "Table 2: anisotropy by direction",
        ("jacobi", "krylov"),
        ("cg", "superlu"),
        {
            "paper-jacobi": (300.2, 252.4, 269.3, 356.4, 338.4, 265.0, 266.5, 316.7),
            "paper-krylov": (58.4, 46.5, 45.1, 64.0, 54.4, 41.3, 43.0, 60.3),
        },
    ),
    "convection_diffusion": PaperCase("Convection with diffusion dominant", ("jacobi",), ("smoother", *_KRYLOV)),
    "convection_dominated": PaperCase("Convection dominant", ("conv",), ("jacobi", "multigrid_jacobi", "cg", *_KRYLOV)),
    "helmholtz_25": PaperCase("Helmholtz, κ = 25", ("krylov",), _KRYLOV),
    "helmholtz_125": PaperCase("Helmholtz, κ = 125", ("krylov",), _KRYLOV),
}
