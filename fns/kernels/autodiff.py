"""Living beside torch's transforms: `torch.func`, `torch.compile`, and the older `vmap` of `torch.autograd`."""

import functools
import sys
import warnings
from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from typing import Any, ParamSpec, TypeVar

import torch
from torch import Tensor

P = ParamSpec("P")
T = TypeVar("T")


def opaque(function: Callable[P, T]) -> Callable[P, T]:
    """Keep `torch.compile` out of `function`, without the second that importing the compiler would cost."""
    hidden: list[Callable[P, T]] = []

    @functools.wraps(function)
    def call(*arguments: P.args, **keywords: P.kwargs) -> T:
        if "torch._dynamo" not in sys.modules:
            return function(*arguments, **keywords)
        if not hidden:
            hidden.append(torch.compiler.disable(function))
        return hidden[0](*arguments, **keywords)

    return call


def carries_derivatives(tensor: Tensor) -> bool:
    """Return whether autograd, forward mode or a transform of `torch.func` is following the tensor."""
    if tensor.requires_grad or torch.func.debug_unwrap(tensor, recurse=False) is not tensor:
        return True
    return torch.autograd.forward_ad.unpack_dual(tensor).tangent is not None


_jobs: dict[int, Callable[[Tensor], Tensor]] = {}
_library = torch.library.Library("fns", "FRAGMENT")
_library.define("per_sample(Tensor x, int job) -> Tensor")
_library.impl("per_sample", lambda x, job: _jobs[job](x), "CompositeExplicitAutograd")


def _is_in_a_legacy_batch(x: Tensor) -> bool:
    """torch plans to remove this private test, together with the batches that it tests for."""
    test = getattr(getattr(torch._C, "_functorch", None), "is_legacy_batchedtensor", None)
    return test is not None and test(x)


def inside_forward_mode() -> AbstractContextManager[Any]:
    """torch turns forward mode off in a `jvp` rule, so an enclosing forward pass would see a derivative of zero."""
    if turn := getattr(torch.autograd.forward_ad, "_set_fwd_grad_enabled", None):
        return turn(True)
    note = "with this torch, a forward-mode derivative of a solve is right, but one of that derivative is not"
    warnings.warn(f"{note}; use reverse mode for one of the two", RuntimeWarning, stacklevel=2)
    return nullcontext()


def per_sample(job: Callable[[Tensor], Tensor], x: Tensor) -> Tensor:
    """`job(x)`. `vectorize=True` batches x in a way that only a registered operator can undo, by looping."""
    if not _is_in_a_legacy_batch(x):
        return job(x)
    _jobs[id(job)] = job
    try:
        return torch.ops.fns.per_sample(x, id(job))
    finally:
        del _jobs[id(job)]
