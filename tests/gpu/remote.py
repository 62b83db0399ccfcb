"""Tensors that claim to be on another device but hold real numbers, so that a whole fit can run on them.

Like a GPU's, they refuse to mix with host tensors. Whatever would make the host wait is counted.
"""

import sys
import traceback

import torch
from torch.overrides import TorchFunctionMode
from torch.utils import _pytree as pytree
from torch.utils._python_dispatch import TorchDispatchMode, return_and_correct_aliasing

from torch_esn.data.transfer import upload
from torch_esn_kernels import ops

REMOTE = torch.device("meta")
aten = torch.ops.aten

_WAITING = {
    aten._local_scalar_dense, aten.item, aten.is_nonzero, aten.equal, aten.nonzero, aten.masked_select,
    aten._unique2, aten.unique_consecutive, aten.bincount, aten._linalg_check_errors, aten._linalg_eigh,
    aten._linalg_svd, aten.repeat_interleave,
}  # fmt: skip
_PRODUCTS = {aten.mm, aten.addmm, aten.addmm_, aten.bmm, aten.baddbmm, aten.baddbmm_, aten.convolution}
_INDEXING = {aten.index, aten.index_put, aten.index_put_, aten._index_put_impl_}


class Remote(torch.Tensor):
    __torch_function__ = torch._C._disabled_torch_function_impl

    def __new__(cls, held):
        layout = {"strides": held.stride(), "storage_offset": held.storage_offset()}
        tensor = torch.Tensor._make_wrapper_subclass(
            cls, held.shape, **layout, dtype=held.dtype, device=REMOTE
        )
        tensor.held = held
        return tensor

    def tolist(self):
        return self.cpu().tolist()

    @classmethod
    def __torch_dispatch__(cls, function, types, args=(), kwargs=None):
        raise AssertionError("remote tensors work only inside RemoteDevice")


class RemoteConstants(TorchFunctionMode):
    """`torch.tensor(data, device="meta")` would drop the data before `RemoteDevice` could see it."""

    def __torch_function__(self, function, types, args=(), kwargs=None):
        kwargs = kwargs or {}
        if function in (torch.tensor, torch.as_tensor) and kwargs.get("device") == REMOTE:
            return function(*args, **kwargs | {"device": None}).to(REMOTE)
        if function is torch.Tensor.new_tensor and isinstance(args[0], Remote):
            return torch.tensor(args[1], **{"dtype": args[0].dtype} | kwargs).to(REMOTE)
        return function(*args, **kwargs)


class RemoteDevice(TorchDispatchMode):
    """Inside it, tensors on REMOTE are `Remote`.

    `waits` names the operations that waited for them, and `rounded` those that TF32 would spoil.
    """

    def __init__(self):
        super().__init__()
        self.waits, self.rounded = [], []

    def __torch_dispatch__(self, function, types, args=(), kwargs=None):
        kwargs, name = kwargs or {}, function.overloadpacket
        leaves = pytree.tree_leaves((args, kwargs))
        tensors = [leaf for leaf in leaves if torch.is_tensor(leaf)]
        remote = any(isinstance(tensor, Remote) for tensor in tensors)
        strays = [tensor for tensor in tensors if tensor.dim() and not isinstance(tensor, Remote)]
        stays = isinstance(args[0], Remote) if name is aten.copy_ else remote
        if devices := [leaf for leaf in leaves if isinstance(leaf, torch.device)]:
            stays = devices == [REMOTE]
        if not (remote or stays):
            return function(*args, **kwargs)
        if name in _INDEXING:
            assert isinstance(args[0], Remote), f"{function} indexes a host tensor with a remote one"
            waits = strays or any(index is not None and index.dtype == torch.bool for index in args[1])
        else:
            assert not (remote and strays) or name is aten.copy_, f"{function} mixes host and remote tensors"
            # A plain copy to a GPU also waits for all that is queued there.
            crosses = name in (aten.copy_, aten._to_copy) and (not stays or (strays and not _is_uploading()))
            waits = name in _WAITING or crosses or (remote and _runs_on_the_host(function))
        if waits:
            self.waits.append(f"{function} in {_caller()}")
        if name in _PRODUCTS and tensors[0].dtype == torch.float32:
            self.rounded.append(f"{function} in {_caller()}")
        held_args, held_kwargs = pytree.tree_map(_on_host, (args, kwargs))
        result = function(*held_args, **held_kwargs)
        if not stays:
            return result
        return return_and_correct_aliasing(
            function, args, kwargs, pytree.tree_map_only(torch.Tensor, Remote, result)
        )


def _runs_on_the_host(function):
    """What our own ops do is hidden from this mode. Only those with kernels can leave a tensor unread."""
    return function.namespace == "torch_esn" and not hasattr(ops, function.overloadpacket.__name__)


def _is_uploading():
    return any(frame.f_code is upload.__code__ for frame, _ in traceback.walk_stack(sys._getframe()))


def _caller():
    for frame, line in traceback.walk_stack(sys._getframe()):
        if frame.f_globals["__name__"].startswith("torch_esn"):
            return f"{frame.f_globals['__name__']}:{line}"
    return "the test"


def _on_host(value):
    if isinstance(value, torch.device):
        return torch.device("cpu")
    return value.held if isinstance(value, Remote) else value
