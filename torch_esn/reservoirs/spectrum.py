"""The spectral radius of a sparse matrix of any size."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import torch
from scipy import sparse
from scipy.linalg.blas import dnrm2
from scipy.sparse.csgraph import connected_components

from torch_esn._warning import warn
from torch_esn.reservoirs.balancing import balanced
from torch_esn.reservoirs.circular_law import radius_quantiles
from torch_esn.reservoirs.pattern import Matrix
from torch_esn_kernels import Network, blas, cpu
from torch_esn_kernels.cpu import arrays

_Power = Callable[[float, int, np.ndarray], np.ndarray]  # (scale, n, v) -> (scale · matrix)ⁿ v

_TINY_UNITS, _DENSE_UNITS = 16, 256
_KRYLOV_VECTORS = 48
_TOLERANCE = 5e-4  # on a residual that overstates the error, or on the change between two rounds
_LAW_FROM_UNITS = 300_000  # Below this, its interval is always too wide.
_LAW_CHANCES = (0.0005, 0.5, 0.9995)


def spectral_radius(matrix: Matrix) -> float:
    """The largest modulus of an eigenvalue, to within 0.1 %.

    The eigenvalues are those of the strongly connected components, so acyclic parts, on which
    iterations and even dense solvers go wrong, count as the exact zeros they are.
    """
    small = _TINY_UNITS < matrix.shape[0] <= _DENSE_UNITS and arrays.available()
    if small and (radius := arrays.radius(matrix.indptr, matrix.indices, matrix.data)):
        return _rounded(radius)
    matrix = sparse.csr_array(matrix.tocsr(), dtype=np.float64, copy=True)
    matrix.sum_duplicates()
    matrix.eliminate_zeros()
    _, labels = connected_components(matrix, connection="strong")
    sizes = np.bincount(labels)
    radius = np.abs(matrix.diagonal()[sizes[labels] == 1]).max(initial=0.0)
    order, ends = np.argsort(labels, kind="stable"), np.cumsum(sizes)
    for label in np.flatnonzero(sizes > 1):
        units = order[ends[label] - sizes[label] : ends[label]]
        block = balanced(matrix if len(units) == len(labels) else matrix[units][:, units])
        largest = np.abs(block.data).max()
        radius = max(radius, largest * _connected_radius(block / largest))
    return _rounded(radius)


def scalable_radius(matrix: Matrix, *, random_signs: bool = False) -> float:
    """The spectral radius of a matrix that is to be scaled to another.

    If its weights were drawn with `random_signs` and it is large enough, their sizes settle that to 0.1 %.
    """
    lawful = random_signs and matrix.shape[0] >= _LAW_FROM_UNITS
    if lawful and (quantiles := radius_quantiles(matrix.tocsr(), _LAW_CHANCES)):
        low, median, high = quantiles
        if high / 1.001 <= low / 0.999:  # Anything between those two is within 0.1 % of both.
            return _rounded(min(max(median, high / 1.001), low / 0.999))
    radius = spectral_radius(matrix)
    if radius <= 1e-7 * (len(matrix.data) and dnrm2(matrix.data)):
        raise ValueError(
            f"spectral_radius cannot be set: every eigenvalue of the matrix ({len(matrix.data)} weights "
            f"among {matrix.shape[0]} units) is zero. Raise fan_in or density, or pass spectral_radius=None"
        )
    return radius


def _rounded(radius: float) -> float:
    """The last digits vary with the BLAS and its threads, and a seed should fix the weights everywhere."""
    return float(f"{radius:.9e}")


def _connected_radius(block: sparse.csr_array) -> float:
    units = block.shape[0]
    if block.nnz == units:  # one ring
        return math.exp(np.log(np.abs(block.data)).mean())
    if units > _DENSE_UNITS:
        return _iterated_radius(_quickest_power(block), units)
    dense = block.toarray()
    if units <= _TINY_UNITS and not np.linalg.matrix_power(dense, units).any():  # nilpotent by cancellation
        return 0.0
    return float(np.abs(np.linalg.eigvals(dense)).max())


def _quickest_power(matrix: sparse.csr_array) -> _Power:
    units = matrix.shape[0]
    if 4 * matrix.nnz > units**2:
        return partial(_plain_power, matrix.toarray())
    values = torch.from_numpy(matrix.data)
    if not blas.serves(values) or cpu.unavailable(values.device):
        return partial(_plain_power, matrix)
    starts, columns = (torch.from_numpy(part.astype(np.int32)) for part in (matrix.indptr, matrix.indices))
    no_input, zeros = values.new_empty(units, 0), values.new_zeros(units)

    def run_linear_reservoir(scale: float, steps: int, vector: np.ndarray) -> np.ndarray:
        gain = torch.from_numpy(np.full(units, scale))
        network = Network(starts, columns, values, no_input, zeros, zeros, gain, "identity")
        state = torch.from_numpy(vector[None])
        return cpu.recurrence(network, values.new_empty(1, steps, 0), state, keep="final").final[0].numpy()

    return run_linear_reservoir


def _plain_power(matrix: Any, scale: float, steps: int, vector: np.ndarray) -> np.ndarray:
    for _ in range(steps):
        vector = scale * (matrix @ vector)
    return vector


def _iterated_radius(power_of: _Power, units: int) -> float:
    """Arnoldi's method on a high power of the matrix.

    Eigenvalues of a random matrix crowd the rim of a disc, where Arnoldi's method on the matrix itself
    settles on any of them. A power pulls all but the outermost to the centre.
    """
    vector, growth = _power_iteration(power_of, np.random.default_rng(0).normal(0, units**-0.5, units), 255)
    previous = math.inf
    for power in (24, 48, 96, 192, 384, 768):
        if growth == 0:
            return 0.0
        basis, projected = _arnoldi(partial(power_of, 1 / growth, power), vector)
        values, vectors = np.linalg.eig(projected[:-1])
        top = np.abs(values).argmax()
        radius = growth * abs(values[top]) ** (1 / power)
        residual = abs(projected[-1, -1] * vectors[-1, top] / values[top]) / power
        # Where every eigenvalue lies on the rim no vector converges, though the modulus does.
        if residual < _TOLERANCE or abs(radius / previous - 1) < _TOLERANCE:
            return float(radius)
        start = np.eye(len(basis))[0]
        vector = _power_iteration(partial(_plain_power, projected[:-1]), start, len(basis) - 1)[0] @ basis
        previous = growth = radius
    warn(f"the spectral radius, about {radius:.4g}, did not settle to 0.1 %")
    return float(radius)


def _power_iteration(power_of: _Power, vector: np.ndarray, steps: int) -> tuple[np.ndarray, float]:
    """A vector along matrix^steps · vector, and the growth per step at the end."""
    growth, done = 1.0, 0
    while done < steps:
        # Each stretch is scaled by the growth in the one before, so they may lengthen without overflow.
        stretch = min(done + 1, 32, steps - done)
        vector = power_of(1 / growth, stretch, vector)
        norm = math.sqrt(np.einsum("i,i", vector, vector))
        if norm == 0:
            return vector, 0.0
        vector, growth, done = vector / norm, growth * norm ** (1 / stretch), done + stretch
    return vector, growth


def _arnoldi(
    multiply: Callable[[np.ndarray], np.ndarray], start: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """An orthonormal Krylov basis (m, N) of a linear map, and its Hessenberg matrix (m + 1, m)."""
    basis = np.empty((_KRYLOV_VECTORS + 1, len(start)))
    projected = np.zeros((_KRYLOV_VECTORS + 1, _KRYLOV_VECTORS))
    basis[0] = start / math.sqrt(np.einsum("i,i", start, start))
    for size in range(1, _KRYLOV_VECTORS + 1):
        vector = multiply(basis[size - 1])
        for _ in range(2):  # a second pass restores the orthogonality that the first loses
            overlaps = np.einsum("ij,j", basis[:size], vector)
            vector = vector - np.einsum("i,ij", overlaps, basis[:size])
            projected[:size, size - 1] += overlaps
        projected[size, size - 1] = norm = math.sqrt(np.einsum("i,i", vector, vector))
        if norm <= 1e-10 * np.abs(projected).max():
            break
        basis[size] = vector / norm
    return basis[:size], projected[: size + 1, :size]
