"""The operands of a run that have a time dimension, as the GPU kernels take them.

The kernels see the B · T steps as one line, and run windows of it. A plain run has a window for each
sequence. The time split has many, which share the tape, so that nothing is copied to cut or join them.
"""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor
from typing_extensions import Self

from torch_esn_kernels.operands import Network, Trajectory


class Tape(NamedTuple):
    """Contiguous tensors. The kernels read the first three, and write the last two inside the windows."""

    input: Tensor  # (B, T, K)
    drive: Tensor | None  # (B, T, N)
    jitter: Tensor | None  # (B, T, N)
    states: Tensor  # (B, T, N); (B, 0, N) unless kept
    activated: Tensor  # the same

    @classmethod
    def of(
        cls, input: Tensor, units: int, ragged: bool, drive: Tensor | None, jitter: Tensor | None, keep: str
    ) -> Self:
        """Room for what `keep` names. Kernels skip the steps past a length, so a ragged run's holds zeros."""
        (batch, steps, _), new = input.shape, input.new_zeros if ragged else input.new_empty
        return cls(
            input.contiguous(),
            None if drive is None else drive.contiguous(),
            None if jitter is None else jitter.contiguous(),
            states=new(batch, 0 if keep == "final" else steps, units),
            activated=new(batch, steps if keep == "all" else 0, units),
        )

    def read_only(self) -> Self:
        return self._replace(states=self.states[:, :0], activated=self.activated[:, :0])


def scratch_for(state: Tensor, lanes: int) -> Tensor:
    """(groups, 2, N + 1, lanes): room for the states of two steps, starting from `state`, and a zero.

    Sequences lie innermost, so that the lanes of a gather read neighbouring addresses.
    """
    batch, units = state.shape
    groups, spare = -(-batch // lanes), -batch % lanes
    scratch = state.new_zeros(groups, 2, units + 1, lanes)
    padded = torch.nn.functional.pad(state, (0, 0, 0, spare)) if spare else state
    scratch[:, 0, :units] = padded.unflatten(0, (groups, lanes)).mT
    return scratch


def recurrence_from(advance: Callable[..., Tensor]) -> Callable[..., Trajectory]:
    """A back end's `recurrence`, made from its `advance(network, tape, state, lengths, starts)`.

    That runs row r of `state` (R, N) for `lengths[r]` steps from step `starts[r]` of the line, and gives the
    final states. Without `starts` and `lengths`, row r runs the whole of sequence r.
    """

    def recurrence(
        network: Network,
        input: Tensor,
        state: Tensor,
        lengths: Tensor | None = None,
        drive: Tensor | None = None,
        jitter: Tensor | None = None,
        keep: str = "states",
        **options: object,
    ) -> Trajectory:
        """See `reference.recurrence`."""
        tape = Tape.of(input, network.units, lengths is not None, drive, jitter, keep)
        return Trajectory(tape.states, advance(network, tape, state, lengths, **options), tape.activated)

    return recurrence
