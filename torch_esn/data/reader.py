"""Checking a call's data against a model."""

from dataclasses import dataclass, replace

import numpy as np

from torch_esn.data.arrays import Data, Names
from torch_esn.data.batch import Batch
from torch_esn.data.sequences import Sequences, per_sequence


@dataclass
class Reader:
    """Makes a `Batch` of what a user passes. The first column names that it meets hold for all later data.

    Attributes:
        feeds_back: Whether the model takes a teacher.
        forced: Whether the target stands in for a teacher that is not given.
        classes: How many labels there are, if the target is one for each sequence.
    """

    input_size: int
    output_size: int = 0
    batch_first: bool = True
    feeds_back: bool = False
    input_names: Names | None = None
    target_names: Names | None = None
    forced: bool = True
    classes: int = 0

    def inputs(self, input: Data, lengths: Data = None) -> Batch:
        return Batch.of(self._input(input, None).cut_to(lengths))

    def pairs(
        self,
        input: Data,
        target: Data,
        lengths: Data = None,
        sample_weight: Data = None,
        teacher: Data = None,
        washout: Data = 0,
    ) -> Batch:
        """The arguments are those of `ESN.fit`."""
        if target is None:
            raise TypeError("target must be sequence data, got None")
        whole = self._input(input, target)
        inputs = whole.cut_to(lengths)

        def beside_input(name: str, data: Data) -> Sequences | None:
            if data is None:
                return None
            other = self.outputs(name, data, like=whole)
            return replace(other, lengths=inputs.lengths)

        targets, teachers = beside_input("target", target), beside_input("teacher", teacher)
        assert targets is not None
        self.target_names = targets.names
        if self.feeds_back and self.forced and teachers is None:
            teachers = replace(targets, name="target, which is fed back unless a teacher is given,")
        weights = beside_input("sample_weight", sample_weight)
        return Batch(inputs, per_sequence("washout", washout, len(inputs)), targets, teachers, weights)

    def outputs(self, name: str, data: Data, like: Sequences | None = None) -> Sequences:
        """A target, a teacher or weights: a channel for each output, and the steps of `like`."""
        if name == "teacher" and not self.feeds_back:
            raise ValueError("teacher must be None: this model does not feed back its output")
        weights = name == "sample_weight"
        found = Sequences.of(
            name, data, batch_first=self.batch_first, like=like, names=self.target_names, strict=not weights
        )
        if like is not None:
            require_same_lengths(found, like)
        return found.require_channels(1 if weights and found.channels == 1 else self.output_size)

    def _input(self, input: Data, target: Data) -> Sequences:
        if input is None and not self.input_size and target is not None:
            return self.outputs("target", target).without_channels()
        found = Sequences.of("input", input, batch_first=self.batch_first, names=self.input_names)
        self.input_names = found.require_channels(self.input_size).names
        return found


def require_same_lengths(other: Sequences, inputs: Sequences) -> None:
    if len(other) != len(inputs):
        raise ValueError(f"{other.name} must hold {len(inputs)} sequences, as input does, got {len(other)}")
    for index in np.flatnonzero(other.lengths != inputs.lengths)[:1]:
        where = f" in sequence {index}" if len(inputs) > 1 else ""
        raise ValueError(
            f"{other.name} must have the length of input{where}, {inputs.lengths[index]} steps, "
            f"got {other.lengths[index]}"
        )
