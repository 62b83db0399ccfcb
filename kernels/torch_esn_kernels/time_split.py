"""Running long sequences in parallel over time.

A reservoir forgets its start, so a sequence can be cut into pieces that run as a batch, each from a state
guessed by a run-in. Every guess is then checked against the true end of the piece before, and what fails
is recomputed in order. The estimates in this file decide only the speed, never the answer. A linear
layer need not forget: `scan` gives the starts of its pieces exactly, and those of its backward pass.
This file does that on a CPU, and `device_split` on a GPU.
"""

import math
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torch_esn_kernels import device_split, scan, seams, shapes
from torch_esn_kernels.operands import Adjoint, Network, Trajectory
from torch_esn_kernels.router import Router

FEWEST_STEPS = 1024
# What a scan's two passes cost on a CPU, in forward passes. The first of a forward run stores no states.
_FORWARD_PASSES, _BACKWARD_PASSES = 1.6, 5


class _Run(NamedTuple):
    """The operands of a back end's `recurrence` that have a batch dimension."""

    input: Tensor
    state: Tensor
    lengths: Tensor | None
    drive: Tensor | None
    jitter: Tensor | None

    def rows(self, index: Any) -> "_Run":
        return _Run(*(None if operand is None else operand[index] for operand in self))  # type: ignore[arg-type]

    def over_time(self, function: Any) -> "_Run":
        """With `function` applied to each operand that has a time dimension."""
        timed = {name: getattr(self, name) for name in ("input", "drive", "jitter")}
        return self._replace(**{name: function(value) for name, value in timed.items() if value is not None})

    def window(self, start: int, stop: int) -> "_Run":
        lengths = None if self.lengths is None else (self.lengths - start).clamp(0, stop - start)
        return self.over_time(lambda operand: operand[:, start:stop])._replace(lengths=lengths)


def recurrence(
    backend: Any,
    network: Network,
    input: Tensor,
    state: Tensor,
    lengths: Tensor | None,
    drive: Tensor | None,
    jitter: Tensor | None,
    keep: str,
) -> Trajectory:
    """What `backend.recurrence` gives, to rounding error; in pieces where that is quicker."""
    result = None
    if isinstance(backend, Router):
        result = device_split.recurrence(backend, network, input, state, lengths, drive, jitter, keep)
    elif input.shape[1] >= FEWEST_STEPS and state.numel() > 0 and input.is_cpu:
        result = split_on_host(backend, network, _Run(input, state, lengths, drive, jitter), keep)
    return result or backend.recurrence(network, input, state, lengths, drive, jitter, keep)


def adjoint(
    backend: Any,
    network: Network,
    grad_states: Tensor,
    grad_final: Tensor,
    activated: Tensor,
    lengths: Tensor | None,
    keep_total: bool,
) -> Adjoint:
    """What `backend.adjoint` gives, to rounding error; by a scan where that is possible and quicker."""
    (batch, steps, _), count = grad_states.shape, 1
    block = scan.block_size(network, steps) if grad_states.numel() else None
    if block and isinstance(backend, Router):
        count = shapes.most_pieces(network, batch, steps)
    elif block and steps >= FEWEST_STEPS and grad_states.is_cpu and _are_within(lengths, steps):
        run = _Run(grad_states, grad_final, lengths, grad_states, None)
        count = _best_count(backend, network, run, steps, run_in=64, passes=_BACKWARD_PASSES)
    if not block or count < 3:
        return backend.adjoint(network, grad_states, grad_final, activated, lengths, keep_total)
    return scan.adjoint(backend, network, block, count, grad_states, grad_final, lengths, keep_total)


def _are_within(lengths: Tensor | None, steps: int) -> bool:
    """Others are for the back end to refuse."""
    return lengths is None or bool(((lengths >= 0) & (lengths <= steps)).all())


