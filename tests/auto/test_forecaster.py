"""The Forecaster's contract. Tests share horizon and season, since each pair costs a second or two."""

import copy
import pickle

import numpy as np
import pandas as pd
import pytest
import torch

import torch_esn
from tests.gpu.remote import REMOTE, RemoteConstants, RemoteDevice
from torch_esn.auto import Forecaster
from torch_esn.auto.components import Components, window_steps
from torch_esn.auto.members import Line
from torch_esn.auto.windows import Scaled

HORIZON = 6
PATTERN = np.array([-8.0, 2.0, 10.0, -4.0])


def signal(steps, level=100.0, slope=0.5):
    return level + slope * np.arange(steps) + np.resize(PATTERN, steps)


def noisy(steps, seed=0, **options):
    return signal(steps, **options) + np.random.default_rng(seed).standard_normal(steps)


def model(**options):
    return Forecaster(HORIZON, **{"season": 4} | options)


@pytest.fixture(scope="module")
def fitted():
    return model(season="auto").fit(noisy(120))


@pytest.fixture(scope="module")
def walking():
    return model(season=None).fit(list(np.random.default_rng(0).standard_normal((150, 66)).cumsum(1)[:, :60]))


def long_table(ids, steps, seed=0):
    """Quarterly sales that a promotion lifts by 20, 30, 40 and so on."""
    rng = np.random.default_rng(seed)
    tables = []
    for number, name in enumerate(ids):
        promotion = rng.random(steps) < 0.3
        sales = noisy(steps, number) + (20 + 10 * number) * promotion
        dates = pd.date_range("2000-01-01", periods=steps, freq="QS")
        tables.append(
            pd.DataFrame({"unique_id": name, "ds": dates, "y": sales, "promotion": 1.0 * promotion})
        )
    return pd.concat(tables, ignore_index=True)


def test_finds_season_and_trend_under_noise(fitted):
    assert fitted.seasons_ == (4,)
    assert (
        np.abs(fitted.predict() - signal(126)[120:]).max() < 1
    )  # The noise is 1; the last season is off by 4.


def test_prints_what_it_chose(fitted):
    assert sum(fitted.members_.values()) == pytest.approx(1)
    assert "Seasons: 4." in str(fitted)
    assert all(label in str(fitted) for label in fitted.members_)


@pytest.mark.parametrize("value", [0.0, 0.1, -7.3, 1e15])
def test_a_constant_stays_constant(value):
    constant = model().fit(np.full(30, value))
    for answer in (constant.predict(), *constant.predict_interval()):
        assert (answer == value).all()


def test_exact_patterns_are_continued_among_noisy_series(fitted):
    line, seasonal = 3 - 0.7 * np.arange(18), signal(26)
    forecasts = fitted.predict([noisy(40), line[:12], seasonal[:20]])
    np.testing.assert_allclose(forecasts[1], line[12:])
    np.testing.assert_allclose(forecasts[2], seasonal[20:])


@pytest.mark.parametrize(("scale", "offset"), [(1e-20, 0), (1e150, 0), (1, -1e12), (-1, 0)])
def test_units_do_not_matter(scale, offset):
    forecast = model().fit(scale * noisy(120) + offset).predict()
    assert np.abs((forecast - offset) / scale - signal(126)[120:]).max() < 1


def test_a_dozen_values_are_enough():
    series = 5 + np.arange(18) + 0.2 * np.random.default_rng(0).standard_normal(18)
    assert np.abs(model(season=None).fit(series[:12]).predict() - series[12:]).max() < 1.5


def test_counts_keep_their_rate_and_their_sign(fitted):
    counts = np.random.default_rng(0).poisson(0.3, (20, 80))
    counting = model(season=None).fit(list(counts))
    assert np.mean(counting.predict()) == pytest.approx(0.3, abs=0.05)
    falling = np.array([40, 37, 31, 28, 22, 19, 12, 9, 5, 1])
    assert np.min(counting.predict_interval()) == 0
    assert np.min(fitted.predict(falling)) == np.min(fitted.predict_interval(falling)) == 0


def test_never_explodes(fitted):
    rng = np.random.default_rng(0)
    wild = []
    for steps in rng.integers(1, 90, 150):
        draws = rng.standard_cauchy(steps)
        wild += [draws, draws.cumsum(), np.exp(draws.clip(-30, 30)), draws * (rng.random(steps) < 0.1)]
    for forecaster in (fitted, model().fit(wild[:40])):
        for series, forecast, upper in zip(
            wild, forecaster.predict(wild), forecaster.predict_interval(wild)[1], strict=True
        ):
            assert np.abs(forecast - series[-1]).max() <= (2 + 4 * HORIZON / min(len(series), 64)) * np.ptp(
                series
            )
            assert np.isfinite(upper).all()


