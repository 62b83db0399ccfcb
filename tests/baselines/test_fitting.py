"""What a fit learns, what data it takes, and how it ends."""

import copy
import functools
import re

import numpy as np
import pytest
import torch
from torch.utils.data import DataLoader, TensorDataset

from tests.baselines.cases import METHODS, assert_close, assert_same_state, delay_task, noise, weights
from torch_esn import DivergenceError
from torch_esn.baselines import GRU, LSTM, RNN
from torch_esn.metrics import mse, nmse


def delay_error(model):
    input, target = delay_task(300, seed=9)
    return nmse(model.predict(input)[10:], target[10:])


@pytest.mark.parametrize(("kind", "options"), [(RNN, {}), (LSTM, {}), (GRU, {"window": 8, "epochs": 30})])
def test_bptt_learns_a_delay_from_one_sequence(kind, options, device):
    assert delay_error(kind(1, 8, 1, seed=0, device=device).fit(*delay_task(2000), **options)) < 0.01


@pytest.mark.parametrize(
    ("kind", "options"),
    [
        (RNN, {"method": "rtrl", "epochs": 3}),
        (RNN, {"method": "ekf", "decoupled": True}),
        (GRU, {"method": "ekf", "epochs": 2, "depth": None}),
    ],
)
def test_the_online_methods_learn_a_delay(kind, options, device):
    model = kind(1, 6, 1, seed=0, device=device).fit(*delay_task(900), **options)
    assert delay_error(model) < 0.05


def test_an_optimiser_that_asks_for_the_loss_again():
    lbfgs = functools.partial(torch.optim.LBFGS, line_search_fn="strong_wolfe")
    model = RNN(1, 6, 1, seed=0).fit(
        *delay_task(60), optimizer=lbfgs, clip=None, window=None, washout=2, epochs=3
    )
    assert delay_error(model) < 0.05


@pytest.mark.parametrize("method", METHODS)
def test_every_form_of_the_same_data_gives_the_same_weights(method):
    input, target, lengths = noise(3, 9, 2), noise(3, 9, 1, seed=1), [9, 4, 6]
    listed = [
        [row[:length].numpy() for row, length in zip(part, lengths, strict=True)] for part in (input, target)
    ]
    input[1, 4:] = target[1, 4:] = torch.nan

    def fitted(*data, batch_first=True, **options):
        model = GRU(2, 3, 1, seed=0, batch_first=batch_first, dtype=torch.float64)
        return weights(model.fit(*data, washout=1, method=method, epochs=1, **options))

    expected = fitted(input, target, lengths=lengths)
    assert_close(fitted(*listed, chunk_size=4), expected)
    assert_close(
        fitted(input.swapaxes(0, 1), target.swapaxes(0, 1), lengths=lengths, batch_first=False), expected
    )
    assert_close(fitted(DataLoader(TensorDataset(input, target, torch.tensor(lengths)), 3)), expected)
    assert_close(fitted(iter([(input, target, lengths)])), expected)


@pytest.mark.parametrize("method", METHODS)
def test_a_continuous_loader_is_one_sequence(method):
    input, target = noise(24, 1), noise(24, 1, seed=1)
    options = {"washout": 12, "window": 4, "method": method, "epochs": 2}
    whole = LSTM(1, 3, 1, seed=0, dtype=torch.float64).fit(input, target, **options)
    loader = list(zip(input.split(8), target.split(8), strict=True))
    assert_close(weights(copy.deepcopy(whole).fit(loader, continuous=True, **options)), weights(whole))


def test_scaling_comes_from_the_targets_that_count_and_makes_units_irrelevant():
    input, target, weight = noise(30, 1), noise(30, 2, seed=1), (noise(30, 2, seed=2) > -0.5).double()
    target[weight == 0] = torch.nan
    plain, scaled = (
        RNN(1, 3, 2, seed=0, dtype=torch.float64).fit(
            a * input + b, a * target + b, sample_weight=weight, washout=3, epochs=3
        )
        for a, b in ((1, 0), (1000, 50))
    )
    assert_close(plain.target_standardizer.scale, torch.from_numpy(np.nanstd(target[3:].numpy(), 0)))
    assert_close(scaled.predict(1000 * input + 50), 1000 * plain.predict(input) + 50, 1e-7)


