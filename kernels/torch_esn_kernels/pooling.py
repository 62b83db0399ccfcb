"""Runs that are pooled over time, in plain torch: the definitions that the pooling kernels must match."""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from torch_esn_kernels import reference
from torch_esn_kernels.operands import Network
from torch_esn_kernels.precision import exact_batched_product

MEMBER_UNITS = 16
STATISTICS = ("share", "excess", "runs", "maximum")
_MOST_STATES = 2**24

Recurrence = Callable[..., tuple[Tensor, ...]]


class Members(NamedTuple):
    """A bank of M reservoirs of 16 units, each of which reads k channels in its own way.

        x[t] = tanh(W x[t - dilation] + input_weight v[t] + bias)

    v is the member's channels: reversed in time if it runs backward, averaged over its window of the latest
    steps (or as many as there are), and then differenced at its first lag and at its second. A lag of 0
    leaves the signal as it is. Before the start, a signal is at its first value and x is zero.
    """

    sources: Tensor  # (M, 16, 2) int32: the columns of W's two entries in each row
    weight: Tensor  # (M, 16, 2): their values
    input_weight: Tensor  # (M, 16, k)
    bias: Tensor  # (M, 16)
    channels: Tensor  # (M, k) int32
    timing: Tensor  # (M, 5) int32: dilation, first lag, second lag, 1 for backward, and window
    max_dilation: int

    def are_intact(self, input_size: int) -> Tensor:
        """Whether every index is safe to follow, found without waiting for the device."""
        ranges = [
            (self.sources, 0, MEMBER_UNITS - 1),
            (self.channels, 0, input_size - 1),
            (self.timing[:, ::4], 1, self.max_dilation),
            (self.timing[:, 1:3], 0, self.max_dilation),
            (self.timing[:, 3], 0, 1),
        ]
        return torch.stack([((values >= low) & (values <= high)).all() for values, low, high in ranges]).all()

    def check(self, input_size: int) -> None:
        if not self.are_intact(input_size):
            raise ValueError(
                f"a bank's sources must lie in [0, {MEMBER_UNITS}), its channels in [0, {input_size}) and "
                f"its dilations, lags and windows within {self.max_dilation}, got indices that do not"
            )


def pooled_sums(
    network: Network, input: Tensor, state: Tensor, lengths: Tensor | None, weights: Tensor
) -> tuple[Tensor, Tensor]:
    """Run as `reference.recurrence`; give Σ weights[b, s, t] x[b, t] as (B, S, N), and the final state."""
    states, final, _ = reference.recurrence(network, input, state, lengths)
    return exact_batched_product(weights, states), final


