import copy
import gc
import pickle
import warnings
import weakref

import numpy as np
import pandas as pd
import pytest
import torch
from sklearn.linear_model import LinearRegression

from tests.reservoirs.catalogue import Gated
from tests.serving.cases import MODELS, UNTRANSLATED, called, data, esn, hybrid, local
from torch_esn import (
    BPDC,
    ESN,
    LMS,
    RLS,
    Bidirectional,
    DivergenceError,
    NotFittedError,
    Reservoir,
    baselines,
)
from torch_esn.reservoirs import Bank
from torch_esn.serving import engines
from torch_esn_kernels import cpu


def through(stream, rows, *targets):
    return np.array([stream(*step) for step in zip(rows, *targets, strict=True)])


@pytest.mark.parametrize("name", MODELS)
def test_a_stream_gives_what_a_call_does(name):
    model = MODELS[name]()
    input = data(25, (3,), seed=1)[0][..., : model.input_size]
    for dtype, tolerance in [(torch.float32, 1e-4), (torch.float64, 1e-11)]:
        output, state = called(model.to(dtype), input)
        batch, single = model.train().stream(), model.stream()
        assert batch.fused == (name not in UNTRANSLATED)
        pairs = [
            (through(batch, input.swapaxes(0, 1)).swapaxes(0, 1), output),
            (batch.state, state),
            (through(single, input[1]), output[1]),
            (single.state, state[1]),
        ]
        for ours, expected in pairs:
            assert ours.shape == expected.shape
            np.testing.assert_allclose(ours, expected, atol=tolerance, rtol=tolerance)


def test_a_stream_follows_the_equations():
    model, input = esn(Reservoir(2, 150, leak_rate=0.3, dtype=torch.float64)), data(30, seed=2)[0]
    weight, input_weight, bias = (part.numpy() for part in model.reservoir.to_dense())
    stream, state = model.stream(), np.zeros(150)
    for row in input:
        state = 0.7 * state + 0.3 * np.tanh(weight @ state + input_weight @ row + bias)
        expected = (
            model.readout.weight.detach().numpy() @ np.r_[row, state] + model.readout.bias.detach().numpy()
        )
        np.testing.assert_allclose(stream(row), expected, atol=1e-12)


@pytest.mark.parametrize(
    "build",
    [
        lambda: esn(readout=LinearRegression()),
        lambda: esn(Reservoir(2, 9, backend="reference")),
        local,
        hybrid,
        lambda: baselines.GRU(2, 4, 2, feedback=True, normalize=True).fit(*data(), epochs=1),
    ],
)
def test_models_that_are_not_fused_whole(build):
    model, input = build(), data(20, seed=1)[0]
    np.testing.assert_allclose(through(model.stream(), input), model.predict(input), atol=1e-5)


def test_without_the_extension_it_calls_the_model(monkeypatch):
    model, input = esn(), data(9)[0]
    expected = model.predict(input)
    monkeypatch.setattr(cpu, "_problem", "its extension is missing")
    monkeypatch.setattr(cpu, "_native", None)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        np.testing.assert_allclose(through(stream := model.stream(), input), expected, atol=1e-5)
    assert not stream.fused


def test_it_answers_in_kind_and_with_arrays_of_its_own():
    series = np.sin(np.arange(200) / 5)
    model = ESN(Reservoir(1, 20), 1, alpha=0.1).fit(series[:-1], series[1:])
    stream, expected = model.stream(), model.predict(np.ones(7)).numpy()
    rows = [
        1.0,
        1,
        [1.0],
        np.ones(1, np.float32),
        torch.ones(1, requires_grad=True),
        torch.tensor(1),
        np.ones((1, 1)),
    ]
    outputs = [stream(row) for row in rows]
    assert [type(output) for output in outputs] == [np.ndarray] * 4 + [torch.Tensor] * 2 + [np.ndarray]
    assert [output.shape for output in outputs] == [(1,)] * 6 + [(1, 1)]
    np.testing.assert_allclose([output.item() for output in outputs], expected[:, 0], atol=1e-5)


