"""Sequences to classify, in any form that users hold them, read a padded batch at a time."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from scipy import sparse
from torch import Tensor

from torch_esn._warning import warn
from torch_esn.data.arrays import Data, Names, as_columns, is_frame

_LANES = 16  # Batches of a multiple of this fill the kernels' vectors.
_MOST_CASES = 1024
_FEWEST_STEPS = 3  # So few, of more channels, are suspect even where the user has named the layout.
_FORMS = "(cases, time), (cases, time, channels) or a list of sequences"


@dataclass(frozen=True)
class Cases:
    """Views of the user's data, which are never written to, nor copied whole."""

    items: np.ndarray | list[np.ndarray]  # each (time, channels)
    steps: np.ndarray  # of each item, with any NaN that pads it
    width: int | None  # that of a table, (cases, time)
    names: Names | None  # of the channels, where each case is a frame
    device: torch.device | None  # of tensors
    ids: list[Any] | None  # of the cases of a frame that is indexed by case and time

    def __len__(self) -> int:
        return len(self.items)

    @property
    def channels(self) -> int:
        return self.items[0].shape[1]

    def batches(self, indices: np.ndarray, values: int) -> Iterator[np.ndarray]:
        """`indices` in groups of like lengths that hold about so many values, longest first."""
        indices = indices[np.argsort(-self.steps[indices], kind="stable")]
        while len(indices):
            size = self.room(values, self.steps[indices[0]])
            yield indices[:size]
            indices = indices[size:]

    def room(self, values: int, steps: int) -> int:
        """How many cases of so many steps make a batch of about so many values."""
        return min(_MOST_CASES, max(1, values // (steps * self.channels * _LANES)) * _LANES)

    def padded(self, indices: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """A float64 copy (batch, time, channels), and its lengths.

        Gaps are interpolated. NaN is left in the padding, and in a channel that has no value at all.
        """
        lengths = self.steps[indices]
        batch = np.full((len(indices), lengths.max(), self.channels), np.nan)
        for row, index in zip(batch, indices, strict=True):
            row[: self.steps[index]] = self.items[index]
        for place in np.flatnonzero(np.isfinite(batch).sum((1, 2)) < lengths * self.channels):
            lengths[place] = _fill_gaps(batch[place], indices[place])
        return batch, lengths


def read_cases(sequences: Data, channels_first: bool, names: Names | None = None) -> Cases:
    """`names` are those of an earlier reading, to whose order the columns of frames are brought."""
    if sparse.issparse(sequences):
        raise TypeError("sequences must be dense, got a sparse matrix: call its toarray()")
    ids = None
    if is_frame(sequences) and (panel := _from_panel(sequences)) is not None:
        ids = list(sequences.index.unique(0)) if sequences.index.nlevels == 2 else None
        sequences, channels_first = panel, False
    if getattr(sequences, "ndim", None) == 1 and sequences.dtype == object:
        sequences = list(sequences)
    items: np.ndarray | list[np.ndarray]
    if isinstance(sequences, list | tuple) and sequences and hasattr(sequences[0], "__len__"):
        items, width, first = [], None, sequences[0]
        for index, sequence in enumerate(sequences):
            item, found = _numbers(f"sequence {index}", sequence, names if is_frame(sequence) else None)
            if item.ndim not in (1, 2):
                raise ValueError(f"sequence {index} must be (time,) or (time, channels), got {item.shape}")
            turned = channels_first and not is_frame(sequence)
            items.append(item[:, None] if item.ndim == 1 else item.T if turned else item)
            names = found if is_frame(sequence) else names
        _check_alike(items, channels_first)
        steps = np.array([len(item) for item in items])
    else:
        first, (array, _) = sequences, _numbers("sequences", sequences, None)
        _check_shape(array.shape)
        width = array.shape[1] if array.ndim == 2 else None
        items = array[..., None] if array.ndim == 2 else array.swapaxes(1, 2) if channels_first else array
        steps = np.full(len(items), items.shape[1])
    return Cases(items, steps, width, names, first.device if isinstance(first, Tensor) else None, ids)


def warn_if_turned(cases: Cases, channels_first: bool) -> None:
    """More channels than steps are rare. One who has them can say so with `channels_first=True`."""
    longest = cases.steps.max()
    if cases.names is None and cases.channels > longest and (longest <= _FEWEST_STEPS or not channels_first):
        advice = (
            "If they are (time, channels), pass channels_first=False"
            if channels_first
            else "If they have their channels first, as in aeon and sktime, pass channels_first=True. If "
            "not, swap the two axes and pass it too, which ends this warning"
        )
        warn(f"the sequences are read as {longest} steps of {cases.channels} channels. {advice}")


def _numbers(name: str, data: Data, names: Names | None) -> tuple[np.ndarray, Names | None]:
    if not isinstance(data, Tensor | np.ma.MaskedArray) and not is_frame(data) and data is not None:
        try:
            plain = np.asarray(data)
        except ValueError as error:
            raise ValueError(f"{name} must be a rectangular array of numbers: {error}") from error
        if plain.dtype.kind == "c":
            raise ValueError(f"Complex data not supported: {name} must hold real numbers, got {plain.dtype}")
        if plain.dtype == object and plain.ndim:  # None becomes NaN
            data = plain.astype(np.float64)
    array, names = as_columns(name, data, names)
    if isinstance(array, Tensor):
        array = (array.float() if array.dtype == torch.bfloat16 else array).numpy(force=True)
    return array, names


def _from_panel(frame: Data) -> list[Data] | None:
    """The cases of sktime's pandas frames: rows indexed by (case, time), or a series in each cell."""
    if not hasattr(frame, "iloc") or frame.empty:
        return None
    if frame.index.nlevels == 2:
        return [case.droplevel(0).sort_index(kind="stable") for _, case in frame.groupby(level=0, sort=False)]
    if np.ndim(frame.iloc[0, 0]) == 1:
        return [_side_by_side([np.asarray(cell, np.float64) for cell in row]) for row in frame.to_numpy()]
    return None


def _side_by_side(channels: Sequence[np.ndarray]) -> np.ndarray:
    steps = max(map(len, channels))
    return np.stack([np.pad(one, (0, steps - len(one)), constant_values=np.nan) for one in channels], 1)


def _check_shape(shape: tuple[int, ...]) -> None:
    """Some of the wording is what scikit-learn's checks look for."""
    if 0 in shape:
        what = "sample(s)" if shape[0] == 0 else "feature(s)"
        raise ValueError(
            f"sequences is empty: got 0 {what} (shape={shape}) while a minimum of 1 is required."
        )
    if len(shape) not in (2, 3):
        raise ValueError(
            f"sequences must be {_FORMS}, got shape {shape}. Reshape your data; one sequence goes in a list"
        )


def _check_alike(items: list[np.ndarray], channels_first: bool) -> None:
    for index, item in enumerate(items):
        if not item.size:
            raise ValueError(f"sequence {index} is empty: expected at least one step")
        if item.shape[1] != items[0].shape[1]:
            turned = len({len(one) for one in items}) == 1
            raise ValueError(
                f"sequence {index} must have the first's {items[0].shape[1]} channels, got {item.shape[1]}"
                + (f". Their axes look swapped: pass channels_first={not channels_first}" if turned else "")
            )


def _fill_gaps(sequence: np.ndarray, index: int) -> int:
    """Interpolate in place, up to the last step that has any value; give that length."""
    if np.isinf(sequence).any():
        raise ValueError(f"sequence {index} must hold finite numbers or NaN, got infinity")
    known = ~np.isnan(sequence)
    if not known.any():
        raise ValueError(f"sequence {index} must have a value, got only NaN")
    length = np.flatnonzero(known.any(1))[-1] + 1
    for channel in np.flatnonzero(known.any(0) & ~known[:length].all(0)):
        steps = np.flatnonzero(known[:, channel])
        sequence[:length, channel] = np.interp(np.arange(length), steps, sequence[steps, channel])
    return int(length)
