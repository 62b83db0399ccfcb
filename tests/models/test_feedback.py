from functools import partial

import numpy as np
import pytest
import torch
from torch import nn
from torch.testing import assert_close

from tests.oracles import array, relative_error, ridge, stepper, waves
from torch_esn import (
    ESN,
    RLS,
    Reservoir,
    Stack,
    StartState,
    datasets,
    forecast_pairs,
    refit_on_own_output,
    relearn_weights,
)

F64 = {"dtype": torch.float64}
Y = waves(200, 2)
U = np.random.default_rng(0).uniform(-1, 1, (200, 1))
OUTPUTS = {
    "identity": (lambda z: z, lambda y: y),
    "tanh": (np.tanh, np.arctanh),
    "sigmoid": (lambda z: 1 / (1 + np.exp(-z)), lambda y: np.log(y / (1 - y))),
}


@pytest.mark.parametrize("fused", [True, False])
@pytest.mark.parametrize(
    ("inputs", "feedback", "options"),
    [
        (1, 2, {}),
        (0, 2, {}),
        (1, 0, {"include_output": True}),
        (1, 2, {"include_output": True, "squares": True, "output_activation": "tanh", "normalize": True}),
        (1, 2, {"include_input": False, "squares": True, "output_activation": "sigmoid"}),
        (0, 2, {"include_output": True, "normalize": True}),
    ],
)
def test_feedback_equals_a_plain_loop(fused, inputs, feedback, options, device):
    reservoir = Reservoir(inputs, 15, feedback_size=feedback, leak_rate=0.7, **F64)
    layer = reservoir if fused else Stack(reservoir, nn.Dropout(0))  # No kernel knows that module.
    model = ESN(layer, 2, alpha=1e-2, **options).to(device)
    u, y, step = U[:, :inputs], 0.5 * Y + 0.4, stepper(reservoir, 0.7)
    activate, invert = OUTPUTS[options.get("output_activation", "identity")]
    mean, scale = (
        (np.c_[u, y].mean(0), np.c_[u, y].std(0)) if options.get("normalize") else (np.zeros(inputs + 2), 1)
    )

    def loop(taught, readout=None):
        x, previous, rows, outputs = np.zeros(15), mean[inputs:], [], []
        for t in range(200):
            signal = (np.r_[u[t], previous] - mean) / scale
            x = step(x, signal[: inputs + feedback])
            row = np.r_[
                signal[: inputs * options.get("include_input", 1)],
                x,
                signal[inputs:][: 2 * options.get("include_output", 0)],
            ]
            rows.append(np.r_[row, row**2] if options.get("squares") else row)
            outputs.append(readout and activate(readout[0] @ rows[-1] + readout[1]))
            previous = y[t] if t < taught else outputs[-1]
        return np.array(outputs if readout else rows)

    readout = ridge(loop(200)[10:], invert(y[10:]), 1e-2)
    model.fit(u if inputs else None, y, washout=10, chunk_size=33)
    assert relative_error(model.readout.weight, readout[0]) < 1e-8
    assert relative_error(model.predict(u, teacher=y), loop(200, readout)) < 1e-9
    assert relative_error(model.predict(u[:25], chunk_size=7), loop(0, readout)[:25]) < 1e-7
    assert relative_error(model(torch.tensor(u[:25], device=device))[0], loop(0, readout)[:25]) < 1e-7
    primed = loop(170, readout)
    assert relative_error(model.predict(u, teacher=y[:170]), primed) < 1e-7
    forecast = model.forecast(np.c_[u, y][:170], 30, future=u[170:] if inputs else None)
    assert relative_error(forecast, primed[170:]) < 1e-7


def test_the_teacher_at_t_alters_states_from_t_plus_one():
    model = ESN(Reservoir(1, 15, feedback_size=2, **F64), 2)
    u, y = torch.tensor(U), torch.tensor(Y)
    other = y.clone()
    other[50] += 0.1
    changed = (model.features(u, teacher=y)[0] != model.features(u, teacher=other)[0]).any(1)
    assert changed.nonzero()[0] == 51


