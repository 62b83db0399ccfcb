"""What a model has gathered or learned is not lost, and an ensemble is a layer like any other."""

import pickle
from functools import partial

import numpy as np
import pandas as pd
import pytest
import torch
from sklearn.linear_model import LinearRegression
from torch import nn

import torch_esn
from tests.faults.cases import QUIET, U, Y, array, ensemble, esn, gap, layer
from torch_esn import (
    BPDC,
    ESN,
    LMS,
    NVAR,
    RLS,
    Bidirectional,
    Ensemble,
    Parallel,
    Reservoir,
    SequenceClassifier,
    Stack,
)

pytestmark = QUIET
HALVES = [(U[:300], Y[:300]), (U[300:], 0.2 * Y[300:])]
ALPHAS = [1e-4, 1e-2, 1.0]


def reloaded(model, how, build, path):
    if how == "pickle":
        return pickle.loads(pickle.dumps(model))
    if how == "file":
        torch_esn.save(model, path / "model")
        return torch_esn.load(path / "model")
    twin = build()
    twin.load_state_dict(model.state_dict())
    return twin


@pytest.mark.parametrize("how", ["file", "state_dict", "pickle"])
@pytest.mark.parametrize("solved", [False, True])
@pytest.mark.parametrize(
    "build",
    [lambda: esn(layer(noise=0.01), normalize=True), lambda: esn(solver="qr"), lambda: esn(ensemble())],
)
def test_accumulated_data_outlasts_any_number_of_saves(how, solved, build, tmp_path):
    model, want = build(), build()
    for half in HALVES:
        want.accumulate(*half)
        model.accumulate(*half)
        for _ in range(2):
            model = reloaded(model.solve() if solved else model, how, build, tmp_path)
    assert gap(model.solve().predict(U), want.solve().predict(U)) < 1e-5


@pytest.mark.parametrize("how", ["state_dict", "pickle"])
@pytest.mark.parametrize("build", [esn, lambda: esn(ensemble())])
def test_adding_to_a_fit_that_was_saved_without_its_statistics_is_reported(how, build, tmp_path):
    with pytest.warns(UserWarning, match="will fit the new data alone"):
        reloaded(build().fit(U, Y), how, build, tmp_path).accumulate(U, Y)


def test_other_losses_of_rows_are_reported():
    model = ESN(layer(), 1, readout=LinearRegression())
    model.accumulate(U, Y)
    with pytest.warns(UserWarning, match="will fit the new data alone"):
        pickle.loads(pickle.dumps(model)).accumulate(U, Y)
    model = esn(normalize=True)
    model.accumulate(U, Y)
    with pytest.warns(UserWarning, match="calibrate discards"):
        model.calibrate(U)


@pytest.mark.parametrize("readout", [RLS, LMS, BPDC])
def test_reset_keeps_online_weights_and_forgets_the_rows(readout):
    model = ESN(layer(), 1, readout=readout).fit(U, Y)
    want = model.predict(U)
    model.reset()
    assert torch.equal(model.predict(U), want)
    if readout is RLS:
        model.accumulate(U, -Y)
        assert gap(model.predict(U), -want) < 0.05
    assert torch.equal(model.fit(U, Y).predict(U), want)


def test_a_failed_fit_leaves_the_names_and_the_handles_of_hooks():
    model, calls = esn().fit(pd.DataFrame(U, columns=["load", "heat"]), Y), []
    handle, saved = model.readout.register_forward_hook(lambda *_: calls.append(1)), model.get_extra_state()
    with pytest.raises(ValueError, match="must be finite"):
        model.fit(U, np.nan * Y)
    handle.remove()
    model.predict(U)
    assert not calls and torch.equal(model.get_extra_state(), saved)


def members(**options):
    return [Reservoir(2, 10 + seed, seed=seed, dtype=torch.float64, **options) for seed in range(3)]


@pytest.mark.parametrize(
    "around",
    [
        Stack,
        Bidirectional,
        lambda inner: Stack(Reservoir(2, 2, seed=9, dtype=torch.float64), inner, nn.Tanh(), output="all"),
        lambda inner: Parallel(NVAR(2, dtype=torch.float64), inner, nn.Identity()),
    ],
)
def test_an_ensemble_inside_another_layer_averages_its_members(around, tmp_path):
    def outputs(inner):
        model = reloaded(esn(around(inner), squares=True).fit(U, Y), "file", None, tmp_path)
        parts = np.split(U, 20)
        classifier = SequenceClassifier(around(inner), 2, alpha=0.1, segments=2).fit(parts, np.arange(20) % 2)
        return torch.cat([model.predict(U).flatten(), classifier.decision_function(parts).flatten()])

    assert gap(outputs(Ensemble(*members())), sum(map(outputs, members())) / 3) < 1e-7


def test_members_that_are_mixed_get_one_readout():
    assert isinstance(esn(Stack(ensemble(), nn.Linear(60, 9))).readout, torch_esn.Ridge)


def test_rescaling_gives_every_member_the_setting(tmp_path):
    varied = [
        Reservoir(
            2,
            10 + seed,
            seed=seed,
            feedback_size=1,
            input_scaling=[seed, 1],
            bias_scaling=0,
            spectral_radius=0.3 + seed,
            dtype=torch.float64,
        )
        for seed in range(3)
    ]
    settings = {"input_scaling": 0.4, "feedback_scaling": 0.1, "bias_scaling": 0.7, "spectral_radius": 0.5}
    want = Ensemble(*members(feedback_size=1, **settings)).to_dense()
    loaded = reloaded(Ensemble(*varied), "file", None, tmp_path)
    torch.testing.assert_close(
        loaded.rescaled(input_scaling=3, spectral_radius=2).rescaled(**settings).to_dense(), want
    )


@pytest.mark.parametrize("solver", ["cholesky", "qr"])
def test_an_ensemble_is_cross_validated(solver):
    build = partial(esn, Ensemble(*members()), solver=solver)
    errors = np.zeros(3)
    for held in np.split(np.arange(600), 3):
        weight = np.ones(600)
        weight[held] = 0
        fits = [build(alpha=alpha).fit(U, Y, sample_weight=weight) for alpha in ALPHAS]
        errors += [np.mean((array(fit.predict(U)) - Y)[held] ** 2) / 3 for fit in fits]
    model = build()
    scores = model.readout.cross_validate(model.statistics(U, Y, folds=3), ALPHAS)
    assert gap(scores.errors[:, 0], errors) < 1e-6
    assert gap(model.predict(U), build(alpha=scores.best).fit(U, Y).predict(U)) < 1e-8


def test_folds_are_fitted_with_noise_and_scored_without():
    build = partial(esn, layer(noise=0.2, dtype=torch.float64), teacher_noise=0.1)
    errors = 0
    for held in np.split(np.arange(600), 2):
        fit = build().fit(U, Y, sample_weight=~np.isin(np.arange(600), held))
        errors += np.mean((array(fit.predict(U)) - Y)[held] ** 2) / 2
    model = build()
    assert (
        gap(model.readout.cross_validate(model.statistics(U, Y, folds=2), [1e-4]).errors[0, 0], errors) < 1e-6
    )
    assert gap(model.predict(U), build().fit(U, Y).predict(U)) < 1e-8


def test_unsolved_statistics_that_a_save_leaves_out_are_reported(tmp_path):
    model = esn()
    model.readout.statistics = model.statistics(U, Y)
    with pytest.warns(UserWarning, match="saved without its statistics"):
        torch_esn.save(model, tmp_path / "model")
