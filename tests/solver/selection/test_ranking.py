"""The table, the work model and the ranking that they give."""

import pickle
import re

import numpy as np
import pytest
import scipy.sparse as sp
from runs import ROOT
from systems import DISC, SUITED, blobs, diffusion, hints_for, laplacian, masked, noise

import fns
from fns import registry
from fns.preconditioners.method import Tier
from fns.preconditioners.work import Work
from fns.solver.selection.table import TABLE
from fns.solver.selection.work_model import RATES, Cost, seconds

MANUAL = (ROOT / "docs" / "methods.md").read_text()
METHODS = registry.classes_of(fns.Preconditioner)


def plan_of(A, **options):
    return fns.Solver(A, **options)._system.plan


def test_the_manual_has_the_table():
    rows = re.findall(r"^\| ([^|]+) \| \[?`(\w+)`[^|]* \| (\d+) \|$", MANUAL, re.MULTILINE)
    assert rows == [(row.systems, row.method.name, str(row.iterations)) for row in TABLE]


def test_every_method_has_a_row_but_the_direct_fallback():
    listed = {method.name for row in TABLE for method in (row.method, row.control) if method}
    assert listed == set(METHODS) - {"sparse_lu"} and len(METHODS) == 29


def test_a_control_has_no_weights():
    assert all(row.method.tier is Tier.LEARNED and row.control.tier is Tier.UNLEARNED for row in TABLE if row.control)


def test_every_count_has_a_rate_and_threads_shorten_all_but_serial_work():
    assert list(RATES) == list(vars(Work()))
    for kind in RATES:
        alone, shared = (seconds(Work(**{kind: 1e9}), True, threads) for threads in (1, 64))
        assert alone == pytest.approx(RATES[kind].nanoseconds)
        assert shared == alone if kind == "serial_flops" else alone / 64 < shared < alone


def test_a_cost_adds_up_its_growing_iterations():
    assert Cost(setup=1.0, iteration=0.5, iterations=4, growth=0.25).total == 1 + 4 * 0.5 + 0.25 * 4**2 / 2


def test_later_rows_are_not_examined_if_an_earlier_one_holds():
    plan = plan_of(laplacian((90, 70)))
    assert "points" not in vars(plan.facts) and not plan.system.whole.analyses


def test_a_method_whose_set_up_declines_makes_way_for_the_next_row():
    plan = plan_of(diffusion(np.exp(3 * noise(90, 90))))
    assert "cells" in plan.ranking.reasons["cell_centred_multigrid"]
    assert plan.first()[0].method.name == "aggregation_amg"


def test_the_direct_fallback_goes_ahead_of_a_second_try_only_after_its_analysis():
    A = laplacian((120, 120)) - sp.diags_array(0.5 + 0.2 * blobs((120, 120)).ravel())
    plan = plan_of(A)
    assert plan.first()[0].is_direct and plan.system.whole.analyses
    assert plan_of(A, fallback=False).first()[0].method.name == "fast_diagonalisation"


def test_many_columns_pay_for_a_dearer_set_up():
    A = masked(laplacian((90, 90)), DISC)
    assert not fns.solve(A, noise(A.shape[0], 2)).handed_over
    assert fns.solve(A, noise(A.shape[0], 300)).handed_over


# These parameters have an effect only on more levels, or on uneven couplings.
SHOWS_ON = {
    ("aggregation_amg", "strength"): lambda: diffusion(np.exp(2 * noise(90, 90))),
    ("classical_amg", "cycle"): lambda: laplacian((300, 300)),
    ("nodal_amg", "cycle"): lambda: laplacian((200, 200)) @ laplacian((200, 200)),
    ("aggregation_amg", "levels"): lambda: laplacian((200, 200)),
}
PARAMETERS = [(name, key, declared) for name, kind in METHODS.items() for key, declared in kind.parameters().items()]


@pytest.mark.parametrize(("name", "key", "declared"), PARAMETERS, ids=[f"{name} {key}" for name, key, _ in PARAMETERS])
def test_each_parameter_is_documented_shown_checked_and_has_an_effect(name, key, declared):
    assert re.search(rf"^\|[^|]*`{name}`[^|]*\| `{key}` \|.*{re.escape(declared.meaning)}", MANUAL, re.MULTILINE)
    A, hints = SHOWS_ON.get((name, key), SUITED[name])(), hints_for(name)
    middle = (declared.low + declared.high) / 2
    values = declared.choices or [type(declared.high)(value) for value in (declared.low, middle + declared.is_whole)]
    solvers = [fns.Solver(A, method={"name": name, key: value}, **hints) for value in values]
    assert f"{key}={values[0]!r}" in str(solvers[0].explain())
    results = [solver.solve(A @ noise(A.shape[0])) for solver in solvers]
    assert len({result.x.tobytes() for result in results}) == len(values)
    with pytest.raises(ValueError, match=f"{key} of {name} must be"):
        fns.Solver(A, method={"name": name, key: -1})


def test_a_misspelt_parameter_is_refused_with_the_list():
    with pytest.raises(ValueError, match="no parameter 'strenght'; it has strength, weights, cycle"):
        fns.solve(np.eye(2), [1, 1], method={"name": "classical_amg", "strenght": 0.5})
    with pytest.raises(ValueError, match="settings with a name"):
        fns.solve(np.eye(2), [1, 1], method={"strength": 0.5})


def test_settings_are_copied_and_pickled():
    settings, A = {"name": "classical_amg", "strength": 0.6}, SUITED["classical_amg"]()
    solver = fns.Solver(A, method=settings)
    settings["strength"] = 0.1
    assert pickle.loads(pickle.dumps(solver)).explain().rows[0].parameters["strength"] == 0.6
