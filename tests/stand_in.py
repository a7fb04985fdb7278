"""A stand-in for a GPU: tensors that compute on the CPU, refuse to mix with its tensors, and count transfers."""

from contextlib import contextmanager
from dataclasses import dataclass, field

import numpy as np
import torch
from torch.overrides import TorchFunctionMode
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves, tree_map_only

DEVICE = torch.device("meta")
aten = torch.ops.aten
_MAY_MIX = {aten.copy_, aten.index, aten.index_put, aten.index_put_, aten._index_put_impl_}


class OnDevice(torch.Tensor):
    @staticmethod
    def __new__(cls, values):
        layout = {"strides": values.stride(), "storage_offset": values.storage_offset()}
        tensor = torch.Tensor._make_wrapper_subclass(cls, values.shape, dtype=values.dtype, device=DEVICE, **layout)
        tensor.values_ = values
        return tensor

    __torch_function__ = torch._C._disabled_torch_function_impl

    @classmethod
    def __torch_dispatch__(cls, operation, types, arguments=(), keywords=None):
        raise RuntimeError("a stand-in tensor was used outside `stand_in()`")

    def __repr__(self):
        return f"OnDevice({self.values_!r})"


@dataclass
class Transfers:
    """The size of every copy to the host, each of which is a synchronisation, and the number of operations."""

    sizes: list[int] = field(default_factory=list)
    operations: int = 0


def _is_device(device):
    return device is not None and torch.device(device).type == DEVICE.type


class _Operations(TorchDispatchMode):
    def __init__(self, transfers, has_double):
        super().__init__()
        self.transfers, self.has_double = transfers, has_double

    def __torch_dispatch__(self, operation, types, arguments=(), keywords=None):
        keywords = dict(keywords or {})
        tensors = [leaf for leaf in tree_leaves((arguments, keywords)) if isinstance(leaf, torch.Tensor)]
        ours = [tensor for tensor in tensors if isinstance(tensor, OnDevice)]
        to_device = _is_device(keywords["device"]) if keywords.get("device") is not None else bool(ours)
        if not ours and not to_device:
            return operation(*arguments, **keywords)
        self.transfers.operations += 1
        hosted = [tensor for tensor in tensors if not isinstance(tensor, OnDevice) and tensor.ndim]
        packet = operation.overloadpacket
        if packet in _MAY_MIX:
            to_device = isinstance(arguments[0], OnDevice)
        if ours and hosted and not (packet is aten.copy_ or (packet in _MAY_MIX and to_device)):
            raise RuntimeError(f"{operation} got tensors on two devices")
        if ours and (not to_device or packet in (aten._local_scalar_dense, aten.equal, aten.nonzero)):
            self.transfers.sizes.append(1 if to_device else ours[0].numel())
        if keywords.get("device") is not None:
            keywords["device"] = torch.device("cpu")
        # The wrapper has no bit for a lazy conjugate.
        operation = aten.conj_physical.default if packet is aten._conj else operation
        inner_arguments, inner_keywords = tree_map_only(OnDevice, lambda t: t.values_, (arguments, keywords))
        out = operation(*inner_arguments, **inner_keywords)
        if not to_device:
            return out
        known = {id(tensor.values_): tensor for tensor in ours}
        return tree_map_only(
            torch.Tensor, lambda values: known[id(values)] if id(values) in known else self.wrap(values), out
        )

    def wrap(self, values):
        if not self.has_double and values.dtype in (torch.float64, torch.complex128):
            raise TypeError("this device has no float64")
        return OnDevice(values)


class _Conversions(TorchFunctionMode):
    """What torch does for a real device below the operations, and would skip for this one."""

    def __torch_function__(self, function, types, arguments=(), keywords=None):
        keywords, first = dict(keywords or {}), arguments[0] if arguments else None
        if isinstance(first, OnDevice):
            if function is torch.Tensor.tolist or (function is torch.Tensor.numpy and keywords.get("force")):
                return function(first.detach().cpu(), **keywords)
            if function in (torch.Tensor.numpy, torch.Tensor.__array__):
                raise TypeError("a tensor on a device cannot be read as an array")
            if function is torch.Tensor.new_tensor:
                return torch.tensor(arguments[1], dtype=keywords.get("dtype", first.dtype)).to(DEVICE)
            if function in (torch.Tensor.__getitem__, torch.Tensor.__setitem__):
                index = arguments[1] if isinstance(arguments[1], tuple) else (arguments[1],)
                index = tuple(torch.tensor(part) if isinstance(part, list | np.ndarray) else part for part in index)
                value = [torch.as_tensor(v, dtype=first.dtype) if np.isscalar(v) else v for v in arguments[2:]]
                return function(first, index, *value)
        elif function in (torch.tensor, torch.as_tensor) and _is_device(keywords.get("device")):
            return function(*arguments, **{**keywords, "device": None}).to(DEVICE)
        return function(*arguments, **keywords)


@contextmanager
def stand_in(has_double=True):
    transfers = Transfers()
    with _Conversions(), _Operations(transfers, has_double):
        yield transfers
