"""Dates as people write them. pandas parses; this decides which one spelling fits a whole column."""

import datetime
import functools
import re
import unicodedata

import numpy as np
import pandas as pd

from torch_esn.cli.reading.cells import Column, Hints

# In English, German, French, Spanish, Italian, Portuguese and Dutch, without accents. Any prefix that fits
# one month only will do.
_MONTHS = {
    "jan": "january januar janner janvier enero gennaio janeiro januari",
    "feb": "february februar fevrier febrero febbraio fevereiro februari",
    "mar": "march marz mrz mars marzo marco maart mrt",
    "apr": "april avril abril aprile",
    "may": "may mai mayo maggio maio mei",
    "jun": "june juni juin junio giugno junho",
    "jul": "july juli juillet julio luglio julho",
    "aug": "august aout agosto augustus",
    "sep": "september septembre septiembre settembre setembro",
    "oct": "october oktober octobre octubre ottobre outubro",
    "nov": "november novembre noviembre novembro",
    "dec": "december dezember decembre diciembre dicembre dezembro",
}
_MONTH_OF = {
    name[:length]: month
    for month, names in _MONTHS.items()
    for name in names.split()
    for length in range(3, len(name) + 1)
    if name[:length] != "jui"
}
_FILLER = re.compile(
    r"\b((mon|tues?|wed(nes)?|thu(rs?)?|fri|sat(ur)?|sun)(day)?|of|de|at)\b|(?<=\d)(st|nd|rd|th)\b"
)
_CLOCK = re.compile(
    r"(?:t|\b)(?P<hour>\d\d?)(?::(?P<minute>[0-5]\d)(?::(?P<second>[0-5]\d(?:[.,]\d+)?))?|(?= ?[ap]m\b))"
    r" ?(?P<half>[ap]m\b)? ?(?P<zone>z\b|utc|gmt|[a-z]{1,3}[sde]t\b)? ?(?P<offset>[-+]\d\d(?::?\d\d)?\b)?"
)
# Periods of the calendar, rewritten as their first day. Words and numbers have a "-" between them by then.
_PERIODS = {
    r"(?P<year>\d{4})-q-(?P<n>[1-4])": lambda year, n: f"{year}-{3 * n - 2}-1",
    r"q-(?P<n>[1-4])-(?P<year>\d{4})": lambda year, n: f"{year}-{3 * n - 2}-1",
    r"(?P<n>[1-4])-q-(?P<year>\d{4})": lambda year, n: f"{year}-{3 * n - 2}-1",
    r"(?P<year>\d{4})-[hs]-(?P<n>[12])": lambda year, n: f"{year}-{6 * n - 5}-1",
    r"(?P<year>\d{4})-m-(?P<n>\d\d?)": lambda year, n: f"{year}-{n}-1",
    r"(?P<year>\d{4})-w-(?P<n>\d\d?)": lambda year, n: f"{year}-w-{n}-1",
}
_SHAPE = re.compile(r"\d{4}-\d\d?(-\d\d?)?|\d\d?-\d{4}|\d\d?-\d\d?-\d\d(\d\d)?|\d{4}-w-\d+-1|(19|20)\d{6}")
_NAMED_SHAPE = re.compile(rf"(\d+-)?({'|'.join(_MONTHS)})(-\d+){{0,2}}(?<=\d)|\d+-({'|'.join(_MONTHS)})")
_FORMATS = (
    *("%Y-%m-%d", "%d-%m-%Y", "%m-%d-%Y", "%d-%m-%y", "%m-%d-%y", "%y-%m-%d"),
    *("%Y-%b-%d", "%d-%b-%Y", "%b-%d-%Y", "%d-%b-%y", "%b-%d-%y"),
    *("%Y-%m", "%m-%Y", "%Y-%b", "%b-%Y", "%b-%y", "%y-%b", "%G-w-%V-%u", "%Y%m%d"),
)
_NAIVE_ISO = re.compile(r"\d{4}-\d\d-\d\d([T ]([01]\d|2[0-3]):\d\d(:\d\d(\.\d+)?)?)?")
_PACKED = {6: "%Y%m", 8: "%Y%m%d", 10: "%Y%m%d%H", 12: "%Y%m%d%H%M", 14: "%Y%m%d%H%M%S"}
_POINTED_MONTH = re.compile(r"(19|20)\d\d\.(0[1-9]|1[0-2])|(0?[1-9]|1[0-2])\.(19|20)\d\d")
_SERIAL_NAME = re.compile("dat[eua]|^ds$|day|week|month|time|period", re.I)
_SERIALS = (20_000, 60_000)  # a spreadsheet's days, from 1954 to 2064
_UNIX_SECONDS = (3e8, 4e9)  # from 1979 to 2096
_YEARS_AHEAD = 10  # a year of two digits that is further ahead than this belongs to the last century


