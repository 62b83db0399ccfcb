"""Training data as minibatches, and a minibatch as the windows that each give one update."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from typing_extensions import Self

from torch_esn.baselines.network import Network
from torch_esn.data.batch import Batch, Chunk, Plan
from torch_esn.data.transfer import ValueWatch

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
        input, weight = (
            network.standardizer(chunk.input),
            chunk.target_weights().expand(-1, -1, network.output_size),
        )
        return cls(
            input,
            None if chunk.teacher is None else network.target_standardizer(chunk.teacher),
            torch.where(weight > 0, network.target_standardizer(chunk.target), 0),
            weight.to(input.dtype),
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
            yield batch.pieces(group[:, :3].tolist(), group[:, 3])
