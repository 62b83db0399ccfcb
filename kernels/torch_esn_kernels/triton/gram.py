# mypy: allow-untyped-defs
"""The Gram update: centre, weight and multiply in one pass, for one triangle."""

from collections.abc import Iterator
from contextlib import contextmanager

import torch
import triton
import triton.language as tl
from torch import Tensor

from torch_esn_kernels.triton import launch
from torch_esn_kernels.triton.tiles import kernel

_TILE, _DEPTH = 64, 16
# Float32 products are summed over this many rows before they join the float64 total.
_RUN = 256


@triton.jit
def _centred(cells, mask, centre, PRODUCT: tl.constexpr):
    x = tl.load(cells, mask, other=0.0)
    if PRODUCT.is_fp64() or x.dtype.is_fp64():
        centred = (x.to(tl.float64) - centre).to(PRODUCT)
    else:
        # The mean in two float32 parts keeps its digits with no float64 arithmetic in the loop.
        high = centre.to(tl.float32)
        centred = (x.to(tl.float32) - high) - (centre - high.to(tl.float64)).to(tl.float32)
    centred = tl.where(mask, centred, 0.0)
    if PRODUCT.is_fp64():
        # Triton 3.7 lays out a dot's operands for the narrowest load that it can trace them to, and
        # then cannot compile the float64 product. A sum over one element ends the trace.
        centred = tl.sum(centred[:, :, None], 2)
    return centred


@kernel
def _gram(
    sums, x, mean, weight, has_weight, count, features, row_stride,
    TILE: tl.constexpr, DEPTH: tl.constexpr, RUN: tl.constexpr,
):  # fmt: skip
    if tl.program_id(1) > tl.program_id(0):
        return
    PRODUCT: tl.constexpr = weight.dtype.element_ty
    down = tl.program_id(0).to(tl.int64) * TILE + tl.arange(0, TILE)[:, None]
    across = tl.program_id(1).to(tl.int64) * TILE + tl.arange(0, TILE)[None, :]
    down_mean = tl.load(mean + down, down < features, other=0.0)
    across_mean = tl.load(mean + across, across < features, other=0.0)
    share = tl.program_id(2).to(tl.int64)
    total = tl.full((TILE, TILE), 0, tl.float64)
    for start in range(share * RUN, count, tl.num_programs(2) * RUN):
        run = tl.full((TILE, TILE), 0, PRODUCT)
        for first in range(start, tl.minimum(start + RUN, count), DEPTH):
            rows = first + tl.arange(0, DEPTH).to(tl.int64)
            inside, cells = rows < count, x + rows * row_stride
            left_mask, right_mask = inside[None, :] & (down < features), inside[:, None] & (across < features)
            left = _centred(cells[None, :] + down, left_mask, down_mean, PRODUCT)
            right = _centred(cells[:, None] + across, right_mask, across_mean, PRODUCT)
            right *= tl.load(weight + rows, rows < count * has_weight, other=1.0)[:, None]
            run = tl.dot(left, right, run, input_precision="ieee", out_dtype=PRODUCT)  # the default is TF32
        total += run.to(tl.float64)
    targets, lower = (
        sums + (share * features + down) * features + across,
        (across <= down) & (down < features),
    )
    tl.store(targets, tl.load(targets, lower) + total, lower)


def gram_update(
    gram: Tensor, x: Tensor, mean: Tensor, weight: Tensor | None = None, float32_products: bool = False
) -> None:
    """Add Σ weight[r] (x[r] - mean)(x[r] - mean)ᵀ to the lower triangle of `gram`, in place.

    Args:
        gram: (F, F), float64 and contiguous. Its strict upper triangle is left as it is.
        x: (n, F), of any floating dtype and strides.
        mean: (F,), float64.
        weight: (n,), float64.
        float32_products: Multiply in float32, for cards with slow float64. The total stays float64.
    """
    check_operands(gram, x, mean, weight)
    count, features = x.shape
    if x.numel() == 0:
        return
    if x.stride(1) != 1:
        x = x.contiguous()
    product = torch.float32 if float32_products else torch.float64
    with shared_out(gram, _TILE, 1, triton.cdiv(count, _RUN)) as (sums, grid):
        launch.launch(
            _gram,
            grid,
            x.device,
            sums=sums,
            x=x,
            mean=mean.contiguous(),
            **launch.optional("weight", None if weight is None else weight.to(product), x, product),
            count=count,
            features=features,
            row_stride=x.stride(0),
            TILE=_TILE,
            DEPTH=_DEPTH,
            RUN=_RUN,
            warps=8,
        )


@contextmanager
def shared_out(gram: Tensor, tile: int, fewest: int, most: int) -> Iterator[tuple[Tensor, tuple[int, ...]]]:
    """Where a launch adds its sums, and its grid: tiles down, tiles across, and shares of the rows.

    With too few tiles to fill the device, programs share the rows and each keeps a sum of its own.
    """
    side = triton.cdiv(len(gram), tile)
    room = 4 * launch.multiprocessors(gram.device) // (side * (side + 1) // 2)
    shares = max(fewest, min(room, most))
    sums = gram if shares == 1 else gram.new_zeros(shares, *gram.shape)
    yield sums, (side, side, shares)
    if shares > 1:
        gram += sums.sum(0)


def check_operands(gram: Tensor, x: Tensor, mean: Tensor, weight: Tensor | None) -> None:
    if x.dim() != 2 or x.dtype not in (torch.float16, torch.bfloat16, torch.float32, torch.float64):
        raise ValueError(f"x must be a floating-point matrix, got {x.dtype} of shape {tuple(x.shape)}")
    count, features = x.shape
    check_tensor("gram", gram, (features, features), torch.float64, x.device)
    check_tensor("mean", mean, (features,), torch.float64, x.device)
    if weight is not None:
        check_tensor("weight", weight, (count,), torch.float64, x.device)
    if not gram.is_contiguous():
        raise ValueError(f"gram must be contiguous, got strides {gram.stride()}")


def check_tensor(
    name: str, tensor: Tensor, shape: tuple[int, ...], dtype: torch.dtype, device: torch.device
) -> None:
    if (tensor.shape, tensor.dtype, tensor.device) != (shape, dtype, device):
        raise ValueError(
            f"{name} must be {dtype} of shape {shape} on {device}, "
            f"got {tensor.dtype} of shape {tuple(tensor.shape)} on {tensor.device}"
        )


def narrow_update(gram: Tensor, x: Tensor, mean: Tensor, weight: Tensor | None = None) -> None:
    """`gram_update` with float32 products, which is a binary of its own."""
    gram_update(gram, x, mean, weight, float32_products=True)
