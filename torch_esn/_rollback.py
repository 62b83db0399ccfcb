"""All or nothing: the one way in which a failed fit, solve or load is undone."""

from collections.abc import Iterable, Iterator
from contextlib import contextmanager, nullcontext
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn
from torch.autograd.graph import increment_version

_CONTAINERS = (dict, list)


@contextmanager
def undone_on_error(*roots: nn.Module, alone: Any = None) -> Iterator[None]:
    """Put back the attributes, parameters and buffers of some module trees if the block raises.

    The same goes for the module `alone`, but not for its parts.

    A module with large tensors spares their copy by defining `_copy_on_write()`. That call must see to it
    that its present buffers, and whatever else it holds, are never again written in place.
    """
    containers: list[tuple[Any, Any]] = []
    tensors = []
    modules = [part for root in roots for part in _parts(root)] + [alone] * (alone is not None)
    for module in dict.fromkeys(modules):
        held = (vars(module), *vars(module).values())
        containers += [(each, each.copy() if each else ()) for each in held if isinstance(each, _CONTAINERS)]
        written = list(module._parameters.values())
        if hasattr(type(module), "_copy_on_write"):
            module._copy_on_write()  # type: ignore[operator]
        else:
            written += module._buffers.values()
        tensors += [(tensor, tensor.detach().clone()) for tensor in written if tensor is not None]
    try:
        yield
    except BaseException:
        for container, contents in containers:  # In place, since the handles of hooks point to them.
            container.clear()
            (container.update if isinstance(container, dict) else container.extend)(contents)
        for tensor, values in tensors:
            if (tensor.shape, tensor.dtype, tensor.device) == (values.shape, values.dtype, values.device):
                overwrite(tensor, values)
            else:
                tensor.data = values
        raise


def write_all(module: nn.Module, values: dict[str, np.ndarray], attributes: dict[str, Any]) -> None:
    """Give a module's parameters on the host new values, and make `attributes` its `vars`, all or nothing.

    That takes a third of the time of `overwrite` inside `undone_on_error`.
    """
    parameters: list[Any] = [module._parameters[name] for name in values]
    own, targets = vars(module), [parameter.detach().numpy() for parameter in parameters]

    def write(arrays: Iterable[np.ndarray], attributes: dict[str, Any]) -> None:
        for target, array in zip(targets, arrays, strict=True):
            target[...] = array
        own.update(attributes)
        for name in own.keys() - attributes.keys():
            del own[name]

    before = [target.copy() for target in targets], own.copy()
    for parameter in parameters:
        if not parameter.is_inference():
            increment_version(parameter)  # so that autograd refuses a graph that holds the old values
    try:
        write(values.values(), attributes)
    except BaseException:
        write(*before)
        raise


def overwrite(tensor: Tensor, values: Tensor) -> None:
    """Write in place, so that optimisers and compiled models see it."""
    # Only inference mode may write to a tensor that was copied or moved in it.
    mode = tensor.is_inference()
    with nullcontext() if mode == torch.is_inference_mode_enabled() else torch.inference_mode(mode):
        tensor.detach().copy_(values.detach())


def _parts(root: nn.Module) -> Iterator[nn.Module]:
    """A tree's modules, with those that `_unregistered` names: they are kept out of the state dict."""
    for module in root.modules():
        yield module
        for part in getattr(module, "_unregistered", ()):
            yield from _parts(part)
