"""Which columns of a sheet tell the time, and the time of each row."""

import re
from collections.abc import Sequence

import numpy as np
import pandas as pd

from torch_esn.cli.reading import dates
from torch_esn.cli.reading.cells import Column, Hints, names
from torch_esn.cli.reading.numbers import plain_numbers
from torch_esn.cli.reading.sheets import TIME_NAME, Kind, Sheet

# The parts in which a date may be spread over columns: their usual names, and their range.
_PARTS = {
    "year": ("year|yr|yyyy|jahr|año|année|anno", 1000, 2200),
    "quarter": ("quarter|qtr|quartal", 1, 4),
    "month": ("month|mon?|mm|period|monat|mes|mois", 1, 12),
    "week": ("week|wk|kw", 1, 53),
    "day": ("day|dy|dd|tag|día|jour", 1, 31),
    "hour": ("hour|hr|hh|stunde", 0, 24),
    "minute": ("minute|mi", 0, 59),
}


def find_time(sheet: Sheet, taken: Sequence[Column], hints: Hints) -> list[Column]:
    """One column, or several that make a time together, or none if only the order of the rows tells."""
    if list(hints.time) == ["none"]:
        return []
    if hints.time:
        return [sheet.find("--time", name) for name in hints.time]
    free = sheet.besides(*taken)
    if dated := [column for column in free if sheet.kinds[column] is Kind.DATE]:
        day = _only_date(dated)
        clocks = [column for column in free if all(map(dates.is_time_of_day, column.cells[:20]))]
        hours = [column for part in ("hour", "minute") for column in free if _is_named_part(column, part)]
        return [day] if ":" in day.cells[-1] else [day, *(clocks[:1] or hours)]
    if len(parts := _named_parts(free) if sheet.has_header else _leading_parts(free)) > 1:
        return parts
    for column in sorted(free, key=lambda column: not TIME_NAME.fullmatch(column.name)):
        if sheet.kinds[column] is Kind.NUMBER:
            # The only column of numbers is the series, whatever its name.
            if len(sheet.of_kind(Kind.NUMBER)) > 1 and _counts_time(column, first=column is free[0]):
                return [column]
        # Dates in an unknown spelling must be refused, since the rows may not be in order.
        elif _may_spell_dates(column, expected=bool(TIME_NAME.fullmatch(column.name) or hints.date_format)):
            return [column]
    return []


def read_time(columns: Sequence[Column], hints: Hints) -> pd.Index:
    """Dates, or else plain numbers, for each row."""
    first, *rest = columns
    if rest and _is_part(first, "year"):
        return _assembled(columns)
    if not rest and (years := _fiscal_years(first)) is not None:
        return pd.Index(years)
    values = None if hints.date_format else plain_numbers(first)
    moments = dates.dates_from_numbers(first, values, hints) if values is not None else None
    if values is not None and moments is None:
        if rest:
            raise ValueError(
                f"the first of several --time columns must hold years or dates, got {first.quote(0)}"
            )
        return pd.Index(values if (values % 1).any() else values.astype(np.int64))
    if rest and (dates.is_time_of_day(rest[0].cells[0]) or "%H" in (hints.date_format or "")):
        return dates.read_dates(Column.of(first.name, first.texts + " " + rest[0].texts, first.rows), hints)
    moments = dates.read_dates(first, hints) if moments is None else moments
    for column, part in zip(rest, ("hour", "minute"), strict=False):
        moments = moments + pd.to_timedelta(_part(column, part), unit=part)
    return moments


def _only_date(dated: list[Column]) -> Column:
    # A column such as the date of an export is the same throughout, and a period's start and end go together.
    varying = [column for column in dated if len(column.cells) > 1] or dated
    if not all(np.array_equal(column.codes, varying[0].codes) for column in varying):
        raise ValueError(f"the columns {names(varying)} all hold dates: choose one with --time")
    return varying[0]


def _may_spell_dates(column: Column, expected: bool) -> bool:
    if expected:
        return any(re.search(r"\d", cell) and not dates.is_time_of_day(cell) for cell in column.cells[:3])
    return len(column.cells) > 2 and all(
        re.search(r"(?<!\d)(19|20)\d\d(?!\d)", cell) for cell in column.cells
    )


