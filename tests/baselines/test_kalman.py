"""The extended Kalman filter against the tutorial, RLS and its equations in NumPy."""

import math

import numpy as np
import pytest
import torch

from tests.baselines.cases import KINDS, assert_close, gradient, noise, scrambled, weights
from torch_esn.baselines import GRU, LSTM, RNN
from torch_esn.readouts import RLS

ONE_PASS = {"method": "ekf", "epochs": 1, "warm_start": True}


def linear_model(inputs, outputs):
    """y = W u: the one hidden unit is frozen at zero."""
    model = RNN(inputs, 1, outputs, include_input=True, bias=False, normalize=False, dtype=torch.float64)
    for parameter in model.recurrent.parameters():
        parameter.requires_grad_(False).zero_()
    return model


@pytest.mark.parametrize("input", [[0.7], [0.0, 0.7, -2.0]])
def test_one_weight_is_found_in_one_step(input):
    input = np.array(input)
    model = linear_model(1, 1).fit(
        input, 3.25 * input, lr=math.inf, covariance=100, process_noise=0, **ONE_PASS
    )
    assert model.history.updates == len(input)
    assert model.readout.weight[0, 0].item() == pytest.approx(3.25, abs=1e-14)


@pytest.mark.parametrize("options", [{}, {"depth": None}, {"decoupled": True}, {"window": 7}])
def test_on_a_linear_model_it_is_rls(options):
    input, target = noise(30, 4), noise(30, 2, seed=1)
    rls = RLS(4, 2, alpha=1 / (5 * 0.4), bias=False, dtype=torch.float64)
    rls.adapt(input, target)
    model = linear_model(4, 2)
    torch.nn.init.zeros_(model.readout.weight)
    model.fit(input, target, covariance=5, lr=0.4, process_noise=0, **ONE_PASS | options)
    assert_close(model.readout.weight[:, :4], rls.weight)


@pytest.mark.parametrize("decoupled", [False, True])
def test_it_follows_the_equations(decoupled):
    model, by_hand = scrambled(GRU, 1, 2, 2), scrambled(GRU, 1, 2, 2)
    input, target, weight = noise(6, 1), noise(6, 2, seed=1), noise(6, 2, seed=2).abs()
    unit = np.concatenate(
        [np.indices(p.shape)[0].ravel() + 100 * ("readout" in name) for name, p in model.named_parameters()]
    )
    coupled = unit[:, None] == unit if decoupled else 1
    covariance, state = 2 * np.eye(len(unit)), None
    for step in range(6):
        output, after = by_hand(input[step : step + 1], state)
        h = np.stack(
            [gradient(by_hand(input[step : step + 1], state)[0][0, o], by_hand) for o in range(2)], 1
        )
        gain = (
            covariance @ h @ np.linalg.inv(np.diag(1 / (0.5 * weight[step].numpy())) + h.T @ covariance @ h)
        )
        change = gain @ (target[step] - output[0]).detach().numpy()
        covariance = coupled * (covariance - gain @ h.T @ covariance) + 0.01 * np.eye(len(unit))
        torch.nn.utils.vector_to_parameters(weights(by_hand) + torch.from_numpy(change), by_hand.parameters())
        state = after.detach()

    options = {"lr": 0.5, "covariance": 2, "process_noise": 0.01, "decoupled": decoupled, "depth": 1}
    model.fit(input, target, sample_weight=weight, **ONE_PASS | options)
    assert_close(weights(model), weights(by_hand))


@pytest.mark.parametrize("kind", KINDS)
def test_derivatives_of_full_depth_are_those_of_rtrl(kind, device):
    data = noise(2, 9, 1), noise(2, 9, 2, seed=1)
    exact, full = (
        scrambled(kind, 1, 3, 2, feedback=True, device=device).fit(
            *data, depth=depth, teacher_forcing=False, **ONE_PASS
        )
        for depth in (None, 9)
    )
    assert_close(weights(full), weights(exact))


def test_depth_truncates_the_derivatives():
    model, input, target = scrambled(RNN, 1, 3, 1), noise(8, 1), noise(8, 1, seed=1)
    output = model(input[5:], model(input[:5])[1].detach())[0][-1, 0]
    h = gradient(output, model)
    expected = weights(model) + h * (target[-1, 0] - output.detach()) / (1 + h @ h)
    assert_close(weights(model.fit(input, target, washout=7, depth=3, covariance=1, **ONE_PASS)), expected)


@pytest.mark.parametrize(("method", "remedy"), [("rtrl", "batch_size"), ("ekf", "decoupled")])
def test_a_size_that_cannot_fit_is_refused(method, remedy, monkeypatch):
    monkeypatch.setattr("torch_esn.readouts.memory.available", lambda device: 1e9)
    model = LSTM(1, 300, 1)
    with pytest.raises(MemoryError, match=f"{method.upper()} on 363,901 weights.* GB .*{remedy}"):
        model.fit(noise(50, 1), noise(50, 1), method=method)
    assert not model.fitted


def test_the_memory_need_grows_with_the_minibatch_and_shrinks_when_decoupled(monkeypatch):
    data = noise(400, 2, 1), noise(400, 2, 1)
    full, decoupled = (
        RNN(1, 32, 1).fit(noise(2, 1), noise(2, 1), decoupled=flag, **ONE_PASS) for flag in (False, True)
    )
    assert full.history.memory - decoupled.history.memory == 8 * (1153**2 - 32 * 35**2 - 33**2)
    monkeypatch.setattr("torch_esn.readouts.memory.available", lambda device: 1e8)
    with pytest.raises(MemoryError, match="minibatch of 400"):
        RNN(1, 32, 1).fit(*data, method="rtrl", batch_size=400)