def split_on_host(backend: Any, network: Network, run: _Run, keep: str) -> Trajectory | None:
    """Measure how fast the reservoir forgets, then split to suit. None if no split would pay."""
    steps = run.input.shape[1]
    lengths = [steps] if run.lengths is None else run.lengths.tolist()
    longest = max(lengths)
    if longest < FEWEST_STEPS or not _are_within(run.lengths, steps):
        return None
    if _best_count(backend, network, run, longest, run_in=64) == 1:
        return None
    block = scan.block_size(network, longest)
    if block and block < network.units:  # Its powers cost less than a probe.
        return _scanned(backend, network, run, keep, longest, block)
    probed = lengths.index(longest)
    run_in = _steps_to_forget(backend, network, run.rows(slice(probed, probed + 1)), longest)
    count = _best_count(backend, network, run, longest, run_in)
    if block and run_in * max(count, 8) > longest * (_FORWARD_PASSES - 1):
        return _scanned(backend, network, run, keep, longest, block)
    if count == 1:
        return None
    pieces = _Pieces(backend, network, run, count, keep, run_in)
    pieces.repair()
    return pieces.joined()


def _scanned(
    backend: Any, network: Network, run: _Run, keep: str, longest: int, block: int
) -> Trajectory | None:
    count = _best_count(backend, network, run, longest, run_in=64, passes=_FORWARD_PASSES)
    exact = scan.Scan.of(network, block, -(-run.input.shape[1] // count), count) if count > 1 else None
    return _Pieces(backend, network, run, count, keep, exact).joined() if exact and exact.sound else None


class _Pieces:
    """B sequences, run as B · count rows of `size` steps. Row r continues row r - 1, unless it is a first.

    The rows' starts come from `guide`: a scan, or a run-in of so many steps.
    """

    def __init__(
        self, backend: Any, network: Network, whole: _Run, count: int, keep: str, guide: scan.Scan | int
    ) -> None:
        self.backend, self.network, self.count, self.keep = backend, network, count, keep
        self.batch, self.steps, _ = whole.input.shape
        self.size = size = -(-self.steps // count)
        self.places = torch.arange(count, device=whole.input.device)
        lengths = self.places.new_full((self.batch,), self.steps) if whole.lengths is None else whole.lengths
        self.whole = whole.over_time(self._padded)._replace(lengths=lengths.clamp(0, self.steps))
        self.lengths = (self.whole.lengths[:, None] - size * self.places).clamp(0, size)  # type: ignore[index]
        self.has_seam = ((self.places > 0) & (self.lengths > 0)).flatten()

        rows = self.whole.over_time(lambda operand: operand.unflatten(1, (count, size)).flatten(0, 1))
        guesses = whole.state.new_zeros(self.batch * count, network.units)
        rows = rows._replace(state=guesses, lengths=self.lengths.flatten())
        if isinstance(guide, scan.Scan):
            ends = backend.recurrence(network, *rows, "final").final
            starts = guide.starts(whole.state, ends.unflatten(0, (-1, count))).flatten(0, 1)
        else:
            starts = backend.recurrence(network, *rows.window(size - guide, size), "final").final.roll(1, 0)
        self.rows = rows = rows._replace(state=starts)
        rows.state[::count] = whole.state
        self.result = backend.recurrence(network, *rows, keep)

    def repair(self) -> None:
        """Rerun pieces from the ends of those before them, until every seam holds."""
        rows = torch.arange(self.batch * self.count)
        errors = self._seam_errors(rows)
        # A near miss means that the run-in was a little short: such pieces get one more try, all at once.
        near_misses = rows[(errors > 1) & (errors < 1e4)]
        if len(near_misses):
            self._rerun(near_misses, errors)
        while (failed := errors > 1).any():
            self._rerun(rows[failed & (failed.view(self.batch, -1).cumsum(1).flatten() == 1)], errors)

    def joined(self) -> Trajectory:
        last = self.has_seam.view(self.batch, -1).sum(1)
        last_rows = last + self.count * torch.arange(self.batch, device=last.device)
        states, final, activated = self.result
        return Trajectory(self._joined(states), final.index_select(0, last_rows), self._joined(activated))

    def _seam_errors(self, rows: Tensor) -> Tensor:
        """How far each of `rows` started from the end of the row before; up to 1 is rounding error."""

        def final_of(network: Network, input: Tensor, state: Tensor) -> Tensor:
            return self.backend.recurrence(network, input, state, None, None, None, "final").final

        start = self.rows.state.index_select(0, rows)
        end = self.result.final.index_select(0, (rows - 1).clamp(min=0))
        errors = seams.errors(
            final_of, self.network, self.rows.input[:, :1].index_select(0, rows), start, end
        )
        return errors.masked_fill(~self.has_seam.index_select(0, rows), 0)

    def _rerun(self, rows: Tensor, errors: Tensor) -> None:
        self.rows.state[rows] = self.result.final[rows - 1]
        redone = self.backend.recurrence(self.network, *self.rows.rows(rows), self.keep)
        for old, new in zip(self.result, redone, strict=True):
            old.index_copy_(0, rows, new)
        errors[rows] = 0
        following = (rows + 1) % len(errors)
        errors[following] = self._seam_errors(following)

    def _padded(self, operand: Tensor) -> Tensor:
        padding = self.count * self.size - self.steps
        return torch.nn.functional.pad(operand, (0, 0, 0, padding)) if padding else operand

    def _joined(self, rows: Tensor) -> Tensor:
        units = rows.shape[2]
        if rows.shape[1] == 0:
            return rows.new_empty(self.batch, 0, units)
        flat, used = rows.reshape(-1), self.steps * units
        padded = len(flat) // self.batch
        if padded > used and self.batch > 1:
            # Closing the gaps in place, which only NumPy allows, spares faulting in a second result.
            array = flat.numpy()
            for sequence in range(1, self.batch):
                array[sequence * used :][:used] = array[sequence * padded :][:used]
        # Detached, since autograd forbids changing a view in place if it came from an op or from no_grad.
        return flat[: self.batch * used].view(self.batch, self.steps, units).detach()


def _steps_to_forget(backend: Any, network: Network, run: _Run, length: int) -> int:
    """Extrapolate, from a short run of one sequence, when two opposite starts meet to rounding error."""
    pair = run.over_time(lambda operand: operand.expand(2, -1, -1))._replace(lengths=None)
    state, gap, done = seams.opposite_starts(run.state), 2.0, 0
    target = 4 * torch.finfo(state.dtype).eps
    while True:
        steps = max(16, done // 2)
        state = backend.recurrence(
            network, *pair._replace(state=state).window(done, done + steps), "final"
        ).final
        before, gap, done = gap, (state[0] - state[1]).abs().max().item(), done + steps
        if gap <= target:
            return done
        if done >= 32 and (not gap > 1e-3 or done >= length // 64):
            rate = math.log(before / gap) / steps if gap < before else 0
            return min(length, done + math.ceil(1.25 * math.log(gap / target) / rate)) if rate else length


def _best_count(
    backend: Any, network: Network, run: _Run, longest: int, run_in: int, passes: float = 1
) -> int:
    """The number of pieces that should be quickest on a CPU; 1 for no split."""
    (batch, steps, _), threads = run.input.shape, torch.get_num_threads()
    vector_bytes = backend.vector_bytes() if hasattr(backend, "vector_bytes") else 32
    weights, lanes = network.values.numel() + 2 * network.units, vector_bytes // run.state.element_size()

    def step_cost(rows: int) -> float:
        """In steps of one sequence on one thread. Vector lanes cost nearly the same whether full or not."""
        each = -(-rows // threads)
        if each == 1:
            return 1 / max(1, min(0.7 * threads / rows, weights / 40_000))  # large steps are shared
        return min(each, 0.6 + -(-each // lanes) * (1 + vector_bytes / 48) + 0.03 * each)

    def cost(count: int) -> float:
        size = -(-steps // count)
        copies = (
            0 if steps % count == 0 else (batch > 1) / 4 + (run.drive is not None) + (run.jitter is not None)
        )
        return (passes * size + run_in) * step_cost(batch * count) + 0.4 * copies * batch * steps + overhead

    overhead = 100 + 2.5e6 / weights  # the probe, and half a millisecond of Python
    best = min(range(2, 1 + min(steps // run_in, max(16, 2 * lanes) * threads // batch)), key=cost, default=1)
    return best if best > 1 and cost(best) < 0.85 * longest * step_cost(batch) else 1
