# mypy: allow-untyped-defs
"""A closed loop through several networks in series, whose readout may learn by recursive least squares.

A step has a phase for all the sparse products, one for each stage, one for the features, one for the readout,
and one for any update. What is learned has two copies, which take turns to be read and written.
"""

import torch
import triton
import triton.language as tl
from torch import Tensor

from torch_esn_kernels import shapes
from torch_esn_kernels.circuits import Circuit, Lesson
from torch_esn_kernels.operands import activation_number, block_diagonal
from torch_esn_kernels.shapes import Shape
from torch_esn_kernels.triton.matrix import check_on_host, nan_if_damaged
from torch_esn_kernels.triton.product import carry, multiply
from torch_esn_kernels.triton.tiles import activate, constants, kernel, rows_of, ticks_due
from torch_esn_kernels.triton.time_loop import run_in_time

_UNITS = tl.constexpr(128)  # of a stage, that a program updates at once
_BAND, _SPAN = tl.constexpr(8), tl.constexpr(128)  # a block of the root or of the readout's weights
_OTHER_PHASES = tl.constexpr(3)  # besides those of the stages and of the update
_STAGE_FIELDS = tl.constexpr(6)


@triton.jit
def _feed(signals, supplied, wiring, last_output, signal_count, outputs):
    for first in range(tl.program_id(1) * _UNITS, signal_count, tl.num_programs(1) * _UNITS):
        rows = first + tl.arange(0, _UNITS)
        inside = rows < signal_count
        signal = tl.load(supplied + rows, inside)
        for source in range(outputs):
            signal += tl.load(wiring + source * signal_count + rows, inside) * tl.load(last_output + source)
        tl.store(signals + rows, signal, inside)


@triton.jit
def _advance(stage, z, states, arguments, kept, gains, mixing):
    """`stage` holds its first unit, size, source, channels, activation and start in `mixing`."""
    start, size, sources = tl.load(stage), tl.load(stage + 1), z + tl.load(stage + 2)
    for first in range(tl.program_id(1) * _UNITS, size, tl.num_programs(1) * _UNITS):
        rows = first + tl.arange(0, _UNITS)
        inside, weights = rows < size, mixing + tl.load(stage + 5) + rows
        argument = tl.load(arguments + start + rows, inside)
        for channel in range(tl.load(stage + 3)):
            argument += tl.load(weights + channel * size, inside) * tl.load(sources + channel)
        gained = tl.load(gains + start + rows, inside) * activate(argument, tl.load(stage + 4))
        tl.store(states + start + rows, tl.load(kept + start + rows, inside) + gained, inside)


@triton.jit
def _tap(z, taps, tap_count, features, deviation, mean, next_mean, share, learns):
    for first in range(tl.program_id(1) * _SPAN, features, tl.num_programs(1) * _SPAN):
        index = first + tl.arange(0, _SPAN)
        inside = index < features
        value = tl.load(z + tl.load(taps + index % tap_count, inside, other=0), inside).to(tl.float64)
        centre = tl.load(mean + index, inside)
        value = tl.where(index < tap_count, value, value * value) - centre
        tl.store(deviation + index, value, inside)
        tl.store(next_mean + index, centre + share * value, index < features * learns)


@triton.jit
def _band_times(lines, wanted, stride, vector, features):
    """The products with `vector` of the lines that start at `lines`, whose entries are `stride` apart."""
    total = tl.full((_BAND, _SPAN), 0, tl.float64)
    for first in range(0, features, _SPAN):
        index = first + tl.arange(0, _SPAN)[None, :]
        cells = tl.load(
            lines[:, None] + index.to(tl.int64) * stride, wanted[:, None] & (index < features), other=0.0
        )
        total += cells * tl.load(vector + index, index < features, other=0.0)
    return tl.sum(total, 1)


