"""Why a method was chosen: the table of `Solver.explain`."""

from dataclasses import dataclass

from fns.solver.planning.choice import every_method
from fns.solver.planning.plan import Plan


@dataclass(frozen=True)
class Row:
    """`seconds` and `iterations` are estimates, and None for a method that has a `reason` not to run."""

    method: str
    seconds: float | None
    iterations: float | None
    reason: str | None


@dataclass(frozen=True)
class Explanation:
    """It prints as a table. `rows` has the methods that suit in the order of their turns, and then the others."""

    rows: list[Row]
    chosen: str

    def __repr__(self) -> str:
        width = max(len(row.method) for row in self.rows)
        lines = [f"{'method':{width}}  estimate, or why not"]
        for row in self.rows:
            figures = row.reason or f"{row.seconds:.2g} s, {row.iterations:.0f} iteration(s)"
            lines.append(f"{row.method:{width}}  {figures}" + "  ← chosen" * (row is self.rows[0]))
        return "\n".join([*lines, f"set up: {self.chosen}"])


def explain(plan: Plan) -> Explanation:
    plan.ask_the_rest()
    description = plan.first()[1].description
    rows = [Row(own.method.name, plan.seconds[own], own.estimate.cost.iterations, None) for own in plan.in_order()]
    suiting = {row.method for row in rows}
    reasons = {method.name: plan.reasons.get(method.name) or plan.choice.why_not(method) for method in every_method()}
    others = [
        Row(name, None, None, reason or "it was registered after this solver was made")
        for name, reason in sorted(reasons.items())
        if name not in suiting
    ]
    return Explanation(rows + others, description)
