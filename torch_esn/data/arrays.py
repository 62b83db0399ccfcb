"""The one door for data: tensors, arrays, lists, and the frames and series of any library."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from narwhals import Boolean, Float64, Unknown, dependencies, from_native
from torch import Tensor

from torch_esn._warning import warn

Array = np.ndarray | Tensor
Names = tuple[str, ...]
# Whatever a user may pass for numbers. It is checked when it comes, not by its type.
Data = Any


class NamedArray(np.ndarray):
    """A (..., time, channels) array that knows its columns' names. Only a slice of its rows keeps them."""

    names: Names | None = None

    def __getitem__(self, key: Any) -> Any:
        return named(np.asarray(self)[key], self.names if isinstance(key, slice) else None)

    def __array_wrap__(self, array: Any, context: Any = None, return_scalar: bool = False) -> Any:
        return np.asarray(array)[()]


def named(array: Any, names: Names | None) -> Any:
    """`array` with its columns' names, where it can carry them."""
    if names is None or not isinstance(array, np.ndarray):
        return array
    view = array.view(NamedArray)
    view.names = names
    return view


def is_frame(data: Data) -> bool:
    """Whether `data` is a table of pandas, polars, Arrow or another library that narwhals knows."""
    return not isinstance(data, Array | list | tuple) and dependencies.is_into_dataframe(data)


def is_series(data: Data) -> bool:
    return not isinstance(data, Array | list | tuple) and dependencies.is_into_series(data)


def has_axes(data: Data) -> bool:
    """Whether `data` is an array, a frame or a series, rather than a number or a plain container."""
    return getattr(data, "ndim", 0) > 0 or is_frame(data) or is_series(data)


def as_array(name: str, data: Data) -> Array:
    """Real numbers as a tensor or NumPy array, without a copy where that can be done."""
    if isinstance(data, Tensor):
        if data.is_complex() or data.layout != torch.strided or data.is_nested:
            raise TypeError(f"{name} must be a dense tensor of real numbers, got {data.dtype}, {data.layout}")
        return data.detach()
    if is_frame(data) or is_series(data):
        return _from_table(name, data)
    if isinstance(data, np.ma.MaskedArray):
        data = np.ma.filled(data.astype(np.float64), np.nan)
    try:
        array = np.asarray(data)
    except ValueError as error:
        raise ValueError(f"{name} must be a rectangular array of numbers: {error}") from error
    if array.dtype.kind not in "biuf":
        kind = f"dtype {array.dtype}" if isinstance(data, np.ndarray | list) else type(data).__name__
        raise TypeError(f"{name} must hold real numbers, got {kind}")
    return array


def as_numpy(name: str, data: Data) -> np.ndarray:
    """Real numbers as a float64 array on the host."""
    array = as_array(name, data)
    return array.cpu().double().numpy() if isinstance(array, Tensor) else array.astype(np.float64)


def column_names(data: Data) -> Names | None:
    """The names of a frame's columns, or of a series; None if there are none, or one comes twice."""
    if isinstance(data, NamedArray):
        return data.names
    if is_series(data):
        name = getattr(data, "name", None)
        return (name,) if isinstance(name, str) and name else None
    if not is_frame(data):
        return None
    names = tuple(map(str, data.columns if _is_pandas(data) else from_native(data).columns))
    return names if len(set(names)) == len(names) else None


def as_columns(
    name: str, data: Data, wanted: Names | None, strict: bool = True
) -> tuple[Array, Names | None]:
    """`as_array`, with named columns in the order of `wanted`; and the names that then hold.

    Columns of other names are read by their places, which is reported if `strict` or a known name has moved.
    """
    found = column_names(data)
    if found is None or wanted is None or found == wanted:
        return as_array(name, data), wanted or found
    meant = strict and not (are_places(found) or are_places(wanted))
    if set(wanted) == set(found) or (meant and set(wanted) < set(found)):
        places = [found.index(column) for column in wanted]
        picked = _from_table(name, data, places) if is_frame(data) else as_array(name, data)[..., places]
        return picked, wanted
    problem = f"{name} must have the columns {list(wanted)}, got {list(found)}"
    misplaced = len(found) != len(wanted) or any(wanted[i] != n in wanted for i, n in enumerate(found))
    if meant and misplaced:
        raise ValueError(problem)
    if (meant and len(found) > 1) or (misplaced and len(found) == len(wanted)):
        warn(f"{problem}, which are read in that order. Rename them, or pass an array")
    return as_array(name, data), wanted


def warn_if_unsorted(name: str, data: Data) -> None:
    """Rows are steps in the order given, whatever the dates of a pandas index say."""
    index = data.index if _is_pandas(data) else None
    dates = ("date", "datetime", "datetime64", "period", "timedelta64")
    if index is not None and index.inferred_type in dates and not index.is_monotonic_increasing:
        warn(
            f"the dates of {name} are not in rising order, and its rows are read as they stand. Call "
            "sort_index(), or pass each series as an item of a list"
        )


def _is_pandas(data: Data) -> bool:
    if isinstance(data, Array):
        return False
    return dependencies.is_pandas_like_dataframe(data) or dependencies.is_pandas_like_series(data)


def are_places(names: Names) -> bool:
    """Whether these are the names that pandas or polars gives to the columns of an array."""
    return all(name in (str(place), f"column_{place}") for place, name in enumerate(names))


def _from_table(name: str, data: Data, places: Sequence[int] | None = None) -> np.ndarray:
    """A frame's columns at `places`, or a series, in float64, with NaN for what is missing."""
    if is_series(data):
        series = from_native(data, series_only=True)
        return _from_column(name, series, series.name)
    labels = list(data.columns if _is_pandas(data) else from_native(data).columns)
    # narwhals refuses the repeated names that pandas allows.
    frame = from_native(data.set_axis(range(len(labels)), axis=1) if _is_pandas(data) else data)
    if places is None and all(dtype == Float64 for dtype in frame.schema.values()):
        return frame.to_numpy().astype(np.float64, copy=False)
    columns = list(frame.iter_columns())
    picked = range(len(labels)) if places is None else places
    return np.stack([_from_column(name, columns[place], labels[place]) for place in picked], 1)


def _from_column(name: str, column: Any, label: object) -> np.ndarray:
    if column.dtype.is_numeric() or column.dtype == Boolean:
        return np.asarray(column.cast(Float64).to_numpy(), np.float64)
    if column.dtype == Unknown and (values := np.asarray(column.to_native())).dtype.kind in "biuf":
        return values.astype(np.float64)
    raise TypeError(f"{name} must hold real numbers, got dtype {column.dtype} in column {label!r}")
