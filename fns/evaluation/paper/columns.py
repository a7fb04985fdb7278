"""Measuring the methods of one case under both protocols. Finished measurements are read back."""

import hashlib
import json
from collections.abc import Callable
from dataclasses import asdict, dataclass, replace
from pathlib import Path
from typing import Any

from fns.equations import build_equation
from fns.equations.base import Equation
from fns.evaluation.baselines import baseline
from fns.evaluation.measure import Limits, Method, measure, model_method
from fns.evaluation.model_plots import Rows
from fns.evaluation.paper.cases import AUTHORS, META_MGNET, PaperCase, Variant
from fns.evaluation.report import without_corrector
from fns.formats.atomic import write_json
from fns.models.files import load_model


@dataclass(frozen=True)
class Columns:
    """The columns of one of the paper's tables.

    `files` has each model's checkpoint. `limits` serve the authors' protocol, and `brief` everything else.
    """

    case: PaperCase
    files: dict[str, Path]
    folder: Path
    limits: Limits
    brief: Limits

    def equation(self, protocol: str) -> Equation:
        stored = load_model(self.files[self.case.models[0]])[1]["run"]["equation"]
        return build_equation({**stored, **self.case.equations[protocol]})

    def fns(self, variant: Variant, protocol: str) -> Rows:
        path, limits = self.files[variant.model_for(protocol)], self.limits if protocol == AUTHORS else self.brief
        return self._measured(
            f"FNS ({variant.smoother})", protocol, path, limits, lambda: model_method(load_model(path)[0], "none")
        )

    def smoother_alone(self, variant: Variant) -> Rows:
        path = self.files[variant.model]

        def method() -> Method:
            return model_method(without_corrector(load_model(path)[0]), "none")

        return self._measured(f"{variant.smoother} alone", AUTHORS, path, self.brief, method)

    def baseline(self, name: str, protocol: str) -> Rows:
        path = self.files[META_MGNET] if name == "meta_mgnet" else None

        def method() -> Method:
            return model_method(name, "none") if name == "analytic" else baseline(name, str(path))

        return self._measured(name, protocol, path, self.brief, method)

    def _measured(
        self, name: str, protocol: str, source: Path | None, limits: Limits, make: Callable[[], Method]
    ) -> Rows:
        equation = self.equation(protocol)
        first, second = (equation.test_system(equation.cases()[0], index)[1] for index in (0, 1))
        # The convection and Helmholtz cases have one fixed right-hand side, so one run says it all.
        systems = 1 if first.equal(second) else limits.systems
        limits = replace(limits, systems=systems, squared=self.case.squared and protocol == AUTHORS)
        digest = source and hashlib.sha256(source.read_bytes()).hexdigest()
        key: dict[str, Any] = {"limits": asdict(limits), "checkpoint": digest}
        path = self.folder / "measured" / f"{name} {protocol}.json".replace(" ", "_")
        if path.exists() and (stored := json.loads(path.read_bytes()))["key"] == key:
            return stored["rows"]
        print(f"Measuring {self.folder.name}: {name}, {protocol}", flush=True)
        method = make()
        rows = [measure(name, method, equation, test, limits) for test in equation.cases()]
        write_json(path, {"key": key, "rows": rows})
        return rows
