"""Numbers as people write them: with either decimal mark, thousands marks, currency signs and brackets."""

import re
import unicodedata
from collections.abc import Iterable, Sequence

import numpy as np

from torch_esn.cli.reading.cells import Column, Hints

_MISSING = re.compile(r"|[-–—.?:*]+|n\.?/?a\.?|<na>|na[nt]|null|none|nil|missing|\\n|#n/a|#\S+[!?]", re.I)
_PLAIN = re.compile(r"[-+]?([0-9]+\.?[0-9]*|\.[0-9]+)([eE][-+]?[0-9]+)?")
_UNIT = re.compile(r"(?:R|US|A|C)?\$|[€£¥₹₩₽₺₪%]|\b(?:USD|EUR|GBP|CHF|JPY|kr|zł|Kč)\b")
_SIGNED = re.compile(r"\((?P<bracketed>.+)\)|(?P<trailed>.+)-")
_LAKHS = r"[1-9]\d?(,\d\d)+,\d{3}"
_SPELLINGS = {
    ".": re.compile(rf"[-+]?(?=\.?\d)(\d*|[1-9]\d?\d?([, '’]\d\d\d)+|{_LAKHS})(\.\d*)?([eE][-+]?\d+)?"),
    ",": re.compile(r"[-+]?(?=,?\d)(\d*|[1-9]\d?\d?([. '’]\d\d\d)+)(,\d*)?([eE][-+]?\d+)?"),
}
_SENTINELS = (-99.9, -99.99, -999, -999.9, -999.99, -9999, -99999)
_TELLING_COUNT = 5


def is_missing(cell: str, hints: Hints) -> bool:
    return cell in hints.missing or bool(_MISSING.fullmatch(cell))


def is_number(cell: str) -> bool:
    return bool(_PLAIN.fullmatch(cell) or _decimal_marks(_bare(cell)))


def plain_numbers(column: Column) -> np.ndarray | None:
    """The value in each row, if all are numbers with no thousands marks, as those of a time or an id are."""
    cells = [cell.replace(",", ".") for cell in column.cells]
    return np.array(cells, float)[column.codes] if all(map(_PLAIN.fullmatch, cells)) else None


def read_numbers(
    column: Column, hints: Hints, separator: str, neighbours: Sequence[Column] = ()
) -> np.ndarray:
    """The value in each row, or NaN. One decimal mark must fit the whole column.

    Where both fit, as in 1,234, the `separator` of the file and the `neighbours` of the column may tell.
    """
    bare = {place: _bare(cell) for place, cell in enumerate(column.cells) if not is_missing(cell, hints)}
    marks = {hints.decimal} if hints.decimal else {".", ","}
    for place, cell in bare.items():
        fitting = _decimal_marks(cell)
        if not marks & fitting:
            expected = f"numbers with the decimal mark {marks.pop()!r}" if fitting else "numbers"
            raise ValueError(
                f"column {column.name!r} must hold {expected}, got {column.quote(place)}: "
                "mend the cell, or name its text with --missing"
            )
        marks &= fitting
    if len(units := set(_UNIT.findall("\n".join(column.cells[place] for place in bare)))) > 1:
        raise ValueError(f"column {column.name!r} must have one unit, got {' and '.join(sorted(units))}")
    decimal = marks.pop() if len(marks) == 1 else _likely_mark(column, bare, hints, separator, neighbours)
    plain = str.maketrans({" ": None, "'": None, "’": None, ".": None, ",": None} | {decimal: "."})
    values = np.full(len(column.cells), np.nan)
    values[list(bare)] = [float(cell.translate(plain)) for cell in bare.values()]
    if (infinite := np.isinf(values)).any():
        raise ValueError(f"column {column.name!r} must be finite, got {column.quote(int(infinite.argmax()))}")
    values[np.isin(values, [float(text) for text in hints.missing if _PLAIN.fullmatch(text)])] = np.nan
    for sentinel in np.intersect1d(values, _SENTINELS):
        if np.count_nonzero(values < sentinel / 2) == 1 and "none" not in hints.missing:
            raise ValueError(
                f"{sentinel:g} in column {column.name!r} looks like a mark for no value: "
                f"pass --missing={sentinel:g} if it is, or --missing=none if it is a real value"
            )
    return values[column.codes]


def _bare(cell: str) -> str:
    """Without its unit, and with an ordinary sign in front."""
    if _PLAIN.fullmatch(cell):
        return cell
    cell = _UNIT.sub("", unicodedata.normalize("NFKC", cell), count=1)
    cell = re.sub(r"^[−–-]\s*", "-", cell.strip())
    if signed := _SIGNED.fullmatch(cell):
        return "-" + (signed["bracketed"] or signed["trailed"]).strip()
    return cell


def _decimal_marks(bare: str) -> set[str]:
    return {decimal for decimal, spelling in _SPELLINGS.items() if spelling.fullmatch(bare)}


def _shown_marks(cells: Iterable[str]) -> set[str]:
    """The decimal marks that some cell leaves no doubt about."""
    return {marks.pop() for cell in cells if len(marks := _decimal_marks(_bare(cell))) == 1}


def _likely_mark(
    column: Column, bare: dict[int, str], hints: Hints, separator: str, neighbours: Sequence[Column]
) -> str:
    """The decimal mark of a column in which every mark has three digits after it."""
    marked = {place: cell for place, cell in bare.items() if "." in cell or "," in cell}
    if not marked:
        return "."
    place, example = next(iter(marked.items()))
    mark, other = ".," if "." in example else ",."
    if all(mark in cell for cell in marked.values()):
        # A writer that leaves the decimals off 512 would not pad 1.050 with a zero.
        whole = any(cell.strip("-+0") for cell in bare.values() if mark not in cell)
        padded = any(cell.endswith("0") for cell in marked.values())
        shown = _shown_marks(cell for neighbour in neighbours for cell in neighbour.cells[:200])
        if len(shown) == 1:
            return shown.pop()
        if mark == "." and (separator == "," or (separator != ";" and not whole)):
            return "."
        if len(marked) >= _TELLING_COUNT and ((whole and padded) or separator == ","):
            hints.notes.append(
                f"The {mark!r} in {column.quote(place)} was taken to mark thousands: see --decimal."
            )
            return other
    raise ValueError(
        f"the {mark!r} in {column.quote(place)} may mark decimals or thousands, and no other number tells: "
        "pass --decimal point or --decimal comma"
    )
