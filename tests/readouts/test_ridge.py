import copy
import io
import pickle
import tracemalloc
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import torch

from tests.readouts.problems import (
    DOUBLE,
    SOLVERS,
    affine,
    assert_near,
    least_squares,
    problem,
    weights_with_gaps,
)
from torch_esn.readouts import GramAccumulator, NonFiniteError, Ridge, systems
from torch_esn_kernels import blas, cholesky


@pytest.fixture(params=["blas", "torch"])
def route(request, monkeypatch):
    """BLAS in several panels, or the plain torch route that GPUs take."""
    monkeypatch.setattr(cholesky, "_PANEL", 3)
    monkeypatch.setattr(cholesky, "_TILE", 2)
    if request.param == "torch":
        monkeypatch.setattr(blas, "serves", lambda _: False)
    return request.param


@pytest.mark.parametrize("solver", SOLVERS)
@pytest.mark.parametrize("bias", [True, False])
@pytest.mark.parametrize(("rows", "features"), [(700, 10), (9, 14), (30, 1)])
def test_solvers_match_least_squares(solver, bias, rows, features, route, device):
    x, y = problem(rows, features)
    ridge = Ridge(features, 2, alpha=0.3, bias=bias, solver=solver, device=device, **DOUBLE)
    for chunk in np.array_split(np.arange(rows), 4):
        ridge.accumulate(x[chunk], y[chunk])
    assert_near(affine(ridge.solve()), least_squares(x, y, 0.3, bias=bias))
    assert_near(affine(ridge.solve([2.0, 0.1])), least_squares(x, y, [2.0, 0.1], bias=bias))
    assert (ridge.alpha, ridge.alpha_) == (0.3, [2.0, 0.1])


@pytest.mark.parametrize("solver", SOLVERS)
def test_weights_per_output_repeat_rows_and_hide_targets(solver, route, device):
    x, y = problem(400)
    y, weight = weights_with_gaps(y)
    ridge = Ridge(7, 2, alpha=5.0, solver=solver, device=device, **DOUBLE).fit(x, y, weight)
    for output in range(2):
        rows = np.repeat(np.arange(400), weight[:, output].astype(int))
        assert_near(affine(ridge)[output], least_squares(x[rows], y[rows], 5.0)[output])


@pytest.mark.parametrize("solver", SOLVERS)
def test_an_offset_moves_only_the_intercept(solver):
    x, y = problem()
    shifted = Ridge(7, 2, alpha=0.1, solver=solver, **DOUBLE).fit(x, y + 1e6)
    assert_near(affine(shifted) - np.eye(1, 8, 7) * 1e6, least_squares(x, y, 0.1), 1e-9)


@pytest.mark.parametrize("solver", SOLVERS)
@pytest.mark.parametrize("rows", [300, 6])
@pytest.mark.parametrize("seed", range(3))
def test_singular_problems_get_the_least_norm(solver, rows, seed, route):
    x, y = problem(rows, seed=seed)
    x = np.column_stack([x, x[:, 0], 3 * x[:, 1] - x[:, 2], np.full(rows, 0.1)])
    ridge = Ridge(10, 2, alpha=0, solver=solver, **DOUBLE).fit(x, y)
    assert_near(ridge.weight, (np.linalg.pinv(x - x.mean(0), 1e-10) @ (y - y.mean(0))).T, 1e-9)


def test_a_large_singular_problem_raises_alpha_and_says_so(monkeypatch):
    monkeypatch.setattr(systems, "_SPECTRUM_FEATURES", 4)
    x, y = problem(noise=0)
    x = np.column_stack([x, x])
    with pytest.warns(UserWarning, match="below the rounding error"):
        ridge = Ridge(14, 2, alpha=0, **DOUBLE).fit(x, y)
    assert 0 < ridge.alpha_ < 1e-9
    assert_near(ridge(torch.tensor(x)), y)


