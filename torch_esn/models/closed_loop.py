"""An ESN running on its own output: in one kernel where that is the same, and otherwise a step at a time."""

from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import torch
from torch import Tensor
from torch.nn.functional import pad

import torch_esn_kernels as kernels
from torch_esn.data.batch import Chunk
from torch_esn.models.fused_loop import FusedLoop, LinearMap
from torch_esn.readouts import RLS, OnlineReadout
from torch_esn.reservoirs import Reservoir
from torch_esn.reservoirs.layer import without_padding
from torch_esn.reservoirs.reservoir import reservoirs_in
from torch_esn.reservoirs.training import TrainingRun

if TYPE_CHECKING:
    from torch_esn.models.esn import ESN

# Gives the outputs for rows of features that begin at a step.
Emitter = Callable[[Tensor, int], Tensor]


def reservoir_fuses(model: "ESN") -> bool:
    """Whether nothing but one stock reservoir, with no noise, stands between a signal and its states."""
    reservoir: Any = model._modules["reservoir"]  # quicker than an attribute
    noisy = model.teacher_noise and model._noise.flows(model.teacher_noise)
    return model._stock and not noisy and isinstance(reservoir, Reservoir) and reservoir._fuses()


def with_feedback(
    model: "ESN", input: Tensor, state: Tensor, lengths: Tensor | None
) -> tuple[Tensor, Tensor]:
    """`run` for a model that feeds back."""
    loop = FusedLoop.of(model, feedback_channels(model), input, state)
    if loop is None:
        return _stepwise(model, input, state, lengths, lambda features, _: model._emit(features))
    outputs, inner = loop.run(*primed(model, input, state))
    if lengths is None:
        return outputs, _state_after(model, outputs, inner)
    # The fused loop runs every sequence to the end; replaying its outputs stops each at its length.
    outputs = without_padding(outputs, lengths)
    return outputs, model._harvest(torch.cat([input, outputs], 2), state, lengths)[1]


def learning(
    model: "ESN", readout: OnlineReadout, chunk: Chunk, state: Tensor, run: TrainingRun
) -> tuple[Tensor, Tensor]:
    """The outputs and state for one stream's chunk, on the model's own output while its readout learns."""
    noisy = model.teacher_noise or any(part.noise for part in reservoirs_in(model.reservoir))
    loop = None if noisy else FusedLoop.of(model, feedback_channels(model), chunk.input, state)
    if loop is None or not (isinstance(readout, RLS) and readout._can_learn_in_a_loop()):
        return _stepwise(model, chunk.input, state, None, learning_emitter(model, readout, chunk), run)
    skipped, pieces = int((~chunk.counted).sum()), []
    waiting, input = chunk.input.tensor_split([skipped], 1)

    def advance(input: Tensor, linear_map: LinearMap, lesson: kernels.Lesson | None) -> list[Tensor]:
        nonlocal state
        outputs, inner, *learned = loop.run_circuit(*primed(model, input, state), linear_map, lesson)
        state = _state_after(model, outputs, inner)
        pieces.append(outputs)
        return learned

    if skipped:
        advance(waiting, loop.readout, None)
    targets = model._before_activation(chunk)[0, skipped:]
    readout._adapt_in_a_loop(targets, lambda steps, *rest: advance(input[:, steps], *rest))
    return torch.cat(pieces, 1), state


def feedback_channels(model: "ESN") -> dict[int, int]:
    """For each output, the channel of the signal that feeds it back."""
    return {output: model.input_size + output for output in range(model.output_size)}


def primed(model: "ESN", input: Tensor, state: Tensor) -> tuple[Tensor, Tensor]:
    """The signal for a fused loop, with the previous output in its first step; and the layer's state."""
    supplied = model.standardizer(pad(input, (0, model.output_size)))
    inner, previous = state.split([model.reservoir.state_size, model.output_size], 1)
    supplied[:, 0, model.input_size :] = previous
    return supplied, inner


def _stepwise(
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


def _state_after(model: "ESN", outputs: Tensor, inner: Tensor) -> Tensor:
    return torch.cat([inner, _as_feedback(model, outputs[:, -1])], 1)


def _as_feedback(model: "ESN", output: Tensor) -> Tensor:
    return model.standardizer(pad(output, (model.input_size, 0)))[..., model.input_size :]
