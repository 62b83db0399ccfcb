"""Data frames and their series: onto a regular grid, and back with the times continued."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import Any, Literal, get_args

import narwhals as nw
import numpy as np
from typing_extensions import Self

from torch_esn.auto.calendars import SECOND
from torch_esn.auto.clocks import Backend, Clock
from torch_esn.auto.columns import Columns, Name, column, factorize, index_of, numbers
from torch_esn.auto.layouts import Forecasts, Layout
from torch_esn.auto.timelines import IrregularTimesError, Timeline, place_rows
from torch_esn.data.arrays import Data, is_series

_UNNAMED = "value"
_YEARS = (1500, 2200)
_KEPT_TYPES = ("Categorical", "Int8", "Int16", "Int32", "UInt8", "UInt16", "UInt32", "UInt64")


@dataclass(frozen=True)
class FrameLayout(Layout):
    """A long table, a wide frame, or one of a frame library's series."""

    backend: Backend
    form: Literal["frame", "series", "unnamed series"]
    columns: Columns
    axis_names: Sequence[Name]  # pandas may name the index, and the columns as a whole
    index_freq: str | None
    single_precision: Sequence[bool]  # for each target
    ids: Sequence[Any]
    id_dtype: str
    timeline: Timeline
    ends: Sequence[float]  # the last tick of each series

    @property
    def labels(self) -> list[str]:
        return [_label(self.ids, number) for number in range(len(self.ends))]

    @property
    def input_names(self) -> list[str]:
        return [label for known in self.columns.inputs for label in known.labels]

    @property
    def channel_names(self) -> list[str]:
        return [] if self.form == "unnamed series" else [str(name) for name in self.columns.targets]

    def without_inputs(self) -> Self:
        return replace(self, columns=replace(self.columns, inputs=()))

    def times(self, series: int, steps: np.ndarray, length: int) -> np.ndarray:
        clock, ticks = self.timeline.clock, self.timeline.shift(np.array([self.ends[series]]), steps)
        if clock.kind == "duration":
            return ticks / SECOND
        return clock.to_wall(ticks).astype("M8[us]") if clock.dated else ticks

    def _ticks(self, steps: np.ndarray) -> np.ndarray:
        """`(series, steps)`: the times that many steps after the end of each series."""
        ends, places = np.unique(self.ends, return_inverse=True)
        return self.timeline.shift(ends[:, None], steps)[places]

    def answer(self, forecasts: Forecasts) -> Any:
        values = np.asarray(forecasts)
        count, horizon, _ = values.shape
        times = self.timeline.clock.column(self._ticks(np.arange(1, horizon + 1)).ravel(), self.backend)
        table: dict[Name, nw.Series] = {}
        if self.columns.id is not None:
            ids = nw.new_series("", list(self.ids), backend=self.backend)
            ids = ids.cast(getattr(nw, self.id_dtype)) if self.id_dtype in _KEPT_TYPES else ids
            table[self.columns.id] = nw.maybe_reset_index(ids[np.arange(count).repeat(horizon)])
        if self.columns.time is not None:
            table[self.columns.time] = times
        for channel, name in enumerate(self.columns.targets):
            dtype = np.float32 if self.single_precision[channel] else np.float64
            table[name] = nw.new_series("", values[..., channel].ravel().astype(dtype), backend=self.backend)
        natives = {name: part.to_native() for name, part in table.items()}
        frame = nw.Implementation(self.backend).to_native_namespace().DataFrame(natives)
        if self.backend == "pandas" and self.columns.time is None:
            frame = frame.set_index(times.to_native())
            frame.index.name, frame.columns.name = self.axis_names
            if self.index_freq:
                with suppress(ValueError):  # the name of a custom calendar does not define it
                    frame.index.freq = self.index_freq
        if self.form == "frame":
            return frame
        series = frame[self.columns.targets[0]]
        return series if self.form == "series" else series.rename(None if self.backend == "pandas" else "")

    def read_future(self, future: object, horizon: int) -> list[np.ndarray] | None:
        if not self.columns.inputs:
            return super().read_future(future, horizon)
        if (frame := as_frame(future, self.columns.id)) is None:
            names = [known.name for known in self.columns.inputs]
            raise ValueError(
                f"future must be a table with the known inputs {names} for the {horizon} steps after each "
                f"series, got {type(future).__name__}. To forecast without them, drop those columns and refit"
            )
        parts = [known.read("future", frame) for known in self.columns.inputs]
        owners, steps = self._place_future(frame, horizon)
        wanted = (owners >= 0) & (steps >= 1) & (steps <= horizon)
        for known, part in zip(self.columns.inputs, parts, strict=True):
            if np.isnan(part[wanted]).any():
                raise ValueError(f"future must have no value missing, got NaN in column {known.name!r}")
        places = (owners * horizon + steps - 1)[wanted]
        counts = np.bincount(places, minlength=len(self.ends) * horizon)
        if (wrong := counts != 1).any():
            number, step = divmod(int(wrong.argmax()), horizon)
            when = self.timeline.clock.spell(self._ticks(np.array([step + 1]))[number, 0])
            raise ValueError(
                f"future must have one row for each of the {horizon} steps after "
                f"each series, got {counts[wrong][0]} for {_label(self.ids, number)} at {when}"
            )
        return list(np.hstack(parts)[wanted][places.argsort()].reshape(len(self.ends), horizon, -1))

    def _place_future(self, frame: nw.DataFrame, horizon: int) -> tuple[np.ndarray, np.ndarray]:
        """Each row's series (-1 for one that was not given), and its steps after the end of that series."""
        owners = np.zeros(len(frame), np.int64)
        if self.columns.id is not None:
            ids, codes = factorize(column("future", frame, self.columns.id))
            numbered = {name: number for number, name in enumerate(self.ids)}
            owners = np.array([*(numbered.get(name, -1) for name in ids), -1])[codes]
        own = self.timeline.clock
        times = index_of(frame) if self.columns.time is None else column("future", frame, self.columns.time)
        if times is None or (self.columns.time is None and not own.dated):
            return owners, np.arange(1, len(frame) + 1)
        clock, ticks = Clock.read("the time of future", times)
        if (clock.dated, clock.zone is None) != (own.dated, own.zone is None):
            kinds = [f"{each.kind}s{f' in {each.zone}' if each.zone else ''}" for each in (own, clock)]
            raise ValueError(f"future must have times like those of the series, {kinds[0]}, got {kinds[1]}")
        ends = np.array(self.ends)[owners]
        ahead = ticks > ends
        steps = np.zeros(len(frame), np.int64)
        pairs = ends[ahead], ticks[ahead]
        steps[ahead] = np.where(self.timeline.strays(*pairs), 0, self.timeline.steps(*pairs))
        return owners, steps


