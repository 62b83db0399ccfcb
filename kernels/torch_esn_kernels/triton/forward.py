# mypy: allow-untyped-defs
"""The recurrence, with the time loop inside the kernel."""

import torch
import triton.language as tl
from torch import Tensor

from torch_esn_kernels import shapes
from torch_esn_kernels.operands import Network
from torch_esn_kernels.shapes import Shape
from torch_esn_kernels.tape import Tape, recurrence_from, scratch_for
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
def _recurrence(
    row_starts, columns, values, units, packed_columns, packed_values, outlines, depth, product, has_product,
    table, channels, activation, starts, has_starts, lengths, has_lengths,
    input, drive, has_drive, jitter, has_jitter, scratch, states, has_states, activated, has_activated, final,
    batch, steps, sequences, clock, has_clock, first_tick, ticks,
    ROWS: tl.constexpr, LANES: tl.constexpr, CARRIES: tl.constexpr,
):  # fmt: skip
    matrix = (row_starts, columns, values, units, packed_columns, packed_values, outlines, depth)
    group, block = tl.program_id(0).to(tl.int64), (units + 1).to(tl.int64) * LANES
    _, lanes = places(ROWS, LANES)
    windows, positions = group * LANES + lanes, sequences.to(tl.int64) * steps
    start = tl.load(starts + windows, windows < batch * has_starts, other=0)
    start = tl.minimum(tl.maximum(tl.where(has_starts != 0, start, windows * steps), 0), positions)
    length = tl.minimum(load_lengths(lengths, has_lengths, windows, batch, steps), positions - start)
    length = length.to(tl.int32)
    first, end = ticks_due(clock, has_clock, first_tick, ticks, tl.max(length))
    for step in range(first, end):
        # A step reads one half of the scratch and writes the other. What ended lanes hold is never used.
        previous = scratch + (2 * group + (step & 1)) * block
        following = scratch + (2 * group + 1 - (step & 1)) * block
        running, position = step < length, start + step
        for tile in range(tl.program_id(1), tl.cdiv(units, ROWS), tl.num_programs(1)):
            rows, inside = rows_of(tile, units, ROWS, LANES)
            live, cells, slots = inside & running, position * units + rows, rows * LANES + lanes
            argument = multiply(matrix, previous, product, has_product, tile, ROWS, LANES)
            retain, gain, bias, input_weight = constants(table, channels, tile, ROWS, LANES)
            argument += bias + project(input_weight, input + position * channels, running, channels, ROWS)
            if has_drive:
                argument += tl.load(drive + cells, live, other=0.0)
            response = activate(argument, activation)
            own = previous + slots
            kept = carry(matrix, previous, own, inside, product, has_product, tile, ROWS, LANES, CARRIES)
            state = retain * kept + gain * response
            if has_jitter:
                state += tl.load(jitter + cells, live, other=0.0)
            tl.store(following + slots, state, inside)
            tl.store(final + windows * units + rows, state, inside & (step == length - 1))
            if has_states:
                tl.store(states + cells, state, live)
            if has_activated:
                tl.store(activated + cells, response, live)
        tl.debug_barrier()


def advance(
    network: Network,
    tape: Tape,
    state: Tensor,
    lengths: Tensor | None = None,
    starts: Tensor | None = None,
    shape: Shape | None = None,
) -> Tensor:
    """See `tape.recurrence_from`."""
    (sequences, steps, _), (batch, units) = tape.input.shape, state.shape
    check_on_host(network, lengths, steps)
    shape = shape or shapes.by_rule(network, batch)
    scratch = scratch_for(state, shape.lanes)
    final = state.clone(memory_format=torch.contiguous_format)
    run_in_time(
        _recurrence,
        network,
        shape,
        len(scratch),
        steps,
        lambda parity, _: scratch[:, parity, :units, 0],
        input=tape.input,
        scratch=scratch,
        final=final,
        batch=batch,
        steps=steps,
        sequences=sequences,
        **launch.optional("starts", starts, state, torch.int64),
        **launch.optional("lengths", lengths, state, torch.int64),
        **launch.optional("drive", tape.drive, state),
        **launch.optional("jitter", tape.jitter, state),
        **launch.optional("states", tape.states, state),
        **launch.optional("activated", tape.activated, state),
    )
    return final


recurrence = recurrence_from(advance)
