"""The test that makes a time split safe: did each piece start where the piece before it ended?"""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from torch_esn_kernels.operands import Network

# A seam holds if each unit is within this many roundings of the terms that make up its state.
_ROUNDINGS = {torch.float32: 16, torch.float64: 256}
_MOST_PILED = 4


def errors(
    final_of: Callable[[Network, Tensor, Tensor], Tensor],
    network: Network,
    input: Tensor,
    start: Tensor,
    end: Tensor,
) -> Tensor:
    """How far each row of `start` (R, N) is from that of `end`; up to 1 is rounding error.

    Each unit is held to the size of its own terms, not to that of the largest unit: an error that looks
    tiny beside the others may be all there is of a unit that later grows. To find those terms,
    `final_of(network, input, state)` runs one step, on each piece's first `input` (R, 1, K).
    """
    weights = ("values", "input_weight", "bias", "retain", "gain")
    magnitudes = network._replace(
        activation="identity", **{name: getattr(network, name).abs() for name in weights}
    )
    size = torch.minimum(start.abs(), end.abs())
    # In a unit that is saturated or switched off, huge terms cause no rounding error to speak of.
    terms = final_of(magnitudes, input.abs(), size).fmin(size.nan_to_num(0, 0).amax(1, keepdim=True))
    # A slow unit's roundings pile up as a random walk, which no run-in can remove.
    piled = 1 if network.carries else (1 - network.retain.square()).clamp(min=_MOST_PILED**-2).rsqrt()
    limit = _ROUNDINGS[size.dtype] * torch.finfo(size.dtype).eps * (piled * size + terms)
    distances = ((start - end).abs() / limit).nan_to_num(math.inf, math.inf)
    return distances.masked_fill((start == end) | (start.isnan() & end.isnan()), 0).amax(1)


def opposite_starts(like: Tensor) -> Tensor:
    """Two states (2, N) whose meeting shows how fast a reservoir forgets. They differ by 2 in each unit.

    They also fall into different basins, if a unit or the whole reservoir has more than one.
    """
    start = torch.arange(like.shape[-1], dtype=like.dtype, device=like.device).square().sin().sign()
    return torch.stack([start, -start])
