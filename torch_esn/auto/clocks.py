"""A column of times as plain ticks, and ticks as a column of the same type."""

import datetime
import re
from dataclasses import dataclass
from typing import Literal
from zoneinfo import ZoneInfo

import narwhals as nw
import numpy as np
from typing_extensions import Self

from torch_esn_kernels import compat

Backend = Literal["pandas", "polars"]

_ISO_DATE = re.compile(r"\d{4}-\d\d(-\d\d([T ]\d\d:\d\d.*)?)?")
_MICROSECOND = datetime.timedelta(microseconds=1)
_EPOCH = datetime.datetime(1970, 1, 1)


@dataclass(frozen=True)
class Clock:
    """The type of a column of times. Its ticks are microseconds since 1970 in UTC, or its own numbers."""

    kind: Literal["number", "duration", "date", "datetime", "period"]
    unit: str = "us"  # for periods, the name of the dtype
    zone: str | None = None

    @classmethod
    def read(cls, name: str, column: nw.Series) -> tuple[Self, np.ndarray]:
        """The column's clock and ticks. Text must be ISO 8601, since any other spelling would be a guess."""
        if missing := column.null_count():
            raise ValueError(f"{name} must have a time in every row, got {missing} without one")
        dtype, native = column.dtype, column.to_native()
        if dtype.is_integer() or dtype.is_float():
            ticks = column.to_numpy().astype(np.int64 if dtype.is_integer() else np.float64)
            if not np.isfinite(ticks).all():
                raise ValueError(f"{name} must have a time in every row, got {ticks[~np.isfinite(ticks)][0]}")
            if _packs_dates(ticks):
                raise ValueError(
                    f"{name} must count steps, got numbers such as {ticks[0]}: convert it to dates"
                )
            return cls("number"), ticks
        if isinstance(dtype, nw.Duration):
            return cls("duration", dtype.time_unit), column.to_numpy().astype("m8[us]").astype(np.int64)
        if zone := getattr(native.dtype, "tz", None):  # pandas knows more kinds of zone than narwhals
            return cls("datetime", native.dtype.unit, _zone_name(name, zone)), _ticks(
                native.dt.tz_convert(None)
            )
        if isinstance(dtype, nw.Datetime):
            naive = (
                column.dt.convert_time_zone("UTC").dt.replace_time_zone(None) if dtype.time_zone else column
            )
            return cls("datetime", dtype.time_unit, dtype.time_zone), _ticks(naive.to_numpy())
        if dtype == nw.Date:
            return cls("date"), _ticks(column.to_numpy())
        if _is_period(column):
            return cls("period", str(native.dtype)), _ticks(native.dt.start_time)
        items = column.to_list()
        moments = {item: _moment(name, item) for item in dict.fromkeys(items)}
        if len(aware := {moment.tzinfo is not None for moment in moments.values()}) > 1:
            raise ValueError(f"{name} must have a time zone in every row or in none, got both")
        epoch = _EPOCH.replace(tzinfo=datetime.timezone.utc) if aware == {True} else _EPOCH
        known = {item: (moment - epoch) // _MICROSECOND for item, moment in moments.items()}
        kind: Literal["date", "datetime"] = "date" if type(items[0]) is datetime.date else "datetime"
        return cls(kind, zone="UTC" if epoch.tzinfo else None), np.array([known[item] for item in items])

    @property
    def dated(self) -> bool:
        return self.kind != "number"

    def column(self, ticks: np.ndarray, backend: Backend) -> nw.Series:
        """The inverse of `read`."""
        if self.kind == "number":
            return nw.new_series("", ticks, backend=backend)
        if self.kind == "date":
            dates = ticks.astype("M8[us]").astype("M8[D]")
            return nw.new_series("", dates.astype(object) if backend == "pandas" else dates, backend=backend)
        if self.kind == "period":
            starts = nw.new_series("", ticks.astype("M8[us]"), backend=backend).to_native()
            return nw.from_native(starts.astype(self.unit), series_only=True)
        code = "m8" if self.kind == "duration" else "M8"
        column = nw.new_series(
            "", ticks.astype(f"{code}[us]").astype(f"{code}[{self.unit}]"), backend=backend
        )
        return column.dt.replace_time_zone("UTC").dt.convert_time_zone(self.zone) if self.zone else column

    def to_wall(self, ticks: np.ndarray) -> np.ndarray:
        """What a clock on the wall shows at these moments."""
        return self._offset(ticks, to_wall=True)

    def from_wall(self, ticks: np.ndarray) -> np.ndarray:
        """The inverse. An hour that a clock shows twice is the first; one that it skips is the next."""
        return self._offset(ticks, to_wall=False)

    def spell(self, tick: float) -> str:
        """One time, for a message."""
        if self.kind == "number":
            return f"{tick:.12g}"
        if self.kind == "duration":
            return str(int(tick) * _MICROSECOND)
        return str(_EPOCH + int(self.to_wall(np.array([tick]))[0]) * _MICROSECOND).removesuffix(" 00:00:00")

    def _offset(self, ticks: np.ndarray, to_wall: bool) -> np.ndarray:
        if self.zone in (None, "UTC"):
            return ticks
        zone = _zone(self.zone)
        # Clocks change on a quarter of an hour, so one look-up serves all the times within each.
        quarters, places = np.unique(ticks // (900 * 10**6), return_inverse=True)
        seconds = (900 * quarters).tolist()
        if to_wall:
            moments = (datetime.datetime.fromtimestamp(second, zone) for second in seconds)
        else:
            moments = (_EPOCH.replace(tzinfo=zone) + datetime.timedelta(seconds=second) for second in seconds)
        offsets = np.array([moment.utcoffset() for moment in moments], "m8[us]").astype(np.int64)
        return ticks + (1 if to_wall else -1) * offsets[places].reshape(ticks.shape)


def holds_dates(column: nw.Series) -> bool:
    """Whether a column's type, or else its first item, is that of a date."""
    if column.dtype.is_temporal() or _is_period(column):
        return True
    first = column.item(0)
    return isinstance(first, datetime.date) or (isinstance(first, str) and bool(_ISO_DATE.fullmatch(first)))


def _packs_dates(numbers: np.ndarray) -> bool:
    """Whether numbers spell YYYYMM or YYYYMMDD, which would pass for steps with long gaps."""
    for months in (numbers, numbers // 100):
        if 190001 <= months.min() < months.max() <= 210012 and np.isin(months % 100, range(1, 13)).all():
            return True
    return False


def _is_period(column: nw.Series) -> bool:
    return str(getattr(column.to_native(), "dtype", "")).startswith("period[")


def _ticks(moments: np.ndarray) -> np.ndarray:
    return np.asarray(moments).astype("M8[us]").astype(np.int64)


def _moment(name: str, item: object) -> datetime.datetime:
    text = item.isoformat() if isinstance(item, datetime.date) else str(item)
    try:
        return compat.parse_iso_time(f"{text}-01" if len(text) == len("2024-01") else text)
    except ValueError:
        raise ValueError(
            f"{name} must hold dates, numbers or ISO 8601 text, got {item!r}: convert it to dates first"
        ) from None


def _zone_name(name: str, zone: datetime.tzinfo) -> str:
    if (offset := zone.utcoffset(None)) is not None:
        return str(datetime.timezone(offset))
    key = re.sub(r"tzfile\('(?:.*zoneinfo/)?(.*)'\)", r"\1", str(zone))  # as dateutil spells it
    if not re.fullmatch(r"\w[\w/+-]*", key):
        raise ValueError(f"{name} must be in a time zone with a name, such as 'Europe/Paris', got {zone}")
    return key


def _zone(name: str) -> datetime.tzinfo:
    if offset := re.fullmatch(r"(?:UTC)?([-+]\d\d:\d\d)", name):
        return datetime.timezone(datetime.datetime.strptime(offset[1], "%z").utcoffset() or 0 * _MICROSECOND)
    return ZoneInfo(name)