@pytest.mark.parametrize("solver", ["qr", "pinv"])
def test_orthogonal_solvers_keep_twice_the_digits(solver):
    x = np.vander(np.linspace(0, 1, 500), 15)[:, :-1]
    ridge = Ridge(14, 1, alpha=0, solver=solver, **DOUBLE).fit(x, x.sum(1))
    assert np.linalg.cond(x) > 1e9
    assert_near(ridge.weight, np.ones((1, 14)), 1e-5)


def test_the_dual_form_needs_no_square_of_the_features():
    x, y = problem(5, 200_000)
    assert_near(Ridge(200_000, 2, alpha=1e-6, solver="dual", **DOUBLE).fit(x, y)(torch.tensor(x)), y, 1e-9)


def test_refits_peak_at_two_gram_matrices():
    """Everything large on this route comes from NumPy's allocator, which tracemalloc sees."""
    x, y = (part.astype(np.float32) for part in problem(256, 2200))
    ridge = Ridge(2200, 2, alpha=1.0)
    tracemalloc.start()
    try:
        ridge.fit(x, y).fit(x, y)
        with ridge.transaction():
            ridge.accumulate(x, y)
            ridge.solve()
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert 2 < peak / (8 * 2200**2) < 2.3


def test_non_finite_data_off_the_cpu_is_reported_by_the_solve(monkeypatch):
    monkeypatch.setattr(blas, "serves", lambda _: False)
    x, y = problem()
    bad = np.where(np.arange(300) == 5, np.nan, 1)
    for solver in SOLVERS:
        for arguments in [(x * bad[:, None], y), (x, y * bad[:, None]), (x, y, np.nan_to_num(bad, nan=-1))]:
            ridge = Ridge(7, 2, solver=solver)
            ridge.accumulate(*arguments)
            with pytest.raises(NonFiniteError, match="not finite"):
                ridge.solve()


def test_leading_dimensions_and_one_dimensional_targets():
    x, y = problem(outputs=1)
    ridge = Ridge(7, 1, alpha=1.0, **DOUBLE).fit(
        x.reshape(3, 100, 7), y.reshape(3, 100), np.full((3, 100), 2)
    )
    assert_near(affine(ridge), least_squares(x, y, 0.5))


def test_optimisers_and_compiled_modules_see_the_parameters():
    x, y = (torch.tensor(part) for part in problem())
    ridge = Ridge(7, 2, **DOUBLE)
    optimizer = torch.optim.SGD(ridge.parameters(), 0.1)
    compiled = torch.compile(ridge, fullgraph=True, backend="eager")
    assert not ridge.fitted and not compiled(x).any()
    (ridge(x) - y).square().mean().backward()
    optimizer.step()
    assert ridge.fitted
    ridge.fit(x, y)
    assert optimizer.param_groups[0]["params"][0] is ridge.weight
    assert_near(compiled(x), x @ ridge.weight.T + ridge.bias)


def saved_and_loaded(ridge, how):
    if how == "state_dict":
        twin = Ridge(7, 2).fit(*problem(seed=5))
        twin.load_state_dict(ridge.state_dict())
        return twin
    if how == "pickle":
        return pickle.loads(pickle.dumps(ridge))
    torch.save(ridge, file := io.BytesIO())
    return torch.load(io.BytesIO(file.getvalue()), weights_only=False)


@pytest.mark.parametrize("how", ["state_dict", "pickle", "torch.save"])
@pytest.mark.parametrize("solver", ["cholesky", "qr"])
def test_statistics_are_saved_only_when_asked(how, solver):
    ridge = Ridge(7, 2, solver=solver).fit(*problem())
    twin = saved_and_loaded(ridge, how)
    assert twin.alpha_ == ridge.alpha_
    with pytest.raises(RuntimeError, match="no rows"):
        twin.solve()
    ridge.keep_statistics = True
    assert_near(affine(saved_and_loaded(ridge, how).solve(9.0)), affine(ridge.solve(9.0)))


