"""Digits are not lost unnoticed, and standardising heeds weights and constant channels."""

import numpy as np
import pytest
import torch

import torch_esn
from tests.faults.cases import QUIET, WAVES, T, U, Y, esn, gap, layer
from torch_esn import ESN, Reservoir, Ridge, SequenceClassifier, baselines, datasets, forecast_pairs

pytestmark = QUIET
LABELS = np.arange(6) % 2


def scores(kind, input, **options):
    """What a model with normalize=True makes of its training input."""
    if kind == "classifier":
        parts = np.split(input, 6)
        model = SequenceClassifier(layer(), 2, normalize=True, alpha=1e-2).fit(parts, LABELS, **options)
        return model.decision_function(parts)
    if kind == "gru":
        return baselines.GRU(2, 4, 1, seed=0).fit(input, Y, epochs=1, **options).predict(input)
    return (
        esn(layer(feedback_size=int(kind == "feedback")), normalize=True)
        .fit(input, Y, **options)
        .predict(input)
    )


@pytest.mark.parametrize("offset", [1e4, -3e8, 1.7e9])
@pytest.mark.parametrize("kind", ["esn", "feedback", "classifier", "gru"])
def test_a_signal_survives_a_large_offset(kind, offset):
    assert gap(scores(kind, np.add(U, [offset, 0])), scores(kind, U)) < 1e-3


def test_an_offset_survives_saving_casting_and_a_forecast(tmp_path):
    def forecast(offset, dtype):
        series = np.add(WAVES, [0, offset])
        model = esn(layer(dtype=dtype), normalize=True).fit(series[:-1], series[1:, 0], washout=50)
        torch_esn.save(model.float(), tmp_path / "model")
        return torch_esn.load(tmp_path / "model").forecast(
            series[:500], 9, loop=[0], future=series[500:509, 1]
        )

    for dtype in (torch.float32, torch.float64):
        assert gap(forecast(1e8, dtype), forecast(0, dtype)) < 1e-3


def test_an_offset_that_float32_cannot_carry_is_reported():
    with pytest.warns(UserWarning, match=r"target channels \[0\] vary too little about their offset"):
        esn(normalize=True).fit(U, Y + 1e8)
    with pytest.warns(UserWarning, match=r"input channels \[1\] vary too little about their offset"):
        ESN(torch_esn.NVAR(2, order=1), 1, alpha=1.0).fit(np.add(U, [0, 1e8]), Y)
    with pytest.warns(UserWarning, match="vary too little about their offset"):
        esn(normalize=True).fit((U + 3e5).astype(np.float32), Y)
    esn(layer(dtype=torch.float64), normalize=True).fit(U + 1e8, Y + 1e8)


@pytest.mark.parametrize("dtype", [torch.float16, torch.bfloat16], ids=str)
def test_sixteen_bits_are_reported(dtype):
    for lose in (
        lambda: esn(layer(dtype=dtype)).fit(U, Y),
        lambda: SequenceClassifier(layer(dtype=dtype), 2).fit(np.split(U, 6), LABELS),
        lambda: esn().fit(U, Y).to(dtype).float(),
        lambda: Ridge(2, 1).fit(U, Y).to(dtype),
        lambda: Ridge(2, 1, dtype=dtype).fit(U, Y),
        lambda: baselines.GRU(2, 2, 1).fit(U, Y + 300, epochs=1).to(dtype),
        lambda: layer(leak_rate=1e-3, dtype=dtype),
        lambda: layer(leak_rate=1e-3).to(dtype),
    ):
        with pytest.warns(UserWarning, match="loses precision in torch.b?float16"):
            lose()
    layer().to(dtype)(torch.ones(3, 2, dtype=dtype))


def test_a_cast_to_float32_that_the_weights_do_not_survive_is_reported():
    input, target = datasets.narma(1000, seed=0, dtype=torch.float64)
    reservoir = Reservoir(1, 100, input_scaling=1e-3, seed=0, dtype=torch.float64)
    with pytest.warns(UserWarning, match="loses precision in torch.float32"):
        ESN(reservoir, 1, solver="qr").fit(input, target, washout=100).float()


