"""`torch.vmap` over the ops: one larger batch where the weights are shared, and otherwise a call for each."""

import functools
from typing import Any

import torch
from torch import Tensor

from torch_esn_kernels import compat, ops
from torch_esn_kernels.operands import Loop, Network


def _mapped(op: Any, weights: int | None, info: Any, dims: tuple, *arguments: Any) -> tuple[Any, Any]:
    """The tensors that follow the first `weights` arguments have a batch dimension, as do the results."""
    size = info.batch_size

    def leading(argument: Any, dim: int | None) -> Any:
        if not isinstance(argument, Tensor):
            return argument
        return argument.expand(size, *argument.shape) if dim is None else argument.movedim(dim, 0)

    mapped = [leading(*pair) for pair in zip(arguments, dims, strict=True)]
    if weights is None or any(dim is not None for dim in dims[:weights]):
        calls = [op(*(one[i] if isinstance(one, Tensor) else one for one in mapped)) for i in range(size)]
        if isinstance(calls[0], Tensor):
            return torch.stack(calls), 0
        results = tuple(map(torch.stack, zip(*calls, strict=True)))
    else:
        joined = [one.flatten(0, 1) if isinstance(one, Tensor) else one for one in mapped[weights:]]
        results = tuple(result.unflatten(0, (size, -1)) for result in op(*arguments[:weights], *joined))
    return results, (0,) * len(results)


def register() -> None:
    network, loop = len(Network._fields), len(Loop._fields)
    rules = {
        ops.recurrence: network,
        ops.adjoint: network,
        ops.generate: network + loop,
        ops.weight_gradient: None,
    }
    for op, weights in rules.items():
        compat.register_vmap(op, functools.partial(_mapped, op, weights))
