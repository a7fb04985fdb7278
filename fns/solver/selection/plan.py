"""The candidates for one operator, each set up when it is first needed."""

from collections.abc import Collection
from dataclasses import replace

import numpy as np
import torch

from fns.errors import PROGRESS, InputError, Unsuitable
from fns.preconditioners.direct import pardiso
from fns.preconditioners.direct.fallback import may_not_fit
from fns.preconditioners.inverse import Inverse
from fns.preconditioners.linear_system import LinearSystem
from fns.preconditioners.method import Method, Tier
from fns.preconditioners.work import Work
from fns.runtime.concurrency import ProcessLock
from fns.solver.selection.choice import Choice
from fns.solver.selection.ranking import Candidate, Ranking
from fns.solver.selection.reuse import CarryOver, Reuse
from fns.solver.selection.table import SECOND_TRY
from fns.solver.selection.work_model import Cost, cost_of

# What a set-up raises when A is not what it was taken for.
_BREAKDOWNS = (ArithmeticError, np.linalg.LinAlgError, torch.linalg.LinAlgError)


class Plan:
    """The candidates and their set-ups. Solves correct it, so that the next one starts with the right method."""

    def __init__(self, system: LinearSystem, choice: Choice, earlier: Reuse | None = None) -> None:
        self.system, self.facts, self.choice = system, system.facts, choice
        self.ranking, self.carry_over = Ranking(system, choice), CarryOver(earlier, self.facts)
        # The seconds that a whole solve would take, for the candidates that have proved slow.
        self.projected: dict[Candidate, float] = {}
        # The candidate that a long sequence of solves pays for.
        self.preferred: Candidate | None = None
        self._inverses: dict[tuple[Method, bool], Inverse] = {}
        self._lock = ProcessLock()
        if self.carry_over.may_refresh and (best := self.ranking.first()):
            self.carry_over.refresh(best.method, system, _BREAKDOWNS)

    def ready(self, candidate: Candidate) -> Inverse | None:
        """Return the candidate's inverse if it is set up already."""
        return candidate.inverse or self._inverses.get((candidate.method, candidate.linear))

    def cost(self, candidate: Candidate) -> Cost:
        if candidate.inverse is not None:
            return self.carry_over.kept_cost
        inverse = self.ready(candidate)
        return cost_of(candidate.method, self.system, candidate.iterations, None if inverse is None else inverse.work)

    def seconds(self, candidate: Candidate) -> float:
        """Return what one more solve by this candidate is expected to take."""
        cost = self.cost(candidate)
        solving = self.projected.get(candidate) or cost.of(cost.iterations)
        return solving if self.ready(candidate) else cost.setup + solving

    def leader(self, without: Collection[Candidate] = ()) -> Candidate | None:
        """Return the candidate that a solve starts with."""
        for candidate in (self.preferred, self.carry_over.kept):
            if candidate is not None and candidate not in without and not self.ranking.has_dropped(candidate):
                return candidate
        first = self.ranking.first(without)
        if first not in self.projected:
            return first
        rest = [candidate for candidate in self.ranking.all() if candidate not in without]
        return min((other for other in rest if self.ready(other)), key=self.seconds, default=first)

    def inverse(self, candidate: Candidate, linear: bool = False) -> Inverse | None:
        """Return None if the set-up finds that the method does not suit; it then leaves the ranking."""
        if candidate.inverse is not None:
            return None if linear else candidate.inverse
        key = method, linear = candidate.method, linear or candidate.linear
        with self._lock():
            if key not in self._inverses:
                system = replace(self.system, linear=linear, asker=method.name, block_work=[])
                try:
                    inverse = method.setup(system)
                except (Unsuitable, *_BREAKDOWNS) as error:
                    if method.tier is Tier.USERS and not isinstance(error, Unsuitable):
                        raise
                    self.ranking.drop(method, str(error))
                    return None
                if system.block_work:
                    inverse.work = sum(system.block_work, Work(streamed=system.entries))
                self._inverses[key] = inverse
            return self._inverses[key]

    def first(self, linear: bool = False) -> tuple[Candidate, Inverse]:
        """Set up the first candidate that suits, or say why none does."""
        refused = set[Candidate]()
        while candidate := self.leader(refused):
            if inverse := self.inverse(candidate, linear):
                return candidate, inverse
            refused.add(candidate)
        if self.choice.runs_alone:
            name, reason = list(self.ranking.reasons.items())[-1]
            raise InputError(f"the method {name!r} does not suit A: {reason}")
        remedy = self.why_no_fallback if self.choice.fallback else "leave fallback on, and SuperLU will solve it"
        raise InputError(f"no method suits A among those that fns has; {remedy}")

    def warn_if_in_doubt(self, leader: Candidate) -> None:
        """Say before the first iteration that neither the leader nor the direct fallback can be relied on."""
        if not self.choice.fallback or leader.iterations < SECOND_TRY:
            return
        if (direct := self.ranking.direct) and may_not_fit(self.facts):
            self.ranking.analyse(direct)
        if self.ranking.direct is None:
            PROGRESS.warning("no method suits A well, so the solve may fail, and %s", self.why_no_fallback)

    @property
    def why_no_fallback(self) -> str:
        """The reason, and what would help."""
        if (reason := self.ranking.reasons.get("sparse_lu")) is None:
            return "fallback is off"
        hints, remedies = self.system.hints, []
        if self.system.grid is None and hints.coordinates is None and hints.gradient is None:
            remedies.append("for finite elements, give coordinates=, and for edge elements also gradient=")
        if not pardiso.is_installed():
            remedies.append('pip install ".[pardiso]", or on ARM ".[cholmod]", gives smaller factors')
        return "; ".join([reason, *remedies])

    @property
    def reuse(self) -> Reuse | None:
        """What the plan for the next A may take over."""
        last = self.carry_over.last_solve
        candidate = self.leader() if last is None else last.candidate
        inverse = None if candidate is None else self.ready(candidate)
        if candidate is None or inverse is None:
            return None
        return self.carry_over.for_next(candidate, inverse, self.cost(candidate))