@pytest.mark.parametrize("chunk_size", [None, 70])
def test_the_scaling_is_that_of_the_weighted_steps(chunk_size):
    weight = np.random.default_rng(1).integers(0, 4, 600) / 1000
    mean = np.average(U, 0, weight)
    deviation = np.sqrt(np.average((U - mean) ** 2, 0, weight))
    options = {"sample_weight": weight, "chunk_size": chunk_size}
    gru = baselines.GRU(2, 4, 1, seed=0).fit(U, Y, epochs=1, **options)
    pinned = esn(normalize=True).calibrate(U, Y, sample_weight=weight)
    for model in (esn(normalize=True).fit(U, Y, **options), gru, pinned):
        assert gap(model.standardizer.mean, mean) < 1e-5 and gap(model.standardizer.scale, deviation) < 1e-6
    assert gap(gru.target_standardizer.mean, np.average(Y, 0, weight)) < 1e-5


@pytest.mark.parametrize("class_weight", [None, "balanced"])
def test_a_classifiers_weights_are_repetitions(class_weight):
    def fitted(*data, **options):
        model = SequenceClassifier(layer(), 2, normalize=True, alpha=1e-2, class_weight=class_weight)
        return model.fit(*data, **options).decision_function(np.split(U, 6))

    parts, counts = np.stack(np.split(U, 6)), np.array([2, 0, 1, 3, 1, 1])
    want = fitted(parts.repeat(counts, 0), LABELS.repeat(counts))
    parts[1] = 1e6
    assert gap(fitted(parts, LABELS, sample_weight=counts), want) < 1e-3


@pytest.mark.parametrize(
    "channel",
    [
        np.diff(1.7e9 + 0.1 * np.arange(601)),
        np.sin(T) ** 2 + np.cos(T) ** 2 - 1,
        np.float32(1e3) * (np.float32(T + 1) * np.float32(1 / (T + 1))),
    ],
    ids=["clock", "about zero", "float32"],
)
def test_rounding_is_not_magnified(channel):
    with pytest.warns(UserWarning, match=r"channels \[1\] are constant but for rounding"):
        model = esn(normalize=True).fit(np.c_[U[:, 0], channel], Y)
    assert model.standardizer.scale[1] == 1


@pytest.mark.parametrize("channel", [T % 2, 1e-9 * U[:, 1], 1e9 + T % 5, 1e-7 * (T % 2), 2.0**-10 * (T % 3)])
def test_a_faint_or_coarse_signal_is_not_taken_for_rounding(channel):
    model = esn(normalize=True).fit(np.c_[U[:, 0], channel], Y)
    assert gap(model.standardizer.scale[1], channel.std()) < 1e-5


def test_a_nearly_constant_channel_that_moves_later_is_reported():
    model = esn(normalize=True).fit(U * [1, 1e-6] + [0, 5], Y)
    with pytest.warns(UserWarning) as caught:
        model.predict(U * [1, 0] + [0, 5.01])
    assert any("input channel 1 reaches 5.01" in str(warning.message) for warning in caught)


def test_the_automatic_alpha_of_noise_free_data_does_not_hang_on_the_gram_matrixs_rounding():
    """Chunks change that rounding as threads do. At its floor, the weights moved by a tenth."""
    input, target = forecast_pairs((datasets.mackey_glass(2000, seed=0) - 1).tanh())
    reservoir = Reservoir(
        1, 300, leak_rate=0.4, input_scaling=0.5, bias_scaling=0.03, seed=0, split_time=False
    )
    models = [ESN(reservoir, 1).fit(input, target, washout=500, chunk_size=size) for size in (None, 300)]
    exact = ESN(reservoir, 1, solver="qr", alpha=models[0].readout.alpha_).fit(input, target, washout=500)
    for model in models:
        assert gap(model.readout.weight, exact.readout.weight) < 1e-5
