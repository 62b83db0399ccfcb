"""Series go onto a regular grid, and forecasts come back in kind. pandas is the oracle for dates."""

import datetime
import json
from zoneinfo import ZoneInfo

import numpy as np
import pandas as pd
import polars as pl
import pytest
import torch

from torch_esn.auto.tables import Layout, read_collection

SEASONS = {
    "YS": (),
    "YE": (),
    "YE-JUN": (),
    "2QS": (2,),
    "QS": (4,),
    "QE-NOV": (4,),
    "BQE": (4,),
    "MS": (12,),
    "ME": (12,),
    "BMS": (12,),
    "BME": (12,),
    "SMS": (24,),
    "SME": (24,),
    "28D": (13,),
    "2W": (26,),
    "W-WED": (52,),
    "D": (7, 365),
    "B": (5,),
    "bh": (8, 40),
    "6h": (4, 28),
    "h": (24, 168),
    "15min": (96, 672),
    "s": (60, 3600),
}


def continued(data, horizon=3, **names):
    """Forecasts of 0, 1, 2 and so on, through a layout that has been saved and loaded."""
    collection = read_collection(data, **names)
    layout = Layout.from_json(json.loads(json.dumps(collection.layout.to_json())))
    shape = (len(collection.values), horizon, collection.values[0].shape[1])
    return layout.answer(np.arange(np.prod(shape), dtype=float).reshape(shape))


def long_table(**more):
    dates = pd.date_range("2024-01-01", periods=5)
    ids = ["b"] * 5 + ["a"] * 3
    return pd.DataFrame({"unique_id": ids, "ds": [*dates, *dates[:3]], "y": np.arange(8.0), **more})


@pytest.mark.parametrize("zone", [None, "America/New_York"])
@pytest.mark.parametrize("frequency", SEASONS)
def test_shuffled_dates_with_gaps_are_placed_and_continued(frequency, zone):
    random = np.random.default_rng(0)
    for _ in range(4):
        start = pd.Timestamp("1990-01-01") + pd.Timedelta(days=int(random.integers(10_000)))
        dates = pd.date_range(start, periods=130, freq=frequency, tz=zone and ZoneInfo(zone))
        kept = np.r_[0, 99, 1 + random.permutation(98)[:90]]
        series = pd.Series(kept.astype(float), dates[kept])
        collection = read_collection(series)
        expected = np.where(np.isin(np.arange(100), kept), np.arange(100), np.nan)
        np.testing.assert_array_equal(collection.values[0][:, 0], expected)
        assert collection.seasons == SEASONS[frequency]
        assert list(continued(series, 30).index) == list(dates[100:])


@pytest.mark.parametrize("end", ["2024-03-30", "2024-04-02", "2024-10-26", "2024-10-29"])
@pytest.mark.parametrize(("frequency", "in_utc"), [("h", False), ("D", False), ("6h", False), ("D", True)])
def test_daylight_saving(end, frequency, in_utc):
    made_in = "UTC" if in_utc else "Europe/Paris"
    past = pd.date_range(end=end, periods=300, freq=frequency, tz=made_in)
    future = pd.date_range(end, periods=61, freq=frequency, tz=made_in)[1:].tz_convert("Europe/Paris")
    series = pd.Series(1.0, past.tz_convert("Europe/Paris"))
    assert len(read_collection(series).values[0]) == 300
    assert list(map(str, continued(series, 60).index)) == list(map(str, future))


@pytest.mark.parametrize(
    "index",
    [
        *(
            pd.period_range("2001", periods=23, freq=freq, name="when")
            for freq in ("Y", "Q-NOV", "M", "W", "h")
        ),
        pd.date_range("2001", periods=23, freq="h", tz="+05:30", unit="ns"),
        pd.date_range("1700", periods=23, freq="YS", unit="s"),
        pd.DatetimeIndex([pd.Timestamp("2022-05-30") + pd.DateOffset(months=n) for n in range(23)]),
        pd.bdate_range("2024-01-01", periods=23, freq="C", weekmask="Sun Mon Tue Wed Thu"),
        pd.Index([datetime.date(2024, 2, 1 + n) for n in range(23)]),
        pd.timedelta_range(0, periods=23, freq="250ms"),
        pd.RangeIndex(23),
        pd.Index(range(1900, 2015, 5), name="year"),
        pd.Index(np.arange(23) * 0.1),
    ],
    ids=lambda index: str(index.dtype),
)
def test_every_kind_of_index_is_continued(index):
    answer = continued(pd.Series(np.ones(20, np.float32), index[:20], name="load"))
    expected = pd.Series([0, 1, 2], index[20:], np.float32, "load")
    pd.testing.assert_series_equal(answer, expected, check_freq=False)


def test_a_zone_from_dateutil():
    days = pd.date_range(end="2024-03-31", periods=9, tz="dateutil/Europe/Paris")
    assert str(continued(pd.Series(1.0, days)).index[0]) == "2024-04-01 00:00:00+02:00"


