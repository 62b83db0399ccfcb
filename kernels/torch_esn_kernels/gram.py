"""The passes over a block of rows that build a Gram matrix or its triangular factor, in float64.

On the CPU they use NumPy's loops and SciPy's BLAS alone: one parallel torch op in between would set
OpenMP's threads spinning against OpenBLAS's. Elsewhere they are plain torch, and never wait for the host.
"""

import threading

import numpy as np
import torch
from torch import Tensor

from torch_esn_kernels import blas
from torch_esn_kernels.precision import exact_linear

_PANEL = 4096  # The most rows of a triangle in one product.
_KEPT_VALUES = 2**22
_scratch = threading.local()


def block_rows(width: int, device: torch.device) -> int:
    """Rows to stage at a time: enough for level-3 speed, and on the CPU few enough to stay in cache."""
    return max(512, (2**20 if device.type == "cpu" else 2**24) // width)


def zeros(rows: int, columns: int, like: Tensor) -> Tensor:
    """A float64 matrix beside `like`. NumPy asks for huge pages, which saves most page faults."""
    if blas.serves(like):
        return torch.from_numpy(np.zeros((rows, columns)))
    return like.new_zeros(rows, columns, dtype=torch.float64)


def add_into(out: Tensor, other: Tensor) -> None:
    """out += other."""
    if not blas.serves(out):
        out.add_(other)
        return
    step = blas.rows_a_call(out.shape[1])
    with np.errstate(all="ignore"):
        for start in range(0, len(out), step):
            rows = out.numpy()[start : start + step]
            rows += other.numpy()[start : start + step]


def stage(x: Tensor, y: Tensor, origin: Tensor) -> Tensor:
    """[x y] − origin, in float64. On the CPU the memory is reused by this thread's next call."""
    if not blas.serves(x):
        return torch.cat([x, y], 1) - origin
    count, features = x.shape
    size = count * len(origin)
    memory = getattr(_scratch, "memory", None)
    if memory is None or len(memory) < size:
        memory = np.empty(size)
        if size <= _KEPT_VALUES:
            _scratch.memory = memory
    rows = memory[:size].reshape(count, -1)
    rows[:, :features], rows[:, features:] = _array(x), _array(y)
    with np.errstate(all="ignore"):
        rows -= origin.numpy()
    return torch.from_numpy(rows)


def _array(tensor: Tensor) -> np.ndarray:
    return (tensor.float() if tensor.dtype == torch.bfloat16 else tensor).numpy()


def add_product(out: Tensor, left: Tensor, right: Tensor) -> Tensor:
    """out += left @ right."""
    if blas.serves(out):
        blas.gemm(out, left, right)
        return out
    return out.addmm_(left, right)


def column_sums(rows: Tensor, weight: Tensor | None) -> Tensor:
    """Σ weight[r] · rows[r]."""
    if not blas.serves(rows):
        return rows.sum(0) if weight is None else weight @ rows
    with np.errstate(all="ignore"):
        if weight is None:
            return torch.from_numpy(np.einsum("rc->c", rows.numpy()))
        return torch.from_numpy(np.einsum("r,rc->c", weight.numpy(), rows.numpy()))


def column_squares(rows: Tensor) -> Tensor:
    """Σ rows[r]²."""
    if blas.serves(rows):
        return torch.from_numpy(np.einsum("rc,rc->c", rows.numpy(), rows.numpy()))
    return rows.square().sum(0)


def centre(rows: Tensor, point: Tensor, weight: Tensor | None) -> None:
    """rows[r] = √weight[r] · (rows[r] − point)."""
    values, shift = (rows.numpy(), point.numpy()) if blas.serves(rows) else (rows, point)
    with np.errstate(all="ignore"):
        values -= shift
        if weight is not None:
            scale = weight.sqrt()[:, None]
            values *= scale.numpy() if blas.serves(rows) else scale


def add_gram(lower: Tensor, rows: Tensor, float32_products: bool = False) -> None:
    """lower += rowsᵀ rows on and below the diagonal. Off the CPU, entries above it may change too."""
    on_host = blas.serves(lower)
    if float32_products:
        rows = torch.from_numpy(rows.numpy().astype(np.float32)) if on_host else rows.float()
    step = _PANEL if on_host and not float32_products else _PANEL // 4
    if on_host:
        step = min(step, blas.rows_a_call(len(lower)))
    for start in range(0, len(lower), step):
        stop = min(start + step, len(lower))
        panel, band = lower[start:stop, :stop], rows[:, start:stop]
        if on_host:
            out = torch.from_numpy(np.zeros(panel.shape, np.float32)) if float32_products else panel
            if start:
                blas.gemm(out[:, :start], band.mT, rows[:, :start])
            blas.syrk(out[:, start:], band)
            if float32_products:
                add_into(panel, out)
        elif float32_products:
            panel.add_(exact_linear(band.mT, rows[:, :stop].mT))
        else:
            panel.addmm_(band.mT, rows[:, :stop])


def target_products(rows: Tensor, features: int) -> tuple[Tensor, Tensor]:
    """XᵀY and the diagonal of YᵀY, for rows [x y]."""
    x, y = rows[:, :features], rows[:, features:]
    return add_product(zeros(features, y.shape[1], rows), x.mT, y), column_squares(y)


def add_to_factor(lower: Tensor, rows: Tensor) -> None:
    """Make the lower triangle L that of L Lᵀ + rowsᵀ rows, without forming either product."""
    if blas.serves(lower):
        for block in rows.split(max(32, min(1024, blas.PRODUCTS_A_CALL // (2 * len(lower) ** 2)))):
            blas.tpqrt(lower, block)
    else:
        lower.copy_(torch.linalg.qr(torch.cat([lower.mT, rows]), mode="r").R.mT)


def symmetric(lower: Tensor) -> Tensor:
    """The full matrix of which `lower` holds the lower triangle."""
    return lower.tril().add_(lower.tril(-1).mT)


def quadratic_form(lower: Tensor, vectors: Tensor) -> Tensor:
    """vᵀ G v for each column v, from the lower triangle of G."""
    result = lower.diagonal() @ vectors.square()
    for start in range(0, len(lower), 512):
        stop = min(start + 512, len(lower))
        below = lower[start:stop, :stop].tril(start - 1)
        result += 2 * (vectors[start:stop] * (below @ vectors[:stop])).sum(0)
    return result


def pack(lower: Tensor) -> Tensor:
    """A lower triangle, row after row."""
    return torch.cat([row[: index + 1] for index, row in enumerate(lower)])


def unpack(packed: Tensor, lower: Tensor) -> None:
    """The inverse of `pack`, into `lower`."""
    for row, values in zip(lower, packed.split(list(range(1, len(lower) + 1))), strict=True):
        row[: len(values)] = values
