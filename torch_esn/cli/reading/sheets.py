"""The table within a grid of cells: its header and its body, without titles, blank rows and footers."""

import enum
import re
from collections import Counter
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

import numpy as np

from torch_esn.cli.reading import dates, files, numbers
from torch_esn.cli.reading.cells import Column, Hints, listing

# A word for a time, alone or within a name such as "order_date" or "OrderDate".
TIME_NAME = re.compile(
    r"(.*[\W_]|(?-i:.*[a-z](?=[A-Z])))?(?P<word>ds|t|date|datetime|time|timestamp|year|quarter|month|week|day"
    r"|hour|period|step|datum|zeit|jahr|monat|fecha|año|mes|année|mois|jour|anno)([\W_].*)?",
    re.I,
)
YEAR = re.compile(r"(1[789]|20)\d\d")
_TOTAL = re.compile(r"(grand |sub)?(totals?|totale|totaal|sum|summe|gesamt|average|mean)\b.*", re.I)
_MARGIN = 100  # rows of titles above the table, or of notes below it
_SAMPLE = 40
_NO_NUMBERS = "the file holds no numbers in a column of their own; if it should, give its --separator"


class Kind(enum.Enum):
    MISSING = enum.auto()
    NUMBER = enum.auto()
    DATE = enum.auto()
    TEXT = enum.auto()


@dataclass(frozen=True)
class Sheet:
    """Columns that are not empty, by their number in the file from 1, and the kind of cell usual in each."""

    columns: dict[int, Column]
    kinds: dict[Column, Kind]
    has_header: bool
    separator: str

    @cached_property
    def rows(self) -> np.ndarray:
        return next(iter(self.columns.values())).rows

    def of_kind(self, *kinds: Kind) -> list[Column]:
        return [column for column in self.columns.values() if self.kinds[column] in kinds]

    def besides(self, *taken: Column) -> list[Column]:
        return [column for column in self.columns.values() if column not in taken]

    def find(self, flag: str, name: str) -> Column:
        """A column by its name, in any case, or else by its number."""
        for same in (str.strip, lambda text: text.strip().casefold()):
            if found := [column for column in self.columns.values() if same(column.name) == same(name)]:
                return found[0]
        if name.isdecimal() and int(name) in self.columns:
            return self.columns[int(name)]
        names = listing([column.name for column in self.columns.values()], 20)
        raise ValueError(f"{flag} must be one of {names}, or a column's number from 1, got {name!r}")


def read_sheet(path: Path, hints: Hints) -> Sheet:
    data = files.read_bytes(path)
    header: list[str] | None
    if files.is_parquet(data):
        header, cells = files.parquet_cells(data)
        separator, rows = ",", np.arange(1, len(cells) + 1)
    else:
        grid = files.text_cells(data, hints)
        separator, (header, cells, rows) = grid.separator, _table(grid, hints)
    columns: dict[int, Column] = {}
    seen: Counter[str] = Counter()
    for number, texts in enumerate(cells.T, 1):
        name = " ".join(header[number - 1].split()) if header else ""
        seen[name] += 1
        name = f"column {number}" if not name else name if seen[name] == 1 else f"{name} ({seen[name]})"
        if any((column := Column.of(name, texts, rows)).cells):
            columns[number] = column
    kinds = {column: _usual_kind(column.cells, hints) for column in columns.values()}
    if Kind.NUMBER not in kinds.values():
        raise ValueError(_NO_NUMBERS)
    return Sheet(columns, kinds, header is not None, separator)


def _kind(cell: str, hints: Hints) -> Kind:
    if numbers.is_missing(cell, hints):
        return Kind.MISSING
    return Kind.NUMBER if numbers.is_number(cell) else Kind.DATE if dates.is_date(cell) else Kind.TEXT


