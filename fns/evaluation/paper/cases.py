"""The cases of Section 4, the shipped models for them, and the figures that the paper prints."""

import math
from dataclasses import dataclass, field
from typing import Any

Printed = tuple[float | None, ...]
AUTHORS = "authors"
TEXT = "text"


@dataclass(frozen=True)
class Variant:
    """FNS with one smoother. `text_model` replaces `model` where the text's protocol needs other weights."""

    smoother: str
    model: str
    text_model: str | None = None
    printed: Printed = ()

    def model_for(self, protocol: str) -> str:
        return self.text_model if protocol == TEXT and self.text_model else self.model


@dataclass(frozen=True)
class PaperCase:
    """One of the paper's experiments.

    `equations` holds each protocol's equation settings. In `printed`, None is no figure and inf is a dash. With
    `squared`, the authors stop on the square of the residual. `steps` are those at which to show the residual.
    """

    title: str
    variants: tuple[Variant, ...]
    baselines: tuple[str, ...]
    equations: dict[str, dict[str, Any]]
    printed: dict[str, Printed] = field(default_factory=dict)
    squared: bool = False
    steps: tuple[int, ...] = ()

    @property
    def models(self) -> list[str]:
        names = [variant.model_for(protocol) for variant in self.variants for protocol in (AUTHORS, TEXT)]
        return [*dict.fromkeys(names), *[META_MGNET] * ("meta_mgnet" in self.baselines)]


META_MGNET = "paper_meta_mgnet"
_SIDES: dict[str, dict[str, Any]] = {AUTHORS: {"test_rhs": "product"}, TEXT: {"test_rhs": "noise"}}
_ORIENTATIONS: dict[str, dict[str, Any]] = {AUTHORS: {"flipped": True}, TEXT: {"flipped": False}}
_KRYLOV = ("gmres", "bicgstab", "bicgstab_l")


def _helmholtz(kappa: int) -> PaperCase:
    variants = (Variant("krylov", f"paper_helmholtz_{kappa}"),)
    return PaperCase(
        f"Helmholtz, κ = {kappa}", variants, (*_KRYLOV, "analytic"), {AUTHORS: {}, TEXT: {}}, {}, True, (100, 400, 1000)
    )


CASES = {
    "anisotropy": PaperCase(
        "Table 1: anisotropy by strength",
        (
            Variant(
                "chebyshev",
                "paper_anisotropy_chebyshev",
                "paper_anisotropy_chebyshev_text",
                (67.9, 101.6, 151.0, 233.2, 340.1, 348.1),
            ),
            Variant("jacobi", "paper_anisotropy_jacobi", printed=(138.9, 167.8, 221.7, 330.1, 466.2, 477.9)),
            Variant("krylov", "paper_anisotropy_krylov", printed=(30.0, 38.5, 48.6, 65.5, 80.7, 85.9)),
        ),
        ("meta_mgnet", "multigrid_jacobi", "multigrid_line", "cg", "analytic"),
        _SIDES,
        {
            "meta_mgnet": (7.5, 35.1, 171.6, 375.2, 797.8, None),
            "multigrid_jacobi": (90.2, 752.8, 5600, math.inf, math.inf, math.inf),
            "multigrid_line": (13.0, 13.0, 13.0, 11.0, 11.0, None),
        },
    ),
    "rotated": PaperCase(
        "Table 2: anisotropy by direction",
        (
            Variant("jacobi", "paper_rotated_jacobi", printed=(300.2, 252.4, 269.3, 356.4, 338.4, 265.0, 266.5, 316.7)),
            Variant("krylov", "paper_rotated_krylov", printed=(58.4, 46.5, 45.1, 64.0, 54.4, 41.3, 43.0, 60.3)),
        ),
        ("cg", "analytic"),
        _SIDES,
    ),
    "convection_diffusion": PaperCase(
        "Convection with diffusion dominant",
        (Variant("jacobi", "paper_convection_diffusion", "paper_convection_diffusion_text"),),
        (*_KRYLOV, "analytic"),
        _ORIENTATIONS,
    ),
    "convection_dominated": PaperCase(
        "Convection dominant",
        (Variant("learned", "paper_convection_dominated", "paper_convection_dominated_text"),),
        ("jacobi", "multigrid_jacobi", "cg", *_KRYLOV, "analytic"),
        _ORIENTATIONS,
    ),
    "helmholtz_25": _helmholtz(25),
    "helmholtz_125": _helmholtz(125),
}
