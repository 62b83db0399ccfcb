"""Helpers for loaders: padding ragged samples, and sharing data out among ranks."""

import itertools
from collections.abc import Iterable, Iterator, Sequence
from typing import Any

import numpy as np
import torch
import torch.distributed as dist
from torch import Tensor
from torch.utils.data import DataLoader, Dataset, IterableDataset, Subset

from torch_esn import _checks
from torch_esn._warning import warn
from torch_esn.data.arrays import Names, as_array, has_axes
from torch_esn.data.items import Collated, varies
from torch_esn.data.reader import require_same_lengths
from torch_esn.data.sequences import Sequences

_FIELDS = ("input", "target", "sample_weight")


def collate(samples: Sequence[Any], *, batch_first: bool = True) -> tuple[Any, ...]:
    """A `collate_fn` that pads sequences of different lengths into an item for `fit` or `predict`.

    Args:
        samples: Each is an input, `(input, target)` or `(input, target, sample_weight)`. For a
            classifier, the target and the weight are single numbers.
        batch_first: As for the model.

    Returns:
        `(input, target, lengths)`, followed by `sample_weight` if the samples have one.
    """
    rows = [sample if isinstance(sample, tuple) else (sample,) for sample in samples]
    sizes = sorted({len(row) for row in rows})
    if sizes not in ([1], [2], [3]):
        raise ValueError(
            f"samples must all be input, (input, target) or (input, target, sample_weight), got sizes {sizes}"
        )
    fields: dict[str, Tensor] = {}
    names: dict[str, Names | None] = {}
    first: Sequences | None = None
    for name, column in zip(_FIELDS, zip(*rows, strict=True), strict=False):
        if all(value is None for value in column):
            continue
        if first is not None and not any(has_axes(value) or isinstance(value, list) for value in column):
            fields[name] = torch.from_numpy(np.array([as_array(name, value).item() for value in column]))
            if name == "sample_weight":
                _warn_if_lengths(fields[name], first)
            continue
        sequences = Sequences.of_list(name, column, strict=name != "sample_weight")
        first = sequences if first is None else first
        require_same_lengths(sequences, first)
        names[name] = sequences.names
        padded = sequences.read(slice(None), 0, sequences.steps, sequences.dtype)
        fields[name] = padded if batch_first else padded.transpose(0, 1)
    if first is None:
        raise ValueError("samples must hold sequences, got only None")
    item = fields.get("input"), fields.get("target"), torch.from_numpy(first.lengths)
    collated = Collated((*item, fields["sample_weight"]) if "sample_weight" in fields else item)
    collated.names = names.get("input"), names.get("target")
    return collated


def _warn_if_lengths(weights: Tensor, inputs: Sequences) -> None:
    """A sample's third entry is its weight. Whole numbers at which every sample's signal ends may not be."""
    ends = [] if weights.is_floating_point() else list(zip(weights.tolist(), inputs.items, strict=True))
    if ends and all(1 < end <= len(rows) and not varies(rows[end:]) for end, rows in ends):
        warn(
            "collate reads the third entry of each sample as its sample_weight, but these look like lengths. "
            "Leave lengths out and pass unpadded samples, or give the weights as floats"
        )


def shard(data: Any, rank: int | None = None, world_size: int | None = None, *, dim: int = 0) -> Any:
    """One rank's share of the data. Every element goes to exactly one rank, so shares may be empty.

    Args:
        data: An array, a list or a map-style `Dataset`, of which each rank gets a contiguous block and
            nothing is read; or another iterable, of which each gets every `world_size`-th item.
        rank: By default that of this process in `torch.distributed`.
        world_size: The number of shares; by default the number of processes.
        dim: The axis of an array to cut: 1 for the sequences of `(time, batch, features)`.
    """
    if rank is None and world_size is None and dist.is_available() and dist.is_initialized():
        rank, world_size = dist.get_rank(), dist.get_world_size()
    if rank is None or world_size is None:
        raise ValueError("shard needs both rank and world_size, or neither and a process group")
    rank, world_size = _checks.integer("rank", rank, 0), _checks.integer("world_size", world_size)
    if rank >= world_size:
        raise ValueError(f"rank must be below world_size, {world_size}, got {rank}")
    dim = _checks.choice("dim", dim, range(getattr(data, "ndim", 1)))

    def block(count: int) -> slice:
        return slice(count * rank // world_size, count * (rank + 1) // world_size)

    if hasattr(data, "shape"):
        part = block(data.shape[dim])
        return getattr(data, "iloc", data)[(*[slice(None)] * dim, part) if dim else part]
    if isinstance(data, list | tuple | range):
        return data[block(len(data))]
    if isinstance(data, Dataset) and not isinstance(data, IterableDataset):
        indices = range(len(data))  # type: ignore[arg-type]
        return Subset(data, indices[block(len(indices))])
    if isinstance(data, DataLoader | str | set | dict) or not isinstance(data, Iterable):
        raise TypeError(
            "data must be an array, a list, a Dataset (not its DataLoader) or an iterable in a fixed order, "
            f"got {type(data).__name__}"
        )
    share = _Strided(data, rank, world_size)
    return iter(share) if isinstance(data, Iterator) else share


class _Strided(IterableDataset):
    def __init__(self, items: Iterable, first: int, stride: int) -> None:
        self.items, self.first, self.stride = items, first, stride

    def __iter__(self) -> Iterator[Any]:
        return itertools.islice(self.items, self.first, None, self.stride)