@triton.jit
def _update(root, next_root, weight, next_weight, z, errors, strength, growth, features, outputs):
    """Potter's update, given z = rootᵀ (φ - mean)."""
    squares = tl.full((_SPAN,), 0, tl.float64)
    for first in range(0, features, _SPAN):
        index = first + tl.arange(0, _SPAN)
        part = tl.load(z + index, index < features, other=0.0)
        squares += part * part
    variance = 1 + strength * tl.sum(squares)
    shrink = -growth / (1 + 1 / tl.sqrt(variance))
    for top in range(tl.program_id(1) * _BAND, features, tl.num_programs(1) * _BAND):
        rows = top + tl.arange(0, _BAND)
        wanted, lines = rows < features, rows.to(tl.int64) * features
        gain = _band_times(root + lines, wanted, 1, z, features) * (strength / variance)
        for left in range(0, features, _SPAN):
            across = left + tl.arange(0, _SPAN)[None, :]
            cells, inside = lines[:, None] + across, wanted[:, None] & (across < features)
            step = (shrink * gain)[:, None] * tl.load(z + across, across < features)
            tl.store(next_root + cells, growth * tl.load(root + cells, inside) + step, inside)
        for output in range(outputs):
            own = tl.cast(output, tl.int64) * features + rows
            tl.store(
                next_weight + own, tl.load(weight + own, wanted) + gain * tl.load(errors + output), wanted
            )


@kernel
def _circuit(
    row_starts, columns, values, units, packed_columns, packed_values, outlines, depth, product, has_product,
    table, channels, activation,
    stages, stage_count, gains, mixing, wiring, signal_count, taps, tap_count, features, outputs,
    weights, biases, means, roots, targets, rates, learns,
    input, scratch, wide_scratch, history,
    steps, clock, has_clock, first_tick, ticks, ROWS: tl.constexpr, LANES: tl.constexpr,
    CARRIES: tl.constexpr,
):  # fmt: skip
    tl.static_assert(LANES == 1 and CARRIES)
    matrix = (row_starts, columns, values, units, packed_columns, packed_values, outlines, depth)
    sequence, program, programs = tl.program_id(0).to(tl.int64), tl.program_id(1), tl.num_programs(1)
    z = scratch + sequence * (signal_count + 3 * units + 1)
    states = z + signal_count
    arguments, kept = states + units + 1, states + 2 * units + 1
    deviation = wide_scratch + sequence * (2 * features + outputs)
    projected, errors = deviation + features, deviation + 2 * features
    phases = stage_count + _OTHER_PHASES + learns
    begin, end = ticks_due(clock, has_clock, first_tick, ticks, steps * phases)
    # Each phase reads what the one before it wrote, so each ends at the barrier or with its launch.
    for tick in range(begin, end):
        step, phase = tick // phases, tick % phases
        now = tl.cast(step % 2 * learns, tl.int64) * features  # Times a copy's size over `features`.
        then = features - now
        rate = rates + 3 * tl.cast(step, tl.int64)
        last_output = history + (sequence * (steps + 1) + step) * outputs
        if phase == 0:
            _feed(
                z,
                input + (sequence * steps + step) * signal_count,
                wiring,
                last_output,
                signal_count,
                outputs,
            )
            for tile in range(program, tl.cdiv(units, ROWS), programs):
                rows, inside = rows_of(tile, units, ROWS, LANES)
                retain, _gain, bias, _input_weight = constants(table, channels, tile, ROWS, LANES)
                argument = multiply(matrix, states, product, has_product, tile, ROWS, LANES)
                tl.store(arguments + rows, argument + bias, inside)
                carried = carry(
                    matrix, states, states + rows, inside, product, has_product, tile, ROWS, LANES, CARRIES
                )
                tl.store(kept + rows, retain * carried, inside)
        elif phase <= stage_count:
            _advance(stages + (phase - 1) * _STAGE_FIELDS, z, states, arguments, kept, gains, mixing)
        elif phase == stage_count + 1:
            _tap(
                z,
                taps,
                tap_count,
                features,
                deviation,
                means + now,
                means + then,
                tl.load(rate, learns != 0),
                learns,
            )
        elif phase == stage_count + 2:
            for first in range(program * _BAND, outputs, programs * _BAND):
                band = first + tl.arange(0, _BAND)
                wanted, side = band < outputs, step % 2 * learns
                level = tl.load(biases + side * outputs + band, wanted)
                lines = weights + now * outputs + band.to(tl.int64) * features
                prediction = level + _band_times(lines, wanted, 1, deviation, features)
                tl.store(last_output + outputs + band, activate(prediction, activation), wanted)
                if learns:
                    target = tl.load(targets + tl.cast(step, tl.int64) * outputs + band, wanted)
                    tl.store(errors + band, target - prediction, wanted)
                    tl.store(
                        biases + (1 - side) * outputs + band, level + tl.load(rate) * (target - level), wanted
                    )
            for left in range(program * _BAND, features * learns, programs * _BAND):
                across = left + tl.arange(0, _BAND)
                sums = _band_times(
                    roots + now * features + across, across < features, features, deviation, features
                )
                tl.store(projected + across, sums, across < features)
        else:
            _update(
                roots + now * features, roots + then * features,
                weights + now * outputs, weights + then * outputs,
                projected, errors, tl.load(rate + 1), tl.load(rate + 2), features, outputs,
            )  # fmt: skip
        tl.debug_barrier()


