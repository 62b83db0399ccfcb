"""What the parts of the reader share: the user's hints, and a column of text."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Literal

import numpy as np
import pandas as pd
from typing_extensions import Self


@dataclass
class Hints:
    """What the flags of the same names settle. `notes` gathers what the reader decided, to tell the user."""

    column: Sequence[str] = ()
    all_columns: bool = False
    last_column: bool = False  # has no flag: the demo takes the last of several columns
    time: Sequence[str] = ()
    id: Sequence[str] = ()
    across: bool = False
    duplicates: Literal["sum", "mean", "last"] | None = None
    missing: Sequence[str] = ()
    decimal: Literal[".", ","] | None = None
    date_order: Literal["day", "month"] | None = None
    date_format: str | None = None
    separator: str | None = None
    encoding: str | None = None
    notes: list[str] = field(default_factory=list)


@dataclass(frozen=True, eq=False)
class Column:
    """A column's distinct cells, so that each is parsed once, in the order in which they first come."""

    name: str
    cells: list[str]
    codes: np.ndarray  # each row's place among the cells
    rows: np.ndarray  # each row's number in the file, from 1

    @classmethod
    def of(cls, name: str, texts: Sequence[str] | np.ndarray, rows: np.ndarray) -> Self:
        codes, raw = pd.factorize(np.asarray(texts, object))
        merged, cells = pd.factorize(np.array([text.strip() for text in raw], object))
        return cls(name, cells.tolist(), merged[codes], rows)

    @property
    def texts(self) -> np.ndarray:
        return np.array(self.cells, object)[self.codes]

    @property
    def is_whole(self) -> bool:
        return all(cell.removesuffix(".0").isdecimal() for cell in self.cells)

    def quote(self, cell: int) -> str:
        """A cell and where it first stands, for a message."""
        return f"{self.cells[cell][:60]!r} in row {self.rows[(self.codes == cell).argmax()]}"


def names(columns: Sequence[Column]) -> str:
    return listing([column.name for column in columns])


def listing(items: Sequence[object], most: int = 8) -> str:
    rest = f" and {len(items) - most} more" if len(items) > most else ""
    return ", ".join(map(repr, items[:most])) + rest
