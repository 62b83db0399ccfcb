"""The time split on a GPU, where the host may not wait to learn anything.

The host fixes only the greatest number of pieces. The device measures the forgetting, makes the cut and
judges the seams, all as tensors of starts and lengths. Every pass is always launched, and one that is not
needed has windows of no steps. See `time_split` for the idea.
"""

import itertools
from collections.abc import Callable

import torch
from torch import Tensor

from torch_esn_kernels import scan, seams, shapes
from torch_esn_kernels.operands import Network, Trajectory
from torch_esn_kernels.router import Router
from torch_esn_kernels.tape import Tape

Advance = Callable[..., Tensor]

# The probe looks at the gap after so many steps. It stops at a small gap, or within an eighth of the run.
_PROBE_ENDS = (16, 48, 144, 432, 1296)
_SMALL_GAP = 1e-3
# Forgetting slows as the quick modes die out, so what is extrapolated is lengthened by this factor.
_CAUTION = 1.5
# A piece and its run-in must take at most this share of the steps.
_WORTHWHILE = 0.8


def recurrence(
    router: Router,
    network: Network,
    input: Tensor,
    state: Tensor,
    lengths: Tensor | None,
    drive: Tensor | None,
    jitter: Tensor | None,
    keep: str,
) -> Trajectory | None:
    """What `router.recurrence` gives, to rounding error. None if the sizes alone rule out a split."""
    batch, steps, _ = input.shape
    count = shapes.most_pieces(network, batch, steps) if state.numel() else 1
    if count < 2:
        return None
    # Where the host launches each step, it would have to launch those of the idle passes too.
    probe, in_pieces, in_order = (router.advance_for(network, rows) for rows in (2, batch * count, batch))
    if probe is None or in_pieces is None or in_order is None:
        return None

    tape = Tape.of(input, network.units, lengths is not None, drive, jitter, keep)
    origins = steps * torch.arange(batch, device=input.device)
    lengths = torch.full_like(origins, steps) if lengths is None else lengths.clamp(0, steps)
    places = torch.arange(count, device=input.device)
    if _WORTHWHILE * count > 2 and (block := scan.block_size(network, steps)):
        even = -(-steps // count)
        exact = scan.Scan.of(network, block, even, count)
        spans = (lengths[:, None] - even * places).clamp(0, even) * exact.sound
        ends, sound = (
            _scan_pieces(in_pieces, network, tape, state, origins[:, None] + even * places, spans, exact),
            exact.sound,
        )
    else:
        longest, which = lengths.max(0)
        run_in = _steps_to_forget(probe, network, tape.read_only(), origin=which * steps)
        # No piece is shorter than its run-in, so the run-ins at most double the work.
        size = ((longest + count - 1) // count).maximum(run_in)
        offsets = size * places
        spans = (lengths[:, None] - offsets).clamp(min=0).minimum(size)
        spans *= size + run_in <= _WORTHWHILE * longest
        ends, sound = _run_pieces(in_pieces, network, tape, state, origins[:, None] + offsets, spans, run_in)

    # Each sequence goes on in order from its last sound piece: for no steps at all, if every seam held.
    done, last = (spans * sound).sum(1), (sound & (spans > 0)).sum(1)
    reached = torch.cat([state[:, None], ends], 1).take_along_dim(last[:, None, None], 1)[:, 0]
    final = in_order(network, tape, reached, lengths - done, origins + done)
    return Trajectory(tape.states, final, tape.activated)


def _steps_to_forget(advance: Advance, network: Network, tape: Tape, origin: Tensor) -> Tensor:
    """Extrapolate when two opposite starts meet to rounding error; all the steps if they never do."""
    steps, target = tape.input.shape[1], 4 * torch.finfo(tape.input.dtype).eps
    pair, gap = seams.opposite_starts(network.bias), network.bias.new_full((), 2)
    estimate = torch.full_like(gap, steps)
    for begin, end in itertools.pairwise([0, *(end for end in _PROBE_ENDS if 8 * end <= steps)]):
        going = gap > _SMALL_GAP
        pair = advance(network, tape, pair, (going * (end - begin)).expand(2), (origin + begin).expand(2))
        before, gap = gap, (pair[0] - pair[1]).abs().max().clamp(min=target)
        stages_left = (gap / target).log() / (before / gap).log().clamp(min=0)
        estimate = torch.where(going, end + _CAUTION * (end - begin) * stages_left, estimate)
    return estimate.nan_to_num(steps, steps).clamp(0, steps).ceil().long()


def _scan_pieces(
    advance: Advance,
    network: Network,
    tape: Tape,
    state: Tensor,
    starts: Tensor,
    spans: Tensor,
    exact: scan.Scan,
) -> Tensor:
    """Run a linear network's windows (B, count) from zero, and then from their true starts; give the ends."""
    windows, zeros = (spans.flatten(), starts.flatten()), state.new_zeros(spans.numel(), network.units)
    from_zero = advance(network, tape.read_only(), zeros, *windows).unflatten(0, spans.shape)
    ends = advance(network, tape, exact.starts(state, from_zero).flatten(0, 1), *windows)
    return ends.unflatten(0, spans.shape)


def _run_pieces(
    advance: Advance,
    network: Network,
    tape: Tape,
    state: Tensor,
    starts: Tensor,
    spans: Tensor,
    run_in: Tensor,
) -> tuple[Tensor, Tensor]:
    """Run windows (B, count) from guesses. Give their final states, and whether all seams up to each hold."""
    batch, count = spans.shape
    has_seam = ((spans > 0) & (torch.arange(count, device=spans.device) > 0)).flatten()
    starts, spans, line = starts.flatten(), spans.flatten(), tape.input.flatten(0, 1)
    first_inputs = line.index_select(0, starts.clamp(max=len(line) - 1))[:, None]

    def final_of(network: Network, input: Tensor, state: Tensor) -> Tensor:
        one_step = Tape.of(input, network.units, False, None, None, "final")
        return advance(network, one_step, state, has_seam.long())

    def failures(guesses: Tensor, ends: Tensor) -> Tensor:
        return has_seam & (seams.errors(final_of, network, first_inputs, guesses, ends.roll(1, 0)) > 1)

    zeros = state.new_zeros(batch * count, network.units)
    guesses = advance(network, tape.read_only(), zeros, run_in * has_seam, starts - run_in)
    guesses[::count] = state
    ends = advance(network, tape, guesses, spans, starts)

    # Where the run-in was too short, the whole piece before serves as a longer one.
    again = failures(guesses, ends)
    guesses = torch.where(again[:, None], ends.roll(1, 0), guesses)
    ends = torch.where(again[:, None], advance(network, tape, guesses, spans * again, starts), ends)
    return ends.unflatten(0, (batch, count)), failures(guesses, ends).view(batch, count).cumsum(1) == 0