def test_named_rows_are_matched_to_the_columns_of_the_fit():
    input, target = data()
    frame = pd.DataFrame(input, columns=["flow", "heat"])
    model = ESN(Reservoir(2, 20), 2, alpha=0.1).fit(frame, target)
    swapped, stream = frame[["heat", "flow"]], model.stream()
    outputs = [stream(swapped.iloc[0]), stream(swapped.iloc[1].to_dict()), stream(swapped.iloc[2:3])[0]]
    dated = swapped.assign(site="north").set_index(pd.date_range("2020", periods=len(frame)))
    outputs += [stream(dated.iloc[3]), stream(next(dated[4:].itertuples()))]
    np.testing.assert_allclose(outputs, model.predict(frame[:5]), atol=1e-5)
    batch = model.stream()({"heat": input[:3, 1], "flow": input[:3, 0]})
    np.testing.assert_allclose(batch, model.predict(input[:3, None])[:, 0], atol=1e-5)
    with pytest.raises(ValueError, match="row must be finite.*channel 0"):
        stream({"heat": 1, "flow": None})
    with pytest.raises(TypeError, match="knows no column names"):
        esn().stream()({"heat": 1, "flow": 2})
    with pytest.raises(ValueError, match=r"row must have the columns \['flow', 'heat'\]"):
        stream({"heat": 1, "cold": 2})


def test_a_large_offset_keeps_its_digits():
    input, target = data()
    for layer in (Reservoir(2, 20), Gated()):
        model = ESN(layer, 2, normalize=True, alpha=0.1, include_output=True).fit(input + 1e9, target)
        expected = model.predict(input[:20] + 1e9)
        np.testing.assert_allclose(through(model.stream(), input[:20] + 1e9), expected, atol=1e-5)


def test_the_state_goes_out_and_comes_in():
    model, input = MODELS["feedback"](), data(20)[0]
    expected, stream = model.predict(input), model.stream()
    through(stream, input[:10])
    state = stream.state
    others = [
        model.stream(state),
        model.stream(state.numpy()),
        copy.copy(stream),
        pickle.loads(pickle.dumps(stream)),
    ]
    for each in (stream, *others):
        np.testing.assert_allclose(through(each, input[10:]), expected[10:], atol=1e-5)
    stream.state = state
    np.testing.assert_allclose(stream(input[10]), expected[10], atol=1e-5)
    stream.reset()
    np.testing.assert_allclose(stream(input[0]), expected[0], atol=1e-5)


@pytest.mark.parametrize(
    "build",
    [
        MODELS["feedback"],
        MODELS["generator"],
        MODELS["rls"],
        lambda: esn(Gated(), include_output=True, normalize=True),
        lambda: baselines.GRU(2, 4, 2, feedback=True, normalize=True).fit(*data(), epochs=1),
    ],
)
def test_a_teacher_primes_a_model_with_feedback(build):
    model, (input, teacher) = build(), data(12, seed=3)
    input, stream = input[:, : model.input_size], model.stream()
    outputs = [
        stream(row if len(row) else None, teacher=teacher[t] if t < 6 else None)
        for t, row in enumerate(input)
    ]
    np.testing.assert_allclose(np.array(outputs), model.predict(input, teacher=teacher[:6]), atol=1e-5)


def stepped(model):
    optimizer = torch.optim.SGD(model.parameters(), lr=0.1)
    model(torch.ones(3, 2))[0].sum().backward()
    optimizer.step()


