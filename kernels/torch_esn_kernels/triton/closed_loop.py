# mypy: allow-untyped-defs
"""Generation: feedback, recurrence and readout in one kernel, a sequence to a program."""

import triton
import triton.language as tl
from torch import Tensor

from torch_esn_kernels import shapes
from torch_esn_kernels.operands import Loop, Network, activation_number
from torch_esn_kernels.shapes import Shape
from torch_esn_kernels.triton import launch
from torch_esn_kernels.triton.matrix import check_on_host
from torch_esn_kernels.triton.product import carry, multiply
from torch_esn_kernels.triton.tiles import activate, constants, kernel, project, rows_of, ticks_due
from torch_esn_kernels.triton.time_loop import run_in_time

_PHASES = tl.constexpr(shapes.LOOP_PHASES)
_TARGETS = tl.constexpr(4)  # the outputs that are summed side by side


@triton.jit
def _read_out(weight, square_weight, has_square_weight, features, width, targets, wanted, ROWS: tl.constexpr):
    total = tl.full((_TARGETS, ROWS), 0, weight.dtype.element_ty)
    for first in range(0, width, ROWS):
        index = first + tl.arange(0, ROWS)[None, :]
        feature = tl.load(features + index, index < width, other=0.0)
        cells, mask = targets[:, None].to(tl.int64) * width + index, wanted[:, None] & (index < width)
        total += tl.load(weight + cells, mask, other=0.0) * feature
        if has_square_weight:
            total += tl.load(square_weight + cells, mask, other=0.0) * (feature * feature)
    return tl.sum(total, 1)


@kernel
def _generate(
    row_starts, columns, values, units, packed_columns, packed_values, outlines, depth, product, has_product,
    table, channels, activation,
    wiring, weight, square_weight, has_square_weight, output_bias, outputs, output_activation,
    input, scratch, history,
    steps, clock, has_clock, first_tick, ticks,
    ROWS: tl.constexpr, LANES: tl.constexpr, CARRIES: tl.constexpr,
):  # fmt: skip
    tl.static_assert(LANES == 1)
    matrix = (row_starts, columns, values, units, packed_columns, packed_values, outlines, depth)
    sequence, width = tl.program_id(0).to(tl.int64), channels + units
    share, shares = tl.program_id(1), tl.num_programs(1)
    begin, end = ticks_due(clock, has_clock, first_tick, ticks, steps * _PHASES.value)
    # Each phase reads what the one before it wrote, so each ends at the barrier or with its launch.
    for tick in range(begin, end):
        step, phase = tick // _PHASES.value, tick % _PHASES.value
        previous = scratch + (2 * sequence + step % 2) * (width + 1) + channels
        features = scratch + (2 * sequence + 1 - step % 2) * (width + 1)
        last_output = history + (sequence * (steps + 1) + step) * outputs
        if phase == 0:
            for first in range(share * ROWS, channels, shares * ROWS):
                rows = first + tl.arange(0, ROWS)
                inside = rows < channels
                signal = tl.load(input + (sequence * steps + step) * channels + rows, inside)
                for source in range(outputs):
                    signal += tl.load(wiring + source * channels + rows, inside) * tl.load(
                        last_output + source
                    )
                tl.store(features + rows, signal, inside)
        elif phase == 1:
            for tile in range(share, tl.cdiv(units, ROWS), shares):
                rows, inside = rows_of(tile, units, ROWS, LANES)
                argument = multiply(matrix, previous, product, has_product, tile, ROWS, LANES)
                retain, gain, bias, input_weight = constants(table, channels, tile, ROWS, LANES)
                argument += bias + project(input_weight, features, inside, channels, ROWS)
                own = previous + rows
                kept = carry(matrix, previous, own, inside, product, has_product, tile, ROWS, LANES, CARRIES)
                state = retain * kept + gain * activate(argument, activation)
                tl.store(features + channels + rows, state, inside)
        else:
            for first in range(share * _TARGETS, outputs, shares * _TARGETS):
                targets = first + tl.arange(0, _TARGETS)
                wanted = targets < outputs
                total = _read_out(
                    weight, square_weight, has_square_weight, features, width, targets, wanted, ROWS
                )
                total += tl.load(output_bias + targets, wanted)
                tl.store(last_output + outputs + targets, activate(total, output_activation), wanted)
        tl.debug_barrier()


def generate(
    network: Network, loop: Loop, input: Tensor, state: Tensor, output: Tensor, shape: Shape | None = None
) -> tuple[Tensor, Tensor]:
    """See `reference.generate`."""
    check_on_host(network)
    (batch, steps, channels), outputs = input.shape, output.shape[1]
    scratch = state.new_zeros(batch, 2, channels + network.units + 1)  # [u; x; 0] of two steps
    scratch[:, 0, channels:-1] = state
    history = output.new_empty(batch, steps + 1, outputs)
    history[:, 0] = output
    run_in_time(
        _generate,
        network,
        shape or shapes.by_rule(network, batch, loop),
        batch,
        steps,
        lambda parity, _: scratch[:, parity, channels:-1],
        shapes.LOOP_PHASES,
        wiring=loop.wiring.T.contiguous(),
        weight=loop.weight.contiguous(),
        output_bias=loop.bias.contiguous(),
        output_activation=activation_number(loop.activation),
        input=input.contiguous(),
        scratch=scratch,
        history=history,
        steps=steps,
        outputs=outputs,
        **launch.optional("square_weight", loop.square_weight, state),
    )
    return history[:, 1:].clone(), scratch[:, steps % 2, channels:-1].clone()
