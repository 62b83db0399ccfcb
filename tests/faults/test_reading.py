"""Data is read as it was meant: by column name, along the right axis, and item by item."""

import pickle
from functools import partial

import numpy as np
import pandas as pd
import polars as pl
import pytest
import torch
from torch.utils.data import DataLoader, Dataset, TensorDataset

import torch_esn
from tests.faults.cases import QUIET, WAVES, U, Y, esn, gap, layer
from torch_esn import (
    RLS,
    Ridge,
    SequenceClassifier,
    analysis,
    baselines,
    collate,
    forecast_pairs,
    metrics,
    prefetch,
)
from torch_esn.sklearn import ESNClassifier, ESNRegressor

pytestmark = QUIET
NAMES, SWAPPED = ["load", "heat"], ["heat", "load"]
PARTS, TARGETS, LABELS = np.split(U, 6), np.split(Y, 6), [0, 1, 0, 1, 1, 0]
LIBRARIES = pytest.mark.parametrize("library", [pd, pl], ids=["pandas", "polars"])


def frame(values, names=NAMES, library=pd):
    return library.DataFrame(dict(zip(names, values.T, strict=True)))


def classifier(**options):
    return SequenceClassifier(layer(**options), 2, alpha=1e-2)


@LIBRARIES
@pytest.mark.parametrize("kept", ["in memory", "file", "state_dict", "pickle"])
@pytest.mark.parametrize("kind", ["esn", "gru"])
def test_names_decide_and_are_saved(library, kept, kind, tmp_path):
    def build():
        return esn() if kind == "esn" else baselines.GRU(2, 4, 1, seed=0)

    data = frame(U, library=library)
    model = build().fit(data, Y, **({} if kind == "esn" else {"epochs": 1}))
    want = model.predict(U)
    if kept == "file":
        torch_esn.save(model, tmp_path / "model")
        model = torch_esn.load(tmp_path / "model")
    elif kept == "state_dict":
        model, state = build(), model.state_dict()
        model.load_state_dict(state)
    elif kept == "pickle":
        model = pickle.loads(pickle.dumps(model))
    assert gap(model.predict(data[SWAPPED]), want) < 1e-6
    assert gap(model.predict(frame(np.c_[Y, U], ["other", *NAMES], library)), want) < 1e-6


@pytest.mark.parametrize("how", ["list", "loader", "prefetch", "accumulate", "pairs"])
def test_frames_of_one_fit_may_differ_in_order(how):
    outputs = [np.c_[target, -2 * target] for target in TARGETS]
    inputs = [frame(part)[SWAPPED if index % 2 else NAMES] for index, part in enumerate(PARTS)]
    targets = [frame(part, "ab")[list("ba" if index % 3 else "ab")] for index, part in enumerate(outputs)]
    model, want = esn(outputs=2, normalize=how != "accumulate"), esn(outputs=2, normalize=how != "accumulate")
    want.fit(*(forecast_pairs(PARTS) if how == "pairs" else (PARTS, outputs)))
    pairs = list(zip(inputs, targets, strict=True))
    if how == "accumulate":
        for pair in pairs:
            model.accumulate(*pair)
        model.solve()
    else:
        data = {"list": (inputs, targets), "loader": [pairs], "prefetch": [prefetch(pairs)]}
        model.fit(*data.get(how) or forecast_pairs(inputs))
    assert gap(model.predict(U), want.predict(U)) < 1e-4


def test_other_names_are_reported_and_unnamed_data_is_not():
    model = esn().fit(frame(U), Y)
    with pytest.warns(UserWarning, match=r"must have the columns \['load', 'heat'\], got \['a', 'b'\]"):
        assert gap(model.predict(frame(U, "ab")), model.predict(U)) == 0
    with pytest.raises(ValueError, match="must have the columns"):
        model.predict(frame(U, ["heat", "wind"]))
    assert gap(model.predict(pd.DataFrame(U)), model.predict(U)) == 0
    assert gap(model.predict(frame(U).set_axis(["x", "x"], axis=1)), model.predict(U)) == 0
    assert gap(model.fit(U, Y).predict(frame(U, "ab")), model.predict(U)) == 0


def test_a_pinned_scaling_keeps_its_columns():
    data = frame(U * [1, 100])
    want = esn(normalize=True).fit(data, Y).predict(data)
    assert gap(esn(normalize=True).calibrate(data).fit(data[SWAPPED], Y).predict(data), want) < 1e-4


def test_the_loop_and_the_future_go_by_name():
    data = frame(np.c_[WAVES, U[:, 0]], [*NAMES, "wind"])
    by_place = esn(layer(3), 2).fit(data.values[:-1], data.values[1:, [1, 0]], washout=50)
    want = by_place.forecast(data.values[:500], 9, loop=[1, 0], future=data.values[500:509, 2])
    model = esn(layer(3), 2).fit(data[:-1], data[1:][SWAPPED], washout=50)
    assert gap(model.forecast(data[:500][["wind", *SWAPPED]], 9, future=data[500:509]), want) < 1e-5


