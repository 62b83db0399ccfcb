"""Drawing and converting weights, in NumPy, so that a seed means the same on every device."""

from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from scipy import sparse

from torch_esn import _checks
from torch_esn.data.arrays import as_numpy
from torch_esn.reservoirs.pattern import Rows
from torch_esn_kernels.cpu import arrays

Distribution = str | Callable[[np.random.Generator, tuple[int, ...]], Any]
Topology = Callable[[np.random.Generator, int], Any]

WIDE: dict[str, Any] = {"dtype": torch.float64, "device": "cpu"}

_DISTRIBUTIONS: dict[str, Callable[[np.random.Generator, tuple[int, ...]], np.ndarray]] = {
    "uniform": lambda rng, shape: rng.uniform(-1, 1, shape),
    "normal": lambda rng, shape: rng.standard_normal(shape),
    "binary": lambda rng, shape: 2.0 * rng.integers(0, 2, shape) - 1,
}


def generator(seed: int, index: int) -> np.random.Generator:
    """One of the independent generators that a seed spawns."""
    return np.random.Generator(np.random.PCG64(np.random.SeedSequence(seed, spawn_key=(index,))))


def draw(
    name: str, distribution: Distribution, rng: np.random.Generator, shape: tuple[int, ...]
) -> np.ndarray:
    if callable(distribution):
        return as_dense(name, distribution(rng, shape), shape)
    return _DISTRIBUTIONS[_checks.choice(name, distribution, _DISTRIBUTIONS)](rng, shape)


def random_matrix(
    rng: np.random.Generator, units: int, fan_in: int, density: float | None, distribution: Distribution
) -> Rows:
    """A matrix with `fan_in` weights in each row, or with a share `density` of all its entries set."""
    if density is None:
        fan_in = min(_checks.integer("fan_in", fan_in), units)
        _require_int32(units * fan_in)
        columns = _distinct_columns(rng, units, fan_in).ravel()
        row_starts: np.ndarray = np.arange(0, units * fan_in + 1, fan_in, dtype=np.int32)
    else:
        count = round(_checks.number("density", density, 0, 1, above=True) * units**2)
        _require_int32(count)
        rows, columns = np.divmod(np.sort(rng.choice(units**2, count, replace=False, shuffle=False)), units)
        row_starts = np.searchsorted(rows, np.arange(units + 1))
    values = draw("distribution", distribution, rng, columns.shape)
    return Rows(values, columns, row_starts, (units, units))


def orthogonal_matrix(rng: np.random.Generator, units: int) -> np.ndarray:
    """A rotation or reflection, drawn uniformly."""
    factor, triangle = np.linalg.qr(rng.standard_normal((units, units)))
    return factor * np.sign(triangle.diagonal())


def sparse_rotation(rng: np.random.Generator, units: int) -> sparse.csr_array:
    """An orthogonal matrix with two entries in a row: pairs of units turn, and then all are shuffled."""
    angles = rng.uniform(0, 2 * np.pi, units // 2)
    turns = np.stack([np.cos(angles), -np.sin(angles), np.sin(angles), np.cos(angles)], 1).reshape(-1, 2, 2)
    blocks = sparse.block_diag(list(map(sparse.coo_array, [*turns, *[np.eye(1)] * (units % 2)])), "csr")
    # The shuffle is one cycle through all the units, so that no group of them is cut off from the rest.
    ring, sources = rng.permutation(units), np.empty(units, int)
    sources[ring] = np.roll(ring, 1)
    return blocks[sources]


def _distinct_columns(rng: np.random.Generator, units: int, fan_in: int) -> np.ndarray:
    if fan_in > 64:
        return np.sort([rng.choice(units, fan_in, replace=False, shuffle=False) for _ in range(units)])
    if arrays.available():
        return arrays.distinct_columns(rng, units, fan_in)
    # Floyd's sampling, for all rows at once.
    columns = np.empty((fan_in, units), dtype=np.int32)
    for taken, top in enumerate(range(units - fan_in, units)):
        candidates = rng.integers(0, top + 1, units, dtype=np.int32)
        columns[taken] = np.where((columns[:taken] == candidates).any(0), top, candidates)
    return np.sort(columns.T)


def _require_int32(count: int) -> None:
    if count >= 2**31:
        raise ValueError(
            f"a reservoir must have fewer than 2³¹ weights, got {count}; lower fan_in or density"
        )


def as_sparse(name: str, matrix: Any) -> sparse.csr_array:
    """A dense, torch sparse or SciPy square matrix as float64 compressed rows."""
    if isinstance(matrix, torch.Tensor) and matrix.layout != torch.strided and matrix.dim() == 2:
        entries = matrix.detach().cpu().to_sparse_coo().coalesce()
        values = as_dense(name, entries.values())
        matrix = sparse.coo_array((values, tuple(entries.indices().numpy())), shape=tuple(entries.shape))
    elif not sparse.issparse(matrix):
        matrix = as_dense(name, matrix)
    if matrix.ndim != 2 or matrix.shape[0] != matrix.shape[1] or not matrix.shape[0]:
        raise ValueError(f"{name} must be a square matrix, got shape {matrix.shape}")
    matrix = sparse.csr_array(matrix, copy=True)
    matrix.check_format()
    matrix.data = as_dense(name, matrix.data)
    matrix.sum_duplicates()
    _require_int32(matrix.nnz)
    return matrix


def as_dense(name: str, array: Any, shape: tuple[int, ...] | None = None) -> np.ndarray:
    """Finite real numbers as a float64 array."""
    if isinstance(array, torch.Tensor):
        array = array.to_dense()
    array = as_numpy(name, array.toarray() if sparse.issparse(array) else array)
    if shape is not None and array.shape != shape:
        raise ValueError(f"{name} must have shape {shape}, got {array.shape}")
    if not np.isfinite(array).all():
        raise ValueError(f"{name} must be finite, got NaN or infinity")
    return array.astype(np.float64, order="C")


def dtype_of(array: Any) -> torch.dtype | None:
    """The torch dtype of floating-point weights, and None for any others."""
    dtype = getattr(array, "dtype", None)
    if isinstance(dtype, torch.dtype):
        return dtype if dtype.is_floating_point else None
    return {"float16": torch.float16, "float32": torch.float32, "float64": torch.float64}.get(
        getattr(dtype, "name", "")
    )