def _usual_kind(cells: list[str] | np.ndarray, hints: Hints) -> Kind:
    """The commonest kind in a sample, apart from missing cells. Text loses a tie, as a header is text."""
    found = Counter(_kind(cell.strip(), hints) for cell in cells[:: max(1, len(cells) // _SAMPLE)])
    kinds = (Kind.NUMBER, Kind.DATE, Kind.TEXT)
    return max(kinds, key=found.__getitem__) if any(found[kind] for kind in kinds) else Kind.MISSING


def _table(grid: files.Grid, hints: Hints) -> tuple[list[str] | None, np.ndarray, np.ndarray]:
    """The header if there is one, the body, and the number in the file of each row of the body."""
    filled = grid.cells != ""
    rows = np.flatnonzero(filled.any(axis=1))
    if not len(rows):
        raise ValueError("the file is empty")
    cells, filled, rows = grid.cells[rows], filled[rows], rows + 1
    # The kinds show best well below any titles. A column that is mostly blank says nothing about a row.
    lower = (texts[texts != ""] for texts in cells[min(len(cells) // 3, _MARGIN) :].T)
    usual = [_usual_kind(texts, hints) if 6 * len(texts) > len(cells) else Kind.MISSING for texts in lower]
    start = _first_of_body(cells, filled, usual, hints)
    end = _end_of_body(cells, usual, start, hints)
    used = filled[start:end].any(axis=0)
    place = _header_row(cells[:start], used)
    titled = place is not None and 2 * filled[place].sum() < used.sum() + (Kind.DATE in usual)
    if (place is None or titled) and end - start > 1 and _is_numeric_header(cells[start], usual):
        place, start = start, start + 1
    elif titled and filled[place].sum() == filled[place, 0]:
        place = None
    if place is not None:
        width = grid.widths[min(rows[place], len(grid.widths)) - 1]
        if (wider := filled[start:end, width:].any(axis=1)).any():
            raise ValueError(
                f"row {rows[start + wider.argmax()]} must have {width} fields, as the header has, got more: "
                f"quote cells that contain {grid.separator!r}, or, for a single column, pass --separator ';'"
            )
    if skipped := [int(rows[row]) for row in (*range(start), *range(end, len(rows))) if row != place]:
        hints.notes.append(f"Skipped as titles, notes or totals: row {listing(skipped)}.")
    if used.sum() == 1 and (blanks := rows[end - 1] - rows[start] + 1 - (end - start)):
        hints.notes.append(f"Skipped {blanks} blank rows. Write NA in those that stand for a missing value.")
    if place is None:
        return None, cells[start:end], rows[start:end]
    # Files that were joined repeat their header.
    body = start + np.flatnonzero((cells[start:end] != cells[place]).any(axis=1))
    return list(cells[place]), cells[body], rows[body]


def _is_body(cells: np.ndarray, place: int, usual: list[Kind], hints: Hints) -> bool:
    """Whether a row is like most: with a date where they have one, or else with their numbers."""
    row = [cell.strip() for cell in cells[place]]
    numeric = [column for column, kind in enumerate(usual) if kind is Kind.NUMBER][:_SAMPLE]
    fits = [column for column in numeric if _kind(row[column], hints) in (Kind.NUMBER, Kind.MISSING)]
    has_numbers = any(row[column] for column in fits) and 2 * len(fits) >= len(numeric)
    if days := [cell for cell, kind in zip(row, usual, strict=True) if kind is Kind.DATE]:
        # A mistyped date stays, to be refused later.
        return any(map(dates.is_date, days)) or (has_numbers and days[0][:1].isdigit())
    # Text that leads a row of numbers is a label such as "Total", unless it recurs as an id does.
    return has_numbers and (
        numeric[0] in fits or (cells[:, numeric[0]] == cells[place, numeric[0]]).sum() > 1
    )


def _first_of_body(cells: np.ndarray, filled: np.ndarray, usual: list[Kind], hints: Hints) -> int:
    typed = [place for place, kind in enumerate(usual) if kind in (Kind.DATE, Kind.NUMBER)][:_SAMPLE]
    widths = filled[:_MARGIN].sum(axis=1)
    for place in range(len(widths)):
        # "Exported,2024-01-31" may pass for a row of the body, but a wider row of names follows it.
        wider = (cells[later] for later in range(place + 1, len(widths)) if widths[later] > widths[place])
        if _is_body(cells, place, usual, hints) and not any(
            all(_kind(names[column].strip(), hints) is Kind.TEXT for column in typed) for names in wider
        ):
            return place
    raise ValueError(_NO_NUMBERS)


def _end_of_body(cells: np.ndarray, usual: list[Kind], start: int, hints: Hints) -> int:
    labels = [place for place, kind in enumerate(usual) if kind is Kind.TEXT][:1]
    for end in range(len(cells), max(start + 1, len(cells) - _MARGIN), -1):
        label = cells[end - 1, labels[0]] if labels else ""
        total = _TOTAL.fullmatch(label.strip()) and label not in cells[: end - 1, labels[0]]
        if _is_body(cells, end - 1, usual, hints) and not total:
            return end
    return start + 1 if len(cells) - start <= _MARGIN else len(cells)


def _header_row(above: np.ndarray, used: np.ndarray) -> int | None:
    """Of the rows above the body, the one with the most names: a title, or a row of units, has fewer."""

    def rank(place: int) -> tuple[int, bool, int]:
        names = {cell.strip() for cell in above[place, used]} - {""}
        return len(names), any(map(TIME_NAME.fullmatch, names)), place

    return max(range(len(above)), key=rank, default=None)


def _is_numeric_header(row: np.ndarray, usual: list[Kind]) -> bool:
    """Whether a row of numbers names the columns: by successive years, or from 0 as pandas does."""
    names = [cell.strip() for cell, kind in zip(row, usual, strict=True) if kind is Kind.NUMBER and cell]
    if len(names) > 2 and all(map(YEAR.fullmatch, names)):
        return set(np.diff([int(name) for name in names])) in ({1}, {-1})
    return names == [str(number) for number in range(len(names))] and (len(names) > 2 or not row[0])
