"""Trying a model on the equation's systems before training, and advising only changes that pass the same trial."""

from collections.abc import Iterator
from contextlib import suppress
from typing import Any, NamedTuple

import torch

from fns.correctors.base import Corrector
from fns.equations.base import Case, Equation, stream
from fns.errors import InputError, require
from fns.models.adapters import evaluating
from fns.models.model import Model
from fns.registry import find
from fns.training.batch import Stack, stacked
from fns.training.unrolled import length

# One application of a smoother that grows white noise more than this leaves H no chance.
_WORST_GROWTH = 30.0
# Training systems to try. The test cases add one of each kind that the equation names.
_DRAWS = 4
_MOST_ADVICE = 2
_OTHER_SMOOTHERS = ("jacobi", "conv", "krylov", "none")
_OTHER_CORRECTORS = ("merged_cells", "unet", "graph")


class _Examples(NamedTuple):
    drawn: list[Stack]
    tested: list[Stack]


def _examples(equation: Equation) -> _Examples:
    n = min(equation.train_sizes or ())
    drawn = [equation.sample("train", n, stream("train", index), index) for index in range(_DRAWS)]
    kinds = {case.label: Case(case.label, n, case.parameters) for case in equation.cases()}
    return _Examples(stacked(drawn), stacked([equation.test_system(case, 0) for case in kinds.values()]))


def _try(model: Model, equation: Equation, examples: _Examples) -> None:
    smoother_alone = model.with_corrector("none", post_smooth=False)
    with evaluating(smoother_alone), evaluating(model), torch.random.fork_rng([]):
        for A, _, _ in examples.drawn + examples.tested:
            model.setup(A)
        for A, f, _ in examples.drawn:
            smoothed = smoother_alone.setup(A).apply(f)
            growth = float((length(A.residual(smoothed, f)) / length(f)).max())
            require(
                growth <= _WORST_GROWTH,
                f"the {model.smoother.name} smoother diverges on {equation.name}: one application multiplies the "
                f"residual by {growth:.1e}, because the diagonal is small beside the other entries",
            )


def _alternatives(example: Any) -> Iterator[tuple[str, dict[str, Any]]]:
    """Yield the overrides of `train.py` that change one part, each with the settings that it leads to."""
    for name in _OTHER_SMOOTHERS:
        yield f"smoother={name}", {"smoother": name}
    for name in _OTHER_CORRECTORS:
        yield f"corrector={name}", {"corrector": find(Corrector, {"name": name}).settings_for({"name": name}, example)}
    yield "corrector=spectral corrector.form=multiplier corrector.terms=1", {"corrector": "spectral"}


def _advice(model: Model, equation: Equation, examples: _Examples) -> str:
    working = []
    for override, change in _alternatives(examples.drawn[0].A):
        with suppress(InputError):
            _try(Model(**model.settings | change), equation, examples)
            working.append(override)
        if len(working) == _MOST_ADVICE:
            break
    return f"use {' or '.join(working) or 'corrector=graph smoother=none'}"


def refuse_mismatch(model: Model, equation: Equation) -> None:
    """Raise if the model cannot serve some kind of system of this equation."""
    examples = _examples(equation)
    try:
        _try(model, equation, examples)
    except InputError as error:
        # What follows the semicolon is advice for `fns.solve`.
        cause = str(error).partition("; ")[0] if model.is_built_in else str(error)
        raise InputError(f"{cause}; {_advice(model, equation, examples)}") from error


def refuse_other_grids(model: Model, equation: Equation, with_tests: bool) -> None:
    """Raise if a user's network fails on one of the sizes that the run would give it."""
    if model.is_built_in:
        return
    tested = [min(equation.test_sizes or ()), max(equation.test_sizes or ())] if with_tests else []
    errors, sizes = {}, list(dict.fromkeys([*(equation.train_sizes or ()), *tested]))
    for n in sizes:
        A, f = equation.sample("train", n, stream("train", 0))
        try:
            with evaluating(model), torch.random.fork_rng([]):
                model.setup(A).apply(f)
        except InputError:
            return  # `refuse_mismatch` words this
        except RuntimeError as error:
            errors[n] = error
    if errors:
        failed, size = next(iter(errors)), next((n for n in sizes if n not in errors), "N")
        cause = f"`{model.corrector.name}` or `{model.smoother.name}` fails at n={failed} ({errors[failed]})"
        remedy = f"if it is made for one grid, set equation.train_sizes=[{size}] equation.n={size}"
        raise InputError(f"{cause}; {remedy}") from errors[failed]
