import copy
import warnings

import numpy as np
import pandas as pd
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from torch.testing import assert_close
from torch.utils.data import DataLoader, TensorDataset

from tests.oracles import array, relative_error, ridge, run, stepper, waves
from torch_esn import ESN, Bidirectional, DivergenceError, Ensemble, NotFittedError, Reservoir, forecast_pairs

F64 = {"dtype": torch.float64}
U, Y = forecast_pairs(waves(301, 2) + np.random.default_rng(0).normal(0, 0.05, (301, 2)))


def build(**options):
    return ESN(Reservoir(2, 20, leak_rate=0.5, seed=0, **F64), 2, **{"alpha": 1e-2, **options})


@pytest.mark.parametrize("include_input", [False, True])
@pytest.mark.parametrize("squares", [False, True])
@pytest.mark.parametrize("normalize", [False, True])
def test_fit_predict_and_forecast_match_numpy(include_input, squares, normalize, device):
    u, y = (50 * U + [1000, -30], 50 * Y + [1000, -30]) if normalize else (U, Y)
    model = build(include_input=include_input, squares=squares, normalize=normalize).to(device)
    model.fit(u, y, washout=30, chunk_size=70)

    def features(inputs):
        inputs = (inputs - u.mean(0)) / u.std(0) if normalize else inputs
        states = run(stepper(model.reservoir, 0.5), inputs, 20)
        plain = np.c_[inputs, states] if include_input else states
        return np.c_[plain, plain**2] if squares else plain

    weight, bias = ridge(features(u)[30:], y[30:], 1e-2)
    assert relative_error(model.readout.weight, weight) < 1e-8
    assert relative_error(model.predict(u), features(u) @ weight.T + bias) < 1e-9
    series = u[:50]
    for _ in range(6):
        series = np.r_[series, features(series)[-1:] @ weight.T + bias]
    assert relative_error(model.forecast(u[:50], 6), series[50:]) < 1e-8


@given(
    shapes=st.lists(st.tuples(st.integers(1, 30), st.integers(0, 29)), min_size=1, max_size=9),
    chunk_size=st.integers(1, 200),
    padded=st.booleans(),
)
def test_ragged_weighted_fit_matches_numpy(shapes, chunk_size, padded):
    rng = np.random.default_rng(0)
    lengths, washout = [n for n, _ in shapes], [w % n for n, w in shapes]
    inputs, targets, weights = ([rng.random((n, width)) for n in lengths] for width in (2, 2, 1))
    model = build()
    states = [np.c_[u, run(stepper(model.reservoir, 0.5), u, 20)] for u in inputs]
    x, y, w = (
        np.concatenate([a[k:] for a, k in zip(part, washout, strict=True)])
        for part in (states, targets, weights)
    )
    weight, bias = ridge(x, y, 1e-2, w[:, 0])
    options = {"chunk_size": chunk_size}
    if padded:
        inputs, targets, weights = (
            np.array([np.pad(a, ((0, 33 - len(a)), (0, 0)), constant_values=np.nan) for a in part])
            for part in (inputs, targets, weights)
        )
        options["lengths"] = lengths
    outputs = model.fit(inputs, targets, washout=washout, sample_weight=weights, **options).predict(
        inputs, **options
    )
    for output, state in zip(outputs, states, strict=True):
        assert relative_error(output[: len(state)], state @ weight.T + bias) < 1e-8
        assert not output[len(state) :].any()


@pytest.mark.parametrize("normalize", [False, True])
def test_ten_chunks_fit_what_one_fit_does(normalize):
    expected = build(normalize=normalize).fit(U, Y, washout=20).predict(U)
    pieces = list(zip(np.split(U, 10), np.split(Y, 10), strict=True))
    by_hand, state = build(normalize=normalize), None
    if normalize:
        by_hand.calibrate(U)
    for index, (u, y) in enumerate(pieces):
        state = by_hand.accumulate(u, y, state, washout=0 if index else 20)
    assert relative_error(by_hand.solve().predict(U), expected) < 1e-10
    streamed = build(normalize=normalize).fit(pieces, washout=20, continuous=True)
    assert relative_error(torch.cat(list(streamed.predict(pieces, continuous=True))), expected) < 1e-10


def test_a_streams_washout_may_span_items():
    pieces = zip(np.split(U, 10), np.split(Y, 10), strict=True)
    assert_close(
        build().fit(pieces, washout=75, continuous=True).predict(U), build().fit(U, Y, washout=75).predict(U)
    )


def test_loader_of_independent_sequences():
    u, y = torch.tensor(U).view(10, 30, 2), torch.tensor(Y).view(10, 30, 2)
    loaded = build(normalize=True).fit(DataLoader(TensorDataset(u, y), batch_size=3), washout=5)
    assert_close(loaded.predict(u), build(normalize=True).fit(u, y, washout=5).predict(u))


def test_fit_starts_afresh_and_solve_needs_no_second_pass():
    model = build(normalize=True).fit(5 * Y, U).fit(U, Y)
    assert_close(model.predict(U), build(normalize=True).fit(U, Y).predict(U))
    assert_close(model.solve(3.0).predict(U), build(normalize=True, alpha=3.0).fit(U, Y).predict(U))


