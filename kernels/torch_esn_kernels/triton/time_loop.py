"""The loop over time that the recurrent kernels share."""

import functools
import math
from collections.abc import Callable
from typing import Any

import torch
import triton
from torch import Tensor

from torch_esn_kernels import shapes
from torch_esn_kernels.operands import Network, activation_number
from torch_esn_kernels.precision import exact_linear
from torch_esn_kernels.shapes import Shape
from torch_esn_kernels.triton import graphs, launch, matrix, product
from torch_esn_kernels.triton.tiles import unit_table

_TILE_ROWS = {1: 512, shapes.WIDE_LANES: 64}
_WARPS = 4
# Fewer passes than this would not repay capturing a graph.
FEWEST_REPLAYED = 16


def run_in_time(
    kernel: Any,
    network: Network,
    shape: Shape,
    groups: int,
    passes: int,
    source: Callable[[int, int], Tensor],
    phases: int = 1,
    programs: int = 0,
    **arguments: Any,
) -> None:
    """Run a kernel's ticks, `phases` to a pass, for so many groups of `shape.lanes` sequences.

    `source(parity, part)` is the (B, N) view of the buffer that an even or an odd pass multiplies by W, which
    is part 0, or by R, which is part 1. A spread group gets a program for each tile, or up to `programs`.
    """
    if passes * phases >= 2**30:
        raise ValueError(f"one call takes fewer than {2**30 // phases} steps, got {passes}")
    device, tile_rows = network.values.device, _TILE_ROWS[shape.lanes]
    tiles = triton.cdiv(network.units, tile_rows)
    room = 4 * shapes.multiprocessors(device) // max(1, groups) if shape.spread else 1
    clock = torch.zeros(1, dtype=torch.int32, device=device) if shape.spread else None
    start = functools.partial(
        launch.launch,
        kernel,
        (groups, max(1, min(programs or tiles, room))),
        device,
        _WARPS,
        **product.packed(network, tile_rows, 0 if shape.dense else tiles, _WARPS),
        **launch.optional("clock", clock, network.columns),
        **arguments,
        table=unit_table(network, tile_rows),
        channels=network.channels,
        activation=activation_number(network.activation),
        has_product=int(shape.dense),
        ROWS=tile_rows,
        LANES=shape.lanes,
        CARRIES=network.carries,
    )
    unread = network.values.new_empty(0)  # only the dense shape has a product
    if clock is None:
        return start(product=unread, first_tick=0, ticks=passes * phases)

    # Only the end of a launch synchronises programs, so each tick of a spread run is a launch.
    weights = matrix.dense(network) if shape.dense else ()

    def run(count: int) -> None:
        for index in range(count):
            parts = [exact_linear(source(index % 2, part), weight) for part, weight in enumerate(weights)]
            multiplied = torch.stack(parts) if len(parts) > 1 else parts[0] if parts else unread
            for tick in range(index * phases, (index + 1) * phases):
                start(product=multiplied.contiguous(), first_tick=tick, ticks=1)
        clock.add_(count * phases)

    if passes < FEWEST_REPLAYED:
        return run(passes)
    run(2)  # compiles and loads what a capture cannot
    # This size makes the captured passes and the replays fewest. It is even, to keep the parity.
    size = 2 * math.ceil(math.sqrt(passes) / 2)
    graphs.repeat(lambda: run(size), triton.cdiv(passes - 2, size), device)
