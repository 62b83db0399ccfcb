"""The leave-one-out ridge, against refitting without each row."""

import copy

import numpy as np
import pytest
import torch
from sklearn.linear_model import RidgeCV

import torch_esn
from tests.readouts.problems import DOUBLE, affine, assert_near, least_squares, problem
from torch_esn.readouts import LeaveOneOutRidge, NonFiniteError

ALPHAS = [0.01, 1.0, 30.0, 1e4]
each_form = pytest.mark.parametrize(
    ("rows", "features"),
    [(12, 30), (15, 15), (16, 15), (40, 6)],
    ids=["dual", "square", "just primal", "primal"],
)


def refitted(x, y, alpha, weight):
    predictions = []
    for row in range(len(x)):
        others = np.arange(len(x)) != row
        predictions.append(least_squares(x[others], y[others], alpha, weight[others]) @ [*x[row], 1])
    return np.array(predictions)


@each_form
@pytest.mark.parametrize("weighted", [False, True])
def test_errors_and_weights_are_those_of_refitting(rows, features, weighted, device):
    x, y = problem(rows, features, noise=2)
    weight = np.random.default_rng(0).uniform(0.2, 3, rows) if weighted else np.ones(rows)
    ridge = LeaveOneOutRidge(features, 2, alphas=ALPHAS, device=device, **DOUBLE).fit(x, y, weight)
    held_out = {alpha: refitted(x, y, alpha, weight) for alpha in ALPHAS}
    errors = {alpha: np.average(((y - one) ** 2).mean(1), weights=weight) for alpha, one in held_out.items()}
    assert ridge.errors_ == pytest.approx(errors, rel=1e-8)
    assert ridge.alpha_ == min(errors, key=errors.get)
    assert_near(ridge.held_out_.predictions, held_out[ridge.alpha_], 1e-8)
    assert_near(affine(ridge), least_squares(x, y, ridge.alpha_, weight))


@pytest.mark.parametrize(("rows", "features"), [(12, 30), (300, 600), (40, 6)])
def test_its_own_alphas_follow_the_units_and_agree_with_scikit_learn(rows, features):
    x, y = problem(rows, features, noise=2)
    ridge, scaled = (LeaveOneOutRidge(features, 2, **DOUBLE).fit(unit * x, y) for unit in (1, 1000))
    peer = RidgeCV(list(ridge.errors_)).fit(x, y)
    assert ridge.alpha_ == pytest.approx(peer.alpha_)
    assert_near(ridge(torch.tensor(x)), peer.predict(x), 1e-8)
    assert_near(scaled(torch.tensor(1000 * x)), peer.predict(x), 1e-8)


def test_many_rows_stream_in_two_passes_and_few_are_kept():
    x, y = problem(9000, 5)
    ridge, passes = LeaveOneOutRidge(5, 2, **DOUBLE), 0
    while not passes or ridge.wants_another_pass:
        for chunk in np.split(np.arange(9000), [2, 4, 1000, 1001, 5000]):
            ridge.accumulate(x[chunk], y[chunk])
        assert not ridge._rows
        ridge.solve()
        passes += 1
    assert passes == 2
    assert_near(ridge.held_out_.targets, y[::3])
    assert_near(affine(ridge), least_squares(x, y, ridge.alpha_))


@each_form
def test_a_weight_of_zero_hides_a_row(rows, features):
    x, y = problem(rows + 1, features)
    y[0], weight = np.nan, np.r_[0, np.ones(rows)]
    ridge = LeaveOneOutRidge(features, 2, **DOUBLE)
    assert_near(affine(ridge.fit(x, y, weight)), affine(copy.deepcopy(ridge).fit(x[1:], y[1:])))


@each_form
def test_constant_features_give_the_mean(rows, features):
    _, y = problem(rows, features)
    ridge = LeaveOneOutRidge(features, 2, **DOUBLE).fit(np.full((rows, features), 3.0), y)
    assert_near(ridge(torch.full((features,), 3.0, **DOUBLE)), y.mean(0))


@each_form
def test_a_failed_fit_changes_nothing_and_a_file_keeps_the_fit(rows, features, tmp_path):
    x, y = problem(rows, features)
    ridge = LeaveOneOutRidge(features, 2, **DOUBLE).fit(x, y)
    before, alpha = affine(ridge).copy(), ridge.alpha_
    for bad in ((x * np.nan, y), (x, y * np.inf)):
        with pytest.raises(NonFiniteError):
            ridge.fit(*bad)
    torch_esn.save(ridge, tmp_path / "ridge")
    for kept in (ridge, torch_esn.load(tmp_path / "ridge")):
        assert kept.alpha_ == alpha and np.array_equal(affine(kept), before)


def test_misuse_is_named():
    (x, y), ridge = problem(20, 3), LeaveOneOutRidge(3, 2)
    with pytest.raises(ValueError, match="at least 2 rows"):
        ridge.fit(x[:1], y[:1])
    with pytest.raises(ValueError, match="one weight a row"):
        ridge.fit(x, y, np.abs(y))
    with pytest.raises(ValueError, match="alphas"):
        LeaveOneOutRidge(3, 2, alphas=[1.0, 0.0])
    ridge.accumulate(x, y)
    ridge.solve().accumulate(x[1:], y[1:])
    with pytest.raises(ValueError, match="the same 20 rows, got 19"):
        ridge.solve()
