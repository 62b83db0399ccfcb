"""Derivatives of each step's output by the weights, as the network runs."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import linear
from typing_extensions import Self

from torch_esn.baselines.network import Network
from torch_esn.baselines.windows import Window


class Linearisation(NamedTuple):
    """One step's derivatives. Its *values* are the new state followed by the output.

    A weight matrix enters a step only through `potential = matrix @ operand`, and a bias is a matrix
    whose operand is 1. So ∂value/∂matrix[i, j] is ∂value/∂potential[i] · operand[j].
    """

    jacobian: Tensor  # (batch, values, ·): by the old state, then by each parameter's potentials
    operands: Tensor  # (batch, ·): those of each parameter


class Layout:
    """The parameters that are not frozen, as matrices, and end to end as one vector of `size` weights."""

    def __init__(self, network: Network) -> None:
        self.network, self.states = network, network.state_size
        self.values = self.states + network.output_size
        self.parameters = [parameter for parameter in network.parameters() if parameter.requires_grad]
        self.rows = [len(parameter) for parameter in self.parameters]
        self.columns = [parameter[0].numel() for parameter in self.parameters]
        self.sizes = [parameter.numel() for parameter in self.parameters]
        self.size = sum(self.sizes)

    def unflattened(self, vector: Tensor) -> Iterator[tuple[Tensor, Tensor]]:
        """Each parameter with its part of a vector."""
        for parameter, part in zip(self.parameters, vector.split(self.sizes), strict=True):
            yield parameter, part.view_as(parameter)

    def linearise(self, step: Window, state: Tensor) -> tuple[Tensor, Tensor, Linearisation]:
        """A one-step window's output, state and derivatives.

        Each sequence runs once for every value, so that one backward pass gives the whole Jacobian.
        """
        uses: dict[Tensor | None, tuple[Tensor, Tensor]] = {}

        def copies(tensor: Tensor) -> Tensor:
            return tensor.repeat_interleave(self.values, 0)

        def recording(operand: Tensor, weight: Tensor, bias: Tensor | None) -> Tensor:
            potential, operand = linear(operand, weight, bias), operand.detach()[:: self.values]
            uses[weight], uses[bias] = (potential, operand), (potential, ones)
            return potential

        ones, old = state.new_ones(len(state), 1), copies(state).requires_grad_()
        teacher = None if step.teacher is None else copies(step.teacher[:, 0])
        running = None if step.lengths is None else copies(step.lengths > 0)
        with torch.enable_grad():
            output, new = self.network._step(copies(step.input[:, 0]), teacher, old, running, recording)
            values = torch.cat([new, output], 1).unflatten(0, (-1, self.values))
        potentials, operands = zip(*(uses[parameter] for parameter in self.parameters), strict=True)
        each_its_own = torch.eye(self.values, dtype=state.dtype, device=state.device).expand_as(values)
        jacobian = torch.cat(torch.autograd.grad(values, (old, *potentials), each_its_own), 1)
        state, output = values.detach()[:, 0].split([self.states, self.network.output_size], 1)
        return output, state, Linearisation(jacobian.unflatten(0, (-1, self.values)), torch.cat(operands, 1))

    def linearisation_size(self) -> int:
        return self.values * (self.states + sum(self.rows))


@dataclass(frozen=True)
class Sensitivities:
    """Real-time recurrent learning (Williams and Zipser 1989): ∂values/∂weights, carried forward exactly."""

    layout: Layout
    matrix: Tensor | None = None  # (batch, values, weights)

    def after(self, step: Linearisation) -> Self:
        layout = self.layout
        by_state, *by_potentials = step.jacobian.split([layout.states, *layout.rows], 2)
        if self.matrix is None:
            matrix = by_state.new_zeros(len(by_state), layout.values, layout.size)
        else:
            matrix = torch.bmm(by_state, self.matrix[:, : layout.states])
        for block, by_potential, operand in zip(
            matrix.split(layout.sizes, 2), by_potentials, step.operands.split(layout.columns, 1), strict=True
        ):
            block.unflatten(2, (-1, operand.shape[1])).addcmul_(
                by_potential[..., None], operand[:, None, None]
            )
        return replace(self, matrix=matrix)

    def of_output(self) -> Tensor:
        """(batch, outputs, weights)."""
        assert self.matrix is not None
        return self.matrix[:, self.layout.states :]

    def numbers_per_sequence(self) -> int:
        """At the peak: the matrices of this step, the one before and the window's start."""
        return 3 * self.layout.values * self.layout.size + 4 * self.layout.linearisation_size()


@dataclass(frozen=True)
class RecentSteps:
    """Truncated backpropagation from each output through the last `depth` steps."""

    layout: Layout
    depth: int
    steps: tuple[Linearisation, ...] = ()  # the latest first

    def after(self, step: Linearisation) -> Self:
        return replace(self, steps=(step, *self.steps[: self.depth - 1]))

    def of_output(self) -> Tensor:
        """(batch, outputs, weights)."""
        layout, states = self.layout, self.layout.states
        deltas = [self.steps[0].jacobian[:, states:]]
        for step in self.steps[1:]:
            deltas.append(torch.bmm(deltas[-1][..., :states], step.jacobian[:, :states]))
        by_potentials = torch.stack(deltas, 3)[:, :, states:].split(layout.rows, 2)
        operands = torch.stack([step.operands for step in self.steps], 1)[:, None].split(layout.columns, 3)
        return torch.cat([(a @ b).flatten(2) for a, b in zip(by_potentials, operands, strict=True)], 2)

    def numbers_per_sequence(self) -> int:
        return (2 * self.depth + 4) * self.layout.linearisation_size()


Trace = Sensitivities | RecentSteps
