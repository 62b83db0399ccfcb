import copy
import warnings

import numpy as np
import pandas as pd
import polars as pl
import pytest
import torch
from scipy.signal import lfilter

import torch_esn
from tests.gpu.remote import REMOTE, RemoteConstants, RemoteDevice
from torch_esn.auto import Simulator, search
from torch_esn.auto.committee import consensus
from torch_esn.auto.dead_times import find_dead_times
from torch_esn.auto.families import Setting
from torch_esn.auto.folds import Folds, Protocol


def mixer(steps, seed):
    """Two valves in, and a flow and a pressure out, in units far apart."""
    u = np.random.default_rng(seed).uniform(0, 1, (steps + 50, 2))
    flow = lfilter([0.3], [1, -0.7], u[:, 0] * u[:, 1])
    pressure = lfilter([0, 0.5], [1, -1.0, 0.5], np.sin(2 * u[:, 0]))
    return (u * [100, 1e-3])[50:], np.c_[1e-4 * flow, 1e6 + 50 * pressure][50:]


def relative_error(simulated, truth):
    return np.sqrt(np.mean((simulated - truth) ** 2, 0)) / truth.std(0)


@pytest.fixture(scope="module")
def model():
    inputs, outputs = zip(mixer(400, 0), mixer(250, 1), strict=True)
    return Simulator(hidden_size=80).fit(
        [pd.DataFrame(u, columns=["a", "b"]) for u in inputs],
        [pd.DataFrame(y, columns=["flow", "pressure"]) for y in outputs],
    )


@pytest.fixture
def short_search(monkeypatch):
    monkeypatch.setattr(search, "_ROUNDS", (search.Round(30, 8), search.Round(30, 3, 2)))


def test_several_channels_and_recordings_in_raw_units(model):
    u, y = mixer(300, 2)
    simulated = model.predict(u, initial=y[:50])
    np.testing.assert_array_equal(simulated[:50], y[:50])
    errors = relative_error(simulated[50:], y[50:])
    assert (errors < 0.03).all()
    np.testing.assert_allclose(np.log2(model.rmse_ / y.std(0)), np.log2(errors), atol=1.5)
    assert (relative_error(model.predict(u)[50:], y[50:]) < 0.03).all()


def test_it_says_what_it_chose(model):
    assert all(word in str(model) for word in ("flow: RMSE", "pressure: RMSE", "radius", "alpha"))
    assert {member.setting.units for member in model.plant.committee.each()} == {80}


def test_later_inputs_leave_earlier_outputs_alone(model):
    u, _ = mixer(100, 3)
    np.testing.assert_allclose(model.predict(u[:60]), model.predict(u)[:60], rtol=1e-9)


def test_answers_come_in_kind(model):
    u, y = mixer(60, 3)
    expected = model.predict(u, y[:9])
    index = pd.date_range("2024-01-01", periods=60, freq="s")
    swapped = pd.DataFrame({"b": u[:, 1], "a": u[:, 0]}, index=index)
    initial = pl.DataFrame({"pressure": y[:9, 1], "flow": y[:9, 0]})
    pd.testing.assert_frame_equal(
        model.predict(swapped, initial), pd.DataFrame(expected, index, ["flow", "pressure"])
    )
    assert model.predict(pl.from_pandas(swapped), initial).equals(
        pl.DataFrame(expected, ["flow", "pressure"])
    )
    assert model.predict(torch.tensor(u).float()).dtype == torch.float32
    first, second = model.predict([u, u[:9]], [y[:9], y[:9]])
    np.testing.assert_array_equal(first, expected)
    np.testing.assert_array_equal(second, y[:9])
    assert model.predict(np.stack([u] * 3)).shape == (3, 60, 2)


def test_it_survives_saving_and_casts(model, tmp_path):
    torch_esn.save(model, tmp_path / "plant.safetensors")
    restored = Simulator()
    restored.load_state_dict(model.state_dict())
    u, _ = mixer(60, 3)
    for other in (torch_esn.load(tmp_path / "plant.safetensors"), restored, copy.deepcopy(model).half()):
        np.testing.assert_array_equal(other.predict(u), model.predict(u))
        assert str(other) == str(model)


