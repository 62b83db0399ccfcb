"""The pooled runs that layers call: they check their operands and pick a back end. None has a gradient."""

import torch
from torch import Tensor

from torch_esn_kernels import backends, compat, functional, pooling
from torch_esn_kernels.operands import Network, check_operands
from torch_esn_kernels.pooling import MEMBER_UNITS, Members

_FULL_PRECISION = (torch.float32, torch.float64)


def can_serve(*tensors: Tensor) -> bool:
    """Whether these are ordinary tensors at full precision, whose use nothing records or traces."""
    if compat.is_watched() or functional._needs_gradient(*tensors):
        return False
    return all(
        type(tensor) in functional._PLAIN_TYPES
        and (tensor.dtype in _FULL_PRECISION or not tensor.is_floating_point())
        and not (tensor.is_meta or tensor.is_neg() or tensor._is_zerotensor())
        for tensor in tensors
    )


def pooled_sums(
    network: Network,
    input: Tensor,
    state: Tensor,
    lengths: Tensor | None,
    weights: Tensor,
    backend: str = "auto",
) -> tuple[Tensor, Tensor]:
    """See `pooling.pooled_sums`."""
    (batch, steps, _), (_, sums, _) = _sizes("input", input), _sizes("weights", weights)
    check_operands(
        network,
        input=(input, (batch, steps, network.channels)),
        state=(state, (batch, network.units)),
        lengths=(lengths, (batch,)),
        weights=(weights, (batch, sums, steps)),
    )
    kernel = backends.select_unrouted(
        backend, pooling, "pooled_sums", input.device, input.dtype, network.carries
    )
    return kernel(network, input, state, lengths, weights)


def pooled_bank(
    members: Members,
    input: Tensor,
    lengths: Tensor,
    thresholds: Tensor,
    probes: Tensor | None = None,
    backend: str = "auto",
) -> tuple[Tensor, Tensor]:
    """See `pooling.pooled_bank`."""
    (batch, _, _), (count, _, reads) = _sizes("input", input), _sizes("input_weight", members.input_weight)
    if input.dtype not in _FULL_PRECISION:
        raise TypeError(f"input must be float32 or float64, got {input.dtype}")
    expected = {
        "sources": (members.sources, (count, MEMBER_UNITS, 2), torch.int32),
        "weight": (members.weight, (count, MEMBER_UNITS, 2), input.dtype),
        "input_weight": (members.input_weight, (count, MEMBER_UNITS, reads), input.dtype),
        "bias": (members.bias, (count, MEMBER_UNITS), input.dtype),
        "channels": (members.channels, (count, reads), torch.int32),
        "timing": (members.timing, (count, 5), torch.int32),
        "lengths": (lengths, (batch,), torch.int64),
        "thresholds": (thresholds, (count * MEMBER_UNITS,), input.dtype),
        "probes": (probes, (batch, count), torch.int64),
    }
    for name, (tensor, shape, dtype) in expected.items():
        if tensor is not None and (tensor.shape, tensor.dtype, tensor.device) != (shape, dtype, input.device):
            raise ValueError(
                f"{name} must be {dtype} of shape {shape} on {input.device}, got {tensor.dtype} of shape "
                f"{tuple(tensor.shape)} on {tensor.device}"
            )
    kernel = backends.select_unrouted(backend, pooling, "pooled_bank", input.device, input.dtype)
    return kernel(members, input, lengths, thresholds, probes)


def _sizes(name: str, tensor: Tensor) -> torch.Size:
    if tensor.dim() != 3:
        raise ValueError(f"{name} must have three dimensions, got shape {tuple(tensor.shape)}")
    return tensor.shape
