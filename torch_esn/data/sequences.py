"""One view of every kind of sequence data, which stays where it is until a window of it is read."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Literal

import numpy as np
import torch
from torch import Tensor
from torch.nn.utils.rnn import PackedSequence, unpack_sequence
from typing_extensions import Self

from torch_esn.data import mapped
from torch_esn.data.arrays import Array, Data, Names, as_columns, has_axes, named, warn_if_unsorted


@dataclass(frozen=True)
class Sequences:
    """Sequences with a common number of channels, and the layout in which the caller gave them."""

    name: str
    items: Array | list[Array]  # (batch, time, channels), or a (time, channels) array for each sequence
    lengths: np.ndarray
    layout: Literal["single", "batch_first", "time_first", "list"]
    names: Names | None = None  # of the channels

    @classmethod
    def of(
        cls,
        name: str,
        data: Data,
        *,
        batch_first: bool = True,
        like: Self | None = None,
        names: Names | None = None,
        strict: bool = True,
    ) -> Self:
        """Wrap tensors, arrays, frames, series or lists. Data without a channel axis has one channel.

        `like` is the data that this data goes with, and tells `(batch, time)` from `(time, channels)`.
        `names` and `strict` are as for `as_columns`.
        """
        if isinstance(data, PackedSequence):
            data = unpack_sequence(data)
        if is_list_of_sequences(data):
            return cls.of_list(name, data, names, strict)
        array, found = as_columns(name, data, names, strict)
        if array.ndim == 2 and like is not None and like.layout != "single":
            grid = (len(like), like.steps) if batch_first else (like.steps, len(like))
            array = array[..., None] if tuple(array.shape) == grid else array
        if array.ndim not in (1, 2, 3):
            raise ValueError(
                f"{name} must have shape (time,), (time, features) or (batch, time, features), "
                f"got {tuple(array.shape)}"
            )
        if array.ndim < 3:
            if strict:
                warn_if_unsorted(name, data)
            return cls(name, _with_channels(array)[None], np.array([len(array)]), "single", found)
        array = array if batch_first else array.swapaxes(0, 1)
        lengths = np.full(len(array), array.shape[1])
        return cls(name, array, lengths, "batch_first" if batch_first else "time_first", found)

    @classmethod
    def of_list(cls, name: str, data: Data, names: Names | None = None, strict: bool = True) -> Self:
        items: list[Array] = []
        for index, given in enumerate(data):
            array, names = as_columns(f"{name}[{index}]", given, names, strict)
            items.append(item := _with_channels(array))
            if item.ndim != 2 or item.shape[1] != items[0].shape[-1]:
                raise ValueError(
                    f"{name}[{index}] must have shape (time, {items[0].shape[-1] if index else 'features'}), "
                    f"got {tuple(item.shape)}"
                )
            if strict:
                warn_if_unsorted(name, given)
        return cls(name, items, np.array([len(item) for item in items]), "list", names)

    def __len__(self) -> int:
        return len(self.lengths)

    @property
    def channels(self) -> int:
        return self.items[0].shape[1] if isinstance(self.items, list) else self.items.shape[2]

    @property
    def steps(self) -> int:
        """The length of the time axis, padding included."""
        return max(map(len, self.items)) if isinstance(self.items, list) else self.items.shape[1]

    @cached_property
    def dtype(self) -> torch.dtype:
        """float32 if that holds every value exactly, and otherwise float64."""
        kinds = {item.dtype for item in self.items} if isinstance(self.items, list) else {self.items.dtype}
        narrow = all(kind.itemsize < 4 or kind in (torch.float32, np.float32) for kind in kinds)
        return torch.float32 if narrow else torch.float64

    def require_channels(self, channels: int) -> Self:
        if not len(self) or not self.steps:
            raise ValueError(f"{self.name} is empty: expected at least one sequence of at least one step")
        if self.channels != channels:
            raise ValueError(
                f"{self.name} must have {channels} feature{'s' * (channels != 1)} on its last axis, "
                f"got {self.channels} (read as {len(self)} × {self.steps} steps × {self.channels})"
            )
        return self

    def cut_to(self, lengths: Data) -> Self:
        """The first `lengths[i]` steps of each sequence; the rest is padding and is never looked at."""
        if lengths is None:
            return self
        counts = per_sequence("lengths", lengths, len(self))
        for index in np.flatnonzero(counts > self.lengths)[:1]:
            raise ValueError(
                f"lengths[{index}] must be at most {self.lengths[index]}, the steps in {self.name}, "
                f"got {counts[index]}"
            )
        return replace(self, lengths=counts)

    def mapped(self, function: Callable[[Any], Array], **changes: Any) -> Self:
        """These sequences after a function of (..., time, channels) arrays."""
        items = (
            [function(item) for item in self.items] if isinstance(self.items, list) else function(self.items)
        )
        return replace(self, items=items, **changes)

    def without_channels(self) -> Self:
        return self.mapped(lambda item: item[..., :0], names=None)

    def after(self, steps: int) -> Self:
        """A view that leaves out the first `steps` steps."""
        return self.mapped(lambda item: item[..., steps:, :], lengths=np.maximum(self.lengths - steps, 0))

    def pieces(self, spans: Sequence[Sequence[int]]) -> Self:
        """A list of views, one for each (sequence, start, stop)."""
        items = [self.items[index][start:stop] for index, start, stop in spans]
        return replace(self, items=items, lengths=np.array([len(item) for item in items]), layout="list")

    def one(self, index: int) -> Self:
        return self.pieces([(index, 0, self.lengths[index])])

    def trimmed(self) -> list[Array]:
        """Each sequence without its padding."""
        return [item[:length] for item, length in zip(self.items, self.lengths.tolist(), strict=True)]

    def read(self, group: slice, start: int, stop: int, dtype: torch.dtype) -> Tensor:
        """Steps `start` to `stop` of a group of sequences, on their own device, with zeros for padding."""
        remaining = np.maximum(np.minimum(self.lengths[group], stop) - start, 0)
        if not isinstance(self.items, list) and (remaining == stop - start).all():
            return _as_tensor(self.items[group, start:stop], dtype)
        pieces = [
            _as_tensor(item[start : start + count], dtype)
            for item, count in zip(self.items[group], remaining.tolist(), strict=True)
        ]
        window = pieces[0].new_zeros(len(pieces), stop - start, self.channels)
        for index, piece in enumerate(pieces):
            window[index, : len(piece)] = piece
        return window

    def last_steps(self, dtype: torch.dtype) -> Tensor:
        """(batch, channels): the last step of each sequence."""
        ends = zip(self.items, self.lengths.tolist(), strict=True)
        return torch.stack([_as_tensor(item[length - 1], dtype) for item, length in ends])

    def blank(self, channels: int, dtype: torch.dtype, device: torch.device) -> Self:
        """Zeros in the same layout, to `write` results into."""
        if isinstance(self.items, list):
            counts = self.lengths.tolist()
            return replace(self, items=[torch.zeros(n, channels, dtype=dtype, device=device) for n in counts])
        return replace(self, items=torch.zeros(len(self), self.steps, channels, dtype=dtype, device=device))

    def write(self, group: slice, start: int, window: Any) -> None:
        if not isinstance(self.items, list):
            self.items[group, start : start + window.shape[1]] = window
            return
        for item, piece in zip(self.items[group], window, strict=True):
            item[start : start + len(piece)] = piece[: max(0, len(item) - start)]

    def unwrap(self) -> Any:
        """The data in the caller's layout."""
        if isinstance(self.items, list):
            return [named(item, self.names) for item in self.items]
        if self.layout == "single":
            return named(self.items[0], self.names)
        return self.items if self.layout == "batch_first" else self.items.swapaxes(0, 1)