def test_extrapolation_and_divergence_are_reported(model):
    u, _ = mixer(80, 3)
    with pytest.warns(UserWarning, match="far outside the range"):
        assert np.isfinite(model.predict(u * 2)).all()
    unstable = copy.deepcopy(model)
    for member in unstable.plant.committee.each():
        member.bias += 1e9
    u, y = mixer(200, 3)
    with pytest.warns(UserWarning, match="diverged at step 50"):
        assert (relative_error(unstable.predict(u, y[:50]), y) < 0.5).all()


def test_saturation_is_kept_and_a_seed_repeats(short_search):
    u = np.random.default_rng(0).uniform(0, 1, 500).astype("float32")
    y = lfilter([0.1], [1, -0.9], u).clip(max=0.53).astype("float32")
    before = torch.get_rng_state()
    first, second = (Simulator().fit(u, y).predict(u) for _ in range(2))
    assert torch.equal(before, torch.get_rng_state())
    np.testing.assert_array_equal(first, second)
    assert (first.shape, first.dtype, first.max()) == ((500,), np.float32, y.max())


def test_noise_is_reported_and_a_constant_is_exact(short_search):
    u, noise = np.random.default_rng(0).standard_normal((2, 200))
    with pytest.warns(UserWarning, match="explain little of output_0"):
        model = Simulator().fit(np.c_[u, 0 * u], np.c_[noise, 0 * u + 0.1])
    assert (model.predict(np.c_[u, 0 * u])[:, 1] == 0.1).all()


@pytest.mark.parametrize(
    ("input", "output", "message"),
    [
        (np.ones(50), np.ones(49), "output must have 50 rows"),
        (np.ones(20), np.ones(20), "at least 40 steps"),
        (np.ones((2, 90)), np.ones((2, 90)), "time runs down"),
        ([np.ones(50)] * 2, np.ones(50), "must hold 2 recordings"),
        ([np.ones((50, 2)), np.ones(50)], [np.ones(50)] * 2, r"input\[1\] must have shape \(time, 2\)"),
        (np.ones(50), np.r_[np.ones(49), np.nan], "output must be finite, got nan at step 49"),
    ],
)
def test_bad_data_is_refused_and_changes_nothing(model, input, output, message):
    plant = model.plant
    with pytest.raises(ValueError, match=message):
        model.fit(input, output)
    assert model.plant is plant


def test_bad_calls_are_refused(model):
    with pytest.raises(torch_esn.NotFittedError):
        Simulator().predict(np.ones(5))
    with pytest.raises(ValueError, match="hidden_size"):
        Simulator(hidden_size=0)
    with pytest.raises(ValueError, match=r"input must have shape \(time, 2\)"):
        model.predict(np.ones(5))
    with pytest.raises(ValueError, match="initial must have at most the 5 rows"):
        model.predict(np.ones((5, 2)), np.ones((6, 2)))


def test_consensus_drops_a_run_for_good_once_it_strays():
    runs = torch.tensor([[1.0, 1, 1, 99], [2, 99, 2, 2], [6, 6, 6, torch.nan]])[:, None, :, None]
    torch.testing.assert_close(
        consensus(runs, 10).flatten(), torch.tensor([2, 3.5, 3.5, torch.nan]), equal_nan=True
    )


