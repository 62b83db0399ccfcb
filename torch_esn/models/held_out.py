"""Statistics that are gathered beside the readout, to choose alpha by."""

from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np

from torch_esn._component import placement
from torch_esn.data.batch import Batch
from torch_esn.data.reader import Reader
from torch_esn.readouts import Accumulator, GramAccumulator
from torch_esn.readouts.validation import PenalisedReadout
from torch_esn.reservoirs.training import evaluating

if TYPE_CHECKING:
    from torch_esn.models.esn import ESN


def folds(model: "ESN", batch: Batch, reader: Reader, count: int) -> list[Accumulator]:
    """Each fold is fitted with the model's noise, and scored without it."""
    if count > (total := batch.counts.sum()):
        raise ValueError(f"folds must be at most the {total} steps after the washout, got {count}")
    draws = model._experience.run.draws
    blocks = gather(model, batch, reader, empty(model, count), noisy=True)
    if model._experience.run.draws > draws:
        quiet = gather(model, batch, reader, empty(model, count), noisy=False)
        for block, twin in zip(blocks, quiet, strict=True):
            vars(block)["_without_noise"] = twin
    return blocks


def gather(
    model: "ESN", batch: Batch, reader: Reader, blocks: list[Accumulator], noisy: bool
) -> list[Accumulator]:
    """Share a batch's rows out among accumulators, in contiguous blocks of equal size."""
    count, total, before = len(blocks), batch.counts.sum(), model._experience
    first_rows = np.cumsum(batch.counts) - batch.counts - batch.washout
    with model._continuing(batch, reader, None) as (this_pass, sweep), evaluating(model):
        for chunk in this_pass.chunks(sweep):
            state, run = model._or_zeros(sweep.state, chunk), this_pass.run if noisy else None
            features, sweep.state = model._harvest(chunk.signal, state, chunk.lengths, run)
            rows = first_rows[chunk.group, None] + chunk.start + np.arange(features.shape[1])
            fold = np.where(chunk.counted, rows * count // total, -1)
            for index in np.unique(fold[chunk.counted]):
                blocks[index].update(*model._rows(replace(chunk, counted=fold == index), features))
    if not noisy and before.inputs is not None:  # Rows that are held out teach the model nothing.
        model._experience = before
    return blocks


def empty(model: "ESN", count: int) -> list[Accumulator]:
    readout = model.readout
    if isinstance(readout, PenalisedReadout):
        return [readout.new_statistics() for _ in range(count)]
    sizes = readout.in_features, readout.out_features
    return [GramAccumulator(*sizes, device=placement(model)[0]) for _ in range(count)]