CHANGES = {
    "refit": lambda model: model.fit(*data(seed=5)),
    "another alpha": lambda model: model.solve(100.0),
    "load": lambda model: model.load_state_dict(esn(normalize=True).state_dict()),
    "optimiser": stepped,
    "through data": lambda model: model.readout.weight.data.mul_(2),
    "through numpy": lambda model: np.copyto(model.reservoir.values.numpy()[-1:], 5),
    "new data": lambda model: setattr(model.readout.bias, "data", torch.ones(2)),
    "new buffer": lambda model: setattr(model.reservoir, "bias", torch.ones(37)),
    "pattern": lambda model: model.reservoir.columns[:10].fill_(3),
    "radius": lambda model: setattr(model.reservoir, "spectral_radius", 0.1),
    "activation": lambda model: setattr(model.reservoir, "activation", "relu"),
    "function": lambda model: setattr(model.reservoir, "activation", torch.sin),
    "output activation": lambda model: setattr(model, "output_activation", "tanh"),
    "scaling": lambda model: model.standardizer.scale.mul_(2),
    "new readout": lambda model: setattr(model, "readout", esn(readout=LMS).readout),
    "hook": lambda model: model.register_forward_hook(lambda _, __, result: (-result[0], result[1])),
    "readout's hook": lambda model: model.readout.register_forward_hook(lambda _, __, output: -output),
    "patch": lambda model: setattr(model, "_emit", lambda features: features[..., :2]),
    "cast": lambda model: model.double().readout.bias.data.add_(1),
    "shared memory": lambda model: model.share_memory().readout.bias.data.add_(1),
}


@pytest.mark.filterwarnings("ignore:.*was changed after")
@pytest.mark.parametrize("change", CHANGES)
def test_the_next_step_sees_any_change_to_the_model(change):
    model, input = esn(normalize=True), data(8)[0]
    stream = model.stream()
    through(stream, input[:4])
    state = stream.state[None]
    before = called(model, input[None, 4:], state)[0][0]
    CHANGES[change](model)
    after = called(model, input[None, 4:], state.to(model.readout.weight.dtype))[0][0]
    assert abs(after - before).max() > 1e-4
    np.testing.assert_allclose(through(stream, input[4:]), after, atol=1e-5)


@pytest.mark.parametrize("readout", [None, RLS])
def test_an_unchanged_model_is_prepared_once(readout, monkeypatch):
    model, (input, target), programs = esn(readout=readout), data(20), []
    prepare = engines.prepare
    monkeypatch.setattr(engines, "prepare", lambda *arguments: programs.append(1) or prepare(*arguments))
    stream = model.stream()
    through(stream, input, *[target] * bool(readout))
    model.predict(input)
    stream(input[0])
    assert len(programs) == 1


def test_a_stream_made_in_inference_mode_runs_outside_it():
    for model in (esn(), MODELS["rls"](), esn(Gated())):
        input = data(4)[0]
        with torch.inference_mode():
            stream = model.stream()
            first = through(stream, input[:2])
        np.testing.assert_allclose(np.r_[first, through(stream, input[2:])], model.predict(input), atol=1e-5)


def test_a_model_that_holds_its_own_stream_is_collected():
    model = esn()
    model._stream = model.stream()
    model._stream(np.zeros(2))
    reference = weakref.ref(model.reservoir)
    del model
    gc.collect()
    assert reference() is None


@pytest.mark.parametrize("forced", [True, False])
@pytest.mark.parametrize("readout", [RLS, LMS, BPDC])
@pytest.mark.parametrize("layer", [lambda: Reservoir(2, 20, feedback_size=2), Gated])
def test_learning_is_that_of_adapt(layer, readout, forced):
    model = ESN(
        layer().double(), 2, readout=readout, include_output=True, output_activation="tanh", normalize=True
    )
    input, target = data(15)
    twin, stream, outputs = copy.deepcopy(model.calibrate(input, target)), model.stream(), []
    expected, state = twin.adapt(input, target, teacher_forcing=forced)
    for step, (row, wanted) in enumerate(zip(input, target, strict=True)):
        if forced and step % 2:
            outputs.append(stream(row, wanted))
        else:
            outputs.append(stream(row))
            stream.learn(wanted, teacher_forcing=forced)
    np.testing.assert_allclose(outputs, expected, atol=1e-9)
    np.testing.assert_allclose(stream.state, state, atol=1e-9)
    torch.testing.assert_close(model.readout.weight, twin.readout.weight)
    torch.testing.assert_close(model._experience.targets, twin._experience.targets)
    assert ESN._experience.targets is None


