# mypy: allow-untyped-defs
"""The recurrence with weighted sums over time in place of its states."""

import torch
import triton.language as tl
from torch import Tensor

from torch_esn_kernels import shapes
from torch_esn_kernels.operands import Network
from torch_esn_kernels.router import SHAPE
from torch_esn_kernels.tape import scratch_for
from torch_esn_kernels.triton import launch
from torch_esn_kernels.triton.matrix import check_on_host
from torch_esn_kernels.triton.product import carry, multiply
from torch_esn_kernels.triton.tiles import (
    activate,
    constants,
    kernel,
    load_lengths,
    places,
    project,
    rows_of,
    ticks_due,
)
from torch_esn_kernels.triton.time_loop import run_in_time


@kernel
def _pooled_sums(
    row_starts, columns, values, units, packed_columns, packed_values, outlines, depth, product, has_product,
    table, channels, activation, lengths, has_lengths, input, weights, count, scratch, sums, final,
    batch, steps, clock, has_clock, first_tick, ticks,
    ROWS: tl.constexpr, LANES: tl.constexpr, CARRIES: tl.constexpr,
):  # fmt: skip
    matrix = (row_starts, columns, values, units, packed_columns, packed_values, outlines, depth)
    group, block = tl.program_id(0).to(tl.int64), (units + 1).to(tl.int64) * LANES
    _, lanes = places(ROWS, LANES)
    sequences = group * LANES + lanes
    length = load_lengths(lengths, has_lengths, sequences, batch, steps)
    first, end = ticks_due(clock, has_clock, first_tick, ticks, tl.max(length))
    for step in range(first, end):
        previous = scratch + (2 * group + (step & 1)) * block
        following = scratch + (2 * group + 1 - (step & 1)) * block
        running, signals = step < length, input + (sequences * steps + step) * channels
        for tile in range(tl.program_id(1), tl.cdiv(units, ROWS), tl.num_programs(1)):
            rows, inside = rows_of(tile, units, ROWS, LANES)
            slots = rows * LANES + lanes
            argument = multiply(matrix, previous, product, has_product, tile, ROWS, LANES)
            retain, gain, bias, input_weight = constants(table, channels, tile, ROWS, LANES)
            argument += bias + project(input_weight, signals, running, channels, ROWS)
            own = previous + slots
            kept = carry(matrix, previous, own, inside, product, has_product, tile, ROWS, LANES, CARRIES)
            state = retain * kept + gain * activate(argument, activation)
            tl.store(following + slots, state, inside)
            tl.store(final + sequences * units + rows, state, inside & (step == length - 1))
            for part in range(count):
                # A sum gets one term between two barriers, so the order of its terms is fixed.
                line = sequences * count + part
                weight = tl.load(weights + line * steps + step, running, other=0.0)
                term = (weight * state).to(tl.float64)
                tl.atomic_add(sums + line * units + rows, term, inside & (weight != 0), sem="relaxed")
        tl.debug_barrier()


def pooled_sums(
    network: Network,
    input: Tensor,
    state: Tensor,
    lengths: Tensor | None,
    weights: Tensor,
    shape: shapes.Shape | None = None,
) -> tuple[Tensor, Tensor]:
    """See `pooling.pooled_sums`."""
    (batch, count, steps), units = weights.shape, network.units
    check_on_host(network, lengths, steps)
    shape = shape or shapes.SHAPES[SHAPE.untimed([shapes.by_rule(network, batch).name, *shapes.SHAPES])]
    scratch = scratch_for(state, shape.lanes)
    sums = state.new_zeros(batch, count, units, dtype=torch.float64)
    final = state.clone(memory_format=torch.contiguous_format)
    run_in_time(
        _pooled_sums,
        network,
        shape,
        len(scratch),
        steps,
        lambda parity, _: scratch[:, parity, :units, 0],
        input=input.contiguous(),
        weights=weights.contiguous(),
        count=count,
        scratch=scratch,
        sums=sums,
        final=final,
        batch=batch,
        steps=steps,
        **launch.optional("lengths", lengths, state, torch.int64),
    )
    return sums.to(state.dtype), final
