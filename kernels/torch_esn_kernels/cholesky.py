"""Cholesky factors of a shifted Gram matrix that, on the CPU, take no memory of their own.

A Gram matrix of order F lives in a `storage` of shape (F + 1, F), as the lower triangle of `storage[1:]`.
That leaves the upper triangle of `storage[:-1]`, diagonal included, free for the factor.
"""

import math

import numpy as np
import torch
from torch import Tensor

from torch_esn_kernels import blas

_TILE = 256
_TRIANGLE = np.tri(_TILE, dtype=bool)
_PANEL = 2048  # The most columns in a BLAS call.


def factorise(storage: Tensor, shift: float, row: Tensor | None = None) -> Tensor | None:
    """The lower triangle L with L Lᵀ = G + rowᵀ row + shift · I, or None if there is none.

    Entries above the diagonal are arbitrary. On the CPU the next call overwrites the factor.
    """
    if not blas.serves(storage):
        # Column-major, so that torch factorises in place and asks cuSOLVER for its quicker, lower triangle.
        work = storage[1:].mT.clone(memory_format=torch.contiguous_format).mT
        work.diagonal().add_(shift)
        if row is not None:
            work.addmm_(row.mT, row)
        status = work.new_empty((), dtype=torch.int32)
        torch.linalg.cholesky_ex(work, out=(work, status))
        return None if status.item() else work
    work = storage[:-1].mT
    _copy_triangle(work.numpy(), storage[1:].numpy())
    work.diagonal().add_(shift)
    panels = _panels(len(work), min(_PANEL, math.isqrt(blas.PRODUCTS_A_CALL // len(work))))
    for index, panel in enumerate(panels):
        if row is not None:
            blas.syrk(work[panel, panel], row[:, panel])
            blas.gemm(work[panel, : panel.start], row[:, panel].mT, row[:, : panel.start])
        for done in panels[:index]:
            blas.gemm(work[panel, done], work[panel, : done.start], work[done, : done.start].mT, -1.0)
            blas.trsm(work[done, done], work[panel, done].mT)
            blas.syrk(work[panel, panel], work[panel, done].mT, -1.0)
        if not blas.potrf(work[panel, panel]):
            return None
    return work


def _panels(size: int, columns: int) -> list[slice]:
    return [slice(start, start + columns) for start in range(0, size, columns)]


def _copy_triangle(out: np.ndarray, lower: np.ndarray) -> None:
    """In tiles, since `out` is transposed; through a copy, since the two interleave in memory."""
    for top in range(0, len(lower), _TILE):
        rows = slice(top, top + _TILE)
        for left in range(0, top, _TILE):
            out[rows, left : left + _TILE] = lower[rows, left : left + _TILE].copy()
        corner = lower[rows, rows].copy()
        np.copyto(out[rows, rows], corner, where=_TRIANGLE[: len(corner), : len(corner)])


def solve(factor: Tensor, right: Tensor) -> Tensor:
    """(L Lᵀ)⁻¹ right."""
    if not blas.serves(factor):
        half = torch.linalg.solve_triangular(factor, right, upper=False)
        return torch.linalg.solve_triangular(factor.mT, half, upper=True)
    result = torch.from_numpy(right.numpy().copy())
    panels = _panels(len(factor), min(_PANEL, blas.rows_a_call(len(factor))))
    for panel in panels:
        if panel.start:
            blas.gemm(result[panel], factor[panel, : panel.start], result[: panel.start], -1.0)
        blas.trsm(factor[panel, panel], result[panel])
    for panel in reversed(panels):
        blas.trsm(factor[panel, panel], result[panel], transpose=True)
        if panel.start:
            blas.gemm(result[: panel.start], factor[panel, : panel.start].mT, result[panel], -1.0)
    return result