def test_a_history_and_a_teacher_go_by_name():
    data = frame(np.c_[U, Y], [*NAMES, "level"])
    model = esn(layer(feedback_size=1)).fit(data[NAMES], data["level"], washout=50)
    want = model.forecast(data.values[:500], 5, future=U[500:505])
    assert gap(model.forecast(data[:500][["level", *SWAPPED]], 5, future=data[500:505][SWAPPED]), want) < 1e-6
    assert gap(model.predict(data, teacher=data), model.predict(U, teacher=Y)) < 1e-6


def test_every_other_entry_goes_by_name(tmp_path):
    data, parts = frame(U), [frame(part) for part in PARTS]
    swapped = [part[SWAPPED] for part in parts]
    fitted = classifier().fit(parts, LABELS)
    assert gap(fitted.decision_function(swapped), fitted.decision_function(PARTS)) < 1e-6
    adapter = ESNClassifier(20, random_state=0).fit(parts, LABELS)
    assert gap(adapter.decision_function(swapped), adapter.decision_function(PARTS)) < 1e-6
    assert (
        metrics.mse(data, data[SWAPPED]) == metrics.mse(data[["load"]], data[["load"]].add_prefix("a")) == 0
    )
    tuned = analysis.tune(data, Y, hidden_size=10, space={"leak_rate": [1.0]}, seeds=1).model
    assert gap(tuned.predict(data[SWAPPED]), tuned.predict(U)) < 1e-6
    online = [torch_esn.ESN(layer(), 1, readout=RLS).fit(data, Y) for _ in range(2)]
    assert gap(online[0].adapt(data[SWAPPED], Y)[0], online[1].adapt(U, Y)[0]) < 1e-6
    for index, part in enumerate([parts[0], swapped[1]]):
        torch_esn.save_statistics(esn().fit(part, TARGETS[index]), tmp_path / str(index))
    with pytest.raises(ValueError, match="must have the columns"):
        torch_esn.merge_statistics(esn(), [tmp_path / "0", tmp_path / "1"])


@LIBRARIES
@pytest.mark.parametrize(
    "entry",
    [
        lambda data: esn().fit(data, Y),
        lambda data: forecast_pairs(data),
        lambda data: metrics.mse(data, U),
        lambda data: Ridge(2, 1).fit(data, Y),
        lambda data: collate([data]),
        lambda data: ESNRegressor(10).fit(data, Y[:, 0]),
        lambda data: ESNClassifier(10).fit([data, data], [0, 1]),
    ],
)
def test_dates_are_no_signal_at_any_entry(library, entry):
    stamps = np.datetime64("2024-01-01", "ms") + np.arange(600) * np.timedelta64(1, "h")
    with pytest.raises(TypeError, match="real numbers.*'stamp'"):
        entry(library.DataFrame({"stamp": stamps, "load": U[:, 0]}))


def test_dates_that_run_backwards_are_reported():
    data = frame(U).set_index(pd.date_range("2024", periods=600, freq="B"))
    model = esn().fit(data, Y)
    for entry in (model.predict, forecast_pairs):
        with pytest.warns(UserWarning, match="not in rising order"):
            entry(data[::-1])


class FirstFour(Dataset):
    def __len__(self):
        return 4

    def __getitem__(self, index):
        return PARTS[index % 6], TARGETS[index % 6]


@pytest.mark.parametrize("wrap", [lambda dataset: dataset, prefetch])
def test_a_dataset_ends_at_its_length(wrap):
    model = esn(normalize=True).fit(wrap(FirstFour()))
    assert (
        gap(
            list(model.predict(wrap(FirstFour()))),
            esn(normalize=True).fit(PARTS[:4], TARGETS[:4]).predict(PARTS[:4]),
        )
        < 1e-4
    )


@pytest.mark.parametrize("size", [1, 2, 3, 4])
@pytest.mark.parametrize("collate_fn", [list, tuple, lambda samples: samples], ids=["list", "tuple", "own"])
def test_loaders_of_lists_of_samples(size, collate_fn):
    inputs = [part[: 50 + 7 * index] for index, part in enumerate(PARTS)]
    targets = [part[:, ::-1].copy() for part in inputs]
    loader = DataLoader(list(zip(inputs, targets, strict=True)), size, collate_fn=collate_fn)
    model, want = esn(outputs=2).fit(loader), esn(outputs=2).fit(inputs, targets).predict(inputs)
    for items in (loader, DataLoader(inputs, size, collate_fn=collate_fn)):
        outputs = [torch.cat(item) if isinstance(item, list) else item for item in model.predict(items)]
        assert gap(torch.cat(outputs), torch.cat(want)) < 1e-4
    labelled = DataLoader(list(zip(inputs, LABELS, strict=True)), size, collate_fn=collate_fn)
    scores = classifier().fit(inputs, LABELS).decision_function(inputs)
    assert gap(classifier().fit(labelled).decision_function(labelled), scores) < 1e-4


