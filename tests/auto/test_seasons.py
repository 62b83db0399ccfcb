import numpy as np
import pytest

from torch_esn.auto.seasons import find_seasons


def wave(period, steps):
    return np.sin(2 * np.pi * np.arange(steps) / period)


def noise(steps, seed=0):
    return np.random.default_rng(seed).standard_normal(steps)


@pytest.mark.parametrize("period", [2, 3, 4, 7, 12, 17, 24, 52, 100])
def test_finds_a_pattern_on_a_wandering_trend(period):
    steps = 12 * max(period, 10)
    pattern = noise(period, 1)
    series = np.resize(3 * pattern / pattern.std(), steps) + noise(steps).cumsum() / 2 + noise(steps, 2)
    assert find_seasons([series + 0.2 * np.arange(steps)], None, ()) == (period,)


@pytest.mark.parametrize("given", [None, 24])
def test_finds_the_week_above_the_day_only_if_it_is_there(given):
    days, weekends = 10 * wave(24, 1000) + noise(1000), 5 * (np.arange(1000) % 168 >= 120)
    assert find_seasons([days], given, ()) == (24,)
    assert find_seasons([days + weekends], given, ()) == (24, 168)


def test_finds_a_smooth_year_in_daily_data():
    series = 3 * (np.arange(1200) % 7 > 4) + 10 * wave(365.25, 1200) + noise(1200)
    assert find_seasons([series], None, (7, 365)) == (7, 365)
    assert find_seasons([series[:300]], None, (7, 365)) == (7,)


def test_noise_and_walks_seldom_have_a_season():
    draws = [noise(steps, seed) for steps in (30, 100, 1000) for seed in range(20)]
    found = [find_seasons([series], None, ()) for draw in draws for series in (draw, draw.cumsum())]
    assert np.mean([bool(seasons) for seasons in found]) < 0.06


def test_many_series_show_a_season_too_weak_for_one():
    collection = [0.6 * wave(12, 48) + noise(48, seed) for seed in range(60)]
    assert find_seasons(collection, None, ()) == (12,)