def test_calibrate_pins_the_scaling():
    input, target = delay_task(30)
    model = RNN(1, 3, 1).calibrate(input + 7, target).fit(input, target, epochs=1)
    assert_close(model.standardizer.mean, input.mean(0) + 7, 1e-5)


def test_a_fit_starts_afresh_unless_asked_not_to():
    model, data = RNN(1, 4, 1, seed=0), delay_task(30)
    first, start = weights(model.fit(*data, epochs=10)), model.history.train[0]
    assert torch.equal(weights(model.fit(*data, epochs=10)), first)
    reached = mse(model.predict(data[0]), data[1]) / data[1].var(correction=0).item()
    assert model.fit(*data, epochs=1, warm_start=True).history.train == [pytest.approx(reached, rel=1e-5)]
    assert reached < start


@pytest.mark.parametrize("method", METHODS)
def test_frozen_parameters_stay(method):
    model = LSTM(1, 3, 1)
    torch.nn.init.constant_(model.recurrent.weight_hh_l0.requires_grad_(False), 0.25)
    before = model.recurrent.weight_ih_l0.clone()
    model.fit(*delay_task(8), method=method, epochs=1)
    assert (model.recurrent.weight_hh_l0 == 0.25).all() and (model.recurrent.weight_ih_l0 != before).any()


@pytest.mark.parametrize("dtype", [torch.float16, torch.bfloat16])
@pytest.mark.parametrize("method", METHODS)
def test_half_precision_is_storage_and_the_callers_modes_do_not_matter(dtype, method):
    data, options = delay_task(12), {"method": method, "epochs": 2}
    expected = LSTM(1, 3, 1, seed=0).fit(*data, **options).predict(data[0])
    model = LSTM(1, 3, 1, seed=0, dtype=dtype).eval()
    with torch.inference_mode(), torch.autocast("cpu"):
        model.fit(*data, **options)
    assert_close(model.predict(data[0]), expected.to(dtype), 0.03)
    assert not model.recurrent.training
    assert not any(parameter.is_inference() for parameter in model.parameters())


def test_early_stopping_keeps_the_weights_that_validate_best():
    (input, target), held_out = delay_task(30), delay_task(200, seed=1)
    model = RNN(1, 16, 1, seed=0, normalize=False)
    history = model.fit(
        input, target + noise(30, 1, seed=5), washout=2, validation=held_out, patience=5
    ).history
    assert history.kept_epoch == np.argmin(history.validation) + 1 == len(history.train) - 5
    assert mse(model.predict(held_out[0])[2:], held_out[1][2:]) == pytest.approx(
        min(history.validation), rel=1e-5
    )


@pytest.mark.parametrize("validation", [None, delay_task(50, seed=1)])
@pytest.mark.parametrize("method", ["bptt", "rtrl"])
def test_divergence_keeps_the_best_weights(method, validation):
    data = delay_task(20)
    options = {
        "method": method,
        "window": None,
        "optimizer": torch.optim.SGD,
        "lr": 0.05,
        "validation": validation,
    }
    model = RNN(1, 4, 1, seed=0)
    with pytest.raises(DivergenceError, match="diverged in epoch 5.* from after epoch 3"):
        model.fit(*data, epochs=10, schedule=lambda done: 1 if done < 0.3 else 1e9, **options)
    expected = RNN(1, 4, 1, seed=0).fit(*data, epochs=3, schedule="constant", **options)
    assert torch.equal(model.predict(data[0]), expected.predict(data[0]))


@pytest.mark.parametrize("options", [{"lr": 1e30}, {"method": "ekf", "covariance": 1e308}])
def test_divergence_from_the_start_spares_an_earlier_fit(options):
    model = RNN(1, 4, 1, seed=0).fit(*delay_task(20), epochs=2)
    saved = copy.deepcopy(model.state_dict())
    with pytest.raises(DivergenceError, match="that it had before"):
        model.fit(*delay_task(20, seed=1), **options)
    assert_same_state(model, saved)


