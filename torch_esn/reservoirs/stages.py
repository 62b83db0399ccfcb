"""A layer as the stages of a `kernels.Circuit`, whose values are some signals and then each stage's units."""

from collections.abc import Sequence

import torch
from torch import Tensor, nn

import torch_esn_kernels as kernels
from torch_esn._component import may_fuse
from torch_esn.reservoirs.composition import Parallel, Stack
from torch_esn.reservoirs.layer import Layer
from torch_esn.reservoirs.reservoir import Reservoir

Places = list[range]  # stretches of the values


def can_stage(part: nn.Module) -> bool:
    """Whether stages compute what a call of this module would."""
    if isinstance(part, Stack | Parallel):
        return may_fuse(part) and all(map(can_stage, part.layers))
    if isinstance(part, Reservoir):
        return part._fuses()
    return type(part) in (nn.Identity, nn.Linear) and may_fuse(part)


class Stages:
    """The stages of a layer that passes `can_stage`, and reads the first of so many signals.

    Attributes:
        networks: One for each reservoir and linear map, in the order in which they run.
        sources: Where each one's input starts in the values.
        outputs: The places of the layer's output.
        state: The places of the layer's state.
        width: The number of values.
    """

    def __init__(self, layer: Layer, signals: int) -> None:
        self.networks: list[kernels.Network] = []
        self.sources: list[int] = []
        self.state: Places = []
        self.width = signals
        self.outputs = self._follow(layer, [range(layer.input_size + layer.feedback_size)])

    def _follow(self, part: nn.Module, input: Places) -> Places:
        if isinstance(part, Parallel):
            return [place for member in part.layers for place in self._follow(member, input)]
        if isinstance(part, Stack):
            outputs = []
            for index, member in enumerate(part.layers):
                input = self._follow(member, input)
                outputs += input if index in part._taps else []
            return outputs
        if isinstance(part, Reservoir):
            self.state.append(self._add(part.network(), input))
            return self.state[-1:]
        return [self._add(_as_network(part), input)] if isinstance(part, nn.Linear) else input

    def _add(self, network: kernels.Network, input: Places) -> range:
        source = min(place.start for place in input)
        if len(input) > 1:
            weight = scattered(network.input_weight, input, max(place.stop for place in input))
            network = network._replace(input_weight=weight[:, source:])
        self.networks.append(network)
        self.sources.append(source)
        self.width += network.units
        return range(self.width - network.units, self.width)


def scattered(columns: Tensor, places: Sequence[range], width: int) -> Tensor:
    """A matrix of `width` columns with these at `places`, added up where a place comes twice."""
    result, first = columns.new_zeros(len(columns), width), 0
    for place in places:
        result[:, place.start : place.stop] += columns[:, first : first + place.stop - place.start]
        first += place.stop - place.start
    return result


def gathered(values: Tensor, places: Sequence[range]) -> Tensor:
    return torch.cat([values[:, place.start : place.stop] for place in places], 1)


def _as_network(linear: nn.Linear) -> kernels.Network:
    weight = linear.weight.to(kernels.compute_dtype(linear.weight.dtype))
    zeros, starts = weight.new_zeros(len(weight)), weight.new_zeros(len(weight) + 1, dtype=torch.int32)
    bias = zeros if linear.bias is None else linear.bias.to(weight.dtype)
    return kernels.Network(starts, starts[:0], zeros[:0], weight, bias, zeros, zeros + 1, "identity")
