# mypy: allow-untyped-defs
"""A bank of small reservoirs, pooled as it runs."""

import torch
import triton
import triton.language as tl
from torch import Tensor

from torch_esn_kernels.operands import activation_number
from torch_esn_kernels.pooling import MEMBER_UNITS, STATISTICS, Members, running_totals
from torch_esn_kernels.triton import launch
from torch_esn_kernels.triton.tiles import (
    activate,
    kernel,
    load_lengths,
    places,
)

_TANH = tl.constexpr(activation_number("tanh"))
_LANES, _WARPS, _PROGRAMS_EACH = 8, 4, 8


@triton.jit
def _average(origin, stride, window, step, running, like):
    """Over the window that ends at `step`, from the running totals."""
    end = tl.maximum(step, 0) + 1
    count = tl.minimum(window, end)
    last = tl.load(origin + end * stride, running, other=0.0)
    total = last - tl.load(origin + (end - count) * stride, running, other=0.0)
    return total.to(like.dtype) / tl.where(stride < 0, -count, count).to(like.dtype)


@triton.jit
def _difference(origin, stride, window, step, lag, running, like):
    earlier = _average(origin, stride, window, step - lag, running & (lag > 0), like)
    return _average(origin, stride, window, step, running, like) - earlier


@kernel
def _pooled_bank(
    sources, weight, input_weight, bias, channels, timing, members, reads, totals, input_size, lengths,
    thresholds, probes, has_probes, rings, ring_slots, statistics, samples, batch, steps,
    UNITS: tl.constexpr, LANES: tl.constexpr,
):  # fmt: skip
    # A task is one member on a group of sequences. Its past states wait in the program's own ring.
    place, lanes = places(UNITS, LANES)
    ring = rings + tl.program_id(0).to(tl.int64) * ring_slots * (UNITS * LANES) + lanes
    for task in range(tl.program_id(0), members * tl.cdiv(batch, LANES), tl.num_programs(0)):
        member = tl.cast(task % members, tl.int64)
        sequences, units = tl.cast(task // members, tl.int64) * LANES + lanes, member * UNITS + place
        length, real = load_lengths(lengths, 1, sequences, batch, steps), sequences < batch
        probe = tl.load(probes + sequences * members + member, sequences < batch * has_probes, other=-1)
        dilation, line = tl.load(timing + 5 * member), timing + 5 * member + tl.zeros_like(length)
        first_lag, second_lag, backward = tl.load(line + 1), tl.load(line + 2), tl.load(line + 3) > 0
        window = tl.load(line + 4)
        origin = totals + (sequences * (steps + 1) + tl.where(backward, length, 0)) * input_size
        stride = tl.where(backward, -input_size, input_size).to(tl.int64)
        left, right = tl.load(sources + 2 * units) * LANES, tl.load(sources + 2 * units + 1) * LANES
        left_weight, right_weight = tl.load(weight + 2 * units), tl.load(weight + 2 * units + 1)
        offset, threshold = tl.load(bias + units), tl.load(thresholds + units)
        count, runs, was_above = tl.zeros_like(length), tl.zeros_like(length), length < 0
        excess, lost, maximum = tl.zeros_like(offset), tl.zeros_like(offset), tl.zeros_like(offset) - 1
        for step in range(tl.max(length)):
            running, argument = step < length, offset
            for read in range(reads):
                channel, before = origin + tl.load(channels + member * reads + read), step - second_lag
                twice = running & (second_lag > 0)
                signal = _difference(channel, stride, window, step, first_lag, running, offset)
                signal -= _difference(channel, stride, window, before, first_lag, twice, offset)
                argument += tl.load(input_weight + units * reads + read) * signal
            earlier = ring + (step + 1) % (dilation + 1) * (UNITS * LANES)
            started = step < tl.where(step >= dilation, length, 0)
            argument += left_weight * tl.load(earlier + left, started, other=0.0)
            argument += right_weight * tl.load(earlier + right, started, other=0.0)
            state = activate(argument, _TANH)
            tl.store(ring + step % (dilation + 1) * (UNITS * LANES) + place * LANES, state)
            tl.store(samples + sequences * members * UNITS + units, state, running & (step == probe))
            above = running & (state > threshold)
            count, runs = count + above.to(tl.int32), runs + (above & ~was_above).to(tl.int32)
            was_above, maximum = above, tl.where(running & (state > maximum), state, maximum)
            # Kahan's sum, which keeps its digits over any length, and a NaN.
            term = tl.where(running & ~(state <= threshold), state - threshold, 0.0) - lost
            total = excess + term
            excess, lost = total, (total - excess) - term
            tl.debug_barrier()
        kind, cells = members.to(tl.int64) * UNITS, statistics + sequences * 4 * members * UNITS + units
        each = 1 / tl.maximum(length, 1).to(offset.dtype)
        tl.store(cells, count * each, real)
        tl.store(cells + kind, excess / tl.maximum(count, 1), real)
        tl.store(cells + 2 * kind, runs * each, real)
        tl.store(cells + 3 * kind, tl.where(length > 0, maximum + 0 * excess, 0.0), real)


def pooled_bank(
    members: Members, input: Tensor, lengths: Tensor, thresholds: Tensor, probes: Tensor | None = None
) -> tuple[Tensor, Tensor]:
    """See `pooling.pooled_bank`. On a GPU, damaged indices are held in range and give NaN."""
    (batch, steps, input_size), (count, reads) = input.shape, members.channels.shape
    tasks = count * triton.cdiv(batch, _LANES)
    if max(steps, tasks) >= 2**30 or (reads and not input_size):
        raise ValueError(f"input must have channels, and under 2³⁰ steps and tasks, got {tuple(input.shape)}")
    check_on_host(members, input, lengths)
    reach = max(1, min(members.max_dilation, steps))  # a longer dilation, lag or window does just the same
    timing = members.timing.clamp(0, reach)
    timing[:, ::4].clamp_(min=1)
    programs = min(tasks, _PROGRAMS_EACH * launch.multiprocessors(input.device))
    statistics = input.new_empty(batch, len(STATISTICS), len(thresholds))
    samples = input.new_zeros(0 if probes is None else batch, len(thresholds))
    launch.launch(
        _pooled_bank,
        (programs,),
        input.device,
        _WARPS,
        sources=members.sources.clamp(0, MEMBER_UNITS - 1).contiguous(),
        weight=members.weight.contiguous(),
        input_weight=members.input_weight.contiguous(),
        bias=torch.where(members.are_intact(input_size), members.bias, torch.nan).contiguous(),
        channels=members.channels.clamp(0, input_size - 1).contiguous(),
        timing=timing.contiguous(),
        members=count,
        reads=reads,
        totals=running_totals(input, lengths).contiguous(),
        input_size=input_size,
        lengths=lengths.contiguous(),
        thresholds=thresholds.contiguous(),
        **launch.optional("probes", probes, input, torch.int64),
        rings=input.new_empty(programs, reach + 1, MEMBER_UNITS * _LANES),
        ring_slots=reach + 1,
        statistics=statistics,
        samples=samples,
        batch=batch,
        steps=steps,
        UNITS=MEMBER_UNITS,
        LANES=_LANES,
    )
    return statistics, samples


def check_on_host(members: Members, input: Tensor, lengths: Tensor) -> None:
    """Raise for a damaged index where looking costs no wait."""
    if input.is_cpu:
        members.check(input.shape[2])
        if bool(((lengths < 0) | (lengths > (steps := input.shape[1]))).any()):
            raise ValueError(f"lengths must lie in [0, {steps}], got {lengths.min()} to {lengths.max()}")
