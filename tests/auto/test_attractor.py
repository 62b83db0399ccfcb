import copy

import numpy as np
import pytest
import torch

import torch_esn
from torch_esn import datasets
from torch_esn.auto import Forecaster, attractor, search
from torch_esn.auto.determinism import looks_deterministic
from torch_esn.auto.families import drawn
from torch_esn.auto.folds import Folds, Protocol

HORIZON = 30


@pytest.fixture(scope="module", autouse=True)
def short_search():
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(search, "_ROUNDS", (search.Round(60, 9), search.Round(80, 4, 2)))
        patch.setattr(search, "_LARGE_ROUNDS", ())
        yield


@pytest.fixture(scope="module")
def orbit():
    return datasets.lorenz(2000, seed=0, dtype=torch.float64).numpy() * [1, 1e-3, 1e3]


@pytest.fixture(scope="module")
def model(orbit, short_search):
    broken = orbit[:1000].copy()
    broken[400:403, 1] = np.nan
    return Forecaster(HORIZON, season=None).fit(broken)


def blend_of(model):
    plain = copy.deepcopy(model)
    plain.engine._modules["attractor"] = None
    return plain


def test_closed_loops_forecast_a_chaotic_system_in_raw_units(model, orbit):
    assert model.members_ == {"closed loops": 1.0}
    assert "look deterministic" in str(model)
    assert (abs(model.predict() - orbit[1000:][:HORIZON]) < 0.01 * orbit.std(0)).all()


def test_intervals_are_narrow_and_hold_later_values(model, orbit):
    origins = range(1000, 1950, 25)
    lower, upper = map(np.stack, model.predict_interval([orbit[:end] for end in origins]))
    truth = np.stack([orbit[end:][:HORIZON] for end in origins])
    assert 0.8 < np.mean((lower <= truth) & (truth <= upper)) < 0.995
    assert np.median((upper - lower) / orbit.std(0)) < 0.01


def test_the_blend_answers_for_a_series_that_the_loops_cannot_follow(model, orbit):
    noisy = orbit[:300] + 0.2 * orbit.std(0) * np.random.default_rng(0).standard_normal((300, 3))
    gap = np.r_[orbit[:300], np.full((1, 3), np.nan)]
    strangers = [noisy, 5 * orbit[:300], gap, orbit[:4]]
    *forecasts, familiar = model.predict([*strangers, orbit[:1500]])
    np.testing.assert_allclose(forecasts, blend_of(model).predict(strangers), rtol=1e-4)
    assert (abs(familiar - orbit[1500:][:HORIZON]) < 0.01 * orbit.std(0)).all()


def test_the_blend_takes_over_when_every_run_has_diverged(model):
    unstable = copy.deepcopy(model)
    for member in unstable.engine.attractor.committee.each():
        member.bias += 1e9
    np.testing.assert_array_equal(unstable.predict_interval(), blend_of(model).predict_interval())


def test_it_survives_saving_and_casts(model, tmp_path):
    torch_esn.save(model, tmp_path / "lorenz.safetensors")
    for other in (torch_esn.load(tmp_path / "lorenz.safetensors"), copy.deepcopy(model).float()):
        np.testing.assert_array_equal(other.predict_interval(), model.predict_interval())
        assert str(other) == str(model)


@pytest.mark.parametrize("seed", range(3))
def test_the_backtest_has_the_last_word(seed, monkeypatch):
    monkeypatch.setattr(attractor, "looks_deterministic", lambda *_: True)
    walk = np.random.default_rng(seed).standard_normal(400).cumsum()
    assert "closed loops" not in Forecaster(HORIZON, season=None).fit(walk).members_


def test_no_reservoir_means_no_loops(orbit):
    assert "closed loops" not in Forecaster(HORIZON, season=None, hidden_size=0).fit(orbit[:300]).members_


@pytest.mark.parametrize("seed", range(3))
@torch.no_grad()
def test_only_series_with_a_rule_are_searched(seed):
    def verdict(values, seasons=()):
        values = torch.as_tensor(values).reshape(len(values), -1)
        return looks_deterministic([(values - values.mean(0)) / values.std(0)], seasons)

    noise, options = np.random.default_rng(seed).standard_normal(600), {"seed": seed, "dtype": torch.float64}
    flow = datasets.lorenz(600, **options)[:, 0].numpy()
    assert verdict(flow) and verdict(flow + 0.08 * noise) and verdict(datasets.henon(600, **options)[:, 0])
    assert not verdict(noise) and not verdict(noise.cumsum())
    assert not verdict(np.resize(noise[:24], 600) + 0.1 * noise[::-1], (24,))
    spiky = datasets.rossler(600, **options).numpy()  # Its z is mostly flat, so that its steps are all noise.
    assert verdict(spiky + 0.01 * spiky.std(0) * np.random.default_rng(seed).standard_normal((600, 3)))


@pytest.mark.parametrize("family", ["odd flow", "odd embedding"])
def test_odd_units_mirror_a_mirrored_series(family):
    raw, mean = torch.rand(80, 1, dtype=torch.float64, generator=torch.Generator().manual_seed(0)), 0.4
    folds = Folds([raw - mean], 0, Protocol(10, 10, 10, 2, 1), zero=raw.new_tensor([-mean]))
    candidate = folds.candidate(drawn(family, 30, 0, 5.0, np.random.default_rng(0)))
    states, mirrored = candidate.primed(torch.stack([raw, -raw]) - mean)
    torch.testing.assert_close(mirrored, -states)
