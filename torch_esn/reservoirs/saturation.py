"""How many of a reservoir's activations are at a limit, judged from a sample of its states."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import torch
from torch import Tensor

import torch_esn_kernels as kernels

LIMITS = {"tanh": (-1.0, 1.0), "sigmoid": (0.0, 1.0)}


def counts(network: kernels.Network, states: Tensor, lengths: Tensor | None, backend: str) -> Tensor:
    """(2,): the sampled activations that are within 1 % of a limit, and all that were sampled."""
    stride, units = _sampled(states)
    before, after = states[:8, :-1:stride], states[:8, 1::stride, units]
    steps = torch.arange(1, states.shape[1], stride, device=states.device)
    present = steps < (states.shape[1] if lengths is None else lengths[:8, None])
    present = present[..., None].expand_as(after)
    if network.carries:
        before, present = _carried(network, before, backend), present & (network.gain[units] != 0)
    saturated = _at_limit(
        network.activation, before[..., units], after, network.retain[units], network.gain[units]
    )
    return torch.stack([(saturated & present).sum(), present.sum()])


def counts_in_run(buffers: Mapping[str, Any], activation: str, states: Tensor) -> Tensor:
    """`counts` for one sequence (time, units) on the host, from the buffers of a layer with no carry."""
    (stride, units), values = _sampled(states), states.numpy()
    gain, decay = (buffers[name].numpy()[units] for name in ("leak_rate", "decay"))
    before, after = values[:-1:stride, units], values[1::stride, units]
    saturated = _at_limit(activation, before, after, 1 - gain * decay, gain)
    return torch.from_numpy(np.array([np.count_nonzero(saturated), saturated.size]))


def _sampled(states: Tensor) -> tuple[int, slice]:
    """The stride in time, and the units."""
    return max(1, states.shape[-2] // 32), slice(None, None, max(1, states.shape[-1] // 128))


def _at_limit(activation: Any, before: Any, after: Any, retain: Any, gain: Any) -> Any:
    """Leaky units average their activations, so their states can hide it; this undoes the leak."""
    low, high = LIMITS[activation]
    added, middle = after - retain * before, (high + low) / 2
    return abs(added - gain * middle if middle else added) > gain * (0.99 * (high - low) / 2)


@torch.no_grad()
def _carried(network: kernels.Network, states: Tensor, backend: str) -> Tensor:
    """R x, as one step of a network that does nothing else."""
    bare = network._replace(retain=torch.ones_like(network.retain), gain=torch.zeros_like(network.gain))
    rows = states.flatten(0, 1)
    silence = rows.new_zeros(len(rows), 1, network.channels)
    return kernels.recurrence(bare, silence, rows, backend=backend)[1].view(states.shape)
