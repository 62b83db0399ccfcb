"""Series and their forecasts, on the user's own dates."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from torch_esn import _checks
from torch_esn.plots.canvas import GREY, figure

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

    from torch_esn.auto.tables import Collection

_MOST_PANELS = 6
_MOST_MARKERS = 30


class _Panel(NamedTuple):
    series: int
    channel: int
    title: str


def outlook(
    series: Any,
    prediction: Any,
    interval: tuple[Any, Any] | None = None,
    *,
    ids: Sequence[Any] | None = None,
    steps: int | None = None,
    id_col: str | None = None,
    time_col: str | None = None,
    target_col: str | None = None,
) -> "Figure":
    """The history, forecast and interval of each series or channel, on a date axis if there are dates.

    Args:
        series: What `auto.Forecaster` was given.
        prediction: What its `predict` gave.
        interval: What its `predict_interval` gave.
        ids: The series to draw, by id or by place in a list. By default, the first six panels are drawn.
        steps: How many steps of history to draw; by default six times the horizon, and at least 60.
        id_col: As for `auto.Forecaster`.
        time_col: The same.
        target_col: The same.
    """
    from torch_esn.auto.tables import read_collection

    history = read_collection(series, id_col=id_col, time_col=time_col, target_col=target_col)
    like = history.layout.without_inputs()
    if interval is not None and not (isinstance(interval, tuple | list) and len(interval) == 2):
        raise TypeError(f"interval must be a pair (lower, upper), got {type(interval).__name__}")
    ahead = [read_collection(part, like=like) for part in (prediction, *(interval or ()))]
    for part in ahead:
        if part.layout.labels != like.labels or part.values[0].shape[1] != history.values[0].shape[1]:
            raise ValueError("prediction and interval must have the same series and channels as series")
    steps = max(60, 6 * len(ahead[0].values[0])) if steps is None else _checks.integer("steps", steps)

    panels = _panels(history, ids)
    shown = panels[:_MOST_PANELS] if ids is None else panels
    columns = 1 if len(shown) <= 3 else 2
    rows = -(-len(shown) // columns)
    sheet = figure(6 + 3 * columns, 1.6 + 2.1 * rows)
    for place, panel in enumerate(shown, 1):
        past = history.values[panel.series][-steps:, panel.channel]
        curves = [part.values[panel.series][:, panel.channel] for part in ahead]
        drawn = np.arange(1 - len(past), len(curves[0]) + 1)
        times = like.times(panel.series, drawn, len(history.values[panel.series]))
        _draw(sheet.add_subplot(rows, columns, place), panel.title, times, past, *curves)
    sheet.legend(
        *sheet.axes[0].get_legend_handles_labels(), loc="outside upper right", ncols=3, frameon=False
    )
    if len(shown) < len(panels):
        sheet.supxlabel(f"The first {len(shown)} of {len(panels)}", fontsize="small", color=GREY)
    return sheet


def _panels(history: "Collection", ids: Sequence[Any] | None) -> list[_Panel]:
    known = list(getattr(history.layout, "ids", ())) or list(range(len(history.values)))
    if ids is not None and (isinstance(ids, str) or not len(ids) or set(ids) - set(known)):
        raise ValueError(f"ids must be a list of ids such as {known[:3]}, got {ids!r}")
    channels = history.values[0].shape[1]
    names = history.layout.channel_names or ["" if channels == 1 else f"channel {n}" for n in range(channels)]
    panels = []
    for number in range(len(known)) if ids is None else map(known.index, ids):
        for channel, name in enumerate(names):
            parts = [str(known[number])] * (len(known) > 1) + [name] * (len(known) == 1 or channels > 1)
            panels.append(_Panel(number, channel, ": ".join(parts)))
    return panels


def _draw(
    ax: "Axes", title: str, times: np.ndarray, past: np.ndarray, forecast: np.ndarray, *bounds: np.ndarray
) -> None:
    from matplotlib.dates import ConciseDateFormatter

    before, after = times[: len(past)], times[len(past) :]
    # A value between two gaps has no line to show it.
    absent = np.isnan(np.r_[np.nan, past, np.nan])
    ax.plot(
        before, past, ".-", color=GREY, linewidth=1.2, markevery=absent[:-2] & absent[2:], label="history"
    )
    ax.plot([before[-1], after[0]], [past[-1], forecast[0]], ":", color="C0", linewidth=1.2)
    ax.plot(after, forecast, ".-" if len(after) <= _MOST_MARKERS else "-", color="C0", label="forecast")
    if bounds:
        # The edge makes the interval of a single step visible.
        ax.fill_between(
            after,
            bounds[0],
            bounds[1],
            color="C0",
            alpha=0.2,
            linewidth=6 * (len(after) == 1),
            label="interval",
        )
    ax.set_title(title, loc="left", fontsize="medium", parse_math=False)
    ax.spines[["top", "right"]].set_visible(False)
    ax.grid(axis="y", color="0.92")
    ax.set_axisbelow(True)
    if times.dtype.kind == "M":
        ax.xaxis.set_major_formatter(ConciseDateFormatter(ax.xaxis.get_major_locator()))
