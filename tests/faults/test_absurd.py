"""A result that is finite but absurd comes with a warning, and a sound one without."""

from functools import partial

import numpy as np
import pytest
import torch

import torch_esn
from tests.faults.cases import QUIET, WAVES, T, U, Y, esn, layer, nrmse
from torch_esn import ESN, NVAR, SequenceClassifier, Stack, analysis, baselines, forecast_pairs

pytestmark = QUIET
WAVE = WAVES[:, :1]


def unsteady(model):
    """A fitted loop with a little too much gain."""
    model.readout.weight.data *= 1.2
    model.readout.bias.data += 2
    return model


def test_a_loop_that_leaves_the_data_is_reported_after_a_load_or_a_merge(tmp_path):
    fitted = esn(layer(1), alpha=1.0).fit(*forecast_pairs(WAVE), washout=50)
    torch_esn.save(fitted, tmp_path / "model")
    torch_esn.save_statistics(fitted, tmp_path / "statistics")
    merged = torch_esn.merge_statistics(esn(layer(1), alpha=1.0), [tmp_path / "statistics"])
    for model in (fitted, torch_esn.load(tmp_path / "model"), merged):
        model.forecast(WAVE, 30)
        with pytest.warns(UserWarning, match="far outside its range in training, -1 to 1.*larger alpha"):
            unsteady(model).forecast(WAVE, 30)


def test_free_runs_and_baselines_are_watched_too():
    generator = esn(layer(0, feedback_size=1), alpha=1.0).fit(None, WAVE, washout=50)
    generator.readout.bias.data += 5
    with pytest.warns(UserWarning, match="closed loop may be unstable"):
        generator.predict(np.zeros((200, 0)))
    gru = baselines.GRU(1, 4, 1, seed=0).fit(*forecast_pairs(WAVE), epochs=1)
    gru.readout.bias.data += 5
    with pytest.warns(UserWarning, match="closed loop may be unstable"):
        gru.forecast(WAVE, 5)


@pytest.mark.parametrize(
    "pairs",
    [
        forecast_pairs(WAVE, 2),
        forecast_pairs(WAVE, 40),
        (WAVE, WAVE),
        (WAVE[1:], WAVE[:-1]),
        (WAVE[:-1], np.diff(WAVE, axis=0)),
        (WAVE[:-1], 0.5 * WAVE[1:] + 0.1),
        (U[:, :1], Y),
    ],
    ids=["two ahead", "far ahead", "same", "behind", "differences", "other units", "unrelated"],
)
def test_a_loop_on_another_target_is_reported(pairs):
    model = esn(layer(1), alpha=10.0).fit(*pairs, washout=50)
    with pytest.warns(UserWarning) as caught:
        model.forecast(WAVE, 3)
    assert "not fitted one step ahead" in str(caught[0].message)


def test_a_loop_wired_to_the_wrong_channels_is_reported():
    model = esn(outputs=2, alpha=10.0).fit(*forecast_pairs(WAVES, channels=[1, 0]))
    with pytest.warns(UserWarning, match="that of channel 1: say so with loop="):
        model.forecast(WAVES, 1)
    model.forecast(WAVES, 1, loop=[1, 0])


@pytest.mark.parametrize("seed", range(5))
@pytest.mark.parametrize("period", [4, 30, 300])
def test_a_noisy_input_with_a_clean_target_is_one_step_ahead(seed, period):
    clean = np.sin(2 * np.pi * T / period)[:, None]
    noisy = clean + np.random.default_rng(seed).normal(0, 0.1, clean.shape)
    assert (
        esn(layer(1), alpha=1e-2).fit(noisy[:-1], clean[1:], washout=50).forecast(noisy, 5).abs().max() < 1.2
    )


@pytest.mark.parametrize(
    "series", [T / 100, np.full(600, 7.0), np.zeros(600)], ids=["trend", "constant", "zero"]
)
def test_plain_series_are_continued_quietly(series):
    model = ESN(NVAR(1, order=1, dtype=torch.float64), 1, alpha=1e-9).fit(
        *forecast_pairs(series[:500]), washout=5
    )
    np.testing.assert_allclose(model.forecast(series[:500], 100)[:, 0], series[500:], atol=1e-3)


@pytest.mark.parametrize("radius", [1.03, 1.2])
def test_exploding_states_are_reported_in_any_layer(radius):
    def linear(radius):
        return Stack(layer(), layer(50, activation="identity", spectral_radius=radius, dtype=None))

    parts, labels = np.split(U, 2), [0, 1]
    for fit in (
        lambda r: esn(linear(r)).fit(parts, np.split(Y, 2)),
        lambda r: SequenceClassifier(linear(r), 2).fit(parts, labels),
    ):
        fit(0.99)
        with pytest.warns(UserWarning, match="explode. Lower spectral_radius"):
            fit(radius)


def test_states_that_explode_only_in_a_longer_prediction_are_reported():
    model = esn(layer(activation="identity", spectral_radius=1.05)).fit(U[:60], Y[:60])
    with pytest.warns(UserWarning, match="states may be exploding"):
        model.predict(U)


def test_wild_outputs_during_the_washout_are_no_fault():
    model = ESN(layer(1, leak_rate=0.3, input_scaling=0.1, dtype=torch.float64), 1).fit(
        WAVE[:-1], WAVE[1:] ** 3, washout=300
    )
    outputs = model.predict(WAVE[:-1])
    assert outputs[:20].abs().max() > 1 + 10 * 2 and nrmse(outputs[300:], WAVE[301:] ** 3) < 1e-3
    list(model.predict(np.split(WAVE, 100), continuous=True))


def test_other_loops_on_another_target_are_reported():
    pairs = forecast_pairs(WAVE, 5)
    for loop in (
        torch_esn.refit_on_own_output,
        partial(analysis.lyapunov_exponent, closed_loop=True, steps=50),
    ):
        with pytest.warns(UserWarning, match="not fitted one step ahead"):
            loop(esn(layer(1), alpha=10.0).fit(*pairs), *pairs)


def test_an_online_rule_that_runs_away_is_reported():
    with pytest.warns(UserWarning, match="LMS is diverging.*lower learning_rate"):
        torch_esn.LMS(2, 1).adapt(25 * U[:100], Y[:100])
