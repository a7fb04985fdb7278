"""The patch as a method: its direct solve, and then fast diagonalisation."""

from fns.preconditioners.block.algebra import Applying, Composed, Successive, Times
from fns.preconditioners.helmholtz.patch import Patch
from fns.preconditioners.linear_system import LinearSystem
from fns.preconditioners.method import Method, Tier
from fns.preconditioners.transform.fast_diagonalisation import SeparableInverse, separable_fit
from fns.preconditioners.work import Effort


def find_patch(system: LinearSystem) -> Patch | None:
    fit = system.remembered(separable_fit) if system.facts.open_waves and system.stencil.is_star else None
    return None if fit is None else Patch.find(system.stencil, fit)


class Patched(Method):
    name = "patch"
    tier = Tier.ANALYTIC
    needs_grid = True

    def unmet_need(self, system: LinearSystem) -> str | None:
        if system.remembered(find_patch) is None:
            return "A is no five- or seven-point wave operator with absorbing sides that is separable outside one box"
        return None

    def effort(self, system: LinearSystem) -> Effort:
        patch, fit = system.remembered(find_patch), system.remembered(separable_fit)
        assert patch is not None and fit is not None
        box, rest = patch.effort, fit.effort(system.unknowns)
        return Effort(box.setup + rest.setup, box.iteration + rest.iteration)

    def setup(self, system: LinearSystem) -> Composed:
        patch, fit, A = system.remembered(find_patch), system.remembered(separable_fit), system.matrix
        assert patch is not None and fit is not None
        box, rest = patch.inverse(system.facts.absorption_sign), SeparableInverse(patch.A, fit, definite=False)
        operator = Successive(Times(A), Applying(box, A), Applying(rest, A))
        return Composed(operator, f"{rest.description}, after {box.description}")