def test_a_jittering_clock_keeps_its_step():
    jitter = pd.to_timedelta(np.random.default_rng(0).integers(-3, 4, 200), unit="s")
    times = (pd.date_range("2024", periods=200, freq="min") + jitter).delete(50)
    collection = read_collection(pd.Series(1.0, times))
    assert np.flatnonzero(np.isnan(collection.values[0])).tolist() == [50]
    assert collection.seasons[0] == 1440


def test_a_meter_read_about_once_a_month():
    days = pd.to_timedelta(np.random.default_rng(0).integers(0, 5, 30), unit="D")
    collection = read_collection(pd.Series(1.0, pd.date_range("2020", periods=30, freq="MS") + days))
    assert (len(collection.values[0]), collection.seasons) == (30, (12,))


def test_each_series_keeps_its_own_day():
    for frequencies, days in {("ME", "MS"): [31, 30, 1, 1], ("W-FRI", "W-MON"): [8, 15, 4, 11]}.items():
        dates = [pd.date_range(end="2024-03-01", periods=12, freq=frequency) for frequency in frequencies]
        table = pd.DataFrame({"unique_id": np.repeat(frequencies, 12), "ds": np.concatenate(dates), "y": 1})
        assert continued(table, 2)["ds"].dt.day.tolist() == days


def test_the_id_or_the_time_may_be_the_index():
    table = long_table().set_axis(["shop", "day", "sold"], axis=1)
    for index in ("shop", "day", ["shop", "day"]):
        answer = continued(table.set_index(index), 1, id_col="shop", time_col="day").reset_index()
        assert answer["day"].dt.day.tolist() == [4, 6] and answer["shop"].tolist() == ["a", "b"]


def test_days_missing_by_chance_are_no_weekend():
    series = pd.Series(1.0, pd.date_range("2024-01-01", periods=9).delete(3))
    assert len(read_collection(series).values[0]) == 9


def test_row_numbers_left_by_a_sort_do_not_undo_it_but_years_are_times():
    assert read_collection(pd.Series([1.0, 2, 3], [2, 1, 0])).values[0].ravel().tolist() == [1, 2, 3]
    assert read_collection(pd.Series([1.0, 2, 3], [2022, 2021, 2020])).values[0].ravel().tolist() == [3, 2, 1]


def test_arrays_and_tensors_keep_their_shape_and_precision():
    given = [np.ones(5, np.float32), np.ones((4, 1), int), torch.ones(6, dtype=torch.bfloat16), [1, None, 3]]
    answers = continued(given)
    assert [answer.dtype for answer in answers] == [np.float32, np.float64, torch.bfloat16, np.float64]
    assert [answer.tolist() for answer in answers] == [[0, 1, 2], [[3], [4], [5]], [6, 7, 8], [9, 10, 11]]
    assert continued(torch.ones(5, 2, requires_grad=True)).tolist() == [[0, 1], [2, 3], [4, 5]]
    masked = read_collection(np.ma.masked_equal([1, -999, 3], -999))
    np.testing.assert_array_equal(masked.values[0].ravel(), [1, np.nan, 3])


@pytest.mark.parametrize("names", [["a", "b"], [1, 0], [("x", 1), ("x", 2)]])
def test_wide_frames_keep_their_names_and_are_matched_by_them(names):
    dates = pd.date_range("2024", periods=7, freq="MS", name="month")
    frame = pd.DataFrame(dict(zip(names, ([1.0] * 4, [2.0] * 4), strict=True)), dates[:4])
    expected = pd.DataFrame(np.arange(6.0).reshape(3, 2), dates[4:], frame.columns)
    pd.testing.assert_frame_equal(continued(frame), expected)
    swapped = read_collection(frame[names[::-1]], like=read_collection(frame).layout)
    assert swapped.values[0][0].tolist() == [1, 2]


def test_a_column_of_iso_text_is_the_time():
    answer = continued(pd.DataFrame({"month": ["2023-12", "2023-10", "2023-11"], "sales": [3, 1, 2]}), 1)
    assert answer.to_dict("list") == {"month": [pd.Timestamp("2024-01-01")], "sales": [0]}


def test_polars_series_and_frames_without_times():
    assert continued(pl.Series("load", [1.0, None, 2.0])).equals(
        pl.Series("load", [0.0, 1, 2]), check_names=True
    )
    assert continued(pl.DataFrame({"a": [1, 2], "b": [3, 4]}), 1).to_dicts() == [{"a": 0, "b": 1}]


@pytest.mark.parametrize("categorical", [False, True])
@pytest.mark.parametrize("library", ["pandas", "polars"])
def test_long_tables(library, categorical):
    table = long_table().drop(2).sample(frac=1, random_state=0).set_axis(["shop", "day", "sold"], axis=1)
    table = table.astype({"shop": "category"}) if categorical else table
    table = table if library == "pandas" else pl.from_pandas(table).cast({"day": pl.Date})
    values = read_collection(table, id_col="shop").values
    np.testing.assert_array_equal(np.concatenate(values).ravel(), [5, 6, 7, 0, 1, np.nan, 3, 4])
    answer = continued(table, 2, id_col="shop", time_col="day", target_col="sold")
    assert type(answer) is type(table) and list(answer.dtypes) == list(table.dtypes)
    assert list(answer["shop"]) == ["a", "a", "b", "b"]
    assert [day.day for day in answer["day"]] == [4, 5, 6, 7]
    assert list(answer["sold"]) == [0, 1, 2, 3]


