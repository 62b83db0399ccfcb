"""What the forecast command writes: a summary of the series, the table and the plot."""

import contextlib
import io
import sys
import warnings
from pathlib import Path

import numpy as np
import pandas as pd

from torch_esn import plots
from torch_esn.auto.frames import FrameLayout
from torch_esn.auto.tables import Collection, read_collection
from torch_esn.cli.reading import Reading

_FORMULA_STARTS = ("=", "+", "-", "@", "\t", "\r", "＝", "＋", "－", "＠")


def summary(table: pd.DataFrame) -> str:
    """How many series and steps a long table has, over what times, and how much is missing."""
    collection = read_collection(table)
    assert isinstance(collection.layout, FrameLayout)
    lengths = [len(values) for values in collection.values]
    steps = " to ".join(f"{length:,}" for length in dict.fromkeys((min(lengths), max(lengths))))
    first, last = _spelled(pd.Series([table["ds"].min(), table["ds"].max()]))
    missing = sum(lengths) - table["y"].count()
    return (
        f"{len(lengths):,} series of {steps} steps, from {first} to {last} "
        f"({collection.layout.timeline.grid}), with {missing or 'none'} missing."
    ) + _stragglers(collection)


def _stragglers(collection: Collection) -> str:
    """A warning if a last value lies far beyond the others, as a mistyped year does."""
    for index, values in enumerate(collection.values):
        seen = np.flatnonzero(~np.isnan(values[:, 0]))
        if len(seen) > 1 and (gap := seen[-1] - seen[-2] - 1) > max(6, len(seen) / 2):
            return (
                f"\nWarning: the last value of {collection.layout.labels[index]} follows {gap:,} steps "
                "without one. The forecast starts after it, so check that its time is not mistyped."
            )
    return ""


def write_table(
    path: Path | None, prediction: pd.DataFrame, lower: pd.DataFrame, upper: pd.DataFrame
) -> None:
    """CSV in UTF-8, to the file or else to standard output."""
    columns = {"id": prediction["unique_id"].map(_as_text)} if "unique_id" in prediction else {}
    columns["time"] = _spelled(prediction["ds"])
    for name, table in {"forecast": prediction, "lower": lower, "upper": upper}.items():
        columns[name] = map("{:.12g}".format, table["y"] + 0.0)  # adding 0 turns -0 into 0
    if path is None and isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(encoding="utf-8")
    with path.open("w", encoding="utf-8") if path else contextlib.nullcontext(sys.stdout) as file:
        file.write(",".join(columns) + "\n")
        file.writelines(",".join(row) + "\n" for row in zip(*columns.values(), strict=True))
        file.flush()


def write_plot(
    path: Path,
    found: Reading,
    prediction: pd.DataFrame,
    interval: tuple[pd.DataFrame, pd.DataFrame],
    level: float,
) -> None:
    from matplotlib import pyplot

    pyplot.switch_backend("agg")
    figure = plots.outlook(found.table, prediction, interval)
    if "unique_id" in found.table:
        figure.supylabel(found.name, fontsize="medium", parse_math=False)
    else:
        figure.axes[0].set_title(found.name, loc="left", fontsize="medium", parse_math=False)
    figure.legends[0].get_texts()[-1].set_text(f"{100 * level:g} % interval")
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")
        figure.savefig(path, dpi=120)
    pyplot.close(figure)


def _as_text(name: str) -> str:
    """An id in quotes, after an apostrophe if a spreadsheet would take it for a formula."""
    guard = "'" if name.startswith(_FORMULA_STARTS) else ""
    return '"' + guard + name.replace('"', '""') + '"'


def _spelled(times: pd.Series) -> np.ndarray:
    """ISO 8601, without the time of day if all are at midnight; or plain numbers."""
    codes, distinct = pd.factorize(times)
    if not isinstance(distinct, pd.DatetimeIndex):
        texts = [f"{time:.15g}" for time in distinct]
    elif distinct.tz is None and distinct.is_normalized:
        texts = [time.date().isoformat() for time in distinct]
    else:
        texts = [time.isoformat() for time in distinct]
    return np.array(texts, object)[codes]
