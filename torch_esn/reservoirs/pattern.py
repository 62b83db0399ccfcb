"""A square matrix that a module holds as the three tensors of its compressed rows."""

from typing import NamedTuple, TypeAlias

import numpy as np
import torch
from scipy import sparse
from torch import Tensor, nn

from torch_esn._component import tensors_of
from torch_esn_kernels import compat


class Rows(NamedTuple):
    """A `csr_array` that is yet to be made, since that takes longer than drawing a small one."""

    data: np.ndarray
    indices: np.ndarray
    indptr: np.ndarray
    shape: tuple[int, int]

    def tocsr(self) -> sparse.csr_array:
        return sparse.csr_array(self[:3], self.shape)


Matrix: TypeAlias = Rows | sparse.csr_array


def register(module: nn.Module, matrix: Matrix, device: torch.device | str | None) -> None:
    """Give `module` the buffers `row_starts` and `columns` of `matrix`."""
    arrays = {"row_starts": matrix.indptr, "columns": matrix.indices}
    compat.register_buffers(module, tensors_of(arrays, torch.int32, device))


def as_scipy(row_starts: Tensor, columns: Tensor, values: Tensor, units: int) -> sparse.csr_array:
    """A float64 copy."""
    check(row_starts, columns, values, units)
    arrays = (values.detach().cpu().double(), columns.cpu(), row_starts.cpu())
    return sparse.csr_array(tuple(array.numpy() for array in arrays), shape=(units, units), copy=True)


def prepare_load(module: nn.Module, tensors: dict[str, Tensor], units: int) -> None:
    """Check a saved matrix and make room for it, since it may have another number of entries."""
    saved = {name: tensors.get(name, getattr(module, name)) for name in ("row_starts", "columns", "values")}
    check(**saved, units=units)
    for name in ("columns", "values"):
        own = getattr(module, name)
        if own.shape != saved[name].shape:
            own.data = own.new_zeros(saved[name].shape)


def check(row_starts: Tensor, columns: Tensor, values: Tensor, units: int) -> None:
    for name, indices in {"row_starts": row_starts, "columns": columns}.items():
        if indices.dtype != torch.int32 or indices.dim() != 1:
            raise ValueError(
                f"{name} must be a vector of int32 indices, got {indices.dtype}, {tuple(indices.shape)}"
            )
    if values.shape != columns.shape:
        raise ValueError(
            f"values must have the shape of columns, {tuple(columns.shape)}, got {tuple(values.shape)}"
        )
    if columns.is_meta:
        return
    if (
        len(row_starts) != units + 1
        or row_starts[0] != 0
        or row_starts[-1] != len(columns)
        or (row_starts[1:] < row_starts[:-1]).any()
    ):
        raise ValueError(f"row_starts must be {units + 1} indices that rise from 0 to {len(columns)}")
    if len(columns) and not 0 <= columns.min() <= columns.max() < units:
        raise ValueError(
            f"columns must be indices from 0 to {units - 1}, got {columns.min()} to {columns.max()}"
        )
