"""An ESN running on its own output: in one kernel where that is the same, and otherwise a step at a time."""

from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import torch
from torch import Tensor
from torch.nn.functional import pad

import torch_esn_kernels as kernels
from torch_esn._component import may_fuse
from torch_esn.data.batch import Chunk
from torch_esn.readouts import OnlineReadout
from torch_esn.reservoirs import Reservoir
from torch_esn.reservoirs.layer import without_padding
from torch_esn.reservoirs.training import TrainingRun
from torch_esn_kernels import compat

if TYPE_CHECKING:
    from torch_esn.models.esn import ESN

# Gives the outputs for rows of features that begin at a step.
Emitter = Callable[[Tensor, int], Tensor]


def reservoir_fuses(model: "ESN") -> bool:
    """Whether nothing but one stock reservoir, with no noise, stands between a signal and its states."""
    reservoir: Any = model._modules["reservoir"]  # quicker than an attribute
    noisy = model.teacher_noise and model._noise.flows(model.teacher_noise)
    return model._stock and not noisy and isinstance(reservoir, Reservoir) and reservoir._fuses()


def fuses(model: "ESN", *operands: Tensor) -> bool:
    """Whether one kernel can run the loop. It has no gradients, and knows only an affine readout."""
    if compat.may_need_gradient(*operands, *model.parameters()):
        return False
    plain = "run" not in model.__dict__ and may_fuse(model.standardizer) and may_fuse(model.readout)
    return plain and reservoir_fuses(model) and model.readout.linear_map() is not None


def with_feedback(
    model: "ESN", input: Tensor, state: Tensor, lengths: Tensor | None
) -> tuple[Tensor, Tensor]:
    """`run` for a model that feeds back."""
    if not fuses(model, input, state):
        return stepwise(model, input, state, lengths, lambda features, _: model._emit(features))
    supplied = model.standardizer(pad(input, (0, model.output_size)))
    inner, previous = state.split([model.reservoir.state_size, model.output_size], 1)
    supplied[:, 0, model.input_size :] = previous
    looped = {output: model.input_size + output for output in range(model.output_size)}
    outputs, inner = fused(model, supplied, looped, inner)
    if lengths is None:
        return outputs, torch.cat([inner, _as_feedback(model, outputs[:, -1])], 1)
    # The fused loop runs every sequence to the end; replaying its outputs stops each at its length.
    outputs = without_padding(outputs, lengths)
    return outputs, model._harvest(torch.cat([input, outputs], 2), state, lengths)[1]


def stepwise(
    model: "ESN",
    input: Tensor,
    state: Tensor,
    lengths: Tensor | None,
    emit: Emitter,
    run: TrainingRun | None = None,
) -> tuple[Tensor, Tensor]:
    """The feedback loop a step at a time: for gradients, any layer, or a readout that is learning."""
    inner, previous = state.split([model.reservoir.state_size, model.output_size], 1)
    inputs = model.standardizer(pad(input, (0, model.output_size)))[..., : model.input_size]
    outputs = []
    for step, row in enumerate(inputs.unbind(1)):
        running = None if lengths is None else (step < lengths).long()
        signal = torch.cat([row, model._disturbed(previous, run)], 1)[:, None]
        features, inner = model._expand(signal, inner, running, run)
        outputs.append(emit(features[:, 0], step))
        latest = _as_feedback(model, outputs[-1])
        previous = latest if running is None else torch.where(running[:, None] > 0, latest, previous)
    return without_padding(torch.stack(outputs, 1), lengths), torch.cat([inner, previous], 1)


def fused(model: "ESN", supplied: Tensor, looped: dict[int, int], inner: Tensor) -> tuple[Tensor, Tensor]:
    """Run the signal `supplied`, adding output `o` of the step before to its channel `looped[o]`."""
    reservoir, linear_map = model.reservoir, model.readout.linear_map()
    assert isinstance(reservoir, Reservoir) and linear_map is not None
    network, (weight, bias) = reservoir.network(), linear_map
    channels, inputs, outputs = supplied.shape[2], model.input_size, model.output_size
    wiring = network.values.new_zeros(channels, outputs)
    for output, channel in looped.items():
        wiring[channel, output] = 1
    if model.standardizer.enabled:
        wiring = wiring / model.standardizer.scale[:, None]

    def over_signal_and_state(block: Tensor) -> Tensor:
        widths = [reservoir.output_size if width is None else width for width in model._layout]
        of_input, of_state, of_output = block.split(widths, 1)
        of_input = pad(of_input, (0, inputs - of_input.shape[1]))
        of_output = pad(of_output, (0, channels - inputs - of_output.shape[1]))
        return torch.cat([of_input, of_output, of_state], 1)

    plain, *squared = map(over_signal_and_state, weight.chunk(1 + model.squares, 1))
    bias = weight.new_zeros(outputs) if bias is None else bias
    loop = kernels.Loop(wiring, plain, squared[0] if squared else None, bias, model.output_activation)
    network = network._replace(
        input_weight=pad(network.input_weight, (0, channels - network.input_weight.shape[1]))
    )
    silence = inner.new_zeros(len(inner), outputs)
    return kernels.generate(network, loop, supplied, inner, silence, backend=reservoir.backend)


def learning_emitter(model: "ESN", readout: OnlineReadout, chunk: Chunk) -> Emitter:
    """Predicts the rows of one stream's chunk, and learns from each that is past the washout."""
    wanted, skipped = model._before_activation(chunk)[0], int((~chunk.counted).sum())

    def emit(features: Tensor, first: int) -> Tensor:
        waiting = min(max(skipped - first, 0), len(features))
        parts = [readout(features[:waiting])] if waiting else []
        if waiting < len(features):
            parts.append(readout.adapt(features[waiting:], wanted[first + waiting : first + len(features)]))
        return kernels.ACTIVATIONS[model.output_activation](torch.cat(parts).to(features.dtype))

    return emit


def _as_feedback(model: "ESN", output: Tensor) -> Tensor:
    return model.standardizer(pad(output, (model.input_size, 0)))[..., model.input_size :]