def as_frame(data: Data, id_col: Name) -> nw.DataFrame | None:
    """The data as a frame, or None if it is neither a frame nor a series of a frame library."""
    wrapped = nw.from_native(data, allow_series=True, pass_through=True)
    if isinstance(wrapped, nw.Series):
        wrapped = (wrapped.alias(_UNNAMED) if wrapped.name in (None, "") else wrapped).to_frame()
    if isinstance(wrapped, nw.LazyFrame):
        wrapped = wrapped.collect()
    if not isinstance(wrapped, nw.DataFrame):
        return None
    if wrapped.implementation.value not in get_args(Backend):
        raise TypeError(f"a table must be of pandas or polars, got {type(data).__name__}: convert it first")
    index = nw.maybe_get_index(wrapped)
    if index is not None and (index.nlevels > 1 or index.name == (id_col or "unique_id")):
        return nw.from_native(wrapped.to_native().reset_index(), eager_only=True)
    return wrapped


def read_frame(
    data: Data, frame: nw.DataFrame, columns: Columns, like: Timeline | None
) -> tuple[list[np.ndarray], list[np.ndarray] | None, FrameLayout]:
    """Each series' targets and inputs on a regular grid, and the layout. `frame` is from `as_frame`."""
    ids: list[Any] = []
    owners = np.zeros(len(frame), np.int64)
    if columns.id is not None:
        ids, owners = factorize(frame.get_column(columns.id))
        if owners.min() < 0:
            raise ValueError(f"series[{columns.id!r}] must have an id in every row, got a missing one")
    clock, ticks = _times(frame, columns)
    in_order = ((np.diff(owners) > 0) | ((np.diff(owners) == 0) & (np.diff(ticks) > 0))).all()
    order = slice(None) if in_order else np.lexsort((ticks, owners))
    owners, ticks = owners[order], ticks[order]
    timeline, places = place_rows(clock, ticks, owners, lambda number: _label(ids, number), like)
    lasts = np.flatnonzero(np.diff(owners, append=-1))

    def on_grid(rows: np.ndarray) -> list[np.ndarray]:
        whole = np.full((places[-1] + 1, rows.shape[1]), np.nan)
        whole[places] = rows[order]
        return [whole[start:end] for start, end in pairwise([0, *(places[lasts] + 1).tolist()])]

    values = on_grid(np.column_stack([numbers("series", frame, name) for name in columns.targets]))
    inputs = [known.read("series", frame) for known in columns.inputs]
    index = nw.maybe_get_index(frame)
    alone = is_series(data) and len(frame.columns) == 1
    layout = FrameLayout(
        backend=frame.implementation.value,
        form="frame" if not alone else "series" if data.name == columns.targets[0] else "unnamed series",
        columns=columns,
        axis_names=[getattr(axis, "name", None) for axis in (index, frame.to_native().columns)],
        index_freq=getattr(index, "freqstr", None) if clock.kind != "period" and not clock.zone else None,
        single_precision=[frame.get_column(name).dtype == nw.Float32 for name in columns.targets],
        ids=ids,
        id_dtype="" if columns.id is None else str(frame.get_column(columns.id).dtype),
        timeline=timeline,
        ends=ticks[lasts].tolist(),
    )
    return values, on_grid(np.hstack(inputs)) if inputs else None, layout


def _times(frame: nw.DataFrame, columns: Columns) -> tuple[Clock, np.ndarray]:
    if columns.time is not None:
        clock, ticks = Clock.read(f"series[{columns.time!r}]", frame.get_column(columns.time))
    elif (index := index_of(frame)) is not None:
        clock, ticks = Clock.read("the index of series", index)
    else:
        clock, ticks = Clock("number"), np.arange(len(frame))
    if columns.time is None and not clock.dated:
        if columns.id is not None:
            raise ValueError(f"time_col must be given for a long table, whose columns are {frame.columns}")
        if index is not None and not index.name and _only_labels_rows(clock, ticks):
            ticks = np.arange(len(frame))
    return clock, ticks


def _only_labels_rows(clock: Clock, ticks: np.ndarray) -> bool:
    """Whether an unnamed index is no time, but what sorting or filtering left of pandas's row numbers."""
    years = _YEARS[0] <= ticks.min() <= ticks.max() <= _YEARS[1] and len(set(ticks)) == len(ticks)
    if years or ticks.dtype.kind != "i":
        return False
    if (np.diff(ticks) <= 0).any():
        return True
    try:
        place_rows(clock, ticks, np.zeros(len(ticks), np.int64), str, None)
    except IrregularTimesError:
        return True
    return False


def _label(ids: Sequence[Any], number: int) -> str:
    return f"series {ids[number]!r}" if ids else "series"
