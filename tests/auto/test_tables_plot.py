import numpy as np
import pandas as pd
import pytest
from matplotlib import pyplot

from torch_esn import plots
from torch_esn.auto.tables import read_collection


@pytest.fixture(autouse=True)
def close_figures():
    yield
    pyplot.close("all")


def drawn(series, horizon=3, **options):
    """The outlook with forecasts of 10, 11 and so on for the first series, 20 and so on for the second."""
    collection = read_collection(series)
    levels = 10.0 * np.arange(1, len(collection.values) + 1)[:, None, None] + np.arange(horizon)[:, None]
    levels = levels * np.ones(collection.values[0].shape[1])
    forecast, lower, upper = (collection.answer(levels + margin) for margin in (0, -1, 1))
    return plots.outlook(series, forecast, (lower, upper), **options)


def curve(ax, label):
    (line,) = [line for line in ax.lines if line.get_label() == label]
    return list(line.get_xdata()), line.get_ydata().tolist()


@pytest.mark.parametrize("horizon", [1, 3])
def test_history_forecast_and_interval_stand_at_their_dates(horizon):
    dates = pd.date_range("2024-01-31", periods=5 + horizon, freq="ME")
    (ax,) = drawn(pd.Series(np.arange(5.0), dates[:5], name="sales")[::-1], horizon, steps=4).axes
    assert curve(ax, "history") == (list(dates[1:5]), [1, 2, 3, 4])
    assert curve(ax, "forecast") == (list(dates[5:]), [10, 11, 12][:horizon])
    band = ax.collections[0].get_paths()[0].vertices[:, 1]
    assert (band.min(), band.max(), ax.get_title("left")) == (9, 10 + horizon, "sales")


def test_a_collection_gets_a_panel_for_each_of_its_first_or_chosen_series():
    table = pd.DataFrame({"unique_id": np.repeat(list("abcdefgh"), 4), "ds": [1, 2, 3, 4] * 8, "y": 1.0})
    table["price"] = range(32)
    assert [ax.get_title("left") for ax in drawn(table).axes] == list("abcdef")
    assert curve(drawn(table, ids=["h"]).axes[0], "forecast") == ([5, 6, 7], [80, 81, 82])
    with pytest.raises(ValueError, match="ids must be a list of ids such as"):
        drawn(table, ids=["z"])


def test_arrays_are_drawn_by_step():
    assert curve(drawn(np.ones((5, 2))).axes[1], "forecast") == ([5, 6, 7], [10, 11, 12])
    with pytest.raises(ValueError, match="same series and channels"):
        plots.outlook(np.ones((5, 2)), np.ones(3))
