"""Short fits and forecasts take a way of their own, and must not differ from the general one."""

import copy
import pickle
import warnings

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

import torch_esn
from tests import oracles
from torch_esn import ESN, Reservoir, Ridge
from torch_esn.models import short
from torch_esn_kernels.cpu import arrays

SERIES = oracles.waves(241, 2) + np.random.default_rng(0).normal(0, 0.01, (241, 2))
X, Y = SERIES[:-1], SERIES[1:]
WHOLE = 10**6  # A chunk size, like any other option, leads to the general way.


class General(ESN):
    """So does a subclass."""


def build(kind=ESN, dtype=torch.float64, layer=None, **options):
    reservoir = Reservoir(2, 40, **{"leak_rate": 0.5, "seed": 0, "dtype": dtype} | (layer or {}))
    return kind(reservoir, 2, **{"alpha": 1e-3} | options)


@pytest.fixture(scope="module")
def served():
    """Whether each call that tried the short way was served by it."""
    calls = []

    def watched(function):
        def call(*arguments):
            result = function(*arguments)
            calls.append(result is not None and result is not False)
            return result

        return call

    with pytest.MonkeyPatch.context() as patch:
        for name in ("fit", "forecast"):
            patch.setattr(short, name, watched(getattr(short, name)))
        yield calls


