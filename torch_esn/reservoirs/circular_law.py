"""The spectral radius of a large matrix with random signs, from the sizes of its weights alone.

The eigenvalues of such a matrix of N units fill a disc, and the outermost lies about 1.3 / √N beyond its rim.
No iteration of fewer than about √N products can tell that one from the rest, but its law is known: it is that
of a dense Gaussian matrix, of a size that follows from how often two paths through the matrix cross.
"""

import math
from collections.abc import Sequence

import numpy as np
from scipy import sparse

_STEPS = 6  # of each power iteration, whose error falls by the sum of a row's fourth powers in each
_HEAVIEST_LOOP = 0.8  # The fourth power of a loop's mean weight, over the rim's.
_LONGEST_PATH = 24


def radius_quantiles(matrix: sparse.csr_array, chances: Sequence[float]) -> list[float] | None:
    """For each chance, what the radius stays below for that share of the ways to choose the weights' signs.

    None if a few weights may stand out enough to have an eigenvalue of their own.
    """
    variances = _with_data(matrix, matrix.data**2)
    right, left = _leading_vector(variances), _leading_vector(variances.T)
    overlap = np.einsum("i,i", left, right)
    if not overlap > 0:
        return None
    rim_squared = np.einsum("i,i", left, variances @ right) / overlap
    fourth_powers = _with_data(matrix, (variances.data / rim_squared) ** 2)
    if not _has_only_light_loops(fourth_powers):
        return None
    # The chance that two paths meet at a unit, less the chance that they go on together.
    crossing = np.einsum("i,i", left**2, right**2 - fourth_powers @ right**2) / overlap**2
    if not crossing > 0:
        return None
    return [math.sqrt(rim_squared) * (1 + _excess(1 / crossing, chance)) for chance in chances]


def _with_data(matrix: sparse.csr_array, data: np.ndarray) -> sparse.csr_array:
    return sparse.csr_array((data, matrix.indices, matrix.indptr), shape=matrix.shape)


def _leading_vector(matrix: sparse.sparray) -> np.ndarray:
    vector = np.ones(matrix.shape[0])
    for _ in range(_STEPS):
        vector = matrix @ vector
    return vector


def _has_only_light_loops(fourth_powers: sparse.csr_array) -> bool:
    """A heavier loop would make some path of every length heavier too."""
    paths = np.ones(fourth_powers.shape[0])
    for _ in range(_LONGEST_PATH):
        paths = fourth_powers @ paths / _HEAVIEST_LOOP
        if paths.max() < 1:
            return True
    return False


def _excess(units: float, chance: float) -> float:
    """The share by which a Gaussian matrix's radius passes its rim, or less, with this chance."""
    low, high = 0.0, 6.0
    while high - low > 1e-12:
        distance = (low + high) / 2  # in units of 1 / √N
        # The expected numbers of complex pairs and of real eigenvalues that lie further out.
        z = math.sqrt(2) * distance
        pairs = math.sqrt(units / 8) * (math.exp(-z * z) / math.sqrt(math.pi) - z * math.erfc(z))
        reals = math.erfc(distance) / 2
        low, high = (distance, high) if math.exp(-pairs - reals) < chance else (low, distance)
    return low / math.sqrt(units)
