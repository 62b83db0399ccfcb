"""Recurrences of your own."""

from abc import abstractmethod

import torch
from torch import Tensor

from torch_esn.reservoirs.layer import Layer, without_padding


class Cell(Layer):
    """A layer defined by one step, run in plain torch: slower than `Reservoir`, and free in form.

    Pass the sizes to `__init__`, as for `Layer`, and define `step`. The output is the first
    `output_size` entries of the state. Lengths, layouts and gradients are taken care of.

    Examples:
        >>> class Smoother(Cell):
        ...     def step(self, input, state):
        ...         return (state + input) / 2
        >>> Smoother(1, 1, 1)(torch.ones(3, 1))[0].flatten()
        tensor([0.5000, 0.7500, 0.8750])
    """

    @abstractmethod
    def step(self, input: Tensor, state: Tensor) -> Tensor:
        """The next state (batch, state_size), from one step of `input` (batch, channels)."""

    def run(self, input: Tensor, state: Tensor, lengths: Tensor | None) -> tuple[Tensor, Tensor]:
        outputs = []
        for index, row in enumerate(input.unbind(1)):
            updated = self.step(row, state)
            if updated.shape != state.shape:
                raise ValueError(
                    f"step must return a state of shape {tuple(state.shape)}, got {tuple(updated.shape)}"
                )
            state = updated if lengths is None else torch.where(index < lengths[:, None], updated, state)
            outputs.append(state[:, : self.output_size])
        return without_padding(torch.stack(outputs, 1), lengths), state
