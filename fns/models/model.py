"""A smoother and a corrector together: what training produces and solving runs."""

import copy
import weakref
from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, TypeVar

import torch
from torch import Tensor, nn

from fns.correctors.base import Corrector, iteration
from fns.errors import require
from fns.models import adapters
from fns.models.adapters import PlainCorrector, PlainSmoother, cast_like, evaluating, in_precision
from fns.operators.batches import MixedBatch, by_parts, groups
from fns.operators.graph import GraphOperator
from fns.preconditioners.inverse import Approximation, Correction
from fns.registry import NOT_STORED, build, described, require_choice
from fns.runtime.concurrency import ProcessLock
from fns.smoothers.base import Smoother, Sweep

# A name, settings with a "name", or the part itself.
PartLike = str | Mapping[str, Any] | nn.Module

_seeding = ProcessLock()
# What a trial has shown of a part that does not say whether it takes any precision.
_tried: weakref.WeakKeyDictionary[nn.Module, dict[tuple[torch.dtype, ...], bool]] = weakref.WeakKeyDictionary()


@dataclass(frozen=True)
class Step:
    """One iteration, set up for an operator: u ← u + apply(f − A u)."""

    apply: Approximation
    correction: Correction


SetUp = TypeVar("SetUp", Step, Correction)


def _precision_for(part: Smoother | Corrector, A: Any, trial: Callable[[], object]) -> torch.dtype:
    """That of A if the part can work in it, and otherwise that of its weights."""
    given = A.dtype.to_real()
    if part.any_precision or (of_weights := adapters.weights_precision(part)) in (None, given):
        return given
    assert of_weights is not None
    if part.any_precision is None and (given, of_weights) not in _tried.setdefault(part, {}):
        try:
            with evaluating(part):
                trial()
            _tried[part][given, of_weights] = True
        except RuntimeError:  # any other fault comes again, in the real call
            _tried[part][given, of_weights] = False
    return given if part.any_precision is None and _tried[part][given, of_weights] else of_weights


def _in_groups(A: Any, keys: Sequence[Hashable], set_up: Callable[[Any], SetUp]) -> SetUp:
    """Set up for each group of members whose keys are equal."""
    members = groups(keys)
    operators = [A.part(group) for group in members]
    set_ups = [set_up(operator) for operator in operators]
    functions = [done.apply for done in set_ups]
    return replace(set_ups[0], apply=by_parts(list(zip(members, operators, functions, strict=True))))


class _Fitted(Smoother):
    """A smoother that takes any precision, and returns the type that it was given."""

    def __init__(self, smoother: Smoother) -> None:
        super().__init__()
        self.smoother = smoother
        vars(self).update({key: getattr(smoother, key) for key in ("name", "smooths", "linear", "symmetric")})

    def setup(self, A: Any) -> Sweep:
        smoother = self.smoother
        precision = _precision_for(smoother, A, lambda: smoother.setup(A)(adapters.probe(A), None))
        sweep = smoother.setup(A.in_precision(precision))

        def fitted(f: Tensor, u: Tensor | None) -> Tensor:
            if precision == f.dtype.to_real():
                return cast_like(sweep(f, u), f)
            if u is None:
                return cast_like(sweep(in_precision(f, precision), None), f)
            # As a correction, so that u keeps all its digits.
            r = in_precision(A.residual(u, f), precision)
            return u + cast_like(sweep(r, torch.zeros_like(r)), f)

        return fitted


