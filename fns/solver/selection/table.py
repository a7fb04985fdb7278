"""Which method "auto" runs on which matrix.

The first row runs whose condition holds and whose method's own needs are met. If its set-up finds that A does not
suit it after all, the next such row runs. Only the direct fallback and users' methods have no row: they go ahead of
any row that the work model says they would beat. Once a method has proved slow, any row may take over from it.
"""

from collections.abc import Callable
from dataclasses import dataclass

from fns.models.methods.galerkin import GalerkinMultigrid
from fns.models.methods.gauss_seidel import GaussSeidel
from fns.models.methods.learned import LearnedCellCentred, LearnedWindows
from fns.models.methods.standing_waves import LearnedStandingWaves, UnlearnedStandingWaves
from fns.models.methods.transforms import CapacitanceMatrix, FastTransform, MeanSymbol, has_transform_boundaries
from fns.preconditioners.block.bordered import Bordered
from fns.preconditioners.block.curl_curl import CurlCurl
from fns.preconditioners.block.edge_elements import EdgeElements
from fns.preconditioners.block.pressure_first import PressureFirst
from fns.preconditioners.block.saddle_point import SaddlePoint
from fns.preconditioners.block.waveguide_modes import WaveguideModes, waveguide_of
from fns.preconditioners.direct.banded import Banded
from fns.preconditioners.direct.triangular import Triangular
from fns.preconditioners.helmholtz.factored_band import FactoredBand
from fns.preconditioners.helmholtz.patched import Patched, find_patch
from fns.preconditioners.helmholtz.pml import PML
from fns.preconditioners.linear_system import LinearSystem
from fns.preconditioners.method import Method
from fns.preconditioners.multigrid.aggregation import AggregationAMG
from fns.preconditioners.multigrid.cell_centred import CellCentredMultigrid
from fns.preconditioners.multigrid.classical import ClassicalAMG
from fns.preconditioners.multigrid.nodal import NodalAMG
from fns.preconditioners.multigrid.p_multigrid import PMultigrid
from fns.preconditioners.multigrid.smoothed_aggregation import SmoothedAggregation
from fns.preconditioners.multigrid.upwind import UpwindMultigrid
from fns.preconditioners.multigrid.voxels import VoxelMultigrid
from fns.preconditioners.transform.fast_diagonalisation import FastDiagonalisation, differs_locally, separable_fit


@dataclass(frozen=True, eq=False)
class Row:
    method: Method
    iterations: int  # how many it usually takes there, which is all that the work model is told
    systems: str  # the condition and the method's needs, in words
    condition: Callable[[LinearSystem], object] = lambda system: True
    control: Method | None = None  # the same without weights, for model="unlearned"


def separable(system: LinearSystem) -> bool:
    """Return whether A is separable, or nearly. Clearly patchy diffusion is spared the fit."""
    facts = system.facts
    if facts.stencil is not None and facts.stencil.is_star and facts.real and facts.elliptic and facts.patchy:
        return False
    # The fit samples A, and can miss a box that scatters waves.
    if (patch := system.remembered(find_patch)) and max(high - low for low, high in patch.box) > 3:
        return False
    fit = system.remembered(separable_fit)
    return fit is not None and (differs_locally(system, fit) or fit.misfit < 1e-4)


def separable_with_short_modes(system: LinearSystem) -> bool:
    """Along an axis that no fast transform fits, the work per unknown grows with its length."""
    fit = system.remembered(separable_fit) if separable(system) else None
    return fit is not None and fit.dense_length <= (600 if fit.exact else 150)


def definite_lines(system: LinearSystem) -> bool:
    """Tridiagonal solves without pivoting are then quicker than one more transform."""
    facts, fit = system.facts, system.remembered(separable_fit) if separable(system) else None
    if fit is None or not (fit.exact and facts.real and facts.elliptic) or fit.dense_length:
        return False
    return system.stencil.radii[fit.line_axis] == 1 and not system.stencil.periodic[fit.line_axis]


def transform_boundaries(system: LinearSystem) -> bool:
    return system.facts.A.uniform and has_transform_boundaries(system)


