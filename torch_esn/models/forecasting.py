"""The arguments of `forecast`: the history, the known future, and the wiring of the loop."""

from collections.abc import Sequence

import torch
from torch import Tensor

from torch_esn import _checks
from torch_esn.data.arrays import Data, are_places
from torch_esn.data.batch import Batch, Plan
from torch_esn.data.reader import Reader
from torch_esn.data.sequences import Sequences
from torch_esn.data.transfer import ValueWatch


def read_history(reader: Reader, history: Data, lengths: Data = None) -> Sequences:
    """The inputs so far, followed by the known outputs of a model with feedback."""
    names, channels = reader.input_names or (), reader.input_size
    if reader.feeds_back:
        names, channels = names + (reader.target_names or ()), channels + reader.output_size
    complete = len(set(names)) == channels
    known = Sequences.of(
        "history", history, batch_first=reader.batch_first, names=names if complete else None
    )
    known = known.require_channels(channels).cut_to(lengths)
    if not known.lengths.all():
        raise ValueError(f"history is empty in sequence {known.lengths.argmin()}: expected at least one step")
    return known


def looped_channels(reader: Reader, loop: Sequence[int | None] | None) -> dict[int, int]:
    """For each output that goes round the loop, the input channel that it replaces."""
    inputs, outputs = reader.input_names or (), reader.target_names or ()
    if reader.feeds_back:
        if loop is not None:
            raise ValueError(f"loop must be None for a model with feedback, got {loop}")
        return {}
    if loop is None and outputs and set(outputs) <= set(inputs) and not are_places(outputs):
        loop = [inputs.index(name) for name in outputs]
    if loop is None and reader.input_size != reader.output_size:
        raise ValueError(
            f"forecast needs as many outputs as inputs, got {reader.output_size} and {reader.input_size}: "
            "say with loop= which input channel each output predicts, and pass the others as future="
        )
    every = range(reader.input_size)
    channels = list(every if loop is None else loop)
    looped = {o: int(_checks.choice("loop", c, every)) for o, c in enumerate(channels) if c is not None}
    if len(channels) != reader.output_size or not looped or len(set(looped.values())) != len(looped):
        raise ValueError(
            f"loop must give a different input channel, or None, for each of {reader.output_size} outputs, "
            f"got {loop}"
        )
    return looped


def read_future(
    reader: Reader, future: Data, looped: dict[int, int], batch: int, steps: int, plan: Plan
) -> Tensor:
    """(batch, steps, input_size): `future` in the channels that are not looped, and zeros in the rest."""
    channels = [channel for channel in range(reader.input_size) if channel not in looped.values()]
    if future is None and not channels:
        return torch.zeros(batch, steps, reader.input_size, device=plan.device, dtype=plan.dtype)
    if future is None or not channels:
        raise ValueError(
            f"future must give the input channels that are not forecast, {channels}, "
            f"got {type(future).__name__}"
        )
    names = reader.input_names and tuple(reader.input_names[channel] for channel in channels)
    ahead = Sequences.of("future", future, batch_first=reader.batch_first, names=names)
    if len(ahead.require_channels(len(channels))) != batch or (ahead.lengths != steps).any():
        raise ValueError(
            f"future must hold {batch} sequences of {steps} steps, got {len(ahead)} of {ahead.lengths.min()}"
        )
    watch = ValueWatch()
    window = Batch.of(ahead).chunk(plan, watch, slice(0, batch), 0, steps, True).input
    watch.read()
    supplied = window.new_zeros(batch, steps, reader.input_size)
    return supplied.index_copy(2, torch.tensor(channels, device=plan.device), window)