def test_gradients_pass_through_the_feedback():
    model = ESN(Reservoir(1, 6, feedback_size=2, **F64), 2, alpha=1.0).fit(U, Y)
    assert torch.autograd.gradcheck(model, torch.randn(2, 5, 1, **F64, requires_grad=True))


def test_target_outside_the_output_range():
    with pytest.raises(ValueError, match="strictly between -1 and 1.*got 1 at step 3"):
        ESN(Reservoir(1, 5), 1, output_activation="tanh").fit(U[:5], [0, 0, 0.5, 1, 0])


@pytest.mark.parametrize("feedback", [0, 1])
def test_teacher_noise_disturbs_the_looped_signal_while_training(feedback):
    reservoir = Reservoir(1 - feedback, 5, feedback_size=feedback, seed=0, **F64)
    model, silence = (
        ESN(reservoir, 1, include_output=bool(feedback), teacher_noise=0.3),
        torch.zeros(3, 400, 1, **F64),
    )
    call = partial(model.features, None, teacher=silence) if feedback else partial(model.features, silence)
    seen = call()[0][..., -feedback]
    assert len(seen.unique()) == 1200
    assert 0.29 < seen.abs().max() <= 0.3
    model.eval()
    assert not call()[0][..., -feedback].any()


@pytest.mark.parametrize("feedback", [0, 2])
def test_refit_on_own_output(feedback):
    def build():
        return ESN(Reservoir(2 - feedback, 15, feedback_size=feedback, seed=0, **F64), 2, alpha=1.0)

    input, target = (None, Y) if feedback else forecast_pairs(Y)
    model, expected = build().fit(input, target, washout=10), build().fit(input, target, washout=10)
    signal = (target if feedback else input).copy()
    if feedback:
        signal[10:] += 0.6 * (array(expected.predict(None, teacher=Y))[10:] - signal[10:])
        expected.fit(target=Y, teacher=signal, washout=10)
    else:
        signal[11:] += 0.6 * (array(expected.predict(input))[10:-1] - signal[11:])
        expected.fit(signal, target, washout=10)
    before = model.readout.weight.clone()
    assert_close(
        refit_on_own_output(model, input, target, blend=0.6, washout=10).readout.weight,
        expected.readout.weight,
    )
    assert relative_error(before, expected.readout.weight) > 1e-3


def test_relearned_weights_are_smaller_and_keep_the_states():
    model = ESN(Reservoir(0, 40, feedback_size=2, density=0.6, **F64), 2)
    relearned = relearn_weights(model, None, Y, alpha=1e-3, washout=50)
    old, new = array(model.reservoir.to_dense()[0]), array(relearned.to_dense()[0])
    states = model.features(None, teacher=torch.tensor(Y))[0][50:]
    x = array(states)[:, old[3] != 0]
    assert relative_error(new[3, old[3] != 0], ridge(x, x @ old[3, old[3] != 0, None], 1e-3)[0][0]) < 1e-8
    assert (np.linalg.norm(new, axis=1) < np.linalg.norm(old, axis=1)).all()
    assert relative_error(ESN(relearned, 2).features(None, teacher=torch.tensor(Y))[0][50:], states) < 0.01


def test_a_learned_start_state_helps_short_histories():
    series = datasets.mackey_glass(4000, seed=0, **F64)
    model = ESN(Reservoir(1, 100, leak_rate=0.3, **F64), 1, alpha=1e-8, normalize=True, include_input=False)
    model.fit(*forecast_pairs(series[:3000]), washout=200)
    start = StartState(model.state_size, 19).fit(model, series[:3000], washout=200, windows=1000)
    history, truth = series[3000:].unfold(0, 29, 20).transpose(1, 2).split([19, 10], 1)
    errors = [(model.forecast(history, 10, start=option) - truth).square().mean() for option in (None, start)]
    assert errors[1] < 0.1 * errors[0]
    with pytest.raises(ValueError, match="19 steps"):
        model.forecast(series[:30], 5, start=start)