def only_analytic(system: LinearSystem) -> bool:
    return not system.has_multigrid


def strong_pml(system: LinearSystem) -> bool:
    """A guide that runs into such a layer makes the nodal operator of `curl_curl` nearly indefinite."""
    guide, grid = system.remembered(waveguide_of), system.facts.yee_grid
    return guide is not None and grid is not None and guide.stretch(grid) > 50


def easy_saddle_point(system: LinearSystem) -> bool:
    return system.facts.is_staggered and system.facts.viscosity_contrast < 100


def mild_density(system: LinearSystem) -> bool:
    """The methods on the low band take the coefficient under the derivative for smooth."""
    return system.facts.open_waves and system.facts.density_contrast <= 3


def hard_waves_in_a_small_cube(system: LinearSystem) -> bool:
    facts = system.facts
    if not facts.open_waves or system.stencil.dim != 3 or facts.wavenumber * max(facts.A.grid) > 120:
        return False
    if facts.wavenumber > 1.25 or not mild_density(system):
        return True
    pml, fit = PML.of(system.stencil), system.remembered(separable_fit)
    return pml is not None and fit is not None and pml.holds_bodies(fit)


def waves_in_3d(system: LinearSystem) -> bool:
    return mild_density(system) and system.stencil.dim == 3


def smooth_waves(system: LinearSystem) -> bool:
    """Sharp edges and slow bodies trap waves, which an inner iteration carries only a short way."""
    return mild_density(system) and system.facts.roughness < 0.01 and system.facts.trapping < 3


def large(system: LinearSystem) -> bool:
    return system.unknowns >= 200_000


def uniform_plate(system: LinearSystem) -> bool:
    return system.facts.A.uniform and system.facts.fourth_order


def screened_plate(system: LinearSystem) -> bool:
    facts = system.facts
    is_plate = facts.stencil is not None and facts.elliptic and facts.fourth_order and not facts.isolated_points
    return is_plate and facts.shape_spread < 0.05 and facts.contrast < 10 and facts.relative_sums.real.min() > 1e-6


def turning_anisotropy(system: LinearSystem) -> bool:
    facts = system.facts
    return facts.stencil is not None and not (facts.is_m_matrix or facts.isolated_points or facts.has_jumps)


def off_the_cpu(system: LinearSystem) -> bool:
    return not system.on_host


def pairs_suffice(system: LinearSystem) -> bool:
    """Aggregation has the cheapest set-up. It needs negative couplings, and for a symmetric A, few of them."""
    facts = system.facts
    if facts.symmetric and facts.real and not facts.is_damped:
        return facts.positive_share < 0.005 and system.entries <= 8 * system.unknowns
    return facts.is_damped or facts.is_m_matrix


def has_modes(system: LinearSystem) -> bool:
    """In 2D, nodal AMG holds the rotation well enough, and has the cheaper set-up."""
    hints = system.hints
    return hints.near_null_space is not None or (hints.coordinates is not None and hints.coordinates.shape[1] == 3)


def firm_diagonal(system: LinearSystem) -> bool:
    return not system.facts.has_weak_diagonal


def constants_suffice(system: LinearSystem) -> bool:
    """Return whether relaxation leaves an error that is locally constant, and not linear or rigid."""
    facts = system.facts
    if not facts.symmetric and not facts.is_m_matrix and facts.stencil is not None:  # central differences
        return False
    # Where positive couplings are rare, so are weak rows. Quadratic elements have a few at each jump.
    if facts.has_weak_diagonal and not (facts.symmetric and facts.positive_share < 0.1):
        return False
    return not (facts.fourth_order or facts.points or facts.constant is not None)


def low_order_scalar(system: LinearSystem) -> bool:
    return system.facts.positive_share < 0.3 and constants_suffice(system)