def test_missing_values_and_an_outlier_are_bridged():
    series = noisy(120)
    series[np.random.default_rng(1).random(120) < 0.2] = np.nan
    series[:3], series[109:112], series[-2:] = np.nan, [signal(120)[109], 5000, signal(120)[111]], np.nan
    given = series.copy()
    assert np.abs(model().fit(given).predict() - signal(126)[120:]).max() < 2
    np.testing.assert_array_equal(given, series)


def test_the_reservoir_learns_what_lags_cannot():
    series = np.empty(1206)
    series[0] = 0.3
    for step in range(1, len(series)):
        series[step] = 3.7 * series[step - 1] * (1 - series[step - 1])
    pasts, truth = [series[:end] for end in range(1000, 1200)], series[1000:1200]
    errors = [
        np.abs(
            np.array(model(season=None, hidden_size=size).fit(series[:1000]).predict(pasts))[:, 0] - truth
        ).mean()
        for size in ("auto", 0)
    ]
    assert errors[0] < errors[1] / 2


def test_intervals_match_those_of_a_random_walk(walking):
    walks = np.random.default_rng(0).standard_normal((1500, 66)).cumsum(1)
    for level in (0.5, 0.99, 0.9):
        lower, upper = map(np.array, walking.predict_interval(list(walks[:, :60]), level=level))
        assert ((lower <= walks[:, 60:]) & (walks[:, 60:] <= upper)).mean() == pytest.approx(level, abs=0.03)
        assert (np.diff(upper - lower) > 0).all()
    np.testing.assert_allclose((upper - lower).mean(0), 2 * 1.645 * np.arange(1, 7) ** 0.5, rtol=0.15)


def test_one_leap_does_not_widen_the_interval_beyond_itself():
    series = np.where(np.arange(100) > 94, 150, 100) + np.random.default_rng(0).standard_normal(100)
    leapt = model(season=None).fit(series)
    assert leapt.predict_interval()[1][0] - leapt.predict()[0] < 50


@pytest.mark.parametrize("gap", [slice(136, 160), slice(80, 160), slice(99, 159), slice(1, 160, 3)])
def test_intervals_allow_for_missing_values(gap, walking):
    walks = np.random.default_rng(1).standard_normal((300, 166)).cumsum(1)
    walks[:, gap] = np.nan
    lower, upper = map(np.array, walking.predict_interval(list(walks[:, :160])))
    assert 0.8 < ((lower <= walks[:, 160:]) & (walks[:, 160:] <= upper)).mean() < 0.97


@pytest.mark.parametrize("odd", [0, 150, 1000])
def test_an_odd_last_value_may_be_a_spike_or_a_shift(odd, walking):
    lower, upper = walking.predict_interval(np.r_[100 + np.random.default_rng(0).standard_normal(99), odd])
    assert (lower <= min(100, odd)).all() and (upper >= max(100, odd)).all()


def test_dates_give_a_season_to_little_more_than_one_year():
    series = pd.Series(noisy(5), pd.date_range("2000-01-01", periods=5, freq="QS"))
    assert Forecaster(HORIZON).fit(series).seasons_ == (4,)


def test_intervals_hold_after_two_seasons():
    truths = [noisy(9, seed, slope=0) for seed in range(40)]
    bands = np.array([model().fit(truth[:8]).predict_interval() for truth in truths])[..., 0]
    assert np.mean([low <= truth[8] <= high for truth, (low, high) in zip(truths, bands, strict=True)]) > 0.8


def test_other_series_need_no_refit(fitted):
    before, others = fitted.predict(), [noisy(70, seed, level=-300, slope=2) for seed in range(30)]
    forecasts = fitted.predict([noisy(9), *others])[1:]
    assert np.abs(forecasts - signal(76, -300, 2)[70:]).mean() < 1
    np.testing.assert_allclose(fitted.predict(others[0]), forecasts[0], atol=1e-3)
    np.testing.assert_array_equal(fitted.predict(), before)
    np.testing.assert_array_equal(fitted.predict(noisy(120)), before)


def test_answers_in_kind(fitted):
    series = noisy(60)
    tensor = fitted.predict(torch.tensor(series, dtype=torch.float32, requires_grad=True))
    assert (tensor.dtype, tensor.shape) == (torch.float32, (HORIZON,))
    assert fitted.predict(series.astype(np.float32)).dtype == np.float32
    dated = fitted.predict(
        pd.Series(series, pd.date_range("2000-01-01", periods=60, freq="QS"), name="sales")
    )
    assert (dated.name, dated.index[0]) == ("sales", pd.Timestamp("2015-01-01"))


def test_channels_keep_their_places():
    forecast = model().fit(np.c_[noisy(80), -1000 * noisy(80, 1), np.ones(80)]).predict()
    np.testing.assert_allclose(forecast, signal(86)[80:, None] * [1, -1000, 0] + [0, 0, 1], rtol=0.02)


