"""Which of the shipped models of the paper's network was made for a test case."""

import functools
import json

from fns.equations import build_equation
from fns.equations.base import Case, Equation
from fns.models.files import SHIPPED


@functools.cache
def _made_for(equation: str) -> dict[str, tuple[Equation, str]]:
    runs = {path.stem: json.loads(path.read_bytes())["run"] for path in sorted(SHIPPED.glob("paper_*.json"))}
    return {
        name: (build_equation(run["equation"]), run["smoother"]["name"])
        for name, run in runs.items()
        if run["equation"]["name"] == equation and run["corrector"]["name"] == "paper"
    }


def paper_model_for(equation: Equation, case: Case, smoother: str) -> str | None:
    """Pick a model that was tested on this case, preferring the same right-hand sides, and then the same smoother."""
    fitting = {
        name: (trained_on.test_rhs == equation.test_rhs, own_smoother == smoother)
        for name, (trained_on, own_smoother) in _made_for(getattr(equation, "name", "")).items()
        if case in trained_on.cases()
        and all(getattr(trained_on, key, 0) == getattr(equation, key, 0) for key in ("dim", "flipped", "xi"))
    }
    return max(fitting, key=fitting.__getitem__, default=None)
