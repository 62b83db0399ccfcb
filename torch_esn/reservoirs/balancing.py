"""Rescaling a matrix's units so that rounding cannot move its eigenvalues.

In a chain whose links are stronger one way than the other, errors grow by that ratio at every unit.
Any solver then finds too large a radius, though the similar matrix with equal links is an easy one.
"""

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import breadth_first_order

_HARMLESS_SPREAD = 10.0  # of the logarithms of the units' scales


def balanced(matrix: sparse.csr_array) -> sparse.csr_array:
    """A connected matrix; or a similar one that is nearer to normal, if all its links go both ways."""
    units, fan_in = matrix.shape[0], np.diff(matrix.indptr)
    if not np.array_equal(fan_in, np.bincount(matrix.indices, minlength=units)):
        return matrix
    forth, back = matrix.sorted_indices(), matrix.T.tocsr().sorted_indices()
    if not np.array_equal(forth.indices, back.indices):
        return matrix
    # These scales make the links of a spanning tree equal in size to their returns.
    order, parents = breadth_first_order(forth, 0)
    children, logarithms = order[1:], np.zeros(units)
    down, up = (np.log(abs(links[children, parents[children]])) for links in (forth, back))
    for child, excess in zip(children, (down - up) / 2, strict=True):
        logarithms[child] = logarithms[parents[child]] + excess
    if np.ptp(logarithms) < _HARMLESS_SPREAD:
        return matrix
    with np.errstate(all="ignore"):
        forth.data *= np.exp(logarithms[forth.indices] - logarithms.repeat(fan_in))
        largest = abs(matrix.data).max()
        after, before = (np.square(each.data / largest).sum() for each in (forth, matrix))
    return forth if after < before else matrix