def test_adapting_chunk_after_chunk_equals_growing_ridge_fits():
    reservoir = Reservoir(1, 10, feedback_size=2, **F64)
    model, state, predictions = ESN(reservoir, 2, readout=partial(RLS, alpha=0.1)), None, []
    for index, (u, y) in enumerate(zip(np.split(U, 5), np.split(Y, 5), strict=True)):
        predicted, state = model.adapt(u, y, state, washout=0 if index else 10)
        predictions.append(predicted)
    for t in (30, 120, 199):
        offline = ESN(reservoir, 2, alpha=0.1).fit(U[:t], Y[:t], washout=10)
        assert relative_error(torch.cat(predictions)[t], offline.predict(U, teacher=Y)[t]) < 1e-7


def test_real_feedback_equals_a_plain_loop():
    reservoir = Reservoir(1, 10, feedback_size=2, **F64)
    step, x, output, rows, outputs = stepper(reservoir), np.zeros(10), np.zeros(2), [], []
    for t in range(30):
        x = step(x, np.r_[U[t], output])
        rows.append(np.r_[U[t], x])
        if t:
            weight, bias = ridge(np.array(rows[:t]), Y[:t], 0.1)
            output = weight @ rows[t] + bias
        outputs.append(output)
    model = ESN(reservoir, 2, readout=partial(RLS, alpha=0.1))
    assert relative_error(model.adapt(U[:30], Y[:30], teacher_forcing=False)[0], outputs) < 1e-7


def test_force_tames_a_chaotic_reservoir():
    phase = np.arange(2300) * 2 * np.pi / 50
    target, separations, errors = np.sin(phase) + 0.4 * np.sin(2 * phase), [], []
    for seed in range(3):
        reservoir = Reservoir(
            0,
            400,
            feedback_size=1,
            spectral_radius=1.6,
            leak_rate=0.2,
            bias_scaling=0,
            fan_in=30,
            seed=seed,
            **F64,
        )
        start = 0.5 * torch.randn(400, **F64)
        final = reservoir(torch.zeros(2, 2000, 1, **F64), torch.stack([start, start + 1e-9]))[1]
        separations.append((final[0] - final[1]).abs().max())
        model = ESN(reservoir, 1, readout=partial(RLS, alpha=1.0))
        _, state = model.adapt(
            None, target[:2000], nn.functional.pad(final[0], (0, 1)), teacher_forcing=False
        )
        errors.append(np.mean((array(model.forecast(None, 300, state=state))[:, 0] - target[2000:]) ** 2))
    assert np.median(separations) > 1e-6
    assert np.median(errors) < 0.01 * target.var()


def test_other_readouts():
    from sklearn.linear_model import Ridge

    reservoir, (u, y) = Reservoir(2, 15, **F64), forecast_pairs(Y)
    model, expected = (
        ESN(reservoir, 2, readout=Ridge(alpha=0.5)).fit(u, y),
        ESN(reservoir, 2, alpha=0.5).fit(u, y),
    )
    assert_close(model.forecast(u, 5), expected.forecast(u, 5))
    network = nn.Sequential(nn.Linear(17, 16), nn.Tanh(), nn.Linear(16, 2))
    assert np.mean((array(ESN(reservoir, 2, readout=network).fit(u, y).predict(u)) - y) ** 2) < 0.05 * y.var()
    with pytest.raises(ValueError, match="alpha and solver"):
        ESN(reservoir, 2, alpha=1.0, readout=RLS)
    with pytest.raises(ValueError, match="must map 17 features"):
        ESN(reservoir, 2, readout=RLS(5, 2))
    with pytest.raises(TypeError, match="online readout"):
        expected.adapt(u, y)
