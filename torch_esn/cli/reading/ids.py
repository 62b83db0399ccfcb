"""Which columns of a sheet tell its series apart."""

import re
from collections.abc import Sequence

import numpy as np
import pandas as pd

from torch_esn.cli.reading import dates
from torch_esn.cli.reading.cells import Column, names
from torch_esn.cli.reading.sheets import TIME_NAME, Kind, Sheet

ID_NAME = re.compile(r"(.*[\W_])?(id|series|store|shop|item|sku|product|station|sensor|symbol|ticker)", re.I)


def find_ids(sheet: Sheet, free: list[Column], times: pd.Index | None, keep_a_value: bool) -> list[Column]:
    """Of the `free` columns, those that tell apart the rows which share a time. None for a single series."""
    rows = len(sheet.rows)
    numeric = [column for column in free if sheet.kinds[column] is Kind.NUMBER]
    repeating = [column for column in free if 1 < len(column.cells) <= rows / 2]
    repeating = [column for column in repeating if not TIME_NAME.fullmatch(column.name)]
    texts = [column for column in repeating if column not in numeric]
    codes = [column for column in repeating if column in numeric and not _has_fractions(column)]
    codes = codes if len(numeric) > keep_a_value else []
    named = [column for column in repeating if ID_NAME.fullmatch(column.name) and column in texts + codes]
    if times is None:
        if not named and (name := next((column.name for column in texts if _groups_rows(column)), None)):
            raise ValueError(
                f"column {name!r} may tell series apart, but there is no time to confirm it: "
                f"pass --id {name!r}, or --id none"
            )
        return named
    moments = pd.factorize(times)[0]
    shared = repeats(moments, [])
    if shared < rows / 5:  # series that hardly overlap, or rows entered twice
        resolving = [column for column in texts if shared > 1 and not repeats(moments, [column])]
        return [column for column in named + resolving if _in_blocks(column)][:1]
    # A column of counts or remarks tells rows apart too, but with more levels than there are series.
    few = [column for column in repeating if len(column.cells) <= 2 * np.bincount(moments).max()]
    for admitted in ([], texts, texts + codes):
        candidates = [
            column for column in repeating if column in named or (column in few and column in admitted)
        ]
        left = {column: repeats(moments, [column]) for column in candidates}
        best = [column for column in candidates if left[column] == min(left.values()) <= shared / 10]
        if any(not np.array_equal(column.codes, best[0].codes) for column in best):
            raise ValueError(f"each of the columns {names(best)} may tell the series apart: choose with --id")
        if best:
            return best[:1]
        if repeats(moments, candidates) <= shared / 10:
            return needed(moments, candidates)
    return []


def read_ids(columns: Sequence[Column]) -> np.ndarray:
    """The id of each row. Those of several columns are joined by slashes."""
    first, *rest = columns
    if not rest and "" in first.cells:
        raise ValueError(
            f"column {first.name!r} must have an id in every row, got {first.quote(first.cells.index(''))}"
        )
    return np.sum([first.texts, *("/" + column.texts for column in rest)], axis=0)


def repeats(moments: np.ndarray, columns: Sequence[Column]) -> int:
    """How many rows have the moment and the cells of an earlier row."""
    keys = [moments, *(column.codes for column in columns)]
    return int(pd.DataFrame(dict(enumerate(keys))).duplicated().sum())


def needed(moments: np.ndarray, columns: list[Column]) -> list[Column]:
    """The columns without those that add nothing to the others, such as the region of a shop."""
    least = repeats(moments, columns)
    for column in sorted(columns, key=lambda column: len(column.cells)):
        if repeats(moments, rest := [other for other in columns if other is not column]) == least:
            columns = rest
    return columns


def _has_fractions(column: Column) -> bool:
    return any(re.search(r"[.,]\d*[1-9]", cell) for cell in column.cells)


def _in_blocks(column: Column) -> bool:
    return bool(np.count_nonzero(np.diff(column.codes)) < len(column.cells))


def _groups_rows(column: Column) -> bool:
    """Whether labels come in blocks or in turn, as ids do, and are not those of a calendar."""
    in_turn = np.array_equal(column.codes, np.arange(len(column.codes)) % len(column.cells))
    calendar = (dates.month_number, dates.is_weekday, dates.is_time_of_day)
    return (
        (in_turn or _in_blocks(column))
        and all(column.cells)
        and not any(test(column.cells[0]) for test in calendar)
    )
