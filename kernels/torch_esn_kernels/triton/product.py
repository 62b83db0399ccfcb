# mypy: allow-untyped-defs
"""W x and R x. Each tile's rows are padded to one width and stored column by column before the time loop.

So a thread sums its own row, and neighbouring threads read neighbouring addresses. Padding points to a
state past the last unit, which is always zero. A row that is too long to pack is summed by the whole tile.
"""

import torch
import triton
import triton.language as tl
from torch import Tensor

from torch_esn_kernels import shapes
from torch_esn_kernels.operands import Network
from torch_esn_kernels.triton import launch
from torch_esn_kernels.triton.tiles import kernel, places, rows_of

# The entries of a row that are in flight at once. The default fan-in of 10 then needs no padding.
_IN_FLIGHT = tl.constexpr(5)
# A tile's outline is its width, the number of its long rows, and then those rows.
_HEADER = tl.constexpr(2)


@kernel
def _pack(
    row_starts, columns, values, units, entries, packed_columns, packed_values, outlines, depth,
    ROWS: tl.constexpr,
):  # fmt: skip
    part, parts = tl.program_id(1).to(tl.int64), tl.num_programs(1)  # W, and then any R
    rows = tl.program_id(0).to(tl.int64) * ROWS + tl.arange(0, ROWS)
    tile = part * tl.num_programs(0) + tl.program_id(0)
    row_starts += part * units
    start = tl.load(row_starts + rows, rows < units, other=0)
    end = tl.load(row_starts + rows + 1, rows < units, other=0)
    damaged = (start < 0) | (end < start) | (end > entries)
    stored = tl.where(rows < units, part * units + rows, -1)
    damaged |= ((stored == 0) & (start != 0)) | ((stored == parts * units - 1) & (end != entries))
    is_long = ~damaged & (end - start > depth)
    count = tl.where(damaged | is_long, 0, end - start)
    width = tl.cdiv(tl.maximum(tl.max(count), 1), _IN_FLIGHT) * _IN_FLIGHT
    for level in range(width):
        column = tl.load(columns + start + level, level < count, other=0)
        value = tl.load(values + start + level, level < count, other=0.0)
        sound = ~damaged & (column >= 0) & (column < units)
        cells = (tile * depth + level) * ROWS + tl.arange(0, ROWS)
        tl.store(packed_columns + cells, tl.where(sound & (level < count), column, units))
        tl.store(packed_values + cells, tl.where(sound, value, float("nan")))
    outline, long_so_far = outlines + tile * (_HEADER + ROWS), tl.cumsum(is_long.to(tl.int32), 0)
    tl.store(outline, width)
    tl.store(outline + 1, tl.max(long_so_far))
    tl.store(outline + _HEADER + long_so_far - 1, rows, is_long)


def packed(network: Network, tile_rows: int, tiles: int, warps: int) -> dict[str, Tensor | int]:
    """The kernel arguments that make up `matrix` in `multiply`, for the first `tiles` tiles."""
    depth = max(1, triton.cdiv(shapes.packed_depth(network), _IN_FLIGHT.value)) * _IN_FLIGHT.value
    parts = 1 + network.carries
    arguments = {
        **{name: getattr(network, name).contiguous() for name in ("row_starts", "columns", "values")},
        "units": network.units,
        "packed_columns": network.columns.new_empty(parts, tiles, depth, tile_rows),
        "packed_values": network.values.new_empty(parts, tiles, depth, tile_rows),
        "outlines": network.columns.new_empty(parts, tiles, _HEADER.value + tile_rows, dtype=torch.int32),
        "depth": depth,
    }
    device, entries = network.values.device, network.values.numel()
    launch.launch(_pack, (tiles, parts), device, warps, **arguments, entries=entries, ROWS=tile_rows)
    return arguments


@triton.jit
def _long_row(matrix, source, row, ROWS: tl.constexpr, LANES: tl.constexpr):
    """One row of W · source, in every row of a tile."""
    row_starts, columns, values, units = matrix[:4]
    place, _ = places(ROWS, LANES)
    part, end = tl.full((ROWS * LANES,), 0, values.dtype.element_ty), tl.load(row_starts + row + 1)
    for first in range(tl.load(row_starts + row).to(tl.int64), end, ROWS):
        stored = first + place < end
        column = tl.load(columns + first + place, stored, other=0)
        sound = (column >= 0) & (column < units)
        value = tl.where(sound, tl.load(values + first + place, stored, other=0.0), float("nan"))
        part += value * tl.load(source + column.to(tl.int64) * LANES, stored & sound, other=0.0)
    sums = tl.sum(tl.reshape(part, (ROWS, LANES)), 0, keep_dims=True)
    return tl.reshape(tl.broadcast_to(sums, (ROWS, LANES)), (ROWS * LANES,))


@triton.jit
def multiply(matrix, source, product, has_product, tile, ROWS: tl.constexpr, LANES: tl.constexpr):
    """A tile of W · source, where `source` is this program's (N + 1, LANES) block of states.

    A damaged index gives NaN, and is never followed. In the dense shape, `product` (B, N) holds the answer.
    """
    units, packed_columns, packed_values, outlines, depth = matrix[3:]
    place, lanes = places(ROWS, LANES)
    rows, inside = rows_of(tile, units, ROWS, LANES)
    if has_product:
        total = tl.load(product + tl.program_id(0).to(tl.int64) * units + rows, inside, other=0.0)
    else:
        total = tl.full((ROWS * LANES,), 0, packed_values.dtype.element_ty)
        outline, cells = outlines + tile * (_HEADER + ROWS), tl.cast(tile, tl.int64) * depth * ROWS
        columns, values, states = packed_columns + cells, packed_values + cells, source + lanes
        left = tl.load(outline)
        while left > 0:
            for level in tl.static_range(_IN_FLIGHT):
                column = tl.load(columns + place + level * ROWS).to(tl.int64)
                total += tl.load(values + place + level * ROWS) * tl.load(states + column * LANES)
            columns += _IN_FLIGHT * ROWS
            values += _IN_FLIGHT * ROWS
            left -= _IN_FLIGHT
        for index in range(tl.load(outline + 1)):
            row = tl.load(outline + _HEADER + index)
            total = tl.where(rows == row, _long_row(matrix, states, row, ROWS, LANES), total)
    return total


@triton.jit
def carry(
    matrix, source, own, inside, product, has_product, tile,
    ROWS: tl.constexpr, LANES: tl.constexpr, CARRIES: tl.constexpr,
):  # fmt: skip
    """A tile of R · source, as `multiply` gives one of W. With no carry, that is what lies at `own`."""
    if CARRIES:
        row_starts, columns, values, units, packed_columns, packed_values, outlines, depth = matrix
        tiles = tl.cdiv(units, ROWS).to(tl.int64)
        cells = tiles * depth * ROWS
        below = (
            row_starts + units, columns, values, units,
            packed_columns + cells, packed_values + cells, outlines + tiles * (_HEADER + ROWS), depth,
        )  # fmt: skip
        product += tl.num_programs(0).to(tl.int64) * units
        total = multiply(below, source, product, has_product, tile, ROWS, LANES)
    else:
        total = tl.load(own, inside)
    return total
