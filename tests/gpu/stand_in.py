"""A GPU of 108 multiprocessors, for runs that are too long for the interpreter and the shim.

The router, the split and the launchers are the real ones. Each launch is counted and goes nowhere, and the
C++ kernel then runs the windows in its place, wherever the tensors hold numbers.
"""

import functools

import torch
from torch.utils._python_dispatch import _disable_current_modes
from torch.utils._pytree import tree_map_only

from torch_esn_kernels import backends, cpu, cuda, ops, shapes, triton
from torch_esn_kernels.cuda import library
from torch_esn_kernels.tape import recurrence_from
from torch_esn_kernels.triton import graphs, launch


class StandIn:
    """`launches` counts what Python starts. `passes` has the shape and the window lengths of each run."""

    def __init__(self, monkeypatch, device_type, names=("cuda", "triton")):
        self.launches, self.passes = 0, []
        monkeypatch.setitem(backends._PREFERRED, device_type, names)
        monkeypatch.setattr(backends, "_failure", lambda *_: None)
        monkeypatch.setattr(shapes, "multiprocessors", lambda device: 108)
        monkeypatch.setattr(library, "shared_bytes", lambda device: 163 * 1024)
        monkeypatch.setattr(library, "run", self._count)
        monkeypatch.setattr(launch, "launch", self._count)
        monkeypatch.setattr(graphs, "_can_capture", lambda device: True)
        monkeypatch.setattr(graphs, "_captured", lambda work, device: work() or self._count)
        # The op would hide its body from a mode that watches the device.
        monkeypatch.setattr(ops, "recurrence", ops._packed(ops.run_recurrence))
        for module in (cuda, triton):
            advance = functools.partial(self._advance, module.advance)
            monkeypatch.setattr(module, "unavailable", lambda device: None)
            monkeypatch.setattr(module, "advance", advance)
            monkeypatch.setattr(module, "recurrence", recurrence_from(advance))

    def _count(self, *_, **__):
        self.launches += 1

    def _advance(self, launcher, network, tape, state, lengths=None, starts=None, *, shape):
        final = launcher(network, tape, state, lengths, starts, shape)
        operands = (network, tape, final, lengths, starts)
        operands = tree_map_only(torch.Tensor, lambda tensor: getattr(tensor, "held", tensor), operands)
        with _disable_current_modes():
            self.passes.append((shape, None if operands[2].is_meta else _run_windows(*operands)))
        return final


def _run_windows(network, tape, state, lengths, starts):
    """Advance `state` in place, and give the lengths. A window that leaves the tape is an error here."""
    steps = tape.input.shape[1]
    lengths = [steps] * len(state) if lengths is None else lengths.tolist()
    starts = range(0, steps * len(state), steps) if starts is None else starts.tolist()
    input, drive, jitter, *results = (None if part is None else part.flatten(0, 1)[None] for part in tape)
    for row, (start, length) in enumerate(zip(starts, lengths, strict=True)):
        if length:
            assert 0 <= start % steps < start % steps + length <= steps and 0 <= start < input.shape[1]
            window = (slice(None), slice(start, start + length))
            extras = (None if part is None else part[window] for part in (drive, jitter))
            run = cpu.recurrence(network, input[window], state[row, None], None, *extras, "all")
            state[row] = run.final[0]
            for result, values in zip(results, (run.states, run.activated), strict=True):
                if result.shape[1]:
                    result[window] = values
    return lengths