def test_a_deep_copy_and_an_assignment_have_their_own_statistics():
    x, y = problem()
    ridge, other = Ridge(7, 2).fit(x, y), Ridge(7, 2)
    other.statistics = ridge.statistics
    twin = copy.deepcopy(ridge)
    ridge.accumulate(x, y)
    assert [readout.statistics.count for readout in (ridge, twin, other)] == [600, 300, 300]
    assert set(other.state_dict()) == {"weight", "bias", "_extra_state"}


def test_fits_in_threads_equal_serial_ones():
    def fit(seed):
        return affine(Ridge(60, 2, **DOUBLE).fit(*problem(3000, 60, seed=seed)))

    with ThreadPoolExecutor(3) as pool:
        assert_near(list(pool.map(fit, range(6))), [fit(seed) for seed in range(6)], 1e-12)


def test_bad_options_and_hopeless_fits():
    x, y = problem()
    for message, options in [
        ("alpha", {"alpha": -1}),
        ("alpha", {"alpha": "gcv"}),
        ("alpha", {"alpha": [1, 2, 3]}),
        ("solver", {"solver": "svd"}),
        ("float32_products", {"solver": "qr", "float32_products": True}),
    ]:
        with pytest.raises(ValueError, match=message):
            Ridge(7, 2, **options)
    with pytest.raises(ValueError, match="output 1 has a sample_weight of 0"):
        Ridge(7, 2).fit(x, y, np.tile([1, 0], (300, 1)))
    with pytest.raises(NonFiniteError, match="too large to square"):
        Ridge(7, 2).fit(x * 1e200, y)
    with pytest.raises(OverflowError, match="float16"):
        Ridge(7, 2, dtype=torch.float16).fit(x, y * 1e6)


ALPHAS = [1e-3, 0.1, 1.0, 10.0, 100.0, 1e4]


def held_out_errors(x, y, train, test):
    design = np.column_stack([x[test], np.ones(len(test))])
    return np.array(
        [((design @ least_squares(x[train], y[train], a).T - y[test]) ** 2).sum(0) for a in ALPHAS]
    )


@pytest.mark.parametrize("solver", SOLVERS)
def test_validation_scores_each_alpha_for_each_output(solver, device):
    x, y = problem(120, 30, noise=np.array([0.1, 8]))
    ridge = Ridge(30, 2, solver=solver, device=device, **DOUBLE)
    ridge.accumulate(x[:50], y[:50])
    scores = ridge.validate(GramAccumulator(30, 2).update(x[50:], y[50:]), ALPHAS, per_output=True)
    expected = held_out_errors(x, y, np.arange(50), np.arange(50, 120)) / 70
    assert_near(scores.errors, expected)
    assert ridge.alpha_ == scores.best == [ALPHAS[index] for index in expected.argmin(0)]
    assert_near(affine(ridge), least_squares(x[:50], y[:50], scores.best))


@pytest.mark.parametrize("solver", SOLVERS)
def test_cross_validation_equals_refitting_on_each_split(solver):
    x, y = problem(100, 30, noise=4)
    ridge, blocks = Ridge(30, 2, solver=solver, **DOUBLE), np.array_split(np.arange(100), 3)
    folds = [ridge.new_statistics().update(x[block], y[block]) for block in blocks]
    scores = ridge.cross_validate(folds, ALPHAS)
    expected = (
        sum(held_out_errors(x, y, np.setdiff1d(np.arange(100), block), block) for block in blocks) / 100
    )
    assert_near(scores.errors, expected)
    assert_near(affine(ridge), least_squares(x, y, ALPHAS[expected.mean(1).argmin()]))
    assert [fold.count for fold in folds] == [34, 33, 33]
    with pytest.raises(ValueError, match="at least 2"):
        ridge.cross_validate(folds[:1])


def test_a_setting_reaches_the_statistics_of_a_ridge_that_release_0_1_pickled():
    state = Ridge(3, 1).__getstate__() | {"float32_products": False}
    del state["products"]
    ridge = Ridge.__new__(Ridge)
    ridge.__setstate__(state)
    ridge.solver = "qr"
    assert type(ridge.statistics).__name__ == "QRAccumulator"
