"""The series of a file as a long table, with one row for each id and time."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd

from torch_esn.cli.reading.across import find_steps, read_across
from torch_esn.cli.reading.cells import Column, Hints, listing, names
from torch_esn.cli.reading.ids import ID_NAME, find_ids, read_ids
from torch_esn.cli.reading.numbers import plain_numbers, read_numbers
from torch_esn.cli.reading.sheets import TIME_NAME, Kind, Sheet, read_sheet
from torch_esn.cli.reading.times import find_time, read_time


@dataclass(frozen=True)
class Reading:
    """A long table of `ds`, `y` and, for a collection, `unique_id`; and the name of its values."""

    table: pd.DataFrame
    name: str


def read_series(path: Path, hints: Hints) -> Reading:
    """The series in a file. What was decided on the way is added to `hints.notes`.

    Raises:
        ValueError: If the file is unreadable or ambiguous. The message names the flag that settles it.
    """
    sheet = read_sheet(path, hints)
    ids = [] if list(hints.id) == ["none"] else [sheet.find("--id", name) for name in hints.id]
    if steps := find_steps(sheet, ids, hints):
        table, name = read_across(sheet, steps, ids, hints), "value"
    else:
        table, name = _read_down(sheet, ids, hints)
    return Reading(_tidied(table, hints), name)


def _read_down(sheet: Sheet, ids: list[Column], hints: Hints) -> tuple[pd.DataFrame, str]:
    """A sheet in which time runs down: a long table, or a column for each series."""
    values = list(dict.fromkeys(sheet.find("--column", name) for name in hints.column))
    clock = find_time(sheet, [*values, *ids], hints)
    times = read_time(clock, hints) if clock else None
    if not hints.id:
        ids = find_ids(sheet, sheet.besides(*clock, *values), times, keep_a_value=not values)
    values = values or _find_values(sheet, sheet.besides(*clock, *ids), hints)
    if both := [column for column in values if column in (*clock, *ids)]:
        raise ValueError(f"--column must differ from --time and --id, got {names(both)}")
    roles = {"Values": values, "time": clock, "id": ids, "not used": sheet.besides(*values, *clock, *ids)}
    hints.notes.append("; ".join(f"{role}: {names(found)}" for role, found in roles.items() if found) + ".")

    labels = read_ids(ids) if ids else np.full(len(sheet.rows), "", object)
    if times is None:
        hints.notes.append("There is no column of times, so the first row is taken as the oldest.")
        times = pd.Index(pd.Series(labels).groupby(labels).cumcount() + 1)
    neighbours = [column for column in sheet.besides(*clock, *ids) if sheet.kinds[column] is Kind.NUMBER]
    tables = []
    for column in values:
        numbers = read_numbers(column, hints, sheet.separator, neighbours)
        tables.append(pd.DataFrame({"ds": times, "y": numbers}, sheet.rows))
        if len(values) > 1:
            tables[-1]["unique_id"] = labels + (f"/{column.name}" if ids else column.name)
        elif ids:
            tables[-1]["unique_id"] = labels
    return pd.concat(tables), values[0].name if len(values) == 1 else "value"


def _find_values(sheet: Sheet, free: list[Column], hints: Hints) -> list[Column]:
    values = [column for column in free if sheet.kinds[column] is Kind.NUMBER]
    values = [column for column in values if not _only_labels_rows(column, sheet)] or values
    if not values:
        raise ValueError("the file must have a column of numbers besides its time and id, got none")
    if len(values) == 1 or hints.all_columns:
        return values
    if {"ds", "y"} <= {column.name for column in sheet.columns.values()}:
        return [sheet.find("--column", "y")]
    if hints.last_column:
        return values[-1:]
    split = not sheet.has_header and sheet.separator == "," and len(sheet.columns) == 2
    raise ValueError(
        f"the columns {names(values)} all hold values: choose with --column NAME (or its number, from 1), "
        "or forecast each with --all-columns"
        + "; or, if the commas are within numbers, pass --separator ';'"
        * split
    )


def _only_labels_rows(column: Column, sheet: Sheet) -> bool:
    """Whether this is a spare part of the date, an id that tells no series apart, or the rows' numbers."""
    if (name := TIME_NAME.fullmatch(column.name)) and name["word"] == column.name and column.is_whole:
        return True
    if ID_NAME.fullmatch(column.name) and column.is_whole and len(column.cells) in (1, len(sheet.rows)):
        return True
    if column is not sheet.besides()[0] or (values := plain_numbers(column)) is None:
        return False
    return values.min() in (0, 1) and np.array_equal(np.sort(values) - values.min(), range(len(values)))


def _tidied(table: pd.DataFrame, hints: Hints) -> pd.DataFrame:
    """With one row for each time, in order, and no empty series. The index must be the file's rows."""
    keys = [name for name in ("unique_id", "ds") if name in table]
    if (repeated := table.duplicated(keys).to_numpy()).any():
        if not hints.duplicates:
            again = table[keys].iloc[repeated.argmax()]
            first, second = table.index[(table[keys] == again).all(axis=1)][:2]
            when = str(again["ds"]).removesuffix(" 00:00:00")
            raise ValueError(
                f"rows {first} and {second} have a duplicate date or time, {when}: "
                "combine such rows with --duplicates sum, mean or last; tell their series apart with --id; "
                "or choose another --time"
            )
        groups = table.groupby(keys)["y"]
        combined = groups.sum(min_count=1) if hints.duplicates == "sum" else groups.agg(hints.duplicates)
        table = combined.reset_index()
    if table["y"].isna().all():
        raise ValueError("the values are all missing")
    if "unique_id" in table:
        counts = table.groupby("unique_id")["y"].count()
        if empty := counts.index[counts == 0].tolist():
            hints.notes.append(f"Left out, since they have no values: {listing(empty)}.")
            table = table[~table["unique_id"].isin(empty)]
    table = table[[*keys, "y"]].sort_values(keys, ignore_index=True)
    lasts = table.groupby(keys[0]).tail(1) if len(keys) > 1 else table.tail(1)
    if lasts["y"].isna().any():
        hints.notes.append("A series ends in rows with no value. Its forecast starts after them.")
    return table