def memory_mapped(data, tmp_path):
    np.save(tmp_path / "data.npy", data)
    return np.load(tmp_path / "data.npy", mmap_mode="r")


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    "form",
    [
        lambda a, _: a.astype(np.int16),
        lambda a, _: a.astype(">f4"),
        lambda a, _: np.asfortranarray(a[::-1])[::-1],
        lambda a, _: a.tolist(),
        lambda a, _: pd.DataFrame(a).astype("Int64"),
        lambda a, _: torch.tensor(a, dtype=torch.bfloat16, requires_grad=True),
        memory_mapped,
    ],
)
def test_forms_of_data(form, tmp_path):
    data = np.round(3 * U)
    expected, given = build().fit(data, Y), form(data, tmp_path)
    model = build().fit(given, Y)
    assert_close(model.predict(given), expected.predict(data))
    assert_close(model.forecast(given, 3), expected.forecast(data, 3))


@pytest.mark.parametrize("form", [np.asarray, pd.Series, list, torch.tensor])
def test_a_flat_series_is_one_channel(form):
    series, model = waves(200), ESN(Reservoir(1, 20), 1)
    expected = model.fit(*forecast_pairs(series)).forecast(series, 4)
    assert_close(model.fit(*forecast_pairs(form(series[:, 0]))).forecast(form(series[:, 0]), 4), expected)


def test_time_first_layout():
    u, y = U.reshape(5, 60, 2), Y.reshape(5, 60, 2)
    model = ESN(Reservoir(2, 20, leak_rate=0.5, seed=0, batch_first=False, **F64), 2, alpha=1e-2)
    model.fit(u.swapaxes(0, 1), y.swapaxes(0, 1), washout=4)
    expected = build().fit(u, y, washout=4)
    assert_close(model.predict(u.swapaxes(0, 1)).transpose(0, 1), expected.predict(u))
    assert_close(model.forecast(u.swapaxes(0, 1), 3).transpose(0, 1), expected.forecast(u, 3))


def test_batched_forecasts_equal_separate_ones():
    model, histories = build().fit(U, Y), [U[:40], U[100:101], U[200:217]]
    assert_close(
        model.forecast(histories, 9), torch.stack([model.forecast(history, 9) for history in histories])
    )
    state = model(torch.tensor(U[:25]))[1]
    assert_close(model.forecast(U[25:40], 9, state=state), model.forecast(U[:40], 9))


@pytest.mark.parametrize("activation", ["tanh", torch.tanh], ids=["fused", "stepwise"])
def test_forecast_with_supplied_channels_and_direct_horizons(activation):
    series = 7 * waves(200, 3) + 3
    model = ESN(Reservoir(3, 20, activation=activation, **F64), 4, alpha=1e-2, normalize=True)
    input, target = forecast_pairs(series, [1, 5], channels=[2, 0])
    assert np.array_equal(target[0], np.r_[series[1, [2, 0]], series[5, [2, 0]]])
    assert len(input) == len(target) == 195
    model.fit(input, target)
    known, expected = series[:50], []
    for supplied in series[50:56, 1]:
        expected.append(array(model.predict(known)[-1]))
        known = np.r_[known, [[expected[-1][1], supplied, expected[-1][0]]]]
    assert (
        relative_error(
            model.forecast(series[:50], 6, loop=[2, 0, None, None], future=series[50:56, 1]), expected
        )
        < 1e-10
    )


def test_an_ensemble_averages_its_members():
    members = [Reservoir(2, size, **F64) for size in (5, 9, 7)]
    separate = [ESN(member, 2, alpha=0.1, squares=True).fit(U, Y).predict(U) for member in members]
    assert_close(ESN(Ensemble(*members), 2, alpha=0.1, squares=True).fit(U, Y).predict(U), sum(separate) / 3)


def test_weight_zero_hides_a_missing_target():
    missing, weight = Y.copy(), np.ones((300, 2))
    missing[40:60, 1], weight[40:60, 1] = np.nan, 0
    model = build().fit(U, missing, sample_weight=weight)
    assert_close(model.predict(U)[:, 0], build().fit(U, Y).predict(U)[:, 0])
    assert_close(model.predict(U)[:, 1], build().fit(U, Y, sample_weight=weight[:, 1]).predict(U)[:, 1])


def test_folds_are_contiguous_blocks():
    model = build()
    features = array(model.features(torch.tensor(U))[0])[20:]
    for fold, rows in zip(model.statistics(U, Y, washout=20, folds=4), np.split(features, 4), strict=True):
        assert fold.count == 70
        assert relative_error(fold.feature_mean, rows.mean(0)) < 1e-12
    assert not model.fitted


def spoiled(data, value):
    data = data.copy()
    data[250, 1] = value
    return data