@pytest.mark.parametrize("ids", ["a", "abc"])
def test_known_inputs_move_the_forecast(ids):
    table = long_table(ids, 86)
    late = table.ds >= table.ds[80]
    future = table[late].drop(columns="y")
    promoted = Forecaster(HORIZON).fit(table[~late])
    lifts = np.array([20, 30, 40])[: len(ids)]
    expected = np.tile(signal(86)[80:], len(ids)) + lifts.repeat(HORIZON) * future.promotion
    assert np.abs(promoted.predict(future=future).y.to_numpy() - expected).mean() < lifts[0] / 10
    on, off = (promoted.predict(future=future.assign(promotion=value)).y.to_numpy() for value in (1.0, 0.0))
    np.testing.assert_allclose(on[HORIZON - 1 :: HORIZON] - off[HORIZON - 1 :: HORIZON], lifts, atol=1)
    with pytest.raises(ValueError, match="future"):
        promoted.predict()


def test_backtest_equals_fits_on_the_past():
    series, unfitted = noisy(70), model()
    report = unfitted.backtest(series, folds=2)
    errors = [np.abs(model().fit(series[:end]).predict() - series[end : end + 6]).mean() for end in (58, 64)]
    naive = [np.abs(np.resize(series[end - 4 : end], 6) - series[end : end + 6]).mean() for end in (58, 64)]
    units = [np.abs(series[4:end] - series[: end - 4]).mean() for end in (58, 64)]
    assert report.model.mae == pytest.approx(np.mean(errors))
    assert report.seasonal_naive.mase == pytest.approx(np.mean(np.divide(naive, units)))
    assert "Seasonal naive" in str(report)
    with pytest.raises(torch_esn.NotFittedError):
        unfitted.predict()


def test_saving_keeps_forecasts_dates_and_inputs(tmp_path):
    table = long_table("ab", 66)
    late = table.ds >= table.ds[60]
    future, original = table[late].drop(columns="y"), Forecaster(HORIZON).fit(table[~late])
    torch_esn.save(original, tmp_path / "model")
    refilled = Forecaster(HORIZON)
    refilled.load_state_dict(original.state_dict())
    twins = torch_esn.load(tmp_path / "model"), refilled, pickle.loads(pickle.dumps(original))
    for twin in twins:
        assert str(twin) == str(original)
        pd.testing.assert_frame_equal(twin.predict(future=future), original.predict(future=future))
        assert twin.predict_interval(future=future)[1].equals(original.predict_interval(future=future)[1])


def test_the_callers_modes_change_nothing(fitted):
    generator = torch.get_rng_state()
    with torch.inference_mode(), torch.autocast("cpu"):
        again = model(season="auto", device="cpu").fit(noisy(120))
        np.testing.assert_array_equal(again.predict(), fitted.predict())
    assert torch.equal(torch.get_rng_state(), generator)
    np.testing.assert_allclose(copy.deepcopy(fitted).double().predict(), fitted.predict(), atol=1e-3)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda _: Forecaster(0), "horizon must be at least 1"),
        (lambda _: Forecaster(10**6), "horizon must be at most 10000"),
        (lambda _: Forecaster(3, season="monthly"), "season must be 'auto'"),
        (lambda _: Forecaster(3, season=(2, 3, 4)), "at most two periods"),
        (lambda _: Forecaster(3, hidden_size=-1), "hidden_size must be at least 0"),
        (lambda fitted: fitted.fit([1.0, 2.0]), "at least 3 values"),
        (lambda fitted: fitted.fit([noisy(9), np.full(9, np.nan)]), r"series\[1\] must have a value"),
        (lambda fitted: fitted.predict(np.ones((9, 2))), "must have 1 channels, as in fit, got 2"),
        (lambda fitted: fitted.predict_interval(level=90), "level must lie between 0 and 1"),
        (lambda fitted: fitted.backtest(noisy(20)), "must have 21 values for folds=3"),
    ],
)
def test_bad_input_is_named_and_changes_nothing(fitted, call, message):
    before = fitted.predict()
    with pytest.raises(ValueError, match=message):
        call(fitted)
    np.testing.assert_array_equal(fitted.predict(), before)


def test_runs_on_another_device():
    collection = [noisy(60, seed) for seed in range(10)]
    at_home = model().fit(collection)
    with RemoteConstants(), RemoteDevice():
        away = model(device=REMOTE).fit(collection)
        assert {parameter.device for parameter in away.parameters()} == {REMOTE}
        np.testing.assert_allclose(away.predict_interval(), at_home.predict_interval(), rtol=1e-3)


def test_a_weekend_is_no_change_in_the_daily_pattern():
    steps = np.arange(window_steps(HORIZON, (4, 28)))
    weekend = steps // 4 % 7 > 4
    past = torch.tensor(50 + np.resize(PATTERN, len(steps)) * np.where(weekend, 0.5, 2) - 10 * weekend)[None]
    parts = Components(Scaled(past, 4, False, past), HORIZON, (4, 28))
    day, _, recent_change = parts._cycles[:3]
    assert recent_change.abs().max() < 0.02 * day.abs().max()
    np.testing.assert_allclose(Line(HORIZON, (4, 28))(past), past[:, :HORIZON])
