"""The extension's spectral radius has all the digits of a dense solver, or is not given."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import sparse

from torch_esn_kernels import cpu


def radius(matrix):
    matrix = sparse.csr_array(matrix)
    return cpu.radius(matrix.indptr, matrix.indices, matrix.data)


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
        cpu.radius(np.array(starts), np.array(columns), np.ones(2))
