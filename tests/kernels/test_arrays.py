"""The extension's functions of arrays agree with NumPy, or decline. test_sanitizer.py runs these too."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import sparse

from tests import oracles
from torch_esn.reservoirs import weights
from torch_esn_kernels import cpu
from torch_esn_kernels.cpu import arrays


def radius(matrix):
    matrix = sparse.csr_array(matrix)
    return arrays.radius(matrix.indptr, matrix.indices, matrix.data)


def drawn(units, seed, fan_in=10):
    rng = np.random.default_rng(seed)
    return rng.uniform(-1, 1, (units, units)) * (rng.random((units, units)) < fan_in / units)


@given(units=st.integers(1, 140), seed=st.integers(0, 2**16), size=st.sampled_from([1, 1e-6, 1e9]))
def test_the_extensions_radius_of_a_random_matrix(units, seed, size):
    matrix = size * drawn(units, seed)
    expected = abs(np.linalg.eigvals(matrix)).max()
    for name in cpu.instruction_sets():
        with cpu.use_instruction_set(name):
            assert radius(matrix) == pytest.approx(expected, rel=1e-11, abs=0)


def hidden_behind_a_transient():
    """A chain of large gains feeds an eigenvalue of 1, and so drowns a lone one of 1.01."""
    matrix = np.diag(np.r_[np.full(90, 3.0), np.zeros(9)], -1)
    matrix[90, 90], matrix[99, 99] = 1, 1.01
    return matrix


@pytest.mark.parametrize(
    "matrix",
    [
        np.zeros((30, 30)),
        np.triu(np.ones((100, 100)), 1),
        np.eye(100, k=1) + 0.5 * np.eye(100),
        np.diag([1.0, 1.0, *[0.1] * 28]) + np.diag([1.0, *[0.0] * 28], 1),
        np.roll(np.eye(100), 1, 0),
        hidden_behind_a_transient(),
        1e200 * drawn(50, 0),
        1e-200 * drawn(50, 0),
        np.nan * drawn(50, 0),
    ],
    ids=["zero", "nilpotent", "Jordan", "Jordan pair", "ring", "transient", "vast", "tiny", "NaN"],
)
def test_the_extension_doubts_what_it_cannot_settle(matrix):
    assert radius(matrix) is None


@pytest.mark.parametrize(
    ("starts", "columns", "problem"),
    [
        ([0, 1, 2], [0, 2], "columns must"),
        ([0, 1, 2], [0, -1], "columns must"),
        ([0, 1, 3], [0, 1], "row_starts must"),
        ([0, 3, 2], [0, 1], "row_starts must"),
        ([0, 1, 2], [0], "expected compressed rows"),
        ([0], [0, 1], "expected compressed rows"),
    ],
)
def test_the_extensions_radius_checks_its_indices(starts, columns, problem):
    with pytest.raises(ValueError, match=problem):
        arrays.radius(np.array(starts), np.array(columns), np.ones(2))


@given(
    rows=st.integers(1, 40) | st.sampled_from([256, 257, 600]),
    features=st.integers(1, 60) | st.sampled_from([128, 200]),
    outputs=st.integers(1, 4) | st.just(50),
    dtype=st.sampled_from([np.float32, np.float64]),
)
def test_the_extensions_ridge_regression(rows, features, outputs, dtype):
    rng = np.random.default_rng(0)
    x, y = (3 + rng.normal(size=(features, rows))).astype(dtype).T, rng.normal(size=(rows, outputs))
    weight, bias = oracles.ridge(x.astype(float), y, 0.1)
    for name in cpu.instruction_sets():
        with cpu.use_instruction_set(name):
            solution = arrays.ridge(x, y, 0.1, 1e-9)
        assert solution[0].dtype == dtype
        tolerance = 1e-6 if dtype == np.float32 else 1e-10
        assert oracles.relative_error(np.c_[solution[0], solution[1]], np.c_[weight, bias]) < tolerance


@pytest.mark.parametrize(
    ("x_scale", "y_scale", "alpha"),
    [(1, 1, 0.0), (1e6, 1, 1.0), (np.nan, 1, 1.0), (1, np.inf, 1.0), (1, 1e45, 1.0)],
)
def test_the_extension_declines_a_ridge_regression_that_needs_care(x_scale, y_scale, alpha):
    x, y = np.random.default_rng(0).normal(size=(2, 30, 5))
    assert arrays.ridge(np.float32(x), y, 1.0, 1e-9) is not None
    assert arrays.ridge(np.float32(x_scale * x), y_scale * y, alpha, 1e-9) is None


@pytest.mark.parametrize(
    ("x", "y"), [((5, 2), (4, 1)), ((5,), (5, 1)), ((5, 2), (5,)), ((0, 2), (0, 1)), ((5, 0), (5, 1))]
)
def test_the_extensions_ridge_regression_checks_its_shapes(x, y):
    with pytest.raises(ValueError, match="expected rows"):
        arrays.ridge(np.ones(x), np.ones(y), 1.0, 1e-9)


# Of the draws for 300 000 units, about twenty are rejected and made again.
@pytest.mark.parametrize(("units", "fan_in"), [(1, 1), (5, 5), (7, 3), (64, 64), (101, 9), (300_000, 2)])
@pytest.mark.parametrize("kind", [np.random.PCG64, np.random.MT19937])
def test_the_extension_draws_the_columns_that_numpy_does(units, fan_in, kind, monkeypatch):
    def draw():
        rng = np.random.Generator(kind(3))
        return weights.random_matrix(rng, units, fan_in, None, "binary")[:3]

    native = draw()
    monkeypatch.setattr(arrays, "available", lambda: False)
    assert all(map(np.array_equal, native, draw()))


@pytest.mark.parametrize(("units", "fan_in"), [(5, 6), (5, 0), (0, 0), (2**31, 1)])
def test_the_extension_refuses_columns_that_cannot_be_drawn(units, fan_in):
    with pytest.raises(ValueError, match="expected 0 < fan_in"):
        arrays.distinct_columns(np.random.default_rng(0), units, fan_in)
