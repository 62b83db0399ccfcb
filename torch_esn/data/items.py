"""What the items of a loader mean."""

import itertools
from collections.abc import Iterable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn.utils.rnn import PackedSequence
from torch.utils.data import DataLoader, Dataset, RandomSampler, default_collate, default_convert

from torch_esn._warning import blaming, warn
from torch_esn.data.arrays import Data, Names, has_axes, named
from torch_esn.data.batch import Batch
from torch_esn.data.prefetching import innermost, iterate
from torch_esn.data.reader import Reader
from torch_esn.data.sequences import Sequences

FORM = "(input, target[, lengths[, sample_weight]])"


class Item(NamedTuple):
    input: Data
    target: Data = None
    lengths: Data = None
    sample_weight: Data = None


class Collated(tuple):
    """What `collate` gives: the fields of an `Item` as tensors, with the names that their columns had."""

    names: tuple[Names | None, ...] = ()


def is_loader(data: Data) -> bool:
    """Whether `data` is an iterable of items rather than sequence data itself."""
    if isinstance(data, list | tuple) and not isinstance(data, PackedSequence):
        if not data or not isinstance(data[0], tuple | list) or not data[0]:
            return False
        first = data[0][0][0] if isinstance(data[0][0], list | tuple) and data[0][0] else data[0][0]
        return first is None or has_axes(first)
    if isinstance(data, Dataset):
        return True
    is_data = (
        hasattr(data, "shape") or has_axes(data) or isinstance(data, str | range | dict | PackedSequence)
    )
    return isinstance(data, Iterable) and not is_data


