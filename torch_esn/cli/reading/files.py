"""A file as a grid of text cells: its encoding and its separator, or Parquet."""

import codecs
import io
import re
import sys
import unicodedata
from collections import Counter
from pathlib import Path
from typing import NamedTuple

import charset_normalizer
import numpy as np
import pandas as pd

from torch_esn.cli.reading.cells import Hints

MOST_BYTES = 250 * 10**6
MOST_CELLS = 30 * 10**6

_SEPARATORS = "\t;|, "  # in order of precedence: a comma may also be a decimal mark
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_CODE_PAGES = ["cp1251", "cp1253", "cp1255", "cp1256", "cp932", "gb18030", "cp949", "big5", "cp1252"]
_NOT_TEXT = {
    b"PK\x03\x04": "an Excel workbook or a zip archive: save the sheet as CSV, or unpack it",
    b"\xd0\xcf\x11\xe0": "an Excel workbook: save the sheet as CSV",
    b"\x1f\x8b": "a gzip archive: unpack it",
}
# Further down, a comment needs "# " and no separator, since an id or "#N/A" may start a row.
_OPENING_COMMENTS = re.compile(r"\A(?:(?:#(?![,;|\t\d]|N/A).*)?\n)+")
_NO_ROW = re.compile(
    r"^(?:#+ [^,;|\t\n]*|```.*|\"?sep=.\"?.*|[ |:+=-]*---[ |:+=-]*\|[ |:+=-]*)$", re.MULTILINE
)
_SAMPLE_LINES = 300


class Grid(NamedTuple):
    """The cells of a text file, with a row for each of its rows. Comments come as empty rows."""

    cells: np.ndarray
    separator: str
    widths: list[int]  # the fields that each of the first rows has of its own


def read_bytes(path: Path) -> bytes:
    """The file, or standard input for "-"."""
    if str(path) == "-":
        data = sys.stdin.buffer.read(MOST_BYTES + 1)
    else:
        with path.open("rb") as file:
            data = file.read(MOST_BYTES + 1)
    _limit(len(data) / 10**6, MOST_BYTES // 10**6, "MB")
    for start, kind in _NOT_TEXT.items():
        if data.startswith(start):
            raise ValueError(f"the file must be a text table or Parquet, got {kind}")
    return data


def is_parquet(data: bytes) -> bool:
    return data.startswith(b"PAR1") and b"\0" in data


def parquet_cells(data: bytes) -> tuple[list[str], np.ndarray]:
    """The names of the columns, and the cells spelled as text, so that all files are read alike from here."""
    try:
        from pyarrow import parquet
    except ImportError:
        raise ValueError("reading Parquet needs pyarrow: pip install 'torch-esn[parquet]'") from None
    file = parquet.ParquetFile(io.BytesIO(data))
    _limit(file.metadata.num_rows * file.metadata.num_columns, MOST_CELLS, "cells")
    frame = file.read().to_pandas()
    if any(frame.index.names) or frame.index.dtype.kind != "i":
        frame = frame.reset_index(allow_duplicates=True)
    cells = np.empty(frame.shape, object)
    for place, (_, values) in enumerate(frame.items()):
        try:
            codes, distinct = pd.factorize(values)
        except TypeError:  # a list or a record in each cell
            codes, distinct = pd.factorize(values.map(str))
        cells[:, place] = np.array([*map(str, distinct), ""], object)[codes]
    return [str(name) for name in frame.columns], cells


def text_cells(data: bytes, hints: Hints) -> Grid:
    text = re.sub(r"\r+\n|\r", "\n", _decoded(data, hints))
    text = _OPENING_COMMENTS.sub(lambda found: "\n" * found[0].count("\n"), text.replace("\0", ""))
    text = _NO_ROW.sub("", text)
    # This is how a missing value is written in a file of one column.
    text = re.sub(r'^""$', "NA", text, flags=re.MULTILINE)
    lines = text.split("\n")
    separator = hints.separator or _separator([line for line in lines[:_SAMPLE_LINES] if line.strip()])
    if separator == " ":
        width = max(len(line.split()) for line in lines) + 1
    else:
        width = max(line.count(separator) for line in lines) + 1
    _limit(width * len(lines), MOST_CELLS, "cells")
    widths = _widths(lines[:_SAMPLE_LINES], separator)
    del lines
    try:
        frame = pd.read_csv(
            # pandas takes the number of columns from the first row.
            io.StringIO(("x " if separator == " " else f"x{separator}") * width + "\n" + text),
            sep=r"\s+" if separator == " " else separator,
            header=None,
            dtype=object,
            na_filter=False,
            skip_blank_lines=False,
            skipinitialspace=True,
        )
    except pd.errors.ParserError as error:
        raise ValueError(f"the file is not a well-formed table; is a quote left open? {error}") from None
    return Grid(frame.to_numpy()[1:], separator, widths)


def _limit(found: float, most: int, unit: str) -> None:
    if found > most:
        raise ValueError(
            f"the file must have at most {most:,} {unit}, got more: split it, or forecast it from Python"
        )


def _decoded(data: bytes, hints: Hints) -> str:
    encoding = hints.encoding or _encoding(data)
    try:
        text = unicodedata.normalize("NFC", data.decode(encoding)).replace("\ufeff", "")
    except (UnicodeDecodeError, LookupError) as error:
        raise ValueError(f"the file is not text in {encoding} ({error}): give its --encoding") from None
    if len(re.findall(r"[\x00-\x08\x0e-\x19]", start := text[:4000])) > len(start) / 20:
        raise ValueError("the file must be a text table or Parquet, got binary data")
    if not hints.encoding and not encoding.startswith("utf"):
        hints.notes.append(f"The file is not UTF-8, and was read as {encoding}: see --encoding.")
    return text


def _encoding(data: bytes) -> str:
    if marked := next((name for mark, name in _MARKS.items() if data.startswith(mark)), None):
        return marked
    for name, high_bytes in {"utf-16-le": data[1:400:2], "utf-16-be": data[:400:2]}.items():
        if high_bytes.count(0) > len(high_bytes) / 2:
            return name
    try:
        data.decode()
        return "utf-8"
    except UnicodeDecodeError:
        pass
    # Digits tell a detector nothing, so it gets the words alone. Scattered accents are Western.
    words = b" ".join(dict.fromkeys(re.findall(rb"[\x80-\xff][\x40-\x7b\x7d-\xff]*", data[: 10**6])))
    if re.search(rb"[\x80-\xff]{3}", words) and (
        best := charset_normalizer.from_bytes(words, cp_isolation=_CODE_PAGES).best()
    ):
        return best.encoding
    return "latin-1" if re.search(rb"[\x81\x8d\x8f\x90\x9d]", data) else "cp1252"


def _widths(lines: list[str], separator: str) -> list[int]:
    lines = [re.sub(r'"[^"]*"', "x", line) for line in lines]
    return [len(line.split(None if separator == " " else separator)) for line in lines]


def _separator(lines: list[str]) -> str:
    """Of the marks that split most lines, the one that splits them most evenly. Spaces are a last resort."""
    evenness = {}
    for mark in _SEPARATORS:
        widths = _widths(lines, mark)
        split = Counter(width for width in widths if width > 1)
        # A long preamble may hide the table, whose rows are then in the second half.
        later = widths[len(widths) // 2 :]
        if 2 * sum(width > 1 for width in later) > len(later) or 2 * split.total() > len(lines):
            evenness[mark] = 0 if mark == " " else max(split.values())
    return max(
        evenness, key=evenness.__getitem__, default="," if any('"' in line for line in lines) else "\t"
    )