def _fiscal_years(column: Column) -> np.ndarray | None:
    """The first year of each, if all cells are like 2010/11 or 2010-2011."""
    years = []
    for cell in column.cells:
        both = re.fullmatch(r"(\d{4})[-/–](\d\d|\d{4})", cell)
        if not both or not str(int(both[1]) + 1).endswith(both[2]):
            return None
        years.append(int(both[1]))
    return np.array(years)[column.codes]


def _counts_time(column: Column, first: bool) -> bool:
    """Whether numbers are times, by their name and place, and by how evenly they go."""
    name = TIME_NAME.fullmatch(column.name)
    if first and name and name["word"] == column.name:
        return True
    if (values := plain_numbers(column)) is None or len(gaps := np.diff(np.unique(values))) < 2:
        return False
    even = np.mean(np.abs(gaps / np.median(gaps) - 1) < 0.1)
    # Counts fill a range of whole numbers too, but not in order.
    moves = np.sign(np.diff(values))
    in_order = max(np.mean(moves > 0), np.mean(moves < 0)) > 0.8
    spells_dates = dates.dates_from_numbers(column, values, Hints()) is not None
    return bool((even > 0.5 and (name or spells_dates)) or (even > 0.8 and first and in_order))


def _named_parts(columns: list[Column]) -> list[Column]:
    """A year, and the finest parts that go with it."""
    found = {part: column for part in _PARTS for column in columns if _is_named_part(column, part)}
    for parts in (("month", "day", "hour", "minute"), ("week",), ("month",), ("quarter",)):
        if {"year", *parts[:2]} <= set(found):
            return [found[part] for part in ("year", *parts) if part in found]
    return []


def _leading_parts(columns: list[Column]) -> list[Column]:
    """With no header: a year, a month and so on, for as long as they are needed to tell the rows apart."""
    parts: list[Column] = []
    for column, part in zip(columns[:-1], ("year", "month", "day", "hour", "minute"), strict=False):
        enough = parts and not pd.MultiIndex.from_arrays([known.codes for known in parts]).has_duplicates
        if enough or not _is_part(column, part):
            break
        parts.append(column)
    return parts


def _is_named_part(column: Column, part: str) -> bool:
    """By the column's name, or by cells such as "Jan" and "Q1" that name themselves."""
    spelled = {"month": dates.month_number(column.cells[0]), "quarter": re.match(r"Q\d", column.cells[0])}
    return bool(re.fullmatch(_PARTS[part][0], column.name, re.I) or spelled.get(part)) and _is_part(
        column, part
    )


def _is_part(column: Column, part: str) -> bool:
    try:
        _part(column, part)
    except ValueError:
        return False
    return True


def _part(column: Column, part: str) -> np.ndarray:
    _, low, high = _PARTS[part]
    values = []
    for place, cell in enumerate(column.cells):
        digits = re.fullmatch(r"[QMW]?(\d+)(\.0)?", cell, re.I)
        value = int(digits[1]) if digits else dates.month_number(cell) if part == "month" else None
        if value is None or not low <= value <= high:
            raise ValueError(f"column {column.name!r} must hold the {part}, got {column.quote(place)}")
        values.append(value)
    return np.array(values)[column.codes]


def _assembled(columns: Sequence[Column]) -> pd.DatetimeIndex:
    """Dates from a year and a week, or a quarter, or a month and any finer parts."""
    year, second = _part(columns[0], "year"), columns[1]
    if _is_named_part(second, "week"):
        spelled = [f"{pair[0]}-{pair[1]}-1" for pair in zip(year, _part(second, "week"), strict=True)]
        moments = pd.to_datetime(spelled, format="%G-%V-%u", errors="coerce")
    else:
        finer = zip(("month", "day", "hour", "minute"), columns[1:], strict=False)
        parts = {"year": year, "day": np.ones_like(year)} | {
            part: _part(column, part) for part, column in finer
        }
        four_a_year = len(columns) == 2 and second.is_whole and parts["month"].max() == 4 and np.ptp(year) > 1
        if four_a_year or _is_named_part(second, "quarter"):
            parts["month"] = 3 * parts["month"] - 2
        moments = pd.DatetimeIndex(pd.to_datetime(pd.DataFrame(parts), errors="coerce"))
    if moments.hasnans:
        raise ValueError(f"row {second.rows[moments.isna().argmax()]} must have a date that exists")
    return moments
