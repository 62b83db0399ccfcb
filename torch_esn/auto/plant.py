"""A fitted simulator, on plain tensors."""

from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from torch_esn._component import Settings
from torch_esn._warning import warn
from torch_esn.auto.committee import Committee, Float64Component, Scaling, consensus
from torch_esn.auto.dead_times import find_dead_times, with_delayed
from torch_esn.auto.folds import Folds, Protocol, time_scale
from torch_esn.auto.search import refitted, search

_FAMILIES = ("nearly linear", "nonlinear", "leaky", "slow", "ring", "open ring", "delay line", "delay line")
_LEAD, _BLOCKS = 50, 4
_STARTS, _STARTS_AVERAGED = 32, 4
_REACH = 3.0  # A run has diverged at this multiple of the largest output in the data.


class Plant(Float64Component):
    """A committee with the scalings of its data, and a reserve without feedback, which cannot diverge.

    Attributes:
        dead_times: (input, steps) for each delayed copy of an input that the committees also receive.
        starts: Stretches of the data, from which runs start if no outputs are given.
        limits: Where the outputs saturate.
        errors: The RMSE of each output in the folds, in standard deviations.
    """

    starts: Tensor
    limits: Tensor
    _fixed = ("dead_times", "lead", "errors", "tried")

    def __init__(
        self,
        input: Scaling,
        output: Scaling,
        committee: Committee,
        reserve: Committee,
        dead_times: Sequence[Sequence[int]],
        lead: int,
        errors: Sequence[float],
        tried: int,
    ) -> None:
        super().__init__()
        self.input, self.output, self.committee, self.reserve = input, output, committee, reserve
        self.lead, self.errors, self.tried = lead, list(errors), tried
        self.dead_times = [list(pair) for pair in dead_times]
        channels = input.channels + len(dead_times) + output.channels
        self.register_buffer("starts", input.mean.new_zeros(_STARTS, lead, channels))
        self.register_buffer("limits", input.mean.new_zeros(2, output.channels))

    def _config(self) -> Settings:
        return super()._config() | dict(self.named_children())

    @staticmethod
    def fitted(inputs: list[Tensor], outputs: list[Tensor], hidden_size: int | None, seed: int) -> "Plant":
        input, output = (Scaling(part[0].shape[1]).fit(torch.cat(part)) for part in (inputs, outputs))
        pairs = [(input(u), output(y)) for u, y in zip(inputs, outputs, strict=True)]
        dead_times = find_dead_times(torch.cat(max(pairs, key=lambda pair: len(pair[0])), 1), input.channels)
        recordings = [torch.cat([with_delayed(u, dead_times), y], 1) for u, y in pairs]
        driving, longest = input.channels + len(dead_times), max((lag for _, lag in dead_times), default=0)
        lengths, scale = list(map(len, recordings)), round(time_scale(recordings, driving))
        lead = max(min(max(_LEAD, scale) + longest, int(np.median(lengths)) // 5), 1)
        recordings = [rows for rows in recordings if len(rows) > lead]
        if unused := len(lengths) - len(recordings):
            warn(f"{unused} of the recordings are not used: they end within the washout of {lead} steps")

        steps = max(500, 10 * scale)
        scored = min(2 * steps, (sum(map(len, recordings)) - lead * len(recordings)) // _BLOCKS)
        folds = Folds(recordings, driving, Protocol(lead, steps, scored, _BLOCKS, power=2))
        trials, chosen, runs = search(folds, _FAMILIES, hidden_size, seed, _REACH * output.size)
        reserve = next(trial for trial in trials if not trial.setting.feedback)
        runs = torch.where(runs.isnan(), reserve.runs, runs).clamp(*folds.limits)
        errors = (runs - folds.truth).square().nanmean((0, 1)).sqrt().tolist()
        committees = refitted(folds, chosen), refitted(folds, [reserve])
        plant = Plant(input, output, *committees, dead_times, lead, errors, len(trials))
        plant.starts, plant.limits = _stretches(recordings, lead), folds.limits
        return plant

    def forward(self, input: Tensor, initial: Tensor) -> Tensor:
        """The outputs for `input` (time, inputs), of which the first are `initial` (given, outputs)."""
        input, given = self.input(input), len(initial)
        if given == len(input):
            return initial
        extrapolated = _warn_if_beyond("input", self.input.beyond(input), 0)
        input = with_delayed(input, self.dead_times)
        known = torch.cat([input[:given], self.output(initial)], 1)[None] if given else self._starts(input[0])
        ahead = input[given:].expand(len(known), -1, -1)
        reach = _REACH * self.output.size * max(float(input.abs().max()) / self.input.size, 1.0)
        output = consensus(self.committee(known, ahead), reach).nanmean(0)
        if (lost := output.isnan().any(1)).any():
            warn(
                f"the free run diverged at step {given + int(lost.nonzero()[0])}, so a rougher model without "
                "feedback gives the rest. Fit on recordings that cover such inputs"
            )
            output[lost] = self.reserve(known, ahead)[0].mean(0)[lost]
        output = output.clamp(*self.limits)
        if not extrapolated:
            _warn_if_beyond("the output", self.output.beyond(output), given)
        return torch.cat([initial, self.output.restored(output).to(initial)])

    def _starts(self, first: Tensor) -> Tensor:
        """The stretches in which the inputs stayed closest to `first`."""
        distances = (self.starts[..., : len(first)] - first).square().sum((1, 2))
        return self.starts[distances.argsort()[:_STARTS_AVERAGED]]

    def account(self, inputs: Sequence[str], outputs: Sequence[str]) -> str:
        """What was chosen, in words."""
        lines = [f"Free runs on {_BLOCKS} held-out blocks, each run after {self.lead} known steps:"]
        limits = self.output.restored(self.limits).T.tolist()
        for name, error, scale, ends in zip(
            outputs, self.errors, self.output.scale.tolist(), limits, strict=True
        ):
            held = " and ".join(f"{end:.4g}" for end in ends if abs(end) < 1e300 * scale)
            lines.append(
                f"  {name}: RMSE {error * scale:.3g}, or {100 * error:.3g} % of its standard deviation"
                + f"; it saturates at {held}" * bool(held)
            )
        lines += [f"{inputs[place]} is also given {steps} steps late." for place, steps in self.dead_times]
        lines.append(f"The best {len(self.committee.errors)} of {self.tried} settings are combined:")
        return "\n".join([*lines, *self.committee.account()])


def _warn_if_beyond(name: str, beyond: Tensor, first_step: int) -> bool:
    if found := bool(beyond.any()):
        step, channel = beyond.nonzero()[0].tolist()
        warn(
            f"{name} is far outside the range that was fitted, first at step {first_step + step} in channel "
            f"{channel}: the simulation is an extrapolation, and may be much worse than rmse_ says"
        )
    return found


def _stretches(recordings: Sequence[Tensor], steps: int) -> Tensor:
    """Stretches spread evenly over the recordings."""
    windows = [rows.unfold(0, steps, 1).mT for rows in recordings]
    firsts = np.cumsum([0, *map(len, windows)])
    picks = np.linspace(0, firsts[-1] - 1, _STARTS).astype(int)
    owners = np.searchsorted(firsts, picks, side="right") - 1
    return torch.stack(
        [windows[owner][pick - firsts[owner]] for owner, pick in zip(owners, picks, strict=True)]
    )