@pytest.mark.parametrize("build", [esn, lambda: esn(readout=RLS), lambda: esn(Gated())])
@pytest.mark.parametrize(
    ("row", "error", "message"),
    [
        (np.array([0, np.nan]), ValueError, "row must be finite, got NaN or infinity in channel 1"),
        (torch.tensor([np.inf, 0]), ValueError, "channel 0"),
        ([None, 1], ValueError, "row must be finite"),
        (np.zeros(3), ValueError, r"row must have shape \(2,\) or \(batch, 2\), got \(3,\)"),
        (1.0, ValueError, "row must have shape"),
        (np.zeros((5, 2)), ValueError, r"the sequences that the state holds, \(2,\), got \(5, 2\)"),
        (np.zeros(2, complex), TypeError, "row must hold real numbers"),
        (None, TypeError, "row must hold real numbers, got NoneType"),
        (np.array([1e300, 0]), DivergenceError, "the stream diverged"),
    ],
)
@pytest.mark.filterwarnings("ignore:input channel 0 reaches")
def test_a_bad_row_leaves_the_state_as_it_was(build, row, error, message):
    model, input = build(), data(2)[0]
    stream = model.stream()
    stream(input[0])
    with pytest.raises(error, match=message):
        stream(row)
    np.testing.assert_allclose(stream(input[1]), model.predict(input)[1], atol=1e-5)


@pytest.mark.parametrize("layer", [lambda: Reservoir(2, 9), Gated])
def test_a_failed_update_undoes_its_step(layer):
    stream = esn(layer(), readout=RLS).stream()
    stream(np.ones(2))
    before = stream.state
    with pytest.raises(OverflowError, match="RLS diverged"):
        stream(np.zeros(2), [1e300, 1])
    assert torch.equal(stream.state, before)


def test_input_in_other_units_is_reported_once():
    stream = esn().stream()
    with pytest.warns(UserWarning, match="input channel 1 reaches 900, far outside") as caught:
        through(stream, np.array([[0, 900.0], [0, 1000], [0, 0]]))
    assert len(caught) == 1 and caught[0].filename == __file__


def test_bad_calls():
    row = np.zeros(2)
    with pytest.raises(NotFittedError):
        ESN(Reservoir(2, 5), 2).stream()
    with pytest.raises(ValueError, match="a Bank layer cannot stream"):
        ESN(Bank(2, 64), 2).stream()
    with pytest.raises(ValueError, match="a Bidirectional layer cannot stream"):
        esn(Bidirectional(Reservoir(2, 5))).stream()
    with pytest.raises(ValueError, match=r"state must have shape \(37,\) or \(batch, 37\), got \(3,\)"):
        esn().stream(torch.zeros(3))
    with pytest.raises(ValueError, match="state must be finite"):
        esn().stream(torch.full((37,), torch.nan))
    with pytest.raises(TypeError, match="online readout, such as readout=RLS, got Ridge"):
        esn().stream()(row, row)
    with pytest.raises(ValueError, match="teacher must be None"):
        esn().stream()(row, teacher=row)
    with pytest.raises(RuntimeError, match="calibrate"):
        ESN(Reservoir(2, 5), 2, readout=RLS, normalize=True).stream()(row, row)
    with pytest.warns(UserWarning, match="without the model's noise"):
        ESN(Reservoir(2, 5, noise=0.1), 2, readout=RLS).stream()(row, row)
    stream = ESN(Reservoir(2, 5), 2, readout=RLS, output_activation="tanh").stream()
    for target, message in [(0.0, r"shape \(2,\)"), ([0, np.nan], "be finite"), ([0, 1], "strictly between")]:
        with pytest.raises(ValueError, match=f"target must.*{message}"):
            stream(row, target)
    assert not stream.state.any()
    stream(row, row)
    with pytest.raises(RuntimeError, match="only once"):
        stream.learn(row)
    with pytest.raises(ValueError, match="one sequence, got 3"):
        stream.model.stream()(np.zeros((3, 2)), np.zeros((3, 2)))
