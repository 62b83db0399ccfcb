"""Whatever holds a user's recordings, as tensors; and answers in the same kind of object."""

from collections.abc import Sequence
from typing import NamedTuple

import narwhals as nw
import numpy as np
import torch
from torch import Tensor

from torch_esn._warning import warn
from torch_esn.data.arrays import (
    Data,
    Names,
    as_columns,
    has_axes,
    is_frame,
    is_series,
    warn_if_unsorted,
)


class Form(NamedTuple):
    """How channels were given: whether as `(time,)`, under which names, and in which floating dtype."""

    flat: bool
    names: Names | None
    dtype: str | None


class Recordings:
    """One recording `(time,)` or `(time, channels)`, or several, as a list or a 3-D array.

    Args:
        name: The argument's, for messages.
        data: What the user gave.
        names: The columns that named data must have, in the order to take them.
        channels: How many there must be.

    Attributes:
        values: A finite float64 tensor `(time, channels)` for each recording, on the CPU.
    """

    def __init__(
        self, name: str, data: Data, names: Sequence[str] | None = None, channels: int | None = None
    ) -> None:
        self._stacked = getattr(data, "ndim", 0) == 3
        self.several = self._stacked or (isinstance(data, list | tuple) and any(map(has_axes, data)))
        self._items = list(data) if self.several else [data]
        if not self._items:
            raise ValueError(f"{name} must hold a recording, got shape {tuple(data.shape)}")
        self.labels = [f"{name}[{index}]" for index in range(len(self._items))] if self.several else [name]
        self.values: list[Tensor] = []
        columns = tuple(names) if names else None
        for label, item in zip(self.labels, self._items, strict=True):
            warn_if_unsorted(label, item)
            _warn_if_gapped(label, _row_labels(item))
            array, columns = as_columns(label, item, columns)
            if array.ndim not in (1, 2) or 0 in array.shape[1:]:
                raise ValueError(
                    f"{label} must have shape (time,) or (time, channels), got {tuple(array.shape)}"
                )
            self.values.append(_checked(label, array, channels))
            channels = self.values[0].shape[1]
        self.form = Form(array.ndim == 1, columns, _floating_dtype(self._items[0]))

    def warn_if_misaligned(self, inputs: "Recordings") -> None:
        """Rows are paired by their places, whatever their dates say."""
        for label, *items in zip(self.labels, self._items, inputs._items, strict=True):
            own, theirs = map(_row_labels, items)
            if own.dtype.kind == theirs.dtype.kind in "mM" and (apart := own != theirs[: len(own)]).any():
                row = int(apart.argmax())
                warn(
                    f"row {row} of {label} is at {own[row]}, but is paired with that of the input, at "
                    f"{theirs[row]}: both must start at the same time"
                )

    def answer(self, outputs: Sequence[Tensor], form: Form) -> Data:
        """`outputs` in this kind of object, with its rows' labels, and with the channels of `form`."""
        answers = [_like(item, output, form) for item, output in zip(self._items, outputs, strict=True)]
        if self._stacked:
            return torch.stack(answers) if isinstance(answers[0], Tensor) else np.stack(answers)
        return answers if self.several else answers[0]


def _row_labels(item: Data) -> np.ndarray:
    """The times or numbers in a pandas index; none for other data."""
    index = getattr(item, "index", None)
    if getattr(index, "tz", None) is not None:
        index = index.tz_convert(None)  # type: ignore[union-attr]
    labels = np.asarray(getattr(index, "values", ()))
    return labels if labels.dtype.kind in "mMif" else np.empty(0)


def _warn_if_gapped(name: str, labels: np.ndarray) -> None:
    steps = np.diff(labels).astype(float)
    if len(steps) and (usual := np.median(steps)) > 0 and (gaps := steps > 1.75 * usual).any():
        row = int(gaps.argmax())
        warn(
            f"the index of {name} jumps from {labels[row]} to {labels[row + 1]}, but its rows are read as "
            "even steps. Resample it, or cut it there into a list of recordings"
        )


def _checked(name: str, array: np.ndarray | Tensor, channels: int | None) -> Tensor:
    values = array.cpu().double() if isinstance(array, Tensor) else torch.from_numpy(np.array(array, float))
    values = values[:, None] if values.ndim == 1 else values
    if channels not in (None, values.shape[1]):
        raise ValueError(
            f"{name} must have shape (time, {channels}), got {tuple(array.shape)}: time runs down the rows, "
            "even if there is only one"
        )
    if not (finite := values.isfinite()).all():
        step = int((~finite).nonzero()[0, 0])
        raise ValueError(
            f"{name} must be finite, got {float(values[~finite][0])} at step {step}: "
            "fill the gap, or cut the recording there into a list of two"
        )
    return values


def _floating_dtype(item: Data) -> str | None:
    if is_frame(item) or is_series(item):
        item = nw.from_native(item, allow_series=True).head(1).to_numpy()
    name = str(getattr(item, "dtype", "")).removeprefix("torch.")
    return name if name in ("float16", "bfloat16", "float32", "float64") else None


def _like(item: Data, output: Tensor, form: Form) -> Data:
    dtype = form.dtype or "float64"
    if isinstance(item, Tensor):
        return (output[:, 0] if form.flat else output).to(item.device, getattr(torch, dtype))
    array = output.numpy().astype("float32" if dtype == "bfloat16" else dtype)
    if not (is_frame(item) or is_series(item)):
        return array[:, 0] if form.flat else array
    names = channel_names(form, "output", array.shape[1])
    columns = dict(zip(names, array.T, strict=True))
    frame = nw.from_dict(columns, backend=nw.get_native_namespace(nw.from_native(item, allow_series=True)))
    answer = (frame[names[0]] if form.flat else frame).to_native()
    if nw.dependencies.is_pandas_like_dataframe(frame.to_native()):
        answer.index = item.index
    return answer


def channel_names(form: Form, kind: str, channels: int) -> Names:
    """The names that the channels came with, or else numbered ones."""
    numbered = (kind,) if channels == 1 else tuple(f"{kind}_{index}" for index in range(channels))
    return form.names or numbered