@pytest.mark.parametrize("convert", [lambda table: table, pl.from_pandas], ids=["pandas", "polars"])
def test_known_inputs_are_matched_by_id_time_and_name(convert):
    history = long_table(
        price=np.arange(8) * 10, sky=["sun", "rain", None, "sun"] * 2, region=list("nnnnnsss")
    )
    collection = read_collection(convert(history))
    assert collection.layout.input_names == ["price", "sky=rain", "sky=sun"]
    assert collection.known[0].tolist() == [[50, 1, 0], [60, 0, 0], [70, 0, 1]]
    days = pd.to_datetime([f"2024-01-0{day}" for day in (7, 5, 6, 4, 9, 4)])
    future = pd.DataFrame({"sky": "sun", "ds": days, "unique_id": list("babaac"), "price": range(6)})
    ahead = collection.read_future(convert(future), 2)
    assert np.array(ahead).tolist() == [[[3, 0, 1], [1, 0, 1]], [[2, 0, 1], [0, 0, 1]]]
    for wrong, message in [
        (future[1:], "got 0 for series 'b' at 2024-01-07"),
        (pd.concat([future, future]), "got 2 for series 'a' at 2024-01-04"),
        (future.assign(price=np.nan), "no value missing"),
        (future.assign(sky="hail"), "'hail'"),
        (future.drop(columns="price"), "must have the column 'price'"),
        (future.assign(ds=days.tz_localize("UTC")), "times like those of the series"),
    ]:
        with pytest.raises(ValueError, match=message):
            collection.read_future(convert(wrong), 2)
    with pytest.raises(ValueError, match=r"future must be a table with the known inputs \['price', 'sky'\]"):
        collection.read_future(None, 2)
    with pytest.raises(ValueError, match="must be a table with the known inputs"):
        read_collection(np.ones(9), like=collection.layout)


def test_free_text_is_left_out_with_a_warning():
    table = pd.DataFrame({"ds": range(40), "y": 1.0, "note": [f"note {n}" for n in range(40)]})
    with pytest.warns(UserWarning, match="'note'.* left out"):
        collection = read_collection(table)
    with pytest.raises(ValueError, match="future must be None"):
        collection.read_future(table, 2)


def test_a_short_history_keeps_the_fitted_calendar():
    fitted = read_collection(pd.Series(1.0, pd.bdate_range("2024-01-01", periods=30))).layout
    friday = pd.Series(1.0, pd.to_datetime(["2024-03-01"]))
    assert read_collection(friday, like=fitted).answer(np.ones((1, 1, 1))).index[0].day_name() == "Monday"


def dated(*times):
    return pd.Series(1.0, pd.to_datetime(list(times), format="ISO8601"))


HOURS = pd.date_range("2024", periods=30, freq="h")
MIXED = pd.concat(
    pd.DataFrame({"unique_id": name, "ds": pd.date_range("2020", periods=12, freq=name), "y": 1.0})
    for name in ("MS", "QS")
)


@pytest.mark.parametrize(
    ("data", "message"),
    [
        (np.ones((2, 9, 1)), r"list\(series\)"),
        ([], "must have shape"),
        ([np.ones(3), np.ones((3, 2))], r"series\[1\] must have 1 channels"),
        (np.array([1, np.inf]), "got inf at step 1"),
        (long_table().assign(y=-np.inf), "got -inf in row 0"),
        (long_table()[:0], "at least one row"),
        (
            long_table().assign(unique_id="a"),
            "series 'a' must have one row for each time, got 2024-01-01 twice",
        ),
        (long_table().assign(unique_id=[None, *"bbbbaaa"]), "an id in every row"),
        (long_table().assign(ds="01/02/2024"), "ISO 8601"),
        (long_table().drop(columns="ds"), "time_col must be given"),
        (long_table(z=1).rename(columns={"y": "x"}), r"target_col must be given.*\['x', 'z'\]"),
        (long_table().set_axis(["shop", "day", "sold"], axis=1)[:5], r"\['shop'\] must hold numbers.*id_col"),
        (dated("2024-01-01", None), "a time in every row"),
        (dated("2024-01-01"), "at least two times"),
        (
            dated(*HOURS, "2024-01-01 05:30"),
            r"regular times \(every hour\), got .*05:00:00 and then .*05:30:00",
        ),
        (dated(*HOURS, "2042-01-01"), "one step in 20.*2042"),
        (MIXED, "series 'QS' must have regular times"),
        (pd.DataFrame({"ds": [202311, 202312, 202401, 202402, 202403], "y": 1.0}), "convert it to dates"),
    ],
)
def test_doubtful_data_is_refused(data, message):
    with pytest.raises((ValueError, TypeError), match=message):
        read_collection(data)