@pytest.mark.parametrize(("ring", "lags", "feedback"), [(False, 0, 0.3), (True, 0, 0.0), (False, 3, 0.3)])
def test_a_trial_matches_numpy(ring, lags, feedback):
    """The first block's free run, after a ridge fit on the second alone."""
    u, y = mixer(210, 0)
    rows = np.c_[u[:, 0], y[:, 1]]
    rows = (rows - rows.mean(0)) / rows.std(0)
    setting = Setting("leaky", ring, 20, lags, 0.5, 0.8, 0.4, feedback, 0.7, 1e-3, 0)
    runs = Folds([torch.tensor(rows)], 1, Protocol(10, 100, 100, 2, 2)).trial(setting, [1e-3]).runs

    reservoir = setting.reservoir(1, 1)
    (weight, input_weight, bias), leak = (
        (one.numpy() for one in reservoir.to_dense()),
        reservoir.leak_rate.numpy(),
    )

    def sweep(readout):
        state, last, features, outputs = np.zeros(20), rows[0, 1], [], []
        for step in range(-200, 210):
            signal = np.array([rows[max(step, 0), 0], last])
            state += leak * (np.tanh(weight @ state + input_weight @ signal + bias) - state)
            features.append(
                np.r_[signal[: 1 + bool(feedback)], np.r_[state[:5], state**2] if ring else state]
            )
            last = readout(features[-1]) if readout and 10 <= step < 110 else rows[max(step, 0), 1]
            outputs.append(last)
        return np.array(features[200:]), outputs[210:310]

    x, target = sweep(None)[0][110:], rows[110:, 1]
    centred = x - x.mean(0)
    solution = np.linalg.solve(
        centred.T @ centred + setting.penalty(100) * np.eye(x.shape[1]), centred.T @ target
    )
    expected = sweep(lambda features: (features - x.mean(0)) @ solution + target.mean())[1]
    np.testing.assert_allclose(runs[0, :, 0], expected, atol=1e-6)


def test_a_dead_time_is_bridged(short_search, tmp_path):
    u = np.random.default_rng(0).uniform(0, 1, 300).repeat(3)
    y = lfilter([0] * 40 + [0.15], [1, -0.85], u**2)
    torch_esn.save(Simulator().fit(u[:700], y[:700]), tmp_path / "pipe.safetensors")
    model = torch_esn.load(tmp_path / "pipe.safetensors")
    assert "input is also given 38 steps late" in str(model)
    assert relative_error(model.predict(u[700:], y[700:760]), y[700:]) < 0.2


@pytest.mark.parametrize("period", [50, 1000])
def test_a_prompt_plant_has_no_dead_time_even_if_its_input_repeats(period):
    u = np.resize(np.random.default_rng(0).uniform(0, 1, period), 1000)
    rows = torch.tensor(np.c_[u, lfilter([0.3], [1, -0.7], np.sin(5 * u))])
    assert find_dead_times((rows - rows.mean(0)) / rows.std(0), 1) == []


def test_it_runs_on_another_device(short_search):
    u, y = mixer(100, 0)
    at_home = Simulator(hidden_size=12).fit(u, y)
    with RemoteConstants(), RemoteDevice():
        away = copy.deepcopy(at_home).to(REMOTE)
        np.testing.assert_allclose(away.predict(u[:9]), at_home.predict(u[:9]), rtol=1e-6)


def test_gaps_and_shifts_in_an_index_are_reported(model):
    u, y = mixer(90, 3)
    index = pd.date_range("2024-01-01", periods=90, freq="s", tz="UTC")
    input, output = pd.DataFrame(u, index, ["a", "b"]), pd.DataFrame(y, index, ["flow", "pressure"])
    for frame in (input, input.reset_index(drop=True)):
        with pytest.warns(UserWarning, match="index of input jumps"):
            model.predict(frame.drop(frame.index[30]))
    with pytest.warns(UserWarning, match="row 0 of initial is at"):
        model.predict(input[20:], output[:20])
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        model.predict(input[20:], output[20:70])
        model.predict(input[20:], y[20:70])


def test_an_output_that_leaves_the_fitted_range_is_reported(short_search):
    u = np.random.default_rng(0).uniform(0, 1, 300)
    model = Simulator().fit(u[:200], u.cumsum()[:200])
    with pytest.warns(UserWarning, match="the output is far outside"):
        model.predict(u[200:], u.cumsum()[200:220])