def per_sequence(name: str, value: Any, count: int) -> np.ndarray:
    """One whole number that is not negative, or one for each of `count` sequences, as `count` integers."""
    array = np.asarray(value.cpu() if isinstance(value, Tensor) else value)
    if array.dtype.kind not in "iu":
        raise TypeError(f"{name} must be an integer or one integer per sequence, got {value!r}")
    if array.shape not in ((), (count,)):
        raise ValueError(f"{name} must have one entry for each of {count} sequences, got shape {array.shape}")
    if (array < 0).any():
        raise ValueError(f"{name} must not be negative, got {array.min()}")
    return np.full(count, array, np.int64)


def is_list_of_sequences(data: Data) -> bool:
    """Lists of arrays and ragged nested lists hold sequences; other nested lists are plain arrays."""
    if isinstance(data, np.ndarray) and data.dtype == object and data.ndim == 1:
        data = list(data)
    if not isinstance(data, list | tuple) or not data:
        return False
    if has_axes(data[0]):
        return True
    return all(isinstance(item, list | tuple) for item in data) and len(set(map(len, data))) > 1


def _with_channels(array: Array) -> Array:
    return array[:, None] if array.ndim == 1 else array


def _as_tensor(array: Array, dtype: torch.dtype) -> Tensor:
    if isinstance(array, Tensor):
        return array.to(dtype)
    # The copy makes any stride, byte order or read-only mapping fit for torch.
    with np.errstate(over="ignore"):
        copy = array.astype(np.float32 if dtype == torch.float32 else np.float64, "C")
    mapped.release(array)
    return torch.from_numpy(copy).to(dtype)