@pytest.mark.parametrize("updates", [0, 3])
def test_ctrl_c_keeps_what_was_learned(updates):
    data, calls = delay_task(20), iter(range(updates))

    def interrupted(done):
        if next(calls, None) is None:
            raise KeyboardInterrupt
        return 1

    model = RNN(1, 4, 1, seed=0)
    expected = copy.deepcopy(model).fit(*data, epochs=updates, schedule="constant") if updates else model
    saved = copy.deepcopy(expected.state_dict())
    with pytest.raises(KeyboardInterrupt):
        model.fit(*data, schedule=interrupted)
    assert_same_state(model, saved)


@pytest.mark.parametrize(
    ("validation", "message"),
    [(None, "above that of a constant"), (delay_task(50, seed=1), "starting weights")],
)
def test_a_fit_that_ends_useless_says_so(validation, message):
    with pytest.warns(UserWarning, match=f"{message}.* Lower lr") as caught:
        LSTM(1, 8, 1, seed=0).fit(*delay_task(64), lr=100, epochs=3, validation=validation)
    assert caught[0].filename == __file__


def test_the_default_epochs_leave_room_for_the_schedule(monkeypatch):
    monkeypatch.setattr("torch_esn.baselines.trainers.BPTT.updates", 10)
    short, long = (RNN(1, 2, 1).fit(*delay_task(steps), window=2).history for steps in (3, 30))
    assert (len(short.train), short.updates) == (5, 10)
    assert (len(long.train), long.updates) == (4, 60)


@pytest.mark.parametrize("progress", [True, False, None])
def test_the_progress_bar_counts_updates(progress, capsys):
    RNN(1, 2, 1).fit(*delay_task(64), epochs=3, validation=delay_task(64), progress=progress)
    screen = capsys.readouterr().err
    assert re.search("100%.* 6.*epoch=3/3, loss=.*validation=", screen) if progress else not screen


X, Y = delay_task(400)
HOLED = X.index_fill(0, torch.tensor(333), torch.nan)


@pytest.mark.parametrize(
    ("data", "options", "message"),
    [
        ((HOLED, Y), {}, "input must be finite.* step 333"),
        ((HOLED, Y), {"warm_start": True}, "input must be finite.* step 333"),
        (([(X, Y), (X, HOLED)],), {"warm_start": True}, "item 1 .*target must be finite.* step 333"),
        (([(X, Y), (X[None].expand(2, -1, -1),) * 2],), {"continuous": True}, "item 1 .*continue 1 seq"),
        ((iter([]),), {}, "must have a step that counts"),
        ((iter([(X, Y)]),), {"epochs": 2}, "epochs must be 1"),
        ((X,), {}, "target is missing"),
        ((X, Y[:-1]), {}, "length of input"),
        ((X, Y), {"sample_weight": 0 * Y}, "must have a step that counts"),
        ((X, Y), {"washout": 400}, "washout"),
        ((X, Y), {"method": "adam"}, "method"),
        ((X, Y), {"epochs": 0}, "epochs"),
        ((X, Y), {"window": 0}, "window"),
        ((X, Y), {"lr": -1}, "lr"),
        ((X, Y), {"optimizer": "adam"}, "optimizer"),
        ((X, Y), {"optimizer": torch.optim.SGD(RNN(1, 1, 1).parameters())}, "parameters of this model"),
        ((X, Y), {"schedule": lambda done: -1}, "schedule"),
        ((X, Y), {"decoupled": True}, "'decoupled'.* method='bptt'"),
        ((X, Y), {"method": "ekf", "clip": 1}, "'clip'.* method='ekf'"),
        ((X, Y), {"teacher": Y}, "teacher"),
        ((X, Y), {"teacher_forcing": False}, "feedback=True"),
        ((X, Y), {"continuous": True, "batch_size": 2}, "batch_size"),
        ((X, Y), {"validation": 0.2}, "validation must be"),
        ((X, Y), {"validation": iter([(X, Y)])}, "validation is read"),
        ((X, Y), {"validation": (X, HOLED)}, "in validation: target must be finite"),
    ],
)
def test_bad_input_is_named_and_changes_nothing(data, options, message):
    model = RNN(1, 3, 1).fit(X[:9], Y[:9], epochs=1)
    saved, history = copy.deepcopy(model.state_dict()), model.history
    with pytest.raises((TypeError, ValueError), match=message):
        model.fit(*data, **options)
    assert_same_state(model, saved)
    assert model.history is history