def outcome(call):
    """The warnings of a call, and then its error if it has one."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            call()
        except Exception as error:
            return [str(warning.message) for warning in caught] + [repr(error)]
    return [str(warning.message) for warning in caught]


def test_a_short_fit_is_ridge_regression_on_the_states(served):
    model = build().fit(X, Y, washout=30)
    assert served[-1]
    assert "_statistics" not in vars(model.readout)  # The kernel has solved it.
    states = oracles.run(oracles.stepper(model.reservoir, leak=0.5), X, 40)
    weight, bias = oracles.ridge(np.c_[X, states][30:], Y[30:], 1e-3)
    assert oracles.relative_error(model.readout.weight, weight) < 1e-9
    assert oracles.relative_error(model.readout.bias, bias) < 1e-9


OPTIONS = {
    "dtype": st.sampled_from([torch.float32, torch.float64]),
    "include_input": st.booleans(),
    "squares": st.booleans(),
    "layer": st.fixed_dictionaries(
        {"activation": st.sampled_from(list(oracles.ACTIVATIONS)), "decay": st.sampled_from([1.0, 0.8])}
    ),
}
FORMS = [np.asarray, np.asfortranarray, torch.tensor, np.float32, lambda rows: rows[::-1].copy()[::-1]]


@pytest.mark.filterwarnings("ignore")
@given(
    options=st.fixed_dictionaries(OPTIONS | {"alpha": st.sampled_from([1e-3, 1, 0.0, "auto", [1e-2, 1.0]])}),
    form=st.sampled_from(FORMS),
    washout=st.sampled_from([0, 30, 230, 239]),
)
def test_a_short_fit_leaves_the_model_that_the_general_one_does(served, options, form, washout):
    quick, general = (build(**options) for _ in range(2))
    served.clear()
    said = outcome(lambda: quick.fit(form(X), form(Y), washout=washout))
    assert said == outcome(lambda: general.fit(form(X), form(Y), washout=washout, chunk_size=WHOLE))
    assert served == [True]
    torch.testing.assert_close(quick.state_dict(), general.state_dict())  # with all that it knows of the data
    assert torch.equal(quick.readout.statistics.gram, general.readout.statistics.gram)
    assert torch.equal(quick.readout.statistics.cross, general.readout.statistics.cross)


@pytest.mark.filterwarnings("ignore")
@given(
    options=st.fixed_dictionaries(
        OPTIONS | {"normalize": st.booleans(), "output_activation": st.sampled_from(["identity", "tanh"])}
    ),
    form=st.sampled_from(FORMS),
    offset=st.sampled_from([0, 1e4]),
    loop=st.sampled_from([None, [1, 0]]),
    known=st.sampled_from([2, 100]),
)
def test_a_short_forecast_has_the_bits_of_the_general_one(served, options, form, offset, loop, known):
    offset *= options["normalize"] and options["output_activation"] == "identity"
    quick = build(**options).fit(X + offset, Y + offset, washout=30)
    general = build(General, **options)
    general.load_state_dict(quick.state_dict())
    served.clear()
    history, results = form(X[:known] + offset), []
    said = [outcome(lambda m=m: results.append(m.forecast(history, 4, loop=loop))) for m in (quick, general)]
    assert said[0] == said[1] and served == [bool(results)]
    assert not results or torch.equal(*results)


def with_value(value):
    rows = X.copy()
    rows[7, 1] = value
    return rows


@pytest.mark.parametrize(
    ("input", "target", "washout", "layer", "expected"),
    [
        (with_value(np.nan), Y, 0, {}, "input must be finite"),
        (with_value(1e39), Y, 0, {}, "input must be finite"),
        (X, with_value(np.inf), 20, {}, "target must be finite"),
        (X, Y[1:], 0, {}, "must have the length"),
        (X[:, 0], Y, 0, {}, "must have 2 features"),
        (torch.tensor(X).to_sparse(), Y, 0, {}, "must be a dense tensor"),
        (X, Y, 240, {}, "washout must be shorter"),
        (X, Y, -1, {}, "must not be negative"),
        (X, Y, True, {}, "must be an integer"),
        (100 * X, Y, 0, {}, "saturated"),
        (X, 1e6 + Y, 0, {}, "vary too little"),
        (X, Y, 0, {"activation": "identity", "spectral_radius": 1.1, "leak_rate": 1.0}, "explode"),
        (X, Y, 0, {"activation": "identity", "spectral_radius": 5.0}, "left the finite range"),
    ],
)
def test_a_short_fit_says_the_same_of_bad_data(input, target, washout, layer, expected):
    quick, general = (build(kind, torch.float32, layer) for kind in (ESN, General))
    said = [outcome(lambda m=m: m.fit(input, target, washout=washout)) for m in (quick, general)]
    assert said[0] == said[1] and expected in str(said[0])
    assert quick.fitted == general.fitted


@pytest.mark.parametrize(
    ("history", "steps", "expected"),
    [
        (with_value(np.nan), 5, "history must be finite"),
        (X[:0], 5, "history is empty"),
        (X[:, :1], 5, "must have 2 features"),
        (X, 0, "steps must be at least 1"),
        (X, True, "steps must be an integer"),
        (X, 900, "diverged"),
        (X, 5, "may be unstable"),
    ],
)
def test_a_short_forecast_says_the_same_of_bad_data(history, steps, expected):
    models = [build(kind, torch.float32).fit(X, Y) for kind in (ESN, General)]
    for model in models:
        model.readout.weight.data[:, :2] += 5 * torch.eye(2)
    said = [outcome(lambda m=m: m.forecast(history, steps)) for m in models]
    assert said[0] == said[1] and expected in str(said[0])


def saved_and_merged(model, folder):
    torch_esn.save_statistics(model, folder / "statistics")
    return torch_esn.merge_statistics(build(), [folder / "statistics"])


def kept_and_pickled(model, _):
    model.readout.keep_statistics = True
    return pickle.loads(pickle.dumps(model))


def with_more_data(model, _):
    model.accumulate(Y, X)
    return model


def with_another_setting(model, _):
    model.alpha = 5.0
    return model


@pytest.mark.parametrize(
    "change",
    [
        lambda model, _: model,
        lambda model, _: copy.deepcopy(model),
        lambda model, _: model.float().double(),
        saved_and_merged,
        kept_and_pickled,
        with_more_data,
        with_another_setting,
    ],
)
def test_the_statistics_of_a_short_fit_serve_as_any_do(change, tmp_path):
    x, y = X.copy(), Y.copy()
    models = build().fit(x, y, washout=30), build().fit(x, y, washout=30, chunk_size=WHOLE)
    x[:], y[:] = 0, 0  # The caller's arrays are not what is kept.
    quick, general = (change(model, tmp_path).solve(0.1).readout.weight for model in models)
    assert oracles.relative_error(quick, general) < 1e-11


def test_a_short_fit_forgets_earlier_rows_and_saves_none():
    model = build()
    model.accumulate(Y, X)
    earlier = model.readout.statistics
    model.fit(X, Y, washout=30)
    assert len(pickle.dumps(model)) < 1.1 * len(pickle.dumps(build().fit(X, Y, chunk_size=WHOLE)))
    assert (earlier.count, model.readout.statistics.count) == (240, 210)
    model.fit(X, Y).reset()
    assert model.readout.statistics.empty


def test_a_short_fit_that_is_interrupted_as_it_writes_changes_nothing(monkeypatch):
    class Interrupting:
        def __array__(self, *_, **__):
            raise KeyboardInterrupt

    model = build().fit(X, Y, washout=30)
    before, solve = copy.deepcopy(model.state_dict()), arrays.ridge
    monkeypatch.setattr(arrays, "ridge", lambda *arguments: (solve(*arguments)[0], Interrupting()))
    with pytest.raises(KeyboardInterrupt):
        model.fit(Y, X)
    torch.testing.assert_close(model.state_dict(), before, rtol=0, atol=0)
    assert model.readout.statistics.count == 210


def test_autograd_notices_a_short_fit():
    model = build().fit(X, Y)
    output = model(torch.tensor(X, requires_grad=True))[0]
    model.fit(Y, X)
    with pytest.raises(RuntimeError, match="modified by an inplace operation"):
        output.sum().backward()


def test_a_model_that_was_cast_in_inference_mode_takes_a_short_fit():
    with torch.inference_mode():
        model = build(dtype=torch.float32).double()
    expected = build(General, torch.float32).double().fit(X, Y).readout.weight
    assert oracles.relative_error(model.fit(X, Y).readout.weight, expected) < 1e-9


@pytest.mark.parametrize("part", ["reservoir", "standardizer"])
def test_hooks_see_short_calls(part):
    model, calls = build(), []
    getattr(model, part).register_forward_hook(lambda *_: calls.append(1))
    model.fit(X, Y)
    assert len(calls) == 1
    model.forecast(X, 3)
    assert len(calls) == 1 + 1 + 3


def test_a_readout_without_a_bias_gets_none():
    model = build(alpha="auto", readout=lambda *sizes: Ridge(*sizes, alpha=1e-3, bias=False)).fit(X, Y)
    features = oracles.array(model.features(torch.tensor(X))[0])
    weight = np.linalg.solve(features.T @ features + 1e-3 * np.eye(42), features.T @ Y).T
    assert oracles.relative_error(model.readout.weight, weight) < 1e-8
    assert oracles.relative_error(model.forecast(X, 1)[0], weight @ features[-1]) < 1e-8


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_numpys_error_state_does_not_reach_short_calls(served):
    pulse = np.exp(-(np.linspace(-12, 12, 300) ** 2))
    with np.errstate(all="raise"):
        reservoir = Reservoir(1, 20, bias_scaling=1e-60, seed=0)
        ESN(reservoir, 1, alpha=1e-2).fit(pulse[:-1], pulse[1:]).forecast(pulse, 5)
    assert served[-2:] == [True, True]