def pooled_bank(
    members: Members, input: Tensor, lengths: Tensor, thresholds: Tensor, probes: Tensor | None = None
) -> tuple[Tensor, Tensor]:
    """The `threshold_statistics` (B, 4, N) of a bank's states, and those states (B, N) at `probes` (B, M).

    A probe counts steps in its member's own direction, and one outside the sequence gives zeros. Without
    probes the second result is (0, N).
    """
    members.check(input.shape[2])
    if len(input) > 1 and input.shape[:2].numel() * len(thresholds) > _MOST_STATES:
        halves = [
            pooled_bank(
                members, input[half], lengths[half], thresholds, None if probes is None else probes[half]
            )
            for half in (slice(len(input) // 2), slice(len(input) // 2, None))
        ]
        return torch.cat([half[0] for half in halves]), torch.cat([half[1] for half in halves])
    states = _own_order_states(members, input, lengths, reference.recurrence)
    statistics = threshold_statistics(states.flatten(2), lengths, thresholds)
    if probes is None:
        return statistics, statistics.new_zeros(0, len(thresholds))
    probed = torch.arange(input.shape[1], device=input.device)[:, None] == probes[:, None]
    return statistics, states.where(probed[..., None], 0).sum(1).flatten(1)


def threshold_statistics(states: Tensor, lengths: Tensor, thresholds: Tensor) -> Tensor:
    """(B, 4, N) from `states` (B, T, N), whose padding may hold anything. No steps give zeros.

    They are the share of steps above the threshold, the mean excess of those steps, the number of unbroken
    runs of them for each step, and the maximum. Reversing time changes none.
    """
    present = _present(lengths, states.shape[1])[..., None]
    states = torch.nn.functional.pad(states.where(present, -torch.inf), (0, 0, 1, 0), value=-torch.inf)
    above, steps = states > thresholds, lengths.clamp(min=1)[:, None]
    count, runs = (flags.sum(1).to(states.dtype) for flags in (above, above[:, 1:] & ~above[:, :-1]))
    excess = (states - thresholds).clamp(min=0).sum(1) / count.clamp(min=1)
    return torch.stack(
        [count / steps, excess, runs / steps, states.amax(1).where(lengths[:, None] > 0, 0)], 1
    )


def bank_states(members: Members, input: Tensor, lengths: Tensor, recurrence: Recurrence) -> Tensor:
    """All states (B, T, N) in the order of the input, by `recurrence(network, input, state, drive=)`."""
    states = _own_order_states(members, input, lengths, recurrence)
    steps = torch.arange(input.shape[1], device=input.device)
    mirrored = torch.where(steps < lengths[:, None], lengths[:, None] - 1 - steps, steps)
    backward = states.gather(1, mirrored[..., None, None].expand_as(states))
    return torch.where(members.timing[:, 3:4] > 0, backward, states).flatten(2)


def signals(members: Members, input: Tensor, lengths: Tensor, sequences: Tensor, steps: Tensor) -> Tensor:
    """Each member's v, (..., M, k), at indices `sequences` and `steps` that broadcast to (...)."""
    _, first, second, backward, window = members.timing.unbind(1)
    sequences, totals = sequences[..., None], running_totals(input, lengths)

    def total(steps: Tensor) -> Tensor:
        return totals.take(
            ((sequences * totals.shape[1] + steps) * totals.shape[2])[..., None] + members.channels
        )

    def read(step: Tensor) -> Tensor:
        count = torch.minimum(window, step + 1)
        first = torch.where(backward > 0, lengths[sequences] - 1 - step, step + 1 - count).clamp(min=0)
        return (total(first + count) - total(first)).to(input.dtype) / count[..., None]

    def differenced(signal: Callable[[Tensor], Tensor], lag: Tensor) -> Callable[[Tensor], Tensor]:
        return lambda step: signal(step) - signal((step - lag).clamp(min=0)).where(lag[:, None] > 0, 0)

    return differenced(differenced(read, first), second)(steps[..., None])


def running_totals(input: Tensor, lengths: Tensor) -> Tensor:
    """(B, T + 1, K) in float64: the sums of the first 0, 1, ... steps. Two of them give a window's sum."""
    wide = input.where(_present(lengths, input.shape[1])[..., None], 0)
    wide = torch.nn.functional.pad(wide, (0, 0, 1, 0))
    return wide.cumsum(1, dtype=input.dtype if input.is_mps else torch.float64)


def _own_order_states(members: Members, input: Tensor, lengths: Tensor, recurrence: Recurrence) -> Tensor:
    """(B, T, M, 16). Neighbours of one dilation run as one network, with each phase as a sequence."""
    (batch, steps, _), device = input.shape, input.device
    places = torch.arange(batch, device=device)[:, None], torch.arange(steps, device=device)
    drive = (signals(members, input, lengths, *places)[..., None, :] * members.input_weight).sum(-1)
    dilations, counts = (
        part.tolist() for part in members.timing[:, 0].unique_consecutive(return_counts=True)
    )
    parts = []
    for dilation, sources, weight, bias, own in zip(
        dilations,
        members.sources.split(counts),
        members.weight.split(counts),
        members.bias.split(counts),
        drive.split(counts, 2),
        strict=True,
    ):
        network = _network(sources, weight, bias)
        own = torch.nn.functional.pad(own.flatten(2), (0, 0, 0, -steps % dilation))
        phases = own.unflatten(1, (-1, dilation)).transpose(1, 2).flatten(0, 1)
        start = phases.new_zeros(len(phases), network.units)
        states = recurrence(network, phases[..., :0], start, drive=phases)[0]
        parts.append(states.unflatten(0, (batch, dilation)).transpose(1, 2).flatten(1, 2)[:, :steps])
    return torch.cat(parts, 2).where(_present(lengths, steps)[..., None], 0).unflatten(2, members.bias.shape)


def _network(sources: Tensor, weight: Tensor, bias: Tensor) -> Network:
    bias, counting = bias.flatten(), torch.arange(bias.numel() + 1, dtype=torch.int32, device=bias.device)
    columns = sources + counting[:-1:MEMBER_UNITS, None, None]
    no_input, retain, gain = bias.new_zeros(len(bias), 0), torch.zeros_like(bias), torch.ones_like(bias)
    return Network(2 * counting, columns.flatten(), weight.flatten(), no_input, bias, retain, gain, "tanh")


def _present(lengths: Tensor, steps: int) -> Tensor:
    return torch.arange(steps, device=lengths.device) < lengths[:, None]
