"""Forecast the series in a text table or a Parquet file."""

import argparse
import dataclasses
import os
import sys
from pathlib import Path

import torch

from torch_esn.auto.forecaster import MAX_HORIZON, Forecaster
from torch_esn.auto.timelines import IrregularTimesError
from torch_esn.plots.canvas import require_matplotlib

_MOST_ROWS = 10**7
_PICTURES = (".png", ".svg", ".pdf", ".jpg", ".jpeg")
_SEPARATORS = {"tab": "\t", "\\t": "\t", "space": " "}
_DECIMALS = {"point": ".", "comma": ","}


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("file", type=Path, metavar="FILE", help="CSV, another text table, or Parquet; - for standard input")
    add("--horizon", type=int, required=True, metavar="H", help=f"steps to forecast, up to {MAX_HORIZON}")
    add_options(parser)


def add_options(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("--output", type=Path, metavar="CSV", help="write the forecast here, and not to standard output")
    add("--plot", type=Path, metavar="PNG", help="draw the history, the forecast and its interval")
    add("--level", type=float, default=0.9, help="how often the interval should hold the truth (0.9)")
    add("--season", type=int, action="append", metavar="STEPS", help="a period that you know; 1 for none")
    add("--seed", type=int, default=0, help="of the reservoirs (0)")
    add("--device", help="where to compute, such as cuda")

    add = parser.add_argument_group(
        "columns",
        "Needed only if the file leaves doubt. A NAME may be a number from 1, and its flag may repeat.",
    ).add_argument
    add("--column", action="append", default=[], metavar="NAME", help="the values to forecast")
    add("--all-columns", action="store_true", help="forecast every column of values")
    add("--time", action="append", default=[], metavar="NAME", help="the times; none for the order of rows")
    add("--id", action="append", default=[], metavar="NAME", help="what tells series apart; none for one")
    add("--across", action="store_true", help="each row is a series")
    add("--duplicates", choices=["sum", "mean", "last"], help="how to combine rows with the same time")

    spelling = parser.add_argument_group("spelling", "Needed only if the file leaves doubt.")
    add = spelling.add_mutually_exclusive_group().add_argument
    add("--day-first", dest="date_order", action="store_const", const="day", help="01/02 is 1 February")
    add("--month-first", dest="date_order", action="store_const", const="month", help="01/02 is 2 January")
    add("--date-format", metavar="FORMAT", help="as for strptime, such as %%y/%%m/%%d")
    add = spelling.add_argument
    add("--decimal", type=_decimal, metavar="{point,comma}", help="the decimal mark")
    add("--missing", action="append", default=[], metavar="TEXT", help="a cell that means no value")
    add("--separator", type=_separator, metavar="MARK", help="one character, or tab or space")
    add("--encoding", help="such as cp1250")


def run(arguments: argparse.Namespace) -> int:
    try:
        _check(arguments)
        _forecast(arguments)
    except BrokenPipeError:  # as when piped to head
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
    except (ImportError, OSError, ValueError) as error:
        advice = ". Or take the rows in order with --time none" * isinstance(error, IrregularTimesError)
        _say(f"torch-esn forecast: error: {error}{advice}")
        return 2
    return 0


def _check(arguments: argparse.Namespace) -> None:
    """Refuse now what would otherwise fail after the fit."""
    if not 1 <= arguments.horizon <= MAX_HORIZON:
        raise ValueError(f"--horizon must be from 1 to {MAX_HORIZON}, got {arguments.horizon}")
    if not 0 < arguments.level < 1:
        raise ValueError(f"--level must be between 0 and 1, such as 0.9, got {arguments.level:g}")
    try:
        torch.empty(0, device=arguments.device)
    except (AssertionError, RuntimeError):
        raise ValueError(f"--device must be one that torch can use here, got {arguments.device!r}") from None
    taken = {arguments.file.resolve()}
    for flag, path in {"--output": arguments.output, "--plot": arguments.plot}.items():
        if path and (path.is_dir() or not path.parent.is_dir()):
            raise ValueError(f"{flag} must be a file in a folder that exists, got {str(path)!r}")
        if path and path.resolve() in taken:
            raise ValueError(f"{flag} must not overwrite another file of this command, got {str(path)!r}")
        taken |= {path.resolve()} if path else set()
    if arguments.plot:
        require_matplotlib()
        if arguments.plot.suffix.lower() not in _PICTURES:
            raise ValueError(f"--plot must end in {', '.join(_PICTURES)}, got {str(arguments.plot)!r}")


def _forecast(arguments: argparse.Namespace) -> None:
    # Imported here, so that --help and the other commands do without pandas.
    from torch_esn.cli import reading, writing

    flags = {field.name for field in dataclasses.fields(reading.Hints)}
    hints = reading.Hints(**{name: value for name, value in vars(arguments).items() if name in flags})
    try:
        found = reading.read_series(arguments.file, hints)
    finally:
        _say(*hints.notes)
    _say(writing.summary(found.table))
    count = found.table["unique_id"].nunique() if "unique_id" in found.table else 1
    if count * arguments.horizon > _MOST_ROWS:
        raise ValueError(
            f"the forecast must have at most {_MOST_ROWS:,} rows, "
            f"got {count:,} series and a --horizon of {arguments.horizon}"
        )

    periods = arguments.season or ["auto"]
    season = periods[0] if len(periods) == 1 else periods
    model = Forecaster(arguments.horizon, season=season, seed=arguments.seed, device=arguments.device)
    prediction = model.fit(found.table).predict()
    interval = model.predict_interval(level=arguments.level)
    _say(str(model))
    writing.write_table(arguments.output, prediction, *interval)
    if arguments.plot:
        writing.write_plot(arguments.plot, found, prediction, interval, arguments.level)
    _say(*(f"Saved {path}." for path in (arguments.output, arguments.plot) if path))


def _say(*lines: str) -> None:
    for line in lines:
        print(line, file=sys.stderr)


def _decimal(text: str) -> str:
    if (mark := _DECIMALS.get(text, text)) not in _DECIMALS.values():
        raise argparse.ArgumentTypeError(f"must be point or comma, got {text!r}")
    return mark


def _separator(text: str) -> str:
    if len(mark := _SEPARATORS.get(text, text)) != 1 or not mark.isascii() or mark in '"\r\n':
        raise argparse.ArgumentTypeError(f"must be one ASCII character, or tab or space, got {text!r}")
    return mark
