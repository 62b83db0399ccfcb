"""Training data, given as arrays or as a loader, as a stream of checked batches."""

import itertools
from collections.abc import Iterable, Iterator
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from torch.utils.data import DataLoader

from torch_esn import _checks
from torch_esn._warning import blaming, warn
from torch_esn.data.arrays import Data
from torch_esn.data.batch import Batch
from torch_esn.data.items import Items, is_loader
from torch_esn.data.prefetching import Prefetched, innermost
from torch_esn.data.reader import Reader
from torch_esn.data.samplers import order_generators, without_padded_samples
from torch_esn.data.sequences import Sequences, per_sequence

# Each batch with its place in the caller's data, for `blaming`.
Batches = Iterable[tuple[str | None, Batch]]


class Source:
    """The arguments of a `fit` call, iterable as `Batches`.

    With `continuous`, the items of a loader or a list are successive stretches of the same sequences, and
    the washout is spent once. A `share` is one rank's part of the data, which may be empty.
    """

    def __init__(
        self,
        reader: Reader,
        input: Data,
        target: Data = None,
        *,
        washout: Data = 0,
        lengths: Data = None,
        sample_weight: Data = None,
        teacher: Data = None,
        continuous: bool = False,
        share: bool = False,
    ) -> None:
        self.reader, self.washout = reader, washout
        self.continuous = _checks.flag("continuous", continuous)
        self.loader: Any = None
        self._given: list[tuple[str | None, Batch]] = []
        if share and all(_is_empty(data) for data in (input, target)) and not (input is target is None):
            return
        if target is not None:
            batch = reader.pairs(input, target, lengths, sample_weight, teacher, washout)
            if self.continuous and are_stretches(batch.input):
                spans = enumerate(batch.input.lengths.tolist())
                self._given = [
                    (f"stretch {i}", batch.pieces([(i, 0, n)], batch.washout[:1])) for i, n in spans
                ]
            else:
                self._given = [(None, batch if share and not batch.counts.any() else batch.require_rows())]
        elif is_loader(input):
            beside = {"lengths": lengths, "sample_weight": sample_weight, "teacher": teacher}
            for name in (name for name, value in beside.items() if value is not None):
                raise ValueError(f"{name} must be None with a loader, whose items bring their own data")
            self.loader = _counting_once(input, share)
        else:
            raise TypeError(
                "target is missing: pass input and target (see forecast_pairs), target= alone for a model "
                f"with no input, or a loader of (input, target) pairs; got only a {type(input).__name__}"
            )

    @property
    def repeatable(self) -> bool:
        """Whether the data can be read more than once, as a generator cannot."""
        return self.loader is None or not isinstance(innermost(self.loader), Iterator)

    @property
    def expected_items(self) -> int | None:
        try:
            return len(self._given if self.loader is None else innermost(self.loader))
        except TypeError:
            return None

    def sample(self) -> tuple[Batches, Batches]:
        """What to calibrate on (all, or the first batch of a one-shot source), and then the next pass."""
        if self.repeatable:
            return self, self
        rest = iter(self)
        first = list(itertools.islice(rest, 1))
        return first, itertools.chain(first, rest)

    def generators(self) -> list[torch.Generator]:
        """Those whose state, as a pass begins, decides the order of its data."""
        loader = innermost(self.loader)
        return order_generators(loader) if isinstance(loader, DataLoader) else []

    def __iter__(self) -> Iterator[tuple[str | None, Batch]]:
        owed: np.ndarray | None = None
        for place, batch in self._batches():
            with blaming(place):
                if owed is not None and len(owed) != len(batch.input):
                    raise ValueError(f"input must continue {len(owed)} sequences, got {len(batch.input)}")
                washout = per_sequence("washout", self.washout if owed is None else owed, len(batch.input))
            if self.continuous:
                owed = np.maximum(washout - batch.input.lengths, 0)
            yield place, replace(batch, washout=washout)

    def _batches(self) -> Batches:
        if self.loader is None:
            return self._given
        return Items(self.loader, self.reader, continuous=self.continuous, targets=True)


def are_stretches(given: Sequences) -> bool:
    """Whether data that is said to be continuous comes in successive stretches, as a list does."""
    if given.layout != "list" and len(given) > 1:
        warn(
            f"continuous=True has no effect on a batch, whose {len(given)} sequences run side by side. If "
            "they are successive stretches of one series, pass them as a list"
        )
    return given.layout == "list"


def _is_empty(data: Data) -> bool:
    return data is None or 0 in getattr(data, "shape", ()) or (isinstance(data, list | tuple) and not data)


def _counting_once(loader: Any, share: bool) -> Any:
    if isinstance(loader, Prefetched):
        return Prefetched(_counting_once(loader.loader, share), loader.depth)
    return without_padded_samples(loader) if share and isinstance(loader, DataLoader) else loader
