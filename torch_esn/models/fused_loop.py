"""An ESN's closed loop as the operands of a kernel."""

from collections.abc import Sequence
from typing import TYPE_CHECKING

import torch
from torch import Tensor
from torch.nn.functional import pad

import torch_esn_kernels as kernels
from torch_esn._component import may_fuse
from torch_esn.models.candidates import System, run_together
from torch_esn.reservoirs import Reservoir
from torch_esn.reservoirs.reservoir import reservoirs_in
from torch_esn.reservoirs.stages import Stages, can_stage, gathered, scattered
from torch_esn_kernels import circuit_ops, compat

if TYPE_CHECKING:
    from torch_esn.models.esn import ESN

LinearMap = tuple[Tensor, Tensor | None]

# Joining several reservoirs' weights takes about as long as so many steps do one at a time.
_FEWEST_STEPS = 6
# With so many multiply-adds between the layers in a step, matrix products win back the cost of their calls.
_MOST_MIXING = 2**25


class FusedLoop:
    """A loop that adds output `o` of the step before to channel `looped[o]` of the model's signal."""

    def __init__(self, model: "ESN", looped: dict[int, int], readout: LinearMap, backend: str) -> None:
        reservoir, standardizer = model.reservoir, model.standardizer
        self.stages, self.backend = Stages(reservoir, standardizer.channels), backend
        self.readout, self.squares, self.activation = readout, model.squares, model.output_activation
        before, after = range(model.input_size), range(model.input_size, standardizer.channels)
        self.taps = [before] * model.include_input + self.stages.outputs + [after] * model.include_output
        self.wiring = self.stages.networks[0].values.new_zeros(standardizer.channels, model.output_size)
        for output, channel in looped.items():
            self.wiring[channel, output].fill_(1)
        if standardizer.enabled:
            self.wiring = self.wiring / standardizer.scale[:, None]

    @staticmethod
    def of(model: "ESN", looped: dict[int, int], input: Tensor, state: Tensor) -> "FusedLoop | None":
        """The loop, if one kernel can and should run it. It has no gradients, and only an affine readout."""
        if compat.may_need_gradient(input, state, *model.parameters()):
            return None
        plain = model._stock and "run" not in model.__dict__ and not model._noise.flows(model.teacher_noise)
        if not (plain and may_fuse(model.standardizer) and may_fuse(model.readout)):
            return None
        if not can_stage(model.reservoir) or (readout := model.readout.linear_map()) is None:
            return None
        if isinstance(model.reservoir, Reservoir):
            return FusedLoop(model, looped, readout, model.reservoir.backend)
        backends = {part.backend for part in reservoirs_in(model.reservoir)}
        if len(backends) != 1 or input.shape[1] < _FEWEST_STEPS or not circuit_ops.can_serve(state.device):
            return None
        loop = FusedLoop(model, looped, readout, backends.pop())
        mixing = len(input) * sum(network.input_weight.numel() for network in loop.stages.networks)
        return loop if loop._is_flat() or not state.is_cpu or mixing <= _MOST_MIXING else None

    def run(self, supplied: Tensor, state: Tensor) -> tuple[Tensor, Tensor]:
        """The outputs and the layer's last state. The first step of `supplied` has its feedback already."""
        if not self._is_flat():
            outputs, final = self.run_circuit(supplied, state, self.readout)
            return outputs, final
        units, silence = self._units(state), state.new_zeros(len(state), self.wiring.shape[1])
        system = self._network(), self._loop(self.readout)
        outputs, units = kernels.generate(*system, supplied, units, silence, backend=self.backend)
        return outputs, gathered(pad(units, (len(self.wiring), 0)), self.stages.state)

    def run_each(self, supplied: Tensor, state: Tensor, readouts: Sequence[LinearMap]) -> Tensor:
        """The outputs (readouts, B, T, L) of the loop with each of several readouts."""
        if not self._is_flat():
            return torch.stack([self.run_circuit(supplied, state, readout)[0] for readout in readouts])
        network, units = self._network(), self._units(state)
        systems = [System(network, self._loop(readout)) for readout in readouts]
        return run_together(systems, supplied, [units] * len(systems), backend=self.backend)

    def run_circuit(
        self, supplied: Tensor, state: Tensor, readout: LinearMap, lesson: kernels.Lesson | None = None
    ) -> tuple[Tensor, ...]:
        """`run`, by the kernel that takes any stages. With a `lesson`, what it has learned follows."""
        stages, (weight, bias) = self.stages, _with_bias(readout)
        circuit = kernels.Circuit(
            tuple(stages.networks),
            tuple(stages.sources),
            tuple(self.taps),
            self.squares,
            self.wiring,
            weight.double(),
            bias.double(),
            self.activation,
        )
        dtype = self.wiring.dtype
        values = scattered(state.to(dtype), stages.state, stages.width)
        outputs, values, *learned = circuit_ops.run_circuit(
            circuit, supplied.to(dtype), values, lesson, self.backend
        )
        return outputs.to(state.dtype), gathered(values, stages.state).to(state.dtype), *learned

    def _is_flat(self) -> bool:
        """Whether the stages make one network: they read the signal alone, and have one activation."""
        networks, signals = self.stages.networks, len(self.wiring)
        return all(
            source == 0 and network.channels <= signals and network.activation == networks[0].activation
            for network, source in zip(networks, self.stages.sources, strict=True)
        )

    def _network(self) -> kernels.Network:
        networks, signals = self.stages.networks, len(self.wiring)
        weights = [pad(network.input_weight, (0, signals - network.channels)) for network in networks]
        joined = networks[0] if len(networks) == 1 else kernels.block_diagonal(networks)
        return joined._replace(input_weight=torch.cat(weights))

    def _loop(self, readout: LinearMap) -> kernels.Loop:
        weight, bias = _with_bias(readout)
        plain, *squared = [
            scattered(part, self.taps, self.stages.width) for part in weight.chunk(1 + self.squares, 1)
        ]
        return kernels.Loop(self.wiring, plain, squared[0] if squared else None, bias, self.activation)

    def _units(self, state: Tensor) -> Tensor:
        return scattered(state, self.stages.state, self.stages.width)[:, len(self.wiring) :]


def _with_bias(readout: LinearMap) -> tuple[Tensor, Tensor]:
    weight, bias = readout
    return weight, weight.new_zeros(len(weight)) if bias is None else bias