def month_number(cell: str) -> int | None:
    month = _MONTH_OF.get(_folded(cell).rstrip("."))
    return list(_MONTHS).index(month) + 1 if month else None


def is_date(cell: str) -> bool:
    """Whether a cell has the shape of a date, valid or not."""
    day = _split(cell)[0]
    return bool(_SHAPE.fullmatch(day) or _NAMED_SHAPE.fullmatch(day))


def is_time_of_day(cell: str) -> bool:
    return bool(_CLOCK.fullmatch(_folded(cell)))


def is_weekday(cell: str) -> bool:
    return bool(_FILLER.fullmatch(_folded(cell)))


def read_dates(column: Column, hints: Hints) -> pd.DatetimeIndex:
    """The moment in each row. Times with offsets from UTC come in the offset of the latest."""
    if hints.date_format:
        aware = "%z" in hints.date_format
        moments = pd.to_datetime(column.cells, format=hints.date_format, errors="coerce", utc=aware)
    elif all(map(_NAIVE_ISO.fullmatch, column.cells)):
        moments = pd.to_datetime(column.cells, format="ISO8601", errors="coerce")
    else:
        days, seconds, offsets = zip(*map(_split, column.cells), strict=True)
        moments = _days(column, days, hints) + pd.to_timedelta(np.rint(np.array(seconds) * 1e6), unit="us")
        moments = _in_zone(column, moments, np.array(offsets, float))
    if moments.hasnans:
        raise _unreadable(column, int(moments.isna().argmax()))
    return moments[column.codes]


def dates_from_numbers(column: Column, values: np.ndarray, hints: Hints) -> pd.DatetimeIndex | None:
    """The `values` of a column as dates, if they are like 20240131, Unix times or a spreadsheet's days."""
    if all(map(_POINTED_MONTH.fullmatch, column.cells)):
        return read_dates(column, hints)
    if not (values % 1).any() and (moments := _unpacked(values.astype(np.int64), column.name)) is not None:
        return moments
    low, high = values.min(), values.max()
    for unit, scale in {"s": 1, "ms": 1e3, "us": 1e6, "ns": 1e9}.items():
        if _UNIX_SECONDS[0] < low / scale <= high / scale < _UNIX_SECONDS[1]:
            hints.notes.append(f"The numbers in {column.name!r} were taken as Unix times, in {unit}.")
            return pd.to_datetime(np.rint(values / scale * 1e3).astype(np.int64), unit="ms", utc=True)
    if _SERIALS[0] < low <= high < _SERIALS[1] and _SERIAL_NAME.search(column.name):
        hints.notes.append(f"The numbers in {column.name!r} were taken as a spreadsheet's dates.")
        return pd.to_datetime(values, unit="D", origin="1899-12-30").round("s")
    return None


def _unpacked(values: np.ndarray, name: str) -> pd.DatetimeIndex | None:
    """A year followed by the digits of a quarter, a week, or a month and any finer parts."""
    codes, distinct = pd.factorize(values)
    digits = len(str(distinct[0]))
    if digits == 5 and len(distinct) > 4 and set(distinct % 10) <= {1, 2, 3, 4}:
        spelling, distinct = "%Y%m", distinct // 10 * 100 + distinct % 10 * 3 - 2
    elif digits == 6 and ("week" in name.casefold() or (distinct % 100).max() in (52, 53)):
        spelling, distinct = "%G%V%u", distinct * 10 + 1
    elif digits in _PACKED:
        spelling = _PACKED[digits]
    else:
        return None
    moments = pd.to_datetime(distinct.astype(str), format=spelling, errors="coerce")
    return moments[codes] if moments.year.isin(range(1700, 2100)).all() else None


def _folded(cell: str) -> str:
    return re.sub("[\u0300-\u036f]", "", unicodedata.normalize("NFKD", cell)).casefold()


def _split(cell: str) -> tuple[str, float, float | None]:
    """A cell's day in a standard spelling, its time of day in seconds, and its offset from UTC, if any."""
    text, seconds, offset = _folded(cell).replace("a.m.", "am").replace("p.m.", "pm"), 0.0, None
    text = re.sub(r"^(\d{8})t(\d\d)(\d\d)(\d\d)", r"\1 \2:\3:\4", text)
    if clock := _CLOCK.search(text):
        text = f"{text[: clock.start()]} {text[clock.end() :]}"
        hour = int(clock["hour"]) % 12 + 12 * (clock["half"] == "pm") if clock["half"] else int(clock["hour"])
        minute, second = int(clock["minute"] or 0), float((clock["second"] or "0").replace(",", "."))
        seconds = 3600 * hour + 60 * minute + second
        seconds = seconds if seconds <= 86_400 else np.nan
        if digits := (clock["offset"] or "").replace(":", ""):
            offset = 3600 * int(digits[:3]) + 60 * int(digits[0] + (digits[3:] or "0"))
        elif clock["zone"] in ("z", "utc", "gmt"):
            offset = 0
    return _standard_day(text), seconds, offset