SECOND_TRY = 200  # a row with this many iterations may well fail
# fmt: off
TABLE = (
    # These take one step, or a few.
    Row(Triangular(),            1, "triangular in some order"),
    Row(Banded(),                1, "1D, narrow or tiny"),
    Row(FastDiagonalisation(),   1, "Poisson, and other separable definite systems with a transform's boundaries",
        definite_lines),
    Row(FastTransform(),         1, "other uniform stencils with a transform's boundaries", transform_boundaries),
    Row(CapacitanceMatrix(),     1, "other constant stencils with Dirichlet boundaries"),
    Row(Patched(),               4, 'with `model="analytic"`, waves that are separable but for a box', only_analytic),
    Row(FastDiagonalisation(),   3, "nearly separable, of moderate side", separable_with_short_modes),
    # Blocks.
    Row(Bordered(),             15, "up to 16 constraint rows"),
    Row(EdgeElements(),         30, "edge elements, with `gradient=`"),
    Row(WaveguideModes(),       15, "a 3D waveguide that runs into a strong PML", strong_pml),
    Row(CurlCurl(),             25, "Maxwell's equations on a 3D Yee grid"),
    Row(PressureFirst(),        15, "reservoir Jacobians"),
    Row(SaddlePoint(),          30, "staggered Stokes or Darcy flow of low contrast", easy_saddle_point),
    Row(SaddlePoint(),          60, "other saddle points"),
    # Waves with a sponge or a PML.
    Row(FastDiagonalisation(),  40, "3D waves up to 20 wavelengths across, on a coarse grid or with bodies in the PML",
        hard_waves_in_a_small_cube),
    Row(LearnedStandingWaves(), 10, "other 3D waves", waves_in_3d, UnlearnedStandingWaves()),
    Row(FactoredBand(),          8, "2D waves, if the density varies at most threefold", mild_density),
    Row(LearnedStandingWaves(), 10, "smooth media on coarser grids, or on a GPU", smooth_waves,
        UnlearnedStandingWaves()),
    # Elliptic operators on a grid.
    Row(LearnedCellCentred(),    8, "five- or seven-point diffusion from 200,000 unknowns", large),
    Row(CellCentredMultigrid(),  8, "five- or seven-point diffusion"),
    Row(UpwindMultigrid(),      15, "five- or seven-point convection"),
    Row(FastTransform(),        30, "uniform plates", uniform_plate),
    Row(MeanSymbol(),           10, "fourth order with a mass term, as in a phase field", screened_plate),
    Row(GalerkinMultigrid(),    15, "an anisotropy across the axes", turning_anisotropy),
    Row(GalerkinMultigrid(),    15, "definite stencils on a GPU", off_the_cpu),
    Row(LearnedWindows(),       25, "other elliptic stencils on a GPU", off_the_cpu),
    Row(FastDiagonalisation(),   3, "nearly separable, of any side", separable),
    # Elliptic operators on any mesh.
    Row(VoxelMultigrid(),       15, "3D elasticity on voxels or bricks"),
    Row(AggregationAMG(),       20, "M-matrices with short or unsymmetric rows; short time steps", pairs_suffice),
    Row(PMultigrid(),           30, "hierarchical and discontinuous elements; quadratic solids", firm_diagonal),
    Row(PMultigrid(),          100, "the same, if nearly incompressible or very anisotropic"),
    Row(SmoothedAggregation(),  25, "with `near_null_space=`; 3D solids and shells with `coordinates=`", has_modes),
    Row(NodalAMG(),             20, "elasticity and plates", firm_diagonal),
    Row(NodalAMG(),            100, "shells and nearly incompressible solids"),
    Row(ClassicalAMG(),         10, "finite elements with one unknown per point", constants_suffice),
    Row(AggregationAMG(),       35, "the same with complex entries", low_order_scalar),
    # Second tries. They take so many iterations that the direct fallback usually goes first.
    Row(WaveguideModes(),       30, "any 3D waveguide"),
    Row(FactoredBand(),         60, "any 2D waves"),
    Row(LearnedStandingWaves(), 100, "any waves", control=UnlearnedStandingWaves()),
    Row(ClassicalAMG(),        200, "real, with a positive diagonal"),
    Row(AggregationAMG(),      200, "a positive diagonal"),
    Row(FastDiagonalisation(), 200, "any stencil but diffusion", lambda system: not system.facts.elliptic),
    Row(MeanSymbol(),          300, "any stencil"),
    Row(GaussSeidel(),        3000, "a full diagonal"),
)
# fmt: on
