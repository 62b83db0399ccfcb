"""The extension's functions of NumPy arrays, which build and fit a small model. Each checks its shapes."""

import numpy as np
import torch

from torch_esn_kernels import cpu


def available() -> bool:
    return cpu._native is not None


def ridge(
    x: np.ndarray, y: np.ndarray, alpha: float, least_share: float
) -> tuple[np.ndarray, np.ndarray] | None:
    """The weight and the bias of a ridge regression, in the dtype of x, from float64 normal equations.

    None if they are not finite, or unless alpha is over `least_share` of every feature's sum of squares.
    """
    paired = x.ndim == y.ndim == 2 and len(x) == len(y) and x.size and y.size
    if not (paired and x.dtype in (np.float32, np.float64)):
        raise ValueError(f"expected rows of floats for x and y, got {x.dtype} {x.shape} and {y.shape}")
    (rows, features), outputs, solved = x.shape, y.shape[1], np.zeros(1, bool)
    weight, bias = np.empty((outputs, features), x.dtype), np.empty(outputs, x.dtype)
    arrays = np.ascontiguousarray(x), np.ascontiguousarray(y, np.float64), weight, bias, solved
    operands = [torch.from_numpy(array) for array in arrays]
    cpu._native.ridge(cpu._settings(operands[0]), rows, features, outputs, alpha, least_share, *operands)
    return (weight, bias) if solved[0] else None


def radius(row_starts: np.ndarray, columns: np.ndarray, values: np.ndarray) -> float | None:
    """The spectral radius of a small matrix in compressed rows, to 11 digits; or None if it is in doubt."""
    if not (row_starts.ndim == values.ndim == 1 < len(row_starts) and columns.shape == values.shape):
        raise ValueError(
            f"expected compressed rows, got shapes {row_starts.shape}, {columns.shape}, {values.shape}"
        )
    arrays = row_starts.astype(np.int32), columns.astype(np.int32), values.astype(np.float64), np.zeros(1)
    operands = [torch.from_numpy(array) for array in arrays]
    cpu._native.radius(cpu._settings(operands[-1]), len(row_starts) - 1, len(values), *operands)
    return float(arrays[-1][0]) or None


def distinct_columns(rng: np.random.Generator, units: int, fan_in: int) -> np.ndarray:
    """(units, fan_in): for each unit, distinct units in rising order."""
    if not 0 < fan_in <= units < 2**31:
        raise ValueError(f"expected 0 < fan_in <= units < 2³¹, got {fan_in} and {units}")
    columns = np.empty((units, fan_in), np.int32)
    result, bits = torch.from_numpy(columns), rng.bit_generator
    with bits.lock:
        cpu._native.distinct_columns(cpu._settings(result), bits.capsule, units, fan_in, result)
    return columns