def test_a_list_that_may_be_fields_or_samples_is_reported():
    model = esn(outputs=2).fit(U, U)
    with pytest.warns(UserWarning, match="or a batch of samples"):
        assert len(list(model.predict(iter([PARTS[:2], PARTS[2:4]])))) == 2
    assert gap(next(model.predict(DataLoader([(U, U)], batch_size=None))), model.predict(U)) == 0


def test_weights_and_lengths_in_each_others_place_are_reported():
    sequences, labels = torch.tensor(np.stack(PARTS)), torch.tensor(LABELS)
    with pytest.warns(UserWarning, match="If they are weights"):
        classifier().fit(DataLoader(TensorDataset(sequences, labels, 1 + labels), 3))
    with pytest.raises(TypeError, match="weights come fourth"):
        classifier().fit(DataLoader(TensorDataset(sequences, labels, 0.5 + labels), 3))
    with pytest.warns(UserWarning, match="look like lengths"):
        collate([(part, 0, len(part)) for part in PARTS])
    with pytest.warns(UserWarning, match="not for lengths"):
        classifier().fit(PARTS, LABELS).predict([(sequences, 50 + labels)])


def test_an_axis_that_is_not_time_is_reported():
    sequences = TensorDataset(torch.tensor(np.stack(PARTS)), torch.tensor(np.stack(TARGETS)))
    with pytest.warns(UserWarning, match="batch_first=False and reads that axis as time"):
        esn(layer(batch_first=False)).fit(DataLoader(sequences, 3))
    esn(layer(batch_first=False)).fit(
        DataLoader(sequences, 3, collate_fn=partial(collate, batch_first=False))
    )
    rows = TensorDataset(torch.tensor(U), torch.tensor(Y))
    with pytest.warns(UserWarning, match="shuffles single rows"):
        esn().fit(DataLoader(rows, 50, shuffle=True))
    assert gap(esn().fit(DataLoader(rows, 50), continuous=True).predict(U), esn().fit(U, Y).predict(U)) < 1e-4
    with pytest.warns(UserWarning, match="600 sequences of one step each"):
        esn().fit(U[:, None], Y[:, None])


def test_continuous_lists_with_weights_feedback_and_a_long_washout():
    weight, split = np.random.default_rng(1).random(600), partial(np.split, indices_or_sections=[10, 30, 400])
    whole = esn(layer(feedback_size=1), normalize=True).fit(U, Y, washout=50, sample_weight=weight)
    model = esn(layer(feedback_size=1), normalize=True)
    model.fit(split(U), split(Y), washout=50, sample_weight=split(weight), continuous=True)
    outputs = model.predict(split(U), teacher=split(Y), continuous=True)
    assert gap(torch.cat(outputs), whole.predict(U, teacher=Y)) < 1e-4
    with pytest.warns(UserWarning, match="continuous=True has no effect on a batch"):
        esn().fit(np.stack(PARTS), np.stack(TARGETS), continuous=True)


@pytest.mark.parametrize("workers", [0, 1])
def test_names_survive_collate(workers):
    samples = [
        (frame(part)[SWAPPED if index % 2 else NAMES], TARGETS[index]) for index, part in enumerate(PARTS)
    ]
    loader, want = DataLoader(samples, collate_fn=collate, num_workers=workers), esn().fit(PARTS, TARGETS)
    model = esn().fit(loader)
    assert gap(model.predict(frame(U)[SWAPPED]), want.predict(U)) < 1e-4
    assert gap(torch.cat(list(model.predict(loader))), want.predict(PARTS)) < 1e-4


@pytest.mark.parametrize("kind", [Ridge, RLS])
def test_a_readout_alone_goes_by_name(kind):
    readout = kind(2, 1, alpha=1e-6)
    for data in (frame(U), frame(U)[SWAPPED]):
        readout.accumulate(data, U @ [2, -1])
    assert gap(readout.solve().weight[0], [2, -1]) < 1e-4


def test_more_disorder_that_is_reported():
    data = frame(U).set_index(pd.date_range("2024", periods=600).date)[::-1]
    for entry in (esn().fit, ESNRegressor(10, input_scaling=0.3).fit):
        with pytest.warns(UserWarning, match="not in rising order"):
            entry(data, Y[:, 0])
    with pytest.warns(UserWarning, match="must have the columns"):
        metrics.mse(frame(U), frame(U, ["heat", "Load"]))
    with pytest.warns(UserWarning, match="batches single rows"):
        esn().fit(DataLoader(TensorDataset(torch.tensor(U), torch.tensor(Y)), 8))