class Model(nn.Module):
    """Φ and H, built from the plain settings that a checkpoint stores. The global random state is left untouched."""

    def __init__(self, smoother: PartLike, corrector: PartLike, post_smooth: bool = False, seed: int = 0) -> None:
        super().__init__()
        require_choice("post_smooth", post_smooth, (True, False))
        if isinstance(smoother, nn.Module) and not isinstance(smoother, Smoother):
            smoother = PlainSmoother(smoother)
        if isinstance(corrector, nn.Module) and not isinstance(corrector, Corrector):
            corrector = PlainCorrector(corrector)
        parts = {"smoother": described(Smoother, smoother), "corrector": described(Corrector, corrector)}
        self.settings: dict[str, Any] = copy.deepcopy({**parts, "post_smooth": post_smooth, "seed": seed})
        self.post_smooth = post_smooth
        with _seeding(), torch.random.fork_rng(devices=[]):
            torch.default_generator.manual_seed(seed)
            self.smoother = smoother if isinstance(smoother, Smoother) else build(Smoother, parts["smoother"])
            self.corrector = corrector if isinstance(corrector, Corrector) else build(Corrector, parts["corrector"])

    @property
    def symmetric(self) -> bool:
        """Whether an iteration is a Hermitian operator when A is, so that CG applies."""
        mirrored = not self.smoother.smooths or (self.post_smooth and self.smoother.symmetric)
        return mirrored and self.corrector.symmetric

    def acceleration(self, wanted: str) -> str:
        """CG stalls on an H that is not symmetric, so FGMRES takes its place."""
        return "fgmres" if wanted == "cg" and not self.corrector.symmetric else wanted

    @property
    def is_built_in(self) -> bool:
        """Whether both parts are this package's own, so that their settings describe them and no user's code runs."""
        return not any({NOT_STORED, "module"} & self.settings[part].keys() for part in ("smoother", "corrector"))

    @property
    def needs_grid(self) -> bool:
        return self.smoother.needs_grid or self.corrector.needs_grid

    @property
    def fitted_smoother(self) -> Smoother:
        return self.smoother if self.smoother.any_precision else _Fitted(self.smoother)

    def setup(self, A: Any, gain: float = 1.0) -> Step:
        """Set up for one operator or a batch of them. `gain` multiplies H."""
        require_grid(A, self.corrector, self.smoother)
        if A.batch > 1 and not (self.smoother.needs_grid or self.smoother.batched):
            return _in_groups(A, range(A.batch), lambda part: self.setup(part, gain))
        correction = self._correction(A)
        correct = correction.apply if gain == 1 else lambda r: correction.apply(r) * gain
        return Step(iteration(A, self.fitted_smoother, correct, self.post_smooth), correction)

    def _own_correction(self, A: Any) -> Correction:
        correction = self.corrector.setup(A, self.fitted_smoother if self.corrector.multilevel else self.smoother)
        return correction if isinstance(correction, Correction) else Correction(correction, self.corrector.name)

    def _correction(self, A: Any) -> Correction:
        takes_batch = self.corrector.batched == "all" or (self.corrector.batched and A.is_constant)
        if A.batch > 1 and not takes_batch:
            return _in_groups(A, range(A.batch), self._correction)
        try:
            return self._fitted_correction(A)
        except MixedBatch as mixed:
            return _in_groups(A, mixed.choices, self._correction)

    def _fitted_correction(self, A: Any) -> Correction:
        if self.corrector.any_precision:
            return self._own_correction(A)
        precision = _precision_for(self.corrector, A, lambda: self._own_correction(A).apply(adapters.probe(A)))
        correction = self._own_correction(A.in_precision(precision))
        return replace(correction, apply=lambda r: cast_like(correction.apply(in_precision(r, precision)), r))

    def on(self, device: torch.device) -> "Model":
        """This model, or a copy of it on `device`: shipped models are shared and must not move."""
        is_there = all(tensor.device == device for tensor in (*self.parameters(), *self.buffers()))
        return self if is_there else copy.deepcopy(self).to(device)

    def for_solving(self) -> "Model":
        """Return it in eval mode. One that is still being trained is copied, so that neither disturbs the other."""
        return copy.deepcopy(self).eval() if any(layer.training for layer in self.modules()) else self

    def symmetrised(self) -> "Model":
        """Return the nearest model whose smoothing is symmetric, for CG and for use as a preconditioner."""
        if self.symmetric:
            return self
        neutral = {"name": "jacobi", "safe": True} if self.corrector.multilevel else {"name": "none"}
        return self.with_smoother(self.smoother if self.smoother.symmetric else neutral, post_smooth=True)

    def linearised(self, A: Any) -> "Model":
        """Return the nearest model whose iteration is a linear operator on A, if H is one."""
        linear = self.smoother.linear
        if linear is None:
            sweep = self.fitted_smoother.setup(A)
            linear = adapters.is_linear(lambda f: sweep(f, None), A)
        smoother = self.smoother if linear else {"name": "jacobi" if self.corrector.multilevel else "none"}
        return Model(smoother, self.corrector.linearised(), self.post_smooth and linear).eval()

    def untrained(self) -> "Model":
        """Return the same model as it was before its first training step."""
        return Model(**self.settings).eval()

    def with_smoother(self, smoother: PartLike, post_smooth: bool) -> "Model":
        return Model(smoother, self.corrector, post_smooth).train(self.training)

    def with_corrector(self, corrector: PartLike, post_smooth: bool) -> "Model":
        return Model(self.smoother, corrector, post_smooth).train(self.training)


def require_grid(A: Any, *parts: Any) -> None:
    for part in parts if isinstance(A, GraphOperator) else ():
        remedy = "use corrector=graph, with smoother=jacobi or none"
        require(not part.needs_grid, f"`{part.name}` needs a structured grid, and this matrix has none; {remedy}")
