"""Closed loops through several networks in series, whose readout may learn as it runs: the definition.

A circuit's *values* z are its K signals, and then the units of each stage. A step updates them in that order,
so a stage sees what the stages before it have just computed.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from torch_esn_kernels import reference, rls
from torch_esn_kernels.operands import ACTIVATIONS, Network
from torch_esn_kernels.precision import exact_linear


class Circuit(NamedTuple):
    """Networks in series, and a readout of L outputs that is wired back into the signals.

    z[:K] = input[t] + wiring y[t-1]
    y[t] = g(weight φ + bias), where φ is z at the taps, followed by its squares if asked for
    """

    stages: tuple[Network, ...]
    sources: tuple[int, ...]  # where each stage's input channels start in z
    taps: tuple[range, ...]
    squares: bool
    wiring: Tensor  # (K, L)
    weight: Tensor  # (L, F) float64
    bias: Tensor  # (L,) float64
    activation: str

    def places(self) -> list[range]:
        """Those of each stage's units in z."""
        found, first = [], len(self.wiring)
        for stage in self.stages:
            found.append(range(first, first + stage.units))
            first += stage.units
        return found

    def tapped(self) -> Tensor:
        """The taps as int64 indices, made on the device."""
        return torch.cat([torch.arange(tap.start, tap.stop, device=self.wiring.device) for tap in self.taps])


class Lesson(NamedTuple):
    """What recursive least squares needs to train the readout on one sequence, all in float64.

    The readout then sees φ - mean. After each prediction, the mean and the bias move by a share of the way to
    φ and the target, and the weights and the root take the update of `rls.learn_row`.
    """

    targets: Tensor  # (T, L), before g
    rates: Tensor  # (T, 3): each step's share, strength and growth
    root: Tensor  # (F, F)
    mean: Tensor  # (F,)


def run_circuit(
    circuit: Circuit, input: Tensor, values: Tensor, lesson: Lesson | None = None
) -> tuple[Tensor, ...]:
    """Run `input` (B, T, K), whose first step includes what is fed back into it, from `values` (B, K + N).

    Gives the outputs (B, T, L) and the last values; with a lesson, also the weight, bias, root and mean.
    """
    values, weight, bias = values.clone(), circuit.weight, circuit.bias
    root, mean = (None, None) if lesson is None else (lesson.root, lesson.mean)
    outputs = input.new_zeros(len(input), input.shape[1] + 1, len(bias))
    for step, supplied in enumerate(input.unbind(1)):
        values[:, : input.shape[2]] = supplied + exact_linear(outputs[:, step], circuit.wiring)
        for stage, source, place in zip(circuit.stages, circuit.sources, circuit.places(), strict=True):
            own, signal = (
                values[:, place.start : place.stop],
                values[:, None, source : source + stage.channels],
            )
            own.copy_(reference.recurrence(stage, signal, own).final)
        features = values[:, circuit.tapped()].double()
        features = torch.cat([features, features.square()], 1) if circuit.squares else features
        deviation = features if mean is None else features - mean
        prediction = torch.addmm(bias, deviation, weight.T)
        outputs[:, step + 1] = ACTIVATIONS[circuit.activation](prediction)
        if lesson is not None and root is not None and mean is not None:
            target, (share, strength, growth) = lesson.targets[step], lesson.rates[step]
            root, gain = rls.learn_row(root, deviation[0], strength, 1.0)
            root, weight = growth * root, torch.addr(weight, target - prediction[0], gain)
            mean, bias = mean + share * deviation[0], bias + share * (target - bias)
    learned = () if root is None or mean is None else (weight, bias, root, mean)
    return outputs[:, 1:], values, *learned
