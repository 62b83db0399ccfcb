"""Training data as minibatches, and a minibatch as the windows that each give one update."""

from collections.abc import Iterable, Iterator
from dataclasses import replace
from typing import NamedTuple, Self

import numpy as np
import torch
from torch import Tensor

from torch_esn.baselines.network import Network
from torch_esn.data.batch import Batch, Chunk, Plan
from torch_esn.data.sequences import Sequences
from torch_esn.data.transfer import ValueWatch, upload
from torch_esn.models.standardizer import merged_moments

_SHORTEST_LEAD = 32
_SHORTEST_PIECE = 100


class Window(NamedTuple):
    """Steps of some sequences, as (batch, time, channels), in the network's standardised units."""

    input: Tensor
    teacher: Tensor | None
    target: Tensor
    weight: Tensor  # of each target value; 0 in washout and padding
    lengths: Tensor | None

    @classmethod
    def of(cls, network: Network, chunk: Chunk) -> Self:
        dtype, weight = chunk.input.dtype, _target_weights(chunk)
        return cls(
            network.standardizer(chunk.input),
            None if chunk.teacher is None else network.target_standardizer(chunk.teacher),
            torch.where(weight > 0, network.target_standardizer(chunk.target), 0).to(dtype),
            weight.to(dtype),
            chunk.lengths,
        )

    def split(self, steps: int) -> Iterator["Window"]:
        for start in range(0, self.input.shape[1], steps):
            part = slice(start, start + steps)
            yield Window(
                self.input[:, part],
                None if self.teacher is None else self.teacher[:, part],
                self.target[:, part],
                self.weight[:, part],
                None if self.lengths is None else (self.lengths - start).clamp(0, steps),
            )

    def error(self, output: Tensor) -> Tensor:
        """Output less target; 0 where the target does not count."""
        return torch.where(self.weight > 0, output - self.target, 0)

    def squares(self, error: Tensor) -> Tensor:
        """The weighted sum of squared errors."""
        return (self.weight * error.square()).sum()


def windows(network: Network, batch: Batch, plan: Plan, steps: int) -> Iterator[Window]:
    """All of a batch's sequences abreast, `steps` at a time."""
    everyone, longest = slice(0, len(batch.input)), int(batch.input.lengths.max())
    span, watch = steps * max(1, plan.rows // (steps * len(batch.input))), ValueWatch()
    for start in range(0, longest, span):
        stop = min(start + span, longest)
        chunk = batch.chunk(plan, watch, everyone, start, stop, stop == longest)
        watch.read()
        yield from Window.of(network, chunk).split(steps)


def minibatches(batch: Batch, size: int, rng: np.random.Generator, shortest: float) -> Iterator[Batch]:
    """A batch in random groups of at most `size` sequences, filled by cutting long ones into pieces.

    A piece begins early, with a washout of steps that belong to the piece before, so that every step
    counts exactly once, and from a state that has seen what came before it. It has at least `shortest`
    steps of its own.
    """
    lengths = batch.input.lengths
    leads = np.maximum(batch.washout, _SHORTEST_LEAD)
    rests = np.maximum(lengths - leads, 0)
    strides = np.maximum(leads, max(_SHORTEST_PIECE, shortest, rests.sum() / size))
    counts = np.maximum(rests / strides + 1e-9, 1).astype(int)
    pieces = []
    for index in np.flatnonzero(batch.counts):
        count, lead = counts[index], leads[index]
        starts = [rests[index] * piece // count for piece in range(count)]
        stops = [*(start + lead for start in starts[1:]), lengths[index]]
        pieces += [
            (index, start, stop, lead if start else batch.washout[index])
            for start, stop in zip(starts, stops, strict=True)
        ]
    if pieces:
        for group in np.array_split(rng.permutation(pieces), -(-len(pieces) // size)):
            yield _gathered(batch, group)


def moments(network: Network, batches: Iterable[Batch], plan: Plan) -> tuple[Tensor, Tensor]:
    """For the two standardizers: the moments of every input, and of the targets that count."""
    of_input, of_target = network.standardizer.moments([]), network.target_standardizer.moments([])
    watch = ValueWatch()
    for chunk in (chunk for batch in batches for chunk in batch.chunks(plan, watch)):
        assert chunk.target is not None
        of_input = merged_moments(of_input, network.standardizer.moments([chunk.steps(chunk.input)]))
        counts = _target_weights(chunk) > 0
        count = counts.sum((0, 1)).to(of_target.dtype)
        mean = torch.where(counts, chunk.target, 0).sum((0, 1)) / count.clamp(min=1)
        squares = torch.where(counts, chunk.target - mean, 0).square().sum((0, 1))
        of_target = merged_moments(of_target, torch.stack([count, mean, squares]))
    watch.read()
    return of_input, of_target


def _target_weights(chunk: Chunk) -> Tensor:
    assert chunk.target is not None
    counted = upload(torch.from_numpy(chunk.counted[..., None]), chunk.target.device)
    weight = counted.to(chunk.target.dtype) if chunk.weight is None else counted * chunk.weight
    return weight.expand_as(chunk.target)


def _gathered(batch: Batch, pieces: np.ndarray) -> Batch:
    """Views of a batch, one for each row of (sequence, start, stop, washout)."""

    def viewed(sequences: Sequences) -> Sequences:
        items = [sequences.items[index][start:stop] for index, start, stop, _ in pieces.tolist()]
        return replace(sequences, items=items, lengths=pieces[:, 2] - pieces[:, 1], layout="list")

    beside = (batch.target, batch.teacher, batch.weight)
    return Batch(viewed(batch.input), pieces[:, 3], *(part and viewed(part) for part in beside))