class Items:
    """A loader's items as batches, each with its place for `blaming`; without `targets`, of inputs alone.

    An item is an input, a tuple of the fields of `Item`, or a list. A list holds those fields too, which is
    how a `DataLoader` passes a tuple on, unless it is a list of samples such as `collate` takes.
    """

    def __init__(self, loader: Any, reader: Reader, *, continuous: bool, targets: bool) -> None:
        self.loader, self.reader, self.continuous, self.targets = loader, reader, continuous, targets
        inner = innermost(loader)
        self._collate = inner.collate_fn if isinstance(inner, DataLoader) else None
        self._shuffles = isinstance(getattr(inner, "sampler", None), RandomSampler)
        self._lists_hold_samples: bool | None = None  # until an item shows it
        if self._collate in (list, tuple, default_collate):
            self._lists_hold_samples = self._collate is not default_collate

    def __iter__(self) -> Iterator[tuple[str, Batch]]:
        for index, given in enumerate(iterate(self.loader)):
            with blaming(place := f"item {index} of the loader"):
                item = self._item(given)
                batch = (
                    self.reader.pairs(*item) if self.targets else self.reader.inputs(item.input, item.lengths)
                )
            if not index:
                self._warn_of_axes(item)
                self._warn_of_lengths(item, batch.input)
            yield place, batch

    def _item(self, given: Any) -> Item:
        if not isinstance(given, tuple | list) or isinstance(given, PackedSequence):
            fields: Sequence[Data] = (given,)
        elif isinstance(given, Collated):
            fields = [named(f.numpy(), n) if n else f for f, n in itertools.zip_longest(given, given.names)]
        elif given and (isinstance(given, list) or self._collate is tuple) and self._holds_samples(given):
            input, target, weight = (*map(list, zip(*map(_as_sample, given), strict=True)), None, None)[:3]
            fields = (input, target, None, weight)
        else:
            fields = given
        if self.targets and (not 2 <= len(fields) <= 4 or fields[1] is None):
            size = f" of {len(given)}" if isinstance(given, tuple | list) else ""
            raise TypeError(f"expected {FORM}, got a {type(given).__name__}{size}")
        item = Item(*fields[:4] or (None,))
        if item.lengths is not None and not _are_integers(item.lengths):
            raise TypeError(
                f"lengths must be an integer or one integer per sequence, got {item.lengths!r:.80}. An "
                f"item is {FORM}: weights come fourth, after None"
            )
        return item

    def _holds_samples(self, given: Sequence[Any]) -> bool:
        if self._lists_hold_samples is not None:
            return self._lists_hold_samples
        samples = [_as_sample(each) for each in given]
        sized = len({len(sample) for sample in samples}) == 1 and 1 + self.targets <= len(samples[0]) <= 3
        if not (sized and all(self._is_sample(*sample) for sample in samples)):
            return False
        if len(given) == 1 and len(samples[0]) == 1:
            return False
        self._lists_hold_samples = not self._are_fields(given)
        if not self._lists_hold_samples and self._collate is not default_convert:
            warn(
                f"the loader gives lists that may be {FORM} or a batch of samples, and they are read as the "
                "first. Give the fields as a tuple, or batch the samples with collate_fn=torch_esn.collate"
            )
        return self._lists_hold_samples

    def _is_sample(self, input: Data, *beside: Data) -> bool:
        if not has_axes(input) or np.shape(input)[1:] not in _channels(self.reader.input_size):
            return False
        return all(not has_axes(other) or len(other) == len(input) for other in beside)

    def _are_fields(self, given: Sequence[Any]) -> bool:
        if not 2 <= len(given) <= 4 or (len(given) > 2 and not _are_integers(given[2])):
            return False
        pairs = zip(*given[:2], strict=True) if isinstance(given[0], tuple) else [given[:2]]
        outputs = _channels(self.reader.output_size)
        return all(
            self._is_sample(input, target) and (not has_axes(target) or np.shape(target)[1:] in outputs)
            for input, target in pairs
        )

    def _warn_of_axes(self, item: Item) -> None:
        """torch's own collation stacks samples along a new first axis, whatever that means to the model."""
        axes = getattr(item.target if item.input is None else item.input, "ndim", 0)
        if (
            self._collate is default_collate
            and axes == 3
            and not (self.reader.batch_first or self.continuous)
        ):
            warn(
                "the DataLoader puts the sequences first, but this model has batch_first=False and reads "
                "that axis as time. Use collate_fn=functools.partial(torch_esn.collate, batch_first=False)"
            )
        elif self._collate is default_collate and axes < 3 and (self._shuffles or not self.continuous):
            warn(
                f"the DataLoader {'shuffles' if self._shuffles else 'batches'} single rows, and the model "
                "reads each batch as a stretch of time. Let each sample be a sequence (time, features), or "
                "use shuffle=False and continuous=True"
            )

    def _warn_of_lengths(self, item: Item, inputs: Sequences) -> None:
        """Weights in the place of lengths would cut every sequence short; lengths as a target, none."""
        longest = int(inputs.lengths.max())
        if item.sample_weight is None and 2 * longest <= inputs.steps and varies(inputs.items[0][longest:]):
            warn(
                f"the loader's lengths, at most {longest}, leave out most of the {inputs.steps} steps, which "
                f"are not padding. If they are weights, note that an item is {FORM}"
            )
        if item.lengths is None and inputs.layout.endswith("first") and _are_integers(item.target):
            ends = torch.as_tensor(item.target)
            if self.reader.classes <= ends.max() <= inputs.steps and ends.min() < inputs.steps:
                warn(f"the loader's second entry is taken for a target, not for lengths: an item is {FORM}")


def varies(rows: Data) -> bool:
    """Whether rows hold more than one finite value in some channel, which padding does not."""
    rows = rows.cpu() if isinstance(rows, Tensor) else rows
    return bool((abs(1.0 * rows - 1.0 * rows[:1]) > 0).any())


def _as_sample(given: Any) -> tuple[Data, ...]:
    return given if isinstance(given, tuple) else (given,)


def _channels(count: int) -> list[tuple[int, ...]]:
    """The shapes that one step with so many channels may have."""
    return [(count,), ()] if count == 1 else [(count,)]


def _are_integers(lengths: Data) -> bool:
    if isinstance(lengths, Tensor):
        return lengths.ndim < 2 and not lengths.is_floating_point()
    array = np.asarray(lengths, object)
    return array.ndim < 2 and all(hasattr(length, "__index__") for length in array.flat)