def run_circuit(
    circuit: Circuit, input: Tensor, values: Tensor, lesson: Lesson | None = None, shape: Shape | None = None
) -> tuple[Tensor, ...]:
    """See `circuits.run_circuit`."""
    for stage in circuit.stages:
        check_on_host(stage)
    (batch, steps, signals), (outputs, features) = input.shape, circuit.weight.shape
    inner = [
        stage._replace(input_weight=stage.input_weight[:, :0], bias=nan_if_damaged(stage, stage.bias))
        for stage in circuit.stages
    ]
    # Each stage's own activation is in the table of stages. One carry for all spares a second binary.
    network = block_diagonal(inner, carries=True)._replace(activation=circuit.activation)
    mixing = torch.cat([stage.input_weight.T.flatten() for stage in circuit.stages])
    learns, taps, nothing = int(lesson is not None), circuit.tapped(), circuit.bias[:0]
    targets, rates, root, mean = lesson or (nothing, nothing, nothing, circuit.bias.new_zeros(features))
    learned = [torch.stack([part] * (1 + learns)) for part in (circuit.weight, circuit.bias, root, mean)]
    scratch = torch.nn.functional.pad(
        values, (0, 2 * network.units + 1)
    ).contiguous()  # [z; 0; arguments; kept]
    history = input.new_zeros(batch, steps + 1, outputs)
    phases = len(circuit.stages) + _OTHER_PHASES.value + learns
    work = shapes.work(network) + len(mixing) + outputs * features + 3 * root.numel()
    run_in_time(
        _circuit,
        network,
        shape or shapes.of_circuit(work, phases, batch, input.device),
        batch,
        steps,
        lambda *_: values[:, signals:],  # Only the dense shape asks.
        phases,
        max(triton.cdiv(network.units, _UNITS.value), triton.cdiv(features * learns, _BAND.value)),
        stages=_stage_table(circuit),
        stage_count=len(circuit.stages),
        gains=network.gain,
        mixing=mixing,
        wiring=circuit.wiring.T.contiguous(),
        signal_count=signals,
        taps=taps,
        tap_count=len(taps),
        features=features,
        outputs=outputs,
        **dict(zip(("weights", "biases", "roots", "means"), learned, strict=True)),
        targets=targets.contiguous(),
        rates=rates.contiguous(),
        learns=learns,
        input=input.contiguous(),
        scratch=scratch,
        wide_scratch=circuit.bias.new_empty(batch, 2 * features + outputs),
        history=history,
        steps=steps,
    )
    latest = (copies[steps % 2].clone() for copies in learned if learns)
    return history[:, 1:].clone(), scratch[:, : values.shape[1]].clone(), *latest


def _stage_table(circuit: Circuit) -> Tensor:
    """It is filled on the device: a copy from the host would wait, and could not join a CUDA graph."""
    table = circuit.bias.new_empty(len(circuit.stages), _STAGE_FIELDS.value, dtype=torch.int64)
    first = mixed = 0
    for line, stage, source in zip(table, circuit.stages, circuit.sources, strict=True):
        fields = first, stage.units, source, stage.channels, activation_number(stage.activation), mixed
        for cell, field in zip(line, fields, strict=True):
            cell.fill_(field)
        first, mixed = first + stage.units, mixed + stage.input_weight.numel()
    return table