@functools.lru_cache  # the hours of a day come together
def _standard_day(text: str) -> str:
    words = re.findall(r"\d+|[^\W\d_年月日]+", _FILLER.sub(" ", text))
    day = "-".join(_MONTH_OF.get(word, word) for word in words)
    for pattern, first_day in _PERIODS.items():
        if period := re.fullmatch(pattern, day):
            day = first_day(period["year"], int(period["n"]))
    return day


def _days(column: Column, spelled: tuple[str, ...], hints: Hints) -> pd.DatetimeIndex:
    """The day of each cell, in the one format that fits them all."""
    codes, days = pd.factorize(np.array(spelled, object))
    barred = {"day": ("%m-%d", "%y-%m"), "month": ("%d-%m", "%y-%m"), None: ()}[hints.date_order]
    tried = {
        spelling: _last_century(pd.to_datetime(days, format=spelling, errors="coerce"), spelling)
        for spelling in _FORMATS
        if not spelling.startswith(barred)
    }
    readings = {spelling: moments for spelling, moments in tried.items() if not moments.hasnans}
    if not readings:
        nearest = min(tried.values(), key=lambda moments: moments.isna().sum())
        raise _unreadable(column, int(nearest.isna()[codes].argmax()))
    if re.search(r"\d\.\d+\.\d", column.cells[0]):  # those who write points put the day first
        readings = {key: moments for key, moments in readings.items() if key[:2] == "%d"} or readings
    if "%y-%m-%d" in readings:  # 24/01/31 or 31/01/24: the year is where it keeps the file in order
        readings = {key: moments for key, moments in readings.items() if _in_order(moments)} or readings
    (spelling, moments), *others = readings.items()
    if spelling in ("%b-%y", "%y-%b") and len(days) > 2 and np.mean(np.diff(moments.month) == 0) > 0.5:
        raise ValueError(
            f"the dates in column {column.name!r}, such as {column.quote(0)}, may have a day and no year: "
            "spell them out with --date-format, or take the rows in order with --time none"
        )
    for _, other in others:
        if (differ := (moments != other)[codes]).any():
            cell = int(differ.argmax())
            year_first = ", or --date-format if the year is first" * ("%y-%m-%d" in readings)
            raise ValueError(
                f"the dates in column {column.name!r} are ambiguous: {column.quote(cell)} may be "
                f"{moments[codes[cell]]:%d %B %Y} or {other[codes[cell]]:%d %B %Y}. "
                f"Pass --day-first or --month-first{year_first}"
            )
    return moments[codes]


def _last_century(moments: pd.DatetimeIndex, spelling: str) -> pd.DatetimeIndex:
    if "%y" not in spelling:
        return moments
    ahead = moments.year > pd.Timestamp.now().year + _YEARS_AHEAD
    return moments.where(~ahead, moments - pd.DateOffset(years=100))


def _in_order(moments: pd.DatetimeIndex) -> bool:
    return moments.is_monotonic_increasing or moments.is_monotonic_decreasing


def _in_zone(column: Column, wall: pd.DatetimeIndex, offsets: np.ndarray) -> pd.DatetimeIndex:
    absent = np.isnan(offsets)
    if absent.any() and not absent.all():
        raise ValueError(
            f"column {column.name!r} must give an offset from UTC in every row or in none, "
            f"got {column.quote(int(absent.argmin()))} and {column.quote(int(absent.argmax()))}"
        )
    # Days that keep their time through daylight saving are regular on the wall clock only.
    if absent.all() or wall.hasnans or (np.ptp(offsets) and (wall - wall.normalize()).nunique() == 1):
        return wall
    utc = (wall - pd.to_timedelta(offsets, unit="s")).tz_localize("UTC")
    return utc.tz_convert(datetime.timezone(datetime.timedelta(seconds=offsets[utc.argmax()])))


def _unreadable(column: Column, cell: int) -> ValueError:
    return ValueError(
        f"column {column.name!r} must hold dates in one spelling, got {column.quote(cell)}: mend the cell, "
        "give the spelling with --date-format, or choose another column with --time (or --time none)"
    )
