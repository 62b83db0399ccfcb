# mypy: allow-untyped-defs
"""The Gram update from int8 slices, on tensor cores. `torch_esn_kernels.sliced` explains it."""

import torch
import triton
import triton.language as tl
from torch import Tensor

from torch_esn_kernels.sliced import DEPTH, SLICES, TILE, Rounded, padded_shape
from torch_esn_kernels.triton import launch
from torch_esn_kernels.triton.gram import check_operands, check_tensor, shared_out

_FLOAT_DEPTH = 16
_MOST_ROWS = 2**15  # For one program: its sums then fit an int32, and each half of their total a float64.
_FEWEST_ROWS = 1024  # Fewer would not pay for a program's float64 work on its tile.
_SLICES = tl.constexpr(SLICES)


@triton.jit
def _integer_products(slices, depths, first, end, TILE: tl.constexpr, DEPTH: tl.constexpr):
    """This program's tile of the integers' Gram matrix over rows [first, end) · DEPTH, correctly rounded."""
    # As multiples of DEPTH, the offsets show the compiler that it may load 16 bytes at once.
    line, side = depths.to(tl.int64) * DEPTH, tl.arange(0, TILE * _SLICES)
    left = slices + (tl.program_id(0) * TILE * _SLICES + side[:, None]) * line + tl.arange(0, DEPTH)[None, :]
    right = slices + (tl.program_id(1) * TILE * _SLICES + side[None, :]) * line + tl.arange(0, DEPTH)[:, None]
    pairs = tl.full((TILE * _SLICES, TILE * _SLICES), 0, tl.int32)
    for depth in tl.range(first, end, num_stages=3):
        row = tl.cast(depth, tl.int64) * DEPTH
        pairs = tl.dot(tl.load(left + row), tl.load(right + row), pairs, out_dtype=tl.int32)
    # The product of slices a and b counts in units of 256ᵃ⁺ᵇ.
    pairs = tl.reshape(pairs, (TILE, _SLICES, TILE, _SLICES)).to(tl.int64)
    bits = 8 * tl.arange(0, _SLICES)
    by_left = tl.sum(pairs << bits[None, None, None, :], 3)
    high = tl.sum((by_left >> 24) << bits[None, :, None], 1)
    low = tl.sum((by_left & 0xFFFFFF) << bits[None, :, None], 1)
    return high.to(tl.float64) * 2**24 + low.to(tl.float64)


@triton.jit
def _both_sides(vector, down, across, features):
    return tl.load(vector + down, down < features, 0.0), tl.load(vector + across, across < features, 0.0)


_VARYING = ["sums", "step", "lean", "offset", "values", "mean", "weight", "order", "depths", "features"]


@triton.jit(do_not_specialize=_VARYING, do_not_specialize_on_alignment=_VARYING)
def _gram_sliced(
    sums, slices, step, lean, offset, values, mean, weight, order, outsized, depths, features,
    TILE: tl.constexpr, DEPTH: tl.constexpr, FLOAT_DEPTH: tl.constexpr,
):  # fmt: skip
    if tl.program_id(1) > tl.program_id(0):
        return
    down = tl.program_id(0).to(tl.int64) * TILE + tl.arange(0, TILE)[:, None]
    across = tl.program_id(1).to(tl.int64) * TILE + tl.arange(0, TILE)[None, :]
    share, shares = tl.program_id(2), tl.num_programs(2)
    each = tl.cdiv(depths, shares)
    end = tl.minimum((share + 1) * each, depths)
    total = _integer_products(slices, depths, share * each, end, TILE, DEPTH)
    down_step, across_step = _both_sides(step, down, across, features)
    total = total * down_step * across_step

    if share == 0:
        down_lean, across_lean = _both_sides(lean, down, across, features)
        down_offset, across_offset = _both_sides(offset, down, across, features)
        total += down_lean * across_offset + down_offset * across_lean

    # `order` lists the outsized rows first. Only the device knows how many they are.
    count = tl.load(outsized)
    down_mean, across_mean = _both_sides(mean, down, across, features)
    for first in range(share * FLOAT_DEPTH, count, shares * FLOAT_DEPTH):
        places = first + tl.arange(0, FLOAT_DEPTH)
        inside = places < count
        rows = tl.load(order + places, inside, other=0)
        cells = values + rows * features
        left = tl.load(cells[None, :] + down, inside[None, :] & (down < features), 0.0) - down_mean
        right = tl.load(cells[:, None] + across, inside[:, None] & (across < features), 0.0) - across_mean
        right *= tl.load(weight + rows, inside, other=0.0)[:, None]
        total = tl.dot(left, right, total, input_precision="ieee", out_dtype=tl.float64)

    targets = sums + (share.to(tl.int64) * features + down) * features + across
    lower = (across <= down) & (down < features)
    tl.store(targets, tl.load(targets, lower) + total, lower)


def sliced_update(gram: Tensor, block: Rounded, mean: Tensor) -> None:
    """Add Σ weight[r] (values[r] − mean)(values[r] − mean)ᵀ to the lower triangle of `gram`, in place.

    Args:
        gram: (F, F), float64 and contiguous. Its strict upper triangle is left as it is.
        block: What `sliced.rounded` made of the rows.
        mean: (F,), float64.
    """
    check_operands(gram, block.values, mean, block.weight)
    _check_block(block)
    lean, offset = block.recentring(mean)
    rows = block.slices.shape[2]
    fewest, most = triton.cdiv(rows, _MOST_ROWS), triton.cdiv(rows, _FEWEST_ROWS)
    with shared_out(gram, TILE, fewest, most) as (sums, grid):
        launch.launch(
            _gram_sliced,
            grid,
            gram.device,
            sums=sums,
            slices=block.slices.contiguous(),
            step=block.step.contiguous(),
            lean=lean,
            offset=offset,
            values=block.values.contiguous(),
            mean=mean.contiguous(),
            weight=block.weight.contiguous(),
            order=block.outsized.byte().argsort(descending=True, stable=True),
            outsized=block.outsized.sum(dtype=torch.int32),
            depths=rows // DEPTH,
            features=len(gram),
            TILE=TILE,
            DEPTH=DEPTH,
            FLOAT_DEPTH=_FLOAT_DEPTH,
            warps=8,
        )


def _check_block(block: Rounded) -> None:
    count, features = block.values.shape
    expected = {
        "values": ((count, features), torch.float64),
        "outsized": ((count,), torch.bool),
        "slices": (padded_shape(count, features), torch.int8),
    } | dict.fromkeys(("centre", "step", "sums"), ((features,), torch.float64))
    for name, (shape, dtype) in expected.items():
        check_tensor(name, getattr(block, name), shape, dtype, block.values.device)
