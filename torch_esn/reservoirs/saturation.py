"""How many of a reservoir's activations are at a limit, judged from a sample of its states."""

import torch
from torch import Tensor

import torch_esn_kernels as kernels

LIMITS = {"tanh": (-1.0, 1.0), "sigmoid": (0.0, 1.0)}


def counts(
    network: kernels.Network, states: Tensor, lengths: Tensor | None, backend: str
) -> tuple[Tensor, Tensor]:
    """The sampled activations that are within 1 % of a limit, and all that were sampled."""
    low, high = LIMITS[str(network.activation)]
    stride, units = max(1, states.shape[1] // 32), slice(None, None, max(1, network.units // 128))
    before, after = states[:8, :-1:stride], states[:8, 1::stride, units]
    steps = torch.arange(1, states.shape[1], stride, device=states.device)
    present = steps < (states.shape[1] if lengths is None else lengths[:8, None])
    present = present[..., None].expand_as(after)
    if network.carries:
        before, present = _carried(network, before, backend), present & (network.gain[units] != 0)
    # Leaky units average their activations, so their states can hide it; undo the leak.
    activated = (after - network.retain[units] * before[..., units]) / network.gain[units]
    saturated = (2 * activated - high - low).abs() > 0.99 * (high - low)
    return (saturated & present).sum(), present.sum()


@torch.no_grad()
def _carried(network: kernels.Network, states: Tensor, backend: str) -> Tensor:
    """R x, as one step of a network that does nothing else."""
    bare = network._replace(retain=torch.ones_like(network.retain), gain=torch.zeros_like(network.gain))
    rows = states.flatten(0, 1)
    silence = rows.new_zeros(len(rows), 1, network.channels)
    return kernels.recurrence(bare, silence, rows, backend=backend)[1].view(states.shape)