@pytest.mark.parametrize("method", ["fit", "accumulate"])
@pytest.mark.parametrize(
    ("message", "arguments"),
    [
        ("input must be finite.*NaN at step 250, channel 1", {"input": spoiled(U, np.nan)}),
        ("target must be finite.*-inf at step 250, channel 1", {"target": spoiled(Y, -np.inf)}),
        (
            "step 50, channel 1 of sequence 2",
            {"input": spoiled(U, np.inf).reshape(3, 100, 2), "target": Y.reshape(3, 100, 2)},
        ),
        ("sample_weight must be finite and not negative", {"sample_weight": spoiled(Y**2, -1)}),
        ("input must have 2 features.*got 1", {"input": U[:, 0]}),
        ("target must have 2 features.*got 1", {"target": Y[:, 0]}),
        ("target must have the length of input, 300 steps, got 299", {"target": Y[1:]}),
        ("target must hold 1 sequences", {"target": [Y, Y]}),
        ("washout must be shorter.*300", {"washout": 300}),
        ("washout must not be negative", {"washout": -1}),
        ("washout must be an integer", {"washout": 0.5}),
        ("input is empty", {"input": U[:0], "target": Y[:0]}),
        (r"lengths\[0\] must be at most 300", {"lengths": [301]}),
        ("input must hold real numbers", {"input": U.astype(complex)}),
        ("column 'day'", {"input": pd.DataFrame({"day": "Monday", "value": U[:, 0]})}),
        ("teacher must be None", {"teacher": Y}),
        ("target", {"target": None}),
    ],
)
def test_bad_data_is_named_and_loses_nothing(method, message, arguments):
    model = build(normalize=True).fit(3 * Y, U)
    before = model.predict(U)
    with pytest.raises((TypeError, ValueError), match=message):
        getattr(model, method)(**{"input": U, "target": Y, "chunk_size": 64, **arguments})
    assert torch.equal(model.predict(U), before)
    assert_close(model.solve().predict(U), before)


@pytest.mark.parametrize(
    ("message", "loader"),
    [
        ("loader is empty", iter([])),
        ("in item 1 of the loader: input must be finite", [(U, Y), (spoiled(U, np.nan), Y)]),
        (r"in item 0 of the loader: expected \(input, target", iter([U])),
    ],
)
def test_bad_loaders(message, loader):
    with pytest.raises((TypeError, ValueError), match=message):
        build().fit(loader)


def test_sequences_shorter_than_the_washout_get_a_warning():
    with pytest.warns(UserWarning, match="1 of 2 sequences add nothing"):
        model = build().fit([U, U[:5]], [Y, Y[:5]], washout=10)
    assert_close(model.predict(U), build().fit(U, Y, washout=10).predict(U))


def test_unfitted():
    for call in (lambda m: m.predict(U), lambda m: m.forecast(U, 2)):
        with pytest.raises(NotFittedError, match="fit"):
            call(build())


def test_bidirectional_refuses_streams():
    model = ESN(Bidirectional(Reservoir(2, 5)), 2)
    with pytest.raises(ValueError, match="continuous"):
        model.fit([(U, Y)], continuous=True)
    with pytest.raises(ValueError, match="backward in time"):
        model.accumulate(U, Y, model.accumulate(U, Y))


@pytest.mark.parametrize("leak_rate", [1.0, 0.02])
def test_saturation_warning_and_its_remedy(leak_rate):
    reservoir = Reservoir(2, 50, leak_rate=leak_rate)
    with pytest.warns(UserWarning, match="saturated.*normalize=True"):
        ESN(reservoir, 2).fit(100 * U, Y)
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        ESN(reservoir, 2, normalize=True).fit(100 * U, Y)


def test_exploding_states_are_reported():
    model = ESN(Reservoir(2, 20, activation="identity", spectral_radius=3), 2)
    with pytest.raises(DivergenceError, match="lower spectral_radius"):
        model.fit(U, Y)
    assert not model.fitted


def test_a_diverging_forecast_gives_the_step():
    model = ESN(Reservoir(1, 5), 1)
    model.readout.weight.data[0, 0] = 2
    with pytest.raises(DivergenceError, match="at step 127.*larger alpha"):
        model.forecast([1.0], 200)


def test_fit_and_predict_leave_the_mode_alone_and_only_fit_is_noisy():
    model = ESN(Reservoir(2, 20, noise=0.1, seed=0), 2, alpha=1e-3)
    noisy = copy.deepcopy(model).eval().fit(U, Y)
    assert not noisy.reservoir.training
    assert torch.equal(model.fit(U, Y).predict(U), noisy.predict(U))
    assert model.reservoir.training
    quiet = ESN(Reservoir(2, 20, seed=0), 2, alpha=1e-3).fit(U, Y)
    assert model.readout.weight.norm() < 0.5 * quiet.readout.weight.norm()


def test_a_warning_points_at_the_call():
    series = [torch.randn(50, 1), torch.randn(3, 1)]
    with pytest.warns(UserWarning, match="add nothing") as caught:
        ESN(Reservoir(1, 5), 1).fit(series, series, washout=10)
    assert caught[0].filename == __file__
