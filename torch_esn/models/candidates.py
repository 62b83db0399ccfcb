"""Many closed loops as one batch: their reservoirs are the blocks of one block-diagonal reservoir."""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

import torch_esn_kernels as kernels

# The joined readout and input weights are dense, so their cost grows as the square of a group's size.
# A CPU saves only a fixed cost for each step, which a batch of sequences has already spread.
_CHANNELS_ON_CPU, _CHANNELS_ELSEWHERE = 8, 32


class System(NamedTuple):
    """A reservoir, and the readout that is wired back into it."""

    network: kernels.Network
    loop: kernels.Loop


def run_together(
    systems: Sequence[System], input: Tensor, states: Sequence[Tensor], *, backend: str = "auto"
) -> Tensor:
    """The free runs (systems, B, T, L) of systems with the same channels, outputs and activations.

    Args:
        systems: Their numbers of units may differ.
        input: (B, T, K), for all of them. Its first step includes whatever is fed back into that step.
        states: (B, units) for each.
        backend: As for `Reservoir`.
    """
    room = _CHANNELS_ON_CPU // max(1, len(input)) if input.is_cpu else _CHANNELS_ELSEWHERE
    size = max(1, room // input.shape[2])
    groups = [slice(first, first + size) for first in range(0, len(systems), size)]
    return torch.cat([_run_group(systems[group], input, states[group], backend) for group in groups])


def _run_group(systems: Sequence[System], input: Tensor, states: Sequence[Tensor], backend: str) -> Tensor:
    count, (network, loop) = len(systems), joined(systems)
    silence = input.new_zeros(len(input), len(loop.bias))
    outputs, _ = kernels.generate(
        network, loop, input.repeat(1, 1, count), torch.cat(list(states), 1), silence, backend=backend
    )
    if count > 1 and not outputs.isfinite().all():  # One overflow spreads to all, as 0 · ∞.
        alone = zip(systems, states, strict=True)
        return torch.cat([_run_group([system], input, [state], backend) for system, state in alone])
    return outputs.unflatten(2, (count, -1)).movedim(2, 0)


def joined(systems: Sequence[System]) -> System:
    """One system whose channels, units and outputs are those of `systems`, in order."""
    if len(systems) == 1:
        return systems[0]
    networks, loops = [system.network for system in systems], [system.loop for system in systems]
    if len({(network.activation, loop.activation) for network, loop in systems}) > 1:
        raise ValueError("systems must have the same activations to run together, got several")
    channels = networks[0].channels

    def readout(weights: Sequence[Tensor]) -> Tensor:
        of_signals = torch.block_diag(*(weight[:, :channels] for weight in weights))
        return torch.cat([of_signals, torch.block_diag(*(weight[:, channels:] for weight in weights))], 1)

    squared = None
    if any(loop.square_weight is not None for loop in loops):
        squared = readout(
            [
                torch.zeros_like(one.weight) if one.square_weight is None else one.square_weight
                for one in loops
            ]
        )
    loop = kernels.Loop(
        torch.block_diag(*(loop.wiring for loop in loops)),
        readout([loop.weight for loop in loops]),
        squared,
        torch.cat([loop.bias for loop in loops]),
        loops[0].activation,
    )
    return System(kernels.block_diagonal(networks), loop)
