"""What each column of a table is for, and its values as numbers."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import narwhals as nw
import numpy as np
from typing_extensions import Self

from torch_esn._warning import warn
from torch_esn.auto.clocks import holds_dates
from torch_esn.data.arrays import as_numpy

Name = Any  # pandas takes any hashable value as the name of a column

_MOST_LEVELS = 32


@dataclass(frozen=True)
class Input:
    """A known input: a column of numbers, or one of text, which gives a column of 0 and 1 for each level."""

    name: Name
    levels: Sequence[str] = ()

    @property
    def labels(self) -> list[str]:
        return [f"{self.name}={level}" for level in self.levels] or [str(self.name)]

    def read(self, argument: str, frame: nw.DataFrame) -> np.ndarray:
        """`(rows, len(labels))`"""
        if not self.levels:
            return numbers(argument, frame, self.name)[:, None]
        levels, codes = factorize(column(argument, frame, self.name))
        if unseen := sorted(set(map(str, levels)) - set(self.levels)):
            raise ValueError(
                f"{argument}[{self.name!r}] must hold only the levels that were fitted, {list(self.levels)}, "
                f"got {unseen[0]!r}"
            )
        rows = [[str(level) == known for known in self.levels] for level in levels]
        return np.array([*rows, [False] * len(self.levels)], np.float64)[codes]


@dataclass(frozen=True)
class Columns:
    """The names of a table's columns by role. With no `time`, the index or the order of rows gives it."""

    id: Name | None
    time: Name | None
    targets: Sequence[Name]
    inputs: Sequence[Input] = ()

    @classmethod
    def find(
        cls, frame: nw.DataFrame, id_col: Name, time_col: Name, target_col: Name, like: Self | None
    ) -> Self:
        """Each role goes to the column given, or else to the one fitted, the usual name, or the only one fit.

        A table with an id or a target is long, and its other columns are inputs. Otherwise all are targets.
        """
        names = frame.columns

        def named(argument: str, given: Name, fitted: Name, usual: str) -> Name:
            if given is not None and given not in names:
                raise ValueError(f"{argument} must be one of the columns {_some(names)}, got {given!r}")
            return next((name for name in (given, fitted, usual) if name is not None and name in names), None)

        id_col = named("id_col", id_col, like and like.id, "unique_id")
        index = index_of(frame)
        if index is not None and time_col is not None and time_col == index.name and time_col not in names:
            time_col = None
        elif (time_col := named("time_col", time_col, like and like.time, "ds")) is None:
            dated = [name for name in names if holds_dates(frame.get_column(name))]
            if dated and (index is None or not holds_dates(index)):
                time_col = _only("time_col", dated)
        rest = [name for name in names if name not in (id_col, time_col)]
        if like and target_col is None and (len(like.targets) > 1 or like.targets[0] in rest):
            return replace(like, id=id_col, time=time_col)
        if id_col is None and target_col is None and not (time_col == "ds" and "y" in rest):
            if not rest:
                raise ValueError(f"series must have a column of values, got only {names}")
            return cls(None, time_col, rest, like.inputs if like else ())
        target_col = named("target_col", target_col, None, "y")
        if target_col is None:
            target_col = _only("target_col", [name for name in rest if _is_numeric(frame.get_column(name))])
        if target_col not in rest:
            raise ValueError(f"target_col must differ from id_col and time_col, got {target_col!r}")
        others = [name for name in rest if name != target_col]
        return cls(id_col, time_col, [target_col], like.inputs if like else _inputs(frame, id_col, others))


def column(argument: str, frame: nw.DataFrame, name: Name) -> nw.Series:
    if name not in frame.columns:
        raise ValueError(f"{argument} must have the column {name!r}, got {_some(frame.columns)}")
    return frame.get_column(name)


def index_of(frame: nw.DataFrame) -> nw.Series | None:
    """The index of a pandas frame, as a column."""
    index = nw.maybe_get_index(frame)
    return None if index is None else nw.from_native(index.to_series(), series_only=True)


def numbers(argument: str, frame: nw.DataFrame, name: Name) -> np.ndarray:
    """A column in float64, with NaN where it is missing."""
    values = column(argument, frame, name)
    if not _is_numeric(values):
        raise TypeError(
            f"{argument}[{name!r}] must hold numbers, got {values.dtype}: convert it or drop it; "
            "or, if it tells series apart or holds the times, give it as id_col or time_col"
        )
    # The cast takes in a column of Python objects, such as decimals.
    array = as_numpy(argument, values.cast(nw.Float64).to_native())
    if (infinite := np.isinf(array)).any():
        raise ValueError(
            f"{argument}[{name!r}] must be finite or missing, "
            f"got {array[infinite][0]} in row {infinite.argmax()}"
        )
    return array


def factorize(values: nw.Series) -> tuple[list[Any], np.ndarray]:
    """The distinct items in order, and each row's place among them, or -1 where it is missing."""
    present = values.drop_nulls()
    distinct = present.unique().to_list()
    try:
        distinct.sort()
    except TypeError:  # numbers among text
        distinct.sort(key=str)
    codes = np.full(len(values), -1)
    if distinct:
        found = present.replace_strict(distinct, range(len(distinct)), return_dtype=nw.Int64)
        codes[~values.is_null().to_numpy()] = found.to_numpy()
    return distinct, codes


def _inputs(frame: nw.DataFrame, id_col: Name, names: list[Name]) -> list[Input]:
    """Those of the columns that change within some series: the others say nothing about what comes next."""
    if not names:
        return []
    owners = np.zeros(len(frame), np.int64) if id_col is None else factorize(frame.get_column(id_col))[1]
    _, firsts, owners = np.unique(owners, return_index=True, return_inverse=True)
    inputs = []
    for name in names:
        values = frame.get_column(name)
        levels, codes = ([], numbers("series", frame, name)) if _is_numeric(values) else factorize(values)
        if np.array_equal(codes, codes[firsts][owners], equal_nan=True):
            continue
        if len(levels) > _MOST_LEVELS or holds_dates(values):
            warn(
                f"series[{name!r}] is left out: a known input must hold numbers, or text with at most "
                f"{_MOST_LEVELS} levels"
            )
        else:
            inputs.append(Input(name, [str(level) for level in levels]))
    return inputs


def _is_numeric(values: nw.Series) -> bool:
    if values.dtype == nw.Object:
        return all(hasattr(item, "__float__") for item in values.drop_nulls())
    return values.dtype.is_numeric() or values.dtype == nw.Boolean


def _only(argument: str, candidates: list[Name]) -> Name:
    if len(candidates) != 1:
        raise ValueError(
            f"{argument} must be given, since the columns that could be it are {_some(candidates)}"
        )
    return candidates[0]


def _some(names: list[Name]) -> str:
    return str(names) if len(names) <= 12 else f"{names[:12]} and {len(names) - 12} more"
