"""Sheets in which time runs across: a row is a series, or a year of one."""

import re

import numpy as np
import pandas as pd

from torch_esn.cli.reading import dates
from torch_esn.cli.reading.cells import Column, Hints, names
from torch_esn.cli.reading.ids import needed, read_ids, repeats
from torch_esn.cli.reading.numbers import read_numbers
from torch_esn.cli.reading.sheets import TIME_NAME, YEAR, Kind, Sheet
from torch_esn.cli.reading.times import read_time

_FEWEST_NUMBERED = 12


def find_steps(sheet: Sheet, ids: list[Column], hints: Hints) -> list[Column]:
    """The columns that are successive times, or none if time runs down."""
    if hints.time or hints.column:
        return []
    steps = [column for column in sheet.of_kind(Kind.NUMBER, Kind.MISSING) if column not in ids]
    dated_rows = sheet.of_kind(Kind.DATE)
    if len(months := [column for column in steps if dates.month_number(column.name)]) == 12:
        return months
    if len(days := [column for column in steps if dates.is_date(column.name)]) > 2:
        return days
    if len(years := [column for column in steps if YEAR.fullmatch(column.name)]) > 2 and not dated_rows:
        return years
    # Columns such as V1, V2 and so on may as well be channels, unless each row has a name of its own.
    stems = {re.sub(r"\d+$", "#", column.name) for column in steps}
    named_rows = len(sheet.rows) == 1 or any(
        len(column.cells) == len(sheet.rows) and not TIME_NAME.fullmatch(column.name)
        for column in sheet.of_kind(Kind.TEXT)
    )
    numbered = len(stems) == 1 and len(steps) >= _FEWEST_NUMBERED
    return steps if hints.across or (numbered and named_rows and not dated_rows) else []


def read_across(sheet: Sheet, steps: list[Column], ids: list[Column], hints: Hints) -> pd.DataFrame:
    """A long table, indexed by the rows of the file."""
    others = sheet.besides(*steps)
    rows, header = np.tile(sheet.rows, len(steps)), [column.name for column in steps]
    values = Column.of(f"{header[0]}…{header[-1]}", np.concatenate([column.texts for column in steps]), rows)
    table = pd.DataFrame({"y": read_numbers(values, hints, sheet.separator)}, rows)

    times = Column.of("header", np.repeat(header, len(sheet.rows)), np.full(len(rows), sheet.rows[0] - 1))
    stretches = np.zeros(len(sheet.rows), np.int64)  # rows in different stretches of time may be one series
    if dates.month_number(header[0]):
        year = next((column for column in others if all(map(YEAR.fullmatch, column.cells))), None)
        if year is None:
            raise ValueError("a table with a column for each month must have a column of years, got none")
        stretches = year.codes
        table["ds"] = read_time([Column.of(year.name, np.tile(year.texts, len(steps)), rows), times], hints)
    elif dates.is_date(header[0]) or YEAR.fullmatch(header[0]):
        table["ds"] = read_time([times], hints)
    else:
        table["ds"] = times.codes + 1

    if ids or repeats(stretches, []):
        ids = ids or _find_ids(sheet, others, stretches)
        labels = read_ids(ids) if ids else np.array([f"row {row}" for row in sheet.rows])
        table["unique_id"] = np.tile(labels, len(steps))
    hints.notes.append(f"Times run across, from {header[0]!r} to {header[-1]!r}; id: {names(ids) or 'none'}.")
    # The blanks after a short series only fill out its row.
    owners = np.asarray(table.get("unique_id", np.zeros(len(table))))
    ends = table["ds"].where(table["y"].notna()).groupby(owners).transform("max")
    return table[~(table["ds"] > ends).to_numpy()]


def _find_ids(sheet: Sheet, others: list[Column], stretches: np.ndarray) -> list[Column]:
    texts = [column for column in others if sheet.kinds[column] is Kind.TEXT]
    for candidates in (*([column] for column in texts), texts, others[:1]):
        if not repeats(stretches, candidates):
            return needed(stretches, candidates)
    return []
