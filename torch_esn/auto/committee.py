"""Echo state networks that run on their own outputs, and the committee that combines them.

All values here are standardised and in float64. A row holds a step's inputs and then its outputs.
"""

from collections.abc import Callable, Iterator, Sequence
from typing import Any, cast

import torch
from torch import Tensor, nn
from torch.nn.functional import pad
from typing_extensions import Self

import torch_esn_kernels as kernels
from torch_esn._component import Component, Settings
from torch_esn.auto.families import Setting
from torch_esn.models.candidates import System, run_together
from torch_esn.readouts import Ridge

_CHUNK_STEPS = 4096


class Float64Component(Component):
    """A part that moves between devices but ignores casts: its readouts' weights are large, and cancel."""

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        return super()._apply(lambda tensor: tensor.to(fn(tensor.new_empty(0)).device), recurse)


class Candidate(Float64Component):
    """The reservoir of one `Setting`, with a readout of its signal and its states."""

    weight: Tensor
    bias: Tensor
    _fixed = ("setting", "inputs", "outputs")

    def __init__(self, setting: Sequence[Any], inputs: int, outputs: int) -> None:
        super().__init__()
        self.setting, self.inputs, self.outputs = Setting(*setting), inputs, outputs
        self.reservoir = self.setting.reservoir(inputs, outputs)
        units, ring = self.setting.units, self.setting.ring
        self._direct = inputs + outputs * bool(self.setting.feedback)
        self._plain = units // 4 if ring else units  # A ring is so nearly linear that a few stand for all.
        self.width = self._direct + self._plain + units * ring
        self.register_buffer("weight", self.reservoir.bias.new_zeros(outputs, self.width))
        self.register_buffer("bias", self.reservoir.bias.new_zeros(outputs))

    def examples(self, rows: Tensor) -> Iterator[tuple[Tensor, Tensor]]:
        """The features and targets of a recording, a chunk at a time."""
        signal = self._signal(rows[None])
        state = self._settled(signal)[0]
        for chunk, targets in zip(
            signal[0].split(_CHUNK_STEPS), rows[:, self.inputs :].split(_CHUNK_STEPS), strict=True
        ):
            states, state = self.reservoir(chunk, state)
            squares = [states.square()] if self.setting.ring else []
            yield torch.cat([chunk[:, : self._direct], states[:, : self._plain], *squares], 1), targets

    def fit(self, recordings: Sequence[Tensor], washout: int) -> Self:
        options: dict[str, Any] = {"device": self.bias.device, "dtype": torch.float64}
        ridge = Ridge(self.width, self.outputs, solver=self.setting.solver, **options)
        for rows in recordings:
            skipped = washout
            for features, targets in self.examples(rows):
                ridge.accumulate(features[skipped:], targets[skipped:])
                skipped = max(skipped - len(targets), 0)
        weight, bias = ridge.solve(self.setting.penalty(ridge.statistics.count)).linear_map()
        self.weight, self.bias = weight.detach(), cast("Tensor", bias).detach()
        return self

    def primed(self, known: Tensor) -> Tensor:
        """The states after the rows `known`, (B, T, channels)."""
        signal = self._signal(known)
        return self.reservoir(signal, self._settled(signal))[1]

    def systems(self, weights: Tensor, biases: Tensor) -> list[System]:
        """A closed loop for each readout in `weights` (readouts, outputs, width) and `biases`."""
        channels, network = self.inputs + self.outputs, self.reservoir.network()
        direct, plain, squared = weights.tensor_split([self._direct, self._direct + self._plain], 2)
        plain = pad(plain, (channels - self._direct, network.units - self._plain))
        wiring = pad(torch.eye(self.outputs).to(weights), (0, 0, self.inputs, 0))
        squares = pad(squared, (channels, 0)) if self.setting.ring else [None] * len(weights)
        return [
            System(network, kernels.Loop(wiring, *readout, "identity"))
            for readout in zip(torch.cat([direct, plain], 2), squares, biases, strict=True)
        ]

    def _signal(self, rows: Tensor) -> Tensor:
        """What the reservoir receives: the rows, with their outputs a step late."""
        inputs, outputs = rows.tensor_split([self.inputs], 2)
        return torch.cat([inputs, torch.cat([outputs[:, :1], outputs[:, :-1]], 1)], 2)

    def _settled(self, signal: Tensor) -> Tensor:
        """The states after the first step has been held for a long time."""
        steps = min(round(30 / self.setting.leak), 1000)
        return self.reservoir(signal[:, :1].expand(-1, steps, -1))[1]


