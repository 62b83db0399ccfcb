"""Unsupervised pre-training of a reservoir's gains and biases."""

import torch
from torch import Tensor

import torch_esn_kernels as kernels
from torch_esn import _checks
from torch_esn._warning import warn
from torch_esn.data.arrays import Data
from torch_esn.data.batch import Chunk, Plan, Sweep
from torch_esn.data.reader import Reader
from torch_esn.reservoirs.reservoir import Reservoir


@torch.no_grad()
def intrinsic_plasticity(
    reservoir: Reservoir,
    input: Data,
    *,
    mean: float | None = None,
    std: float = 0.2,
    epochs: int = 5,
    learning_rate: float = 0.05,
    batch_size: int = 64,
    lengths: Data = None,
) -> Reservoir:
    """A copy of a reservoir whose units are adapted to spread their activations as wished on `input`.

    Each unit learns a gain and a bias that bring its activation's distribution closest, by
    Kullback-Leibler divergence, to a Gaussian for tanh units (Schrauwen et al. 2008) or to an exponential
    for sigmoid units (Triesch 2005). They are folded into the weights, so the result runs fused.

    Args:
        reservoir: With tanh or sigmoid units.
        input: Anything that `predict` takes but a loader, scaled as the reservoir will see it.
        mean: Of the wished distribution: 0 for tanh and 0.2 for sigmoid by default.
        std: Of the Gaussian; an exponential has none of its own.
        epochs: Passes over the input.
        learning_rate: About the share of the remaining gap that one update closes, at first.
        batch_size: Steps for each update.
        lengths: The steps in each sequence of a padded batch.
    """
    if not isinstance(reservoir, Reservoir):
        raise TypeError(f"reservoir must be a Reservoir, got {type(reservoir).__name__}")
    gaussian = _checks.choice("the activation", reservoir.activation, ("tanh", "sigmoid")) == "tanh"
    mean = _checks.number(
        "mean", (0 if gaussian else 0.2) if mean is None else mean, -1 if gaussian else 0, 1, above=True
    )
    variance = _checks.number("std", std, 0, above=True) ** 2
    if not gaussian and std != 0.2:
        warn(f"std={std} has no effect on sigmoid units, whose exponential distribution has only a mean")
    learning_rate = _checks.number("learning_rate", learning_rate, 0, 1, above=True)
    channels = reservoir.input_size + reservoir.feedback_size
    batch = Reader(channels, batch_first=reservoir.batch_first).inputs(input, lengths).require_rows()
    given = reservoir.network()
    plan = Plan(given.values.device, given.values.dtype, _checks.integer("batch_size", batch_size))
    rows, gain, shift = given.rows(), torch.ones_like(given.bias), torch.zeros_like(given.bias)
    level = given.bias.clone()
    summing = given._replace(retain=0 * given.retain, gain=gain.clone(), activation="identity")

    def adapted() -> kernels.Network:
        return given._replace(
            values=given.values * torch.cat([gain, torch.ones_like(gain)])[rows],  # A carry stays as it is.
            input_weight=given.input_weight * gain[:, None],
            bias=given.bias * gain + shift,
        )

    def step(rate: float, chunk: Chunk, state: Tensor | None) -> Tensor:
        state = given.bias.new_zeros(len(chunk.input), given.units) if state is None else state
        input = chunk.input.to(plan.dtype)
        states, final = kernels.recurrence(
            adapted(), input, state, lengths=chunk.lengths, backend=reservoir.backend
        )
        if chunk.present.any():
            before = chunk.steps(torch.cat([state[:, None], states[:, :-1]], 1))
            signal = chunk.steps(input)[:, None]
            sums = kernels.recurrence(summing, signal, before, backend=reservoir.backend)[1]
            y = kernels.ACTIVATIONS[str(given.activation)](gain * sums + shift)
            # The slope of the log-likelihood with respect to the activation's argument.
            slope = (
                -2 * y - (y - mean) * (1 - y * y) / variance if gaussian else 1 - 2 * y - y * (1 - y) / mean
            )
            # Steps in the gain's logarithm, and scaled by the curvature, suit any input size and any std.
            # The gain turns about the sums' usual level: about zero, it would fight a large offset.
            rise = 1 + gain * (slope * (sums - level)).mean(0)
            change = gain * (rate / 2 * rise).clamp(-0.2, 0.2).expm1()
            gain.add_(change)
            shift.add_(rate * slope.mean(0) / (2 + 1 / variance if gaussian else 1) - change * level)
            level.lerp_(sums.mean(0), rate)
        return final

    for epoch in range(_checks.integer("epochs", epochs)):
        rate = learning_rate * (1 - epoch / epochs) ** 2  # so that the last few steps do not set the result
        for chunk in (sweep := Sweep(batch, plan)):
            sweep.state = step(rate, chunk, sweep.state)
    return reservoir._with_network(adapted())
