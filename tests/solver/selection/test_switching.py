"""Leaving a method by its observed convergence, and reusing a set-up along a sequence."""

import pytest
from systems import DISC, laplacian, masked

import fns
from fns.solver.krylov.monitor import Monitor, Patience, Stop
from fns.solver.selection.reuse import Solve
from fns.solver.selection.switching import Schedule, is_worth_leaving
from fns.solver.selection.work_model import Cost

A = masked(laplacian((90, 90)), DISC)
COST = Cost(setup=1.0, iteration=0.1, iterations=20)


def after(steps, rate, patience=None):
    monitor = Monitor(1e-6, 10_000)
    monitor.begin(1.0, patience or Patience())
    for step in range(steps):
        if not monitor.record(rate ** (step + 1)):
            break
    return monitor


@pytest.mark.parametrize(
    ("steps", "rate", "other_seconds", "leaves"),
    [
        (10, 0.5, 5, False),  # ten more steps finish
        (10, 0.95, 5, True),  # 260 more would not
        (3, 0.999, 1, False),  # too early to judge
        (10, 0.999, 100, False),  # it has used only 2% of the other's time
        (45, 0.999, 100, True),  # which is enough where there is no progress
    ],
)
def test_a_method_is_left_when_the_rest_would_take_longer(steps, rate, other_seconds, leaves):
    assert is_worth_leaving(COST, after(steps, rate), other_seconds) == leaves


def test_a_slow_method_makes_way_and_the_next_solve_remembers():
    plan = fns.Solver(A)._system.plan
    schedule = Schedule(plan)
    slow, patience = schedule.next()
    monitor = after(1000, 0.99, patience)
    assert slow.method.name == "aggregation_amg" and monitor.stop is Stop.SLOW and monitor.steps <= 20
    schedule.failed(slow, monitor)
    second = schedule.next()[0]
    assert second.method.name == "classical_amg" and plan.inverse(second)
    assert Schedule(plan).next()[0] is second


def test_a_method_that_keeps_promising_is_not_restarted_before_the_direct_fallback():
    schedule, tried = Schedule(fns.Solver(A)._system.plan), []
    while not (candidate := schedule.next()[0]).is_direct and len(tried) < 50:
        tried.append(candidate)
        monitor = after(5, 0.1)  # one more step seems to finish
        monitor.stop = Stop.SLOW
        schedule.failed(candidate, monitor)
    assert candidate.is_direct and max(map(tried.count, tried)) <= 2


def test_a_breakdown_gets_a_second_try_in_fgmres_and_then_no_more():
    schedule, tried = Schedule(fns.Solver(A, method="classical_amg")._system.plan), []
    while turn := schedule.next():
        tried.append(turn[0].iteration.accelerate)
        schedule.failed(turn[0], after(3, 1e9))
    assert tried == ["cg", "fgmres"]


def test_only_the_direct_fallback_is_left_when_asked():
    schedule = Schedule(fns.Solver(A)._system.plan)
    schedule.keep_only_direct()
    assert schedule.next()[0].is_direct and schedule.next() is None


def test_a_set_up_is_kept_until_it_has_lost_its_own_cost():
    solver = fns.Solver(A)
    plan = solver._system.plan
    plan.carry_over.record(Solve(plan.leader(), 12, 6))
    for iterations, is_kept in ((12, True), (500, True), (12, False)):
        solver.update(1.01 * A)
        plan = solver._system.plan
        assert (plan.carry_over.kept is not None) == is_kept
        plan.carry_over.record(Solve(plan.leader(), iterations, 6))
