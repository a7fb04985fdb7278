"""The crossovers for many right-hand sides with one A, where a dearer set-up may pay."""

from fns.solver.selection.plan import Plan
from fns.solver.selection.ranking import Candidate
from fns.solver.selection.work_model import seconds_around_a_solve

_FEWEST_TOGETHER = 4  # columns that are worth a block
_SIDE_BY_SIDE = 0.7  # what a column costs among others that each have a thread, over what it costs alone
_USUAL_DECADES = 6  # the table's iterations are for the default tolerance


def _setup_left(plan: Plan, candidate: Candidate) -> float:
    return 0.0 if plan.ready(candidate) else plan.cost(candidate).setup


def best_for_block(plan: Plan, columns: int, may_iterate: bool) -> Candidate | None:
    """Return the method that should take this many right-hand sides as a block, if that beats one after another."""
    if columns < _FEWEST_TOGETHER:
        return None
    plan.system.whole.expect_many_columns()
    if (leader := plan.leader()) is None:
        return None
    may_iterate = may_iterate and plan.facts.real and plan.system.definite

    def total(candidate: Candidate, share: float, around: float = 0.0) -> float:
        setup = _setup_left(plan, candidate)
        return setup + columns * (share * (plan.seconds(candidate) - setup) + around)

    able = [other for other in plan.ranking.all() if other.method.block_share and (other.is_direct or may_iterate)]
    one_by_one = total(leader, _SIDE_BY_SIDE, seconds_around_a_solve(plan.system))
    return plan.ranking.cheapest(
        able, lambda other: total(other, other.method.block_share or 1), lambda seconds: seconds < one_by_one
    )


class Amortiser:
    """The search for a dearer set-up that a sequence pays for. It expects as many more solves as there were."""

    def __init__(self) -> None:
        self._solves, self._measured = 0, dict[Candidate, float]()

    def note_solve(self, plan: Plan) -> None:
        last = plan.carry_over.last_solve
        if last is None or last.candidate.inverse is not None or last.candidate.iteration.exact:
            return
        self._solves += 1
        if self._solves == 1:
            iterations = last.iterations * _USUAL_DECADES / max(last.decades, 1)
            self._measured = {last.candidate: plan.cost(last.candidate).of(iterations)}
            return

        def seconds(candidate: Candidate) -> float:
            setup = _setup_left(plan, candidate)
            return self._measured.get(candidate, plan.seconds(candidate) - setup) + setup / self._solves

        plan.preferred = min((other for other in plan.ranking.all() if not other.is_direct), key=seconds, default=None)
