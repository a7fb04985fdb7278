"""Instructions that matter for speed on x86 processors. Elsewhere these do nothing."""

import platform
from typing import Any

from llvmlite import ir
from numba import types

from fns.runtime.compiling import intrinsic

_IS_X86 = platform.machine().lower() in ("x86_64", "amd64")
# The bits of the control register that turn denormal results and operands into zeros.
_AS_ZEROS = 0x8040
_WORD = ir.IntType(32)


def _transfer(builder: Any, instruction: str, value: Any) -> Any:
    with builder.goto_entry_block():
        place = builder.alloca(_WORD)
    builder.store(value, place)
    if _IS_X86:
        kind = ir.FunctionType(ir.VoidType(), [place.type])
        builder.call(builder.module.declare_intrinsic(f"llvm.x86.sse.{instruction}", fnty=kind), [place])
    return builder.load(place)


@intrinsic
def flush_denormals(_: Any) -> Any:
    """What decays away from a source passes through denormal numbers, which take many times as long.

    It returns the mode for `restore_denormals`, which the kernel must call before it ends.
    """

    def generate(context: Any, builder: Any, *_: Any) -> Any:
        mode = _transfer(builder, "stmxcsr", _WORD(0))
        _transfer(builder, "ldmxcsr", builder.or_(mode, _WORD(_AS_ZEROS)))
        return mode

    return types.uint32(), generate


@intrinsic
def restore_denormals(_: Any, mode: Any) -> Any:
    return types.uint32(types.uint32), lambda _, builder, __, values: _transfer(builder, "ldmxcsr", values[0])


@intrinsic
def pause(_: Any) -> Any:
    """Pause a waiting loop, which would otherwise take half the speed of a thread that shares its core."""

    def generate(context: Any, builder: Any, *_: Any) -> Any:
        kind = ir.FunctionType(ir.VoidType(), [])
        if _IS_X86:
            builder.call(builder.module.declare_intrinsic("llvm.x86.sse2.pause", fnty=kind), [])
        return context.get_dummy_value()

    return types.void(), generate
