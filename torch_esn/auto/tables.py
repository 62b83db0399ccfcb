"""Whatever holds a user's series, as arrays on a regular grid."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import torch

from torch_esn.auto.columns import Columns, Name
from torch_esn.auto.frames import FrameLayout, as_frame, read_frame
from torch_esn.auto.layouts import ArrayLayout, Forecasts, Layout, ListLayout
from torch_esn.data.arrays import Data, as_array, as_numpy, has_axes

__all__ = ["Collection", "Layout", "read_collection"]


@dataclass(frozen=True)
class Collection:
    """Series with the same channels, oldest step first, with NaN where a value or a whole row is missing.

    Attributes:
        values: A float64 array `(time, channels)` for each series. It may be a view of the user's data.
        known: A matching array `(time, inputs)` for each, or None if there are no known inputs.
        seasons: The periods that the dates suggest, shortest first.
        layout: How the series were given.
    """

    values: list[np.ndarray]
    known: list[np.ndarray] | None
    seasons: tuple[int, ...]
    layout: Layout

    def read_future(self, future: object, horizon: int) -> list[np.ndarray] | None:
        return self.layout.read_future(future, horizon)

    def answer(self, forecasts: Forecasts) -> Any:
        return self.layout.answer(forecasts)


def read_collection(
    series: Data,
    *,
    id_col: Name = None,
    time_col: Name = None,
    target_col: Name = None,
    like: Layout | None = None,
) -> Collection:
    """Read an array, a tensor, a pandas or polars series, a list of those, a wide frame or a long table.

    Args:
        series: The data.
        id_col: The column that tells the series of a long table apart; by default `unique_id`.
        time_col: The column of times; by default `ds`, a dated index, or the only column of dates.
        target_col: The column to forecast; by default `y`, or a long table's only column of numbers.
        like: The layout that a model was fitted on. Its columns are matched by name, and its grid is kept.
    """
    names = (id_col, time_col, target_col)
    if (
        isinstance(series, list | tuple)
        and series
        and (has_axes(series[0]) or isinstance(series[0], list | tuple))
    ):
        fitted = like.items[0] if isinstance(like, ListLayout) else like
        collection = _joined([_read(f"series[{n}]", item, names, fitted) for n, item in enumerate(series)])
    else:
        collection = _read("series", series, names, like)
    if like and like.input_names != collection.layout.input_names:
        raise ValueError(
            f"series must be a table with the known inputs {like.input_names}, got {type(series).__name__}"
        )
    return collection


def _read(name: str, data: Data, names: tuple[Name, Name, Name], like: Layout | None) -> Collection:
    fitted = like if isinstance(like, FrameLayout) else None
    id_col = names[0] or (fitted and fitted.columns.id)
    frame = None if isinstance(data, np.ndarray | torch.Tensor) else as_frame(data, id_col)
    if frame is None:
        return _read_array(name, data)
    if not len(frame):
        raise ValueError(f"{name} must have at least one row, got none")
    columns = Columns.find(frame, *names, fitted.columns if fitted else None)
    values, known, layout = read_frame(data, frame, columns, fitted.timeline if fitted else None)
    return Collection(values, known, layout.timeline.grid.seasons, layout)


def _read_array(name: str, data: Data) -> Collection:
    if isinstance(data, list | tuple):
        data = np.array([np.nan if item is None else item for item in data])
    array = as_array(name, data)
    if array.ndim not in (1, 2) or 0 in array.shape:
        hint = ": give a collection as a list, such as list(series)" if array.ndim == 3 else ""
        raise ValueError(
            f"{name} must have shape (time,) or (time, channels), got {tuple(array.shape)}{hint}"
        )
    if isinstance(array, torch.Tensor):
        dtype = array.dtype if array.is_floating_point() else torch.get_default_dtype()
        layout = ArrayLayout(str(dtype).removeprefix("torch."), str(array.device), array.ndim == 1)
        array = as_numpy(name, array)
    else:
        given = getattr(data, "dtype", array.dtype)
        layout = ArrayLayout(given.name if given.kind == "f" else "float64", None, array.ndim == 1)
    values = np.asarray(array, np.float64).reshape(len(array), -1)
    if (infinite := np.isinf(values)).any():
        step = infinite.any(axis=1).argmax()
        raise ValueError(f"{name} must be finite or NaN, got {values[infinite][0]} at step {step}")
    return Collection([values], None, (), layout)


def _joined(parts: list[Collection]) -> Collection:
    channels = parts[0].values[0].shape[1]
    for number, part in enumerate(parts):
        if len(part.values) > 1 or part.known:
            raise ValueError(
                f"series[{number}] must be one series, got a long table: join the tables into one"
            )
        if (found := part.values[0].shape[1]) != channels:
            raise ValueError(
                f"series[{number}] must have {channels} channels, as the first does, got {found}"
            )
    shared = parts[0].seasons if len({part.seasons for part in parts}) == 1 else ()
    layout = ListLayout([part.layout for part in parts])
    return Collection([part.values[0] for part in parts], None, shared, layout)
