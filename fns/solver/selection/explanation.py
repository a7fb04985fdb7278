"""Why a method was chosen: the table of `Solver.explain`."""

from dataclasses import dataclass, field
from typing import Any

from fns import registry
from fns.preconditioners.base import Preconditioner
from fns.preconditioners.method import Method
from fns.solver.selection.plan import Plan
from fns.solver.selection.ranking import Candidate


@dataclass(frozen=True)
class Row:
    """One method. `seconds` and `iterations` are estimates, and None if it has a `reason` not to run."""

    method: str
    seconds: float | None
    iterations: float | None
    reason: str | None
    parameters: dict[str, Any] = field(default_factory=dict)


@dataclass(frozen=True)
class Explanation:
    """A printable table. `rows` has the chosen method, the others that suit by their time, and then the rest."""

    rows: list[Row]
    chosen: str

    def __repr__(self) -> str:
        width = max(len(row.method) for row in self.rows)
        lines = [f"{'method':{width}}  estimate and parameters, or why not"]
        for row in self.rows:
            figures = row.reason or f"{row.seconds:.2g} s, {row.iterations:.0f} iteration(s)"
            settings = "".join(f", {key}={value!r}" for key, value in row.parameters.items())
            lines.append(f"{row.method:{width}}  {figures}{settings}" + ("  ← chosen" if row is self.rows[0] else ""))
        return "\n".join([*lines, f"set up: {self.chosen}"])


def _row(plan: Plan, candidate: Candidate) -> Row:
    method, cost = candidate.method, plan.cost(candidate)
    parameters = {key: getattr(method, key) for key in method.parameters()}
    return Row(method.name, cost.total, cost.iterations, None, parameters)


def _reason(plan: Plan, kind: type[Preconditioner]) -> str:
    if reason := plan.ranking.reasons.get(kind.name):
        return reason
    if not issubclass(kind, Method):
        return plan.choice.why_not(kind.name) or "it was registered after this solver was made"
    excluded = plan.choice.why_not(kind.name, kind.tier)
    return excluded or kind().refusal(plan.system) or 'it suits A, but "auto" keeps it for other systems'


def explain(plan: Plan) -> Explanation:
    chosen, inverse = plan.first()
    others = [_row(plan, other) for other in plan.ranking.all() if other.method.name != chosen.method.name]
    rows = [_row(plan, chosen), *sorted(others, key=lambda row: row.seconds or 0)]
    suiting = {row.method for row in rows}
    kinds = sorted(registry.classes_of(Preconditioner).items())
    rest = [Row(name, None, None, _reason(plan, kind)) for name, kind in kinds if name not in suiting]
    return Explanation(rows + rest, inverse.description)
