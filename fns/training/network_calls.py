"""Mixed precision and `torch.compile` for the networks alone. The iteration around them stays as it is."""

from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from typing import Any

import torch
from torch import Tensor, nn


def _networks(model: nn.Module) -> list[nn.Module]:
    """Return the modules that have weights and are called, unlike parts that only have a `setup`."""
    called = (module for module in model.modules() if type(module).forward is not nn.Module.forward)
    return [module for module in called if next(module.parameters(), None) is not None]


def _widened(result: Any) -> Any:
    if type(result) in (tuple, list):
        return type(result)(map(_widened, result))
    return result.float() if isinstance(result, Tensor) and result.dtype in (torch.float16, torch.bfloat16) else result


class NetworkCalls:
    """Runs each outermost call of a network under the Trainer's autocast, and compiled if there is a `backend`."""

    def __init__(self, backend: str | None) -> None:
        self._backend, self._is_inside = backend, False

    def _wrapped(self, forward: Callable[..., Any], device: str, dtype: torch.dtype | None) -> Callable[..., Any]:
        def call(*arguments: Any, **keywords: Any) -> Any:
            if self._is_inside:
                return forward(*arguments, **keywords)
            # torch keeps what it has compiled, so this is cheap from the second step on.
            outermost = forward if self._backend is None else torch.compile(forward, backend=self._backend)
            try:
                self._is_inside = True
                with torch.autocast(device, dtype, enabled=dtype is not None):
                    return _widened(outermost(*arguments, **keywords))
            finally:
                self._is_inside = False

        return call

    @contextmanager
    def applied_to(self, model: nn.Module, device: str) -> Iterator[None]:
        dtype = torch.get_autocast_dtype(device) if is_autocast(device) else None
        if dtype is None and self._backend is None:
            yield
            return
        before = {network: vars(network).get("forward") for network in _networks(model)}
        try:
            for network in before:
                vars(network)["forward"] = self._wrapped(network.forward, device, dtype)
            with without_autocast(device):
                yield
        finally:
            for network, forward in before.items():
                vars(network).pop("forward", None)
                if forward is not None:
                    vars(network)["forward"] = forward


def is_autocast(device: str) -> bool:
    return torch.amp.is_autocast_available(device) and torch.is_autocast_enabled(device)


def without_autocast(device: str) -> AbstractContextManager[Any]:
    return torch.autocast(device, enabled=False) if is_autocast(device) else nullcontext()
