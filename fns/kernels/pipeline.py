"""Changes to Numba's pipeline, which make kernels quicker to compile, and some of them quicker to run."""

import gc
from typing import Any

from numba.core import ir, lowering, types
from numba.core.compiler import CompilerBase, DefaultPassBuilder
from numba.core.compiler_machinery import register_pass
from numba.core.typed_passes import NativeLowering

# Expressions whose result shares the memory of an operand.
_BORROWING = {"getattr", "getitem", "static_getitem", "build_tuple", "exhaust_iter", "cast", "phi"}


def _may_allocate(state: Any) -> bool:
    def holds_memory(kind: Any) -> bool:
        return bool(state.targetctx.data_model_manager[kind].contains_nrt_meminfo())

    def allocates(line: Any) -> bool:
        if isinstance(line, ir.SetItem | ir.StaticSetItem):
            return holds_memory(state.typemap[line.value.name])
        if not isinstance(line, ir.Assign) or not isinstance(line.value, ir.Expr):
            return False
        if line.value.op == "getitem" and holds_memory(state.typemap[line.value.index.name]):
            return True
        kind = state.typemap[line.target.name]
        return line.value.op not in _BORROWING and not isinstance(kind, types.Opaque) and holds_memory(kind)

    lines = (line for block in state.func_ir.blocks.values() for line in block.body)
    return holds_memory(state.return_type) or any(map(allocates, lines))


@register_pass(mutates_CFG=True, analysis_only=False)
class _Lowering(NativeLowering):
    """A kernel that makes no array need not count references, and that code is much of what there is to compile."""

    _name = "fns_lowering"

    def run_pass(self, state: Any) -> Any:
        if not _may_allocate(state):
            state.targetctx = state.targetctx.subtarget(enable_nrt=False)
        return super().run_pass(state)


class _RolledLower(lowering.Lower):
    def pre_lower(self) -> None:
        super().pre_lower()
        self.builder.function.attributes.add("optsize")


@register_pass(mutates_CFG=True, analysis_only=False)
class _RolledLowering(_Lowering):
    _name = "fns_rolled_lowering"
    lowering_class = _RolledLower


class Pipeline(CompilerBase):
    lowering: type = _Lowering

    def compile_extra(self, func: Any) -> Any:
        """Collecting garbage, with all of torch's objects to look through, would take an eighth of the time."""
        was_enabled = gc.isenabled()
        try:
            gc.disable()
            return super().compile_extra(func)
        finally:
            if was_enabled:
                gc.enable()

    def define_pipelines(self) -> list[Any]:
        manager = DefaultPassBuilder.define_nopython_pipeline(self.state)
        manager.passes = [(self.lowering if own is NativeLowering else own, text) for own, text in manager.passes]
        manager.finalize()
        return [manager]


class RolledPipeline(Pipeline):
    lowering = _RolledLowering
