"""`fns.tune`. Its clock is replaced by one that counts iterations, so that nothing here is timed."""

import itertools
import types

import numpy as np
import pytest
from systems import SUITED, laplacian, noise

import fns
from fns.benchmark.tuning import tuning_table
from fns.solver import tuning

A = SUITED["classical_amg"]()
SYSTEMS = [(A, noise(A.shape[0], seed=seed), {"fallback": False}) for seed in range(2)]


@pytest.fixture
def counting_clock(monkeypatch):
    now = [0.0]

    def solve_with(solver, b, options, real=tuning.solve_with):
        result = real(solver, b, tuning.replace(options, deadline=np.inf, maxiter=40))
        now[0] += result.iterations
        return result

    monkeypatch.setattr(tuning, "solve_with", solve_with)
    monkeypatch.setattr(tuning, "time", types.SimpleNamespace(perf_counter=lambda: now[0]))


def test_it_finds_settings_that_can_be_pasted(counting_clock, capfd):
    settings = fns.tune(SYSTEMS, seconds=1000)
    b = noise(A.shape[0], seed=7)
    assert fns.solve(A, b, method=eval(repr(settings))).iterations < fns.solve(A, b).iterations / 1.5
    assert settings["name"] == "classical_amg" and "study" not in capfd.readouterr().err


def test_it_returns_none_where_auto_cannot_be_beaten(counting_clock):
    assert fns.tune([(laplacian((40, 50)), noise(2000))], seconds=500) is None


def test_a_lucky_trial_is_not_confirmed():
    times = {None: itertools.cycle([1.0]), "lucky": itertools.cycle([0.5, 1.05])}
    clock = types.SimpleNamespace(systems=[0], seconds=lambda index, method: next(times[method]))
    assert not tuning._is_clearly_faster(clock, "lucky", end=0)


@pytest.mark.parametrize(
    ("systems", "seconds", "cause"),
    [
        ([], 1, "empty"),
        ([A], 1, r"system 1 must be \(A, b\)"),
        ([(*SYSTEMS[0][:2], {"method": "banded"})], 1, "without method"),
        (SYSTEMS, 0, "seconds must be"),
        ([([[1, -1], [-1, 1]], [1, 1])], 1, "does not converge"),
    ],
)
def test_bad_input_is_named(systems, seconds, cause):
    with pytest.raises(ValueError, match=cause):
        fns.tune(systems, seconds)


def test_the_benchmark_has_three_families_with_three_held_out_members():
    rows = tuning_table(repeats=0, seconds=0.01, shrink=8).rows
    assert [len(row[-1].split(",")) for row in rows] == [3, 3, 3]
