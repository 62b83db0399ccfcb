# mypy: allow-untyped-defs
"""The adjoint recurrence, and the gradient of the stored weights."""

import torch
import triton
import triton.language as tl
from torch import Tensor

from torch_esn_kernels import shapes
from torch_esn_kernels.operands import Adjoint, Network
from torch_esn_kernels.precision import exact_linear
from torch_esn_kernels.shapes import Shape
from torch_esn_kernels.triton import launch
from torch_esn_kernels.triton.matrix import check_on_host, coordinates, nan_if_damaged, transposed
from torch_esn_kernels.triton.product import carry, multiply
from torch_esn_kernels.triton.tiles import (
    constants,
    kernel,
    load_lengths,
    places,
    rows_of,
    ticks_due,
    times_slope,
)
from torch_esn_kernels.triton.time_loop import run_in_time

_POSITIONS, _ENTRIES = 8, 128


@kernel
def _adjoint(
    row_starts, columns, values, units, packed_columns, packed_values, outlines, depth, product, has_product,
    table, channels, activation, grad_states, grad_final, activated, lengths, has_lengths,
    drive_scratch, kept_scratch, grad_drive, grad_state, totals, has_totals,
    batch, steps, clock, has_clock, first_tick, ticks,
    ROWS: tl.constexpr, LANES: tl.constexpr, CARRIES: tl.constexpr,
):  # fmt: skip
    matrix = (row_starts, columns, values, units, packed_columns, packed_values, outlines, depth)
    group, block = tl.program_id(0).to(tl.int64), (units + 1).to(tl.int64) * LANES
    lanes = places(ROWS, LANES)[1]
    sequences = group * LANES + lanes
    length = load_lengths(lengths, has_lengths, sequences, batch, steps)
    first, end = ticks_due(clock, has_clock, first_tick, ticks, steps + 1)
    for tick in range(tl.maximum(first, steps - tl.max(length)), end):
        step = steps - 1 - tick  # down to -1, which is the initial state
        later, now = (2 * group + (tick & 1)) * block, (2 * group + 1 - (tick & 1)) * block
        running, position = tl.where(step < 0, steps, step) < length, sequences * steps + step
        for tile in range(tl.program_id(1), tl.cdiv(units, ROWS), tl.num_programs(1)):
            rows, inside = rows_of(tile, units, ROWS, LANES)
            live, cells, slots = inside & running, position * units + rows, rows * LANES + lanes
            present, ends = inside & (sequences < batch), sequences * units + rows
            carried = multiply(matrix, drive_scratch + later, product, has_product, tile, ROWS, LANES)
            retain, gain = constants(table, channels, tile, ROWS, LANES)[:2]
            kept = kept_scratch + later
            carried += carry(
                matrix, kept, kept + slots, inside, product, has_product, tile, ROWS, LANES, CARRIES
            )
            starting = step == length - 1
            carried = tl.where(starting, tl.load(grad_final + ends, present & starting), carried)
            if step < 0:
                tl.store(grad_state + ends, carried, present)
            total = carried + tl.load(grad_states + cells, live, other=0.0)
            response = tl.load(activated + cells, live, other=0.0)
            drive = times_slope(total * gain, response, activation)
            tl.store(drive_scratch + now + slots, drive, inside)
            tl.store(kept_scratch + now + slots, retain * total, inside)
            tl.store(grad_drive + cells, drive, live)
            if has_totals:
                tl.store(totals + cells, total, live)
        tl.debug_barrier()


@kernel
def _weight_gradient(
    rows, columns, grad_drive, states, state, sums, units, height, entries, batch, steps,
    POSITIONS: tl.constexpr, ENTRIES: tl.constexpr,
):  # fmt: skip
    entry = tl.program_id(0).to(tl.int64) * ENTRIES + tl.arange(0, ENTRIES)
    stored = entry < entries
    row = tl.load(rows + entry, stored, other=0)[None, :]
    column = tl.load(columns + entry, stored, other=0)[None, :]
    share, positions = tl.program_id(1).to(tl.int64), batch.to(tl.int64) * steps
    total = tl.full((POSITIONS, ENTRIES), 0, sums.dtype.element_ty)
    for first in range(share * POSITIONS, positions, tl.num_programs(1) * POSITIONS):
        position = first + tl.arange(0, POSITIONS)[:, None].to(tl.int64)
        inside, opening = position < positions, position % steps == 0
        previous = tl.load(states + (position - 1) * units + column, inside & ~opening, other=0.0)
        previous += tl.load(state + position // steps * units + column, inside & opening, other=0.0)
        total += tl.load(grad_drive + position * height + row, inside, other=0.0) * previous
    tl.store(sums + share * entries + entry, tl.sum(total, 0), stored)


def adjoint(
    network: Network,
    grad_states: Tensor,
    grad_final: Tensor,
    activated: Tensor,
    lengths: Tensor | None = None,
    keep_total: bool = False,
    shape: Shape | None = None,
) -> Adjoint:
    """See `reference.adjoint`."""
    batch, steps, units = activated.shape
    check_on_host(network, lengths, steps)
    shape = shape or shapes.by_rule(network, batch)
    groups = triton.cdiv(batch, shape.lanes)
    scratch = grad_final.new_zeros(2, groups, 2, units + 1, shape.lanes)
    new = grad_final.new_empty if lengths is None else grad_final.new_zeros  # steps past a length are skipped
    result = Adjoint(
        drive=new(batch, steps, units),
        state=grad_final.new_empty(batch, units),
        total=new(batch, steps if keep_total else 0, units),
    )
    run_in_time(
        _adjoint,
        transposed(network),
        shape,
        groups,
        steps + 1,
        lambda parity, part: scratch[part, :, parity, :units, 0],
        grad_states=grad_states.contiguous(),
        grad_final=grad_final.contiguous(),
        activated=activated.contiguous(),
        drive_scratch=scratch[0],
        kept_scratch=scratch[1],
        grad_drive=result.drive,
        grad_state=result.state,
        batch=batch,
        steps=steps,
        **launch.optional("lengths", lengths, grad_final, torch.int64),
        **launch.optional("totals", result.total, grad_final),
    )
    return result


def weight_gradient(network: Network, grad_drive: Tensor, states: Tensor, state: Tensor) -> Tensor:
    """See `reference.weight_gradient`."""
    check_on_host(network)
    (batch, steps, units), entries = states.shape, network.values.numel()
    rows, columns = coordinates(network)
    if shapes.is_dense(network):
        previous = torch.cat([state[:, None], states], dim=1)[:, :-1].flatten(0, 1)
        return nan_if_damaged(network, exact_linear(grad_drive.flatten(0, 1).T, previous.T)[rows, columns])
    # Programs that share the steps each keep a sum of their own: unlike atomics, that is reproducible.
    blocks = triton.cdiv(entries, _ENTRIES)
    wanted = triton.cdiv(16 * shapes.multiprocessors(state.device), max(1, blocks))
    sums = state.new_empty(min(wanted, triton.cdiv(batch * steps, _POSITIONS)), entries)
    launch.launch(
        _weight_gradient,
        (blocks, sums.shape[0]),
        state.device,
        rows=rows.int(),
        columns=columns.contiguous(),
        grad_drive=grad_drive.contiguous(),
        states=states.contiguous(),
        state=state.contiguous(),
        sums=sums,
        units=units,
        height=network.height,
        entries=entries,
        batch=batch,
        steps=steps,
        POSITIONS=_POSITIONS,
        ENTRIES=_ENTRIES,
        warps=8,
    )
    return nan_if_damaged(network, sums.sum(0))