def free_runs(systems: Sequence[System], states: Sequence[Tensor], known: Tensor, input: Tensor) -> Tensor:
    """(systems, B, T, outputs), for the `input` (B, T, inputs) that follows the rows `known`."""
    inputs = input.shape[2]
    supplied = pad(input, (0, known.shape[2] - inputs))
    supplied[:, 0, inputs:] = known[:, -1, inputs:]
    return run_together(systems, supplied, states)


def consensus(runs: Tensor, reach: float) -> Tensor:
    """The mean of the middle third of `runs` (members, B, T, outputs), or NaN if none is left.

    A run no longer counts from the step at which it passes ± `reach`.
    """
    sound = (runs.abs() <= reach).all(3, keepdim=True).cummin(2).values
    count, ranks = sound.sum(0), torch.arange(len(runs), device=runs.device).view(-1, 1, 1, 1)
    middle = (ranks >= count // 3) & (ranks < count - count // 3)
    ordered = runs.masked_fill(~sound, torch.inf).sort(0).values
    return ordered.masked_fill(~middle, 0).sum(0) / middle.sum(0)


class Committee(Float64Component):
    """Fitted candidates, each on its own free run, and their validation errors."""

    _fixed = ("errors",)

    def __init__(self, members: Sequence[Candidate], errors: Sequence[float]) -> None:
        super().__init__()
        self.members, self.errors = nn.ModuleList(members), list(errors)

    def _config(self) -> Settings:
        return super()._config() | {"members": self.each()}

    def each(self) -> list[Candidate]:
        return cast("list[Candidate]", list(self.members))

    def forward(self, known: Tensor, input: Tensor) -> Tensor:
        """The members' `free_runs`."""
        systems = [one.systems(one.weight[None], one.bias[None])[0] for one in self.each()]
        return free_runs(systems, [one.primed(known) for one in self.each()], known, input)

    def account(self) -> list[str]:
        """A table of the members, with their errors in percent of a standard deviation."""
        lines = ["  error %  family         units  lags  radius  leak  input  feedback  bias  alpha  solver"]
        for member, error in zip(self.each(), self.errors, strict=True):
            family, _, units, lags, radius, leak, input, feedback, bias, alpha, _ = member.setting
            lines.append(
                f"  {100 * error:7.3g}  {family:13}  {units:5}  {lags:4}  {radius:6.2f}  {leak:4.2f}  "
                f"{input:5.3f}  {feedback:8.3f}  {bias:4.2f}  {alpha:5.0e}  {member.setting.solver}"
            )
        return lines


class Scaling(Float64Component):
    """Standardises channels, and knows the standardised range of the data that it was fitted on."""

    mean: Tensor
    scale: Tensor
    low: Tensor
    high: Tensor
    _fixed = ("channels",)

    def __init__(self, channels: int) -> None:
        super().__init__()
        self.channels = channels
        for name in ("mean", "scale", "low", "high"):
            self.register_buffer(name, torch.zeros(channels, dtype=torch.float64))

    def fit(self, rows: Tensor) -> Self:
        low, high = rows.aminmax(dim=0)
        span = torch.where(high > low, high - low, 1)
        shares = (rows - low) / span  # Safe from overflow, and exactly 0 for a constant.
        self.mean = low + span * shares.mean(0)
        self.scale = torch.where(high > low, span * shares.std(0), 1)
        self.low, self.high = self(low), self(high)
        return self

    def forward(self, rows: Tensor) -> Tensor:
        return (rows.to(self.mean) - self.mean) / self.scale

    def restored(self, rows: Tensor) -> Tensor:
        return rows * self.scale + self.mean

    @property
    def size(self) -> float:
        """The largest standardised value, and at least 1."""
        return max(float(self.high.max()), float(-self.low.min()), 1.0)

    def beyond(self, rows: Tensor) -> Tensor:
        """Which standardised values lie outside the range by more than a quarter of its width."""
        margin = (self.high - self.low) / 4
        return (rows < self.low - margin) | (rows > self.high + margin)
