"""Small ridge problems whose alpha stands so far above rounding that they need none of `systems`' care."""

import numpy as np
import torch
from scipy.linalg import lapack

from torch_esn_kernels import backends

_MOST_FEATURES = 512  # Beyond, an accumulator's own costs are nothing beside the sums.
_LEAST_ALPHA = 1e-9  # of the largest sum of squares. That is over 10⁴ times `GramSystem.floor`.


def solve_easy(
    x: np.ndarray, y: np.ndarray, alpha: float, backend: str
) -> tuple[np.ndarray, np.ndarray] | None:
    """The weight and the bias for finite rows x and float64 y; or None if the problem is not such a one."""
    features, add_gram = x.shape[1], backends.select_host_gram(backend)
    if features > _MOST_FEATURES or add_gram is None:
        return None
    lower, origin = np.zeros((features, features)), np.concatenate([x[0], y[0]])
    sums, cross, _ = add_gram(
        *map(torch.from_numpy, (lower, x, y)), None, torch.from_numpy(origin), 1 / len(x)
    )
    squares = lower.reshape(-1)[:: features + 1]
    if not alpha > _LEAST_ALPHA * squares.max():
        return None
    squares += alpha
    _, solution, failed = lapack.dposv(lower.T, cross.numpy(), overwrite_a=True)
    mean = origin + sums.numpy() / len(x)
    return None if failed else (solution.T, mean[features:] - mean[:features] @ solution)
