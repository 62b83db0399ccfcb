"""The call that every layer shares."""

from abc import abstractmethod
from collections.abc import Callable
from typing import Any, ClassVar

import torch
from torch import Tensor
from torch.nn.utils.rnn import PackedSequence, pack_padded_sequence, pad_packed_sequence

from torch_esn import _checks
from torch_esn._component import Component, Rules, placement
from torch_esn.data.transfer import upload
from torch_esn_kernels import compat

Members = list[list[int]] | None  # None without an ensemble
Run = Callable[[Tensor, Tensor, Tensor | None], tuple[Tensor, Tensor]]


class Layer(Component):
    """A map from sequences to sequences, whose state goes in and comes out.

        output, state = layer(input, state=None, lengths=None)

    To write a layer, pass its sizes to `__init__` and define `run`.

    Args:
        input_size: Channels of the input.
        output_size: Channels of the output.
        state_size: Length of the state vector.
        feedback_size: Further input channels, after the others, on which a model feeds back its output.
        batch_first: Whether batches are `(batch, time, features)` or `(time, batch, features)`.

    Attributes:
        causal: Whether outputs depend on earlier steps alone. Only then can a layer be streamed.

    Examples:
        >>> class RunningSum(Layer):
        ...     def run(self, input, state, lengths):
        ...         sums = state[:, None] + input.cumsum(1)
        ...         return sums, sums[:, -1]
        >>> RunningSum(1, 1, 1)(torch.ones(3, 1))[0].flatten()
        tensor([1., 2., 3.])
    """

    causal = True
    _fixed: tuple[str, ...] = ("input_size", "output_size", "feedback_size", "batch_first")
    _rules: ClassVar[Rules] = {"batch_first": _checks.flag}

    def __init__(
        self,
        input_size: int,
        output_size: int,
        state_size: int,
        *,
        feedback_size: int = 0,
        batch_first: bool = True,
    ) -> None:
        super().__init__()
        self.input_size = _checks.integer("input_size", input_size, 0)
        self.output_size = _checks.integer("output_size", output_size)
        self.state_size = _checks.integer("state_size", state_size, 0)
        self.feedback_size = _checks.integer("feedback_size", feedback_size, 0)
        self.batch_first = batch_first

    @abstractmethod
    def run(self, input: Tensor, state: Tensor, lengths: Tensor | None) -> tuple[Tensor, Tensor]:
        """Map checked `input` (batch, time, channels) and `state` (batch, state_size) to output and state.

        Past a sequence's length the input is zero, the output must be zero and the state must stand still.
        """

    def forward(self, input: Any, state: Tensor | None = None, *, lengths: Any = None) -> tuple[Any, Tensor]:
        """Run the layer.

        Args:
            input: `(batch, time, features)`, `(time, features)` or a `PackedSequence`.
            state: `(batch, state_size)` or `(state_size,)`; zeros by default.
            lengths: The steps in each sequence of a padded batch. The padding may hold anything.

        Returns:
            The output in the form of the input, zero past each length, and each sequence's final state.
        """
        return self._call(self.run, input, state, lengths, self.input_size + self.feedback_size)

    def _member_columns(self) -> Members:
        """For each member of an ensemble in this layer, the columns of the output that its readout sees."""
        return None

    def _nested(self, input: Tensor, state: Tensor | None, lengths: Tensor | None) -> tuple[Tensor, Tensor]:
        """Call this layer, hooks included, on batch-first data whatever its own layout."""
        if self.batch_first:
            return self(input, state, lengths=lengths)
        output, state = self(input.transpose(0, 1), state, lengths=lengths)
        return output.transpose(0, 1), state

    def _call(
        self, run: Run, input: Any, state: Tensor | None, lengths: Any, channels: int
    ) -> tuple[Any, Tensor]:
        """Bring any accepted form of input to that of `run`, and its results back."""
        if isinstance(input, PackedSequence):
            if lengths is not None:
                raise ValueError("lengths must be None for a PackedSequence, which has its own")
            padded, lengths = pad_packed_sequence(input, batch_first=self.batch_first)
            output, final = self._call(run, padded, state, lengths, channels)
            return _packed_like(input, output if self.batch_first else output.transpose(0, 1), lengths), final
        input = self._checked_input(input, channels)
        single = input.dim() == 2
        input = input[None] if single else input if self.batch_first else input.transpose(0, 1)
        if input.shape[1] == 0:
            raise ValueError("input is empty: expected at least one step")
        if lengths is not None:
            lengths = checked_lengths(lengths, input)
            input = without_padding(input, lengths)
        if state is None:
            state = input.new_zeros(input.shape[0], self.state_size)
        else:
            state = self._checked_state(state, None if single else input.shape[0], input)
        output, state = run(input, state, lengths)
        if single:
            return output[0], state[0]
        return output if self.batch_first else output.transpose(0, 1), state

    def _checked_input(self, input: Any, channels: int) -> Tensor:
        if not isinstance(input, Tensor):
            raise TypeError(f"input must be a tensor (fit and predict take more), got {type(input).__name__}")
        if input.dim() not in (2, 3) or input.shape[-1] != channels:
            axes = "batch, time" if self.batch_first else "time, batch"
            raise ValueError(
                f"input must have shape ({axes}, {channels}) or (time, {channels}), with {channels} "
                f"features last, got {tuple(input.shape)}"
            )
        return _matched("input", input, *placement(self, input))

    def _checked_state(self, state: Any, batch: int | None, input: Tensor) -> Tensor:
        if not self.causal:
            raise ValueError(
                "state must be None: this layer also runs backward in time, so it cannot be continued"
            )
        shape = (self.state_size,) if batch is None else (batch, self.state_size)
        if not isinstance(state, Tensor):
            raise TypeError(f"state must be a tensor of shape {shape}, got {type(state).__name__}")
        if state.shape != shape:
            raise ValueError(f"state must have shape {shape}, got {tuple(state.shape)}")
        return _matched("state", state[None] if batch is None else state, input.device, input.dtype)


def backward_part(layer: Layer) -> Layer:
    """The innermost part of a layer that is not causal."""
    return [part for part in layer.modules() if isinstance(part, Layer) and not part.causal][-1]


def side_by_side(blocks: list[tuple[int, Members]]) -> Members:
    """The members' columns in blocks of (width, members' columns) that are joined.

    Member i sees member i of every block, counting round again in one that has fewer, and all of a block
    that has none.
    """
    groups: list[list[int]] = [[] for _ in range(max(len(members or ()) for _, members in blocks))]
    offset = 0
    for width, members in blocks:
        for index, group in enumerate(groups):
            group += (
                offset + column for column in (members[index % len(members)] if members else range(width))
            )
        offset += width
    return groups or None


def checked_lengths(lengths: Any, sequences: Tensor) -> Tensor:
    """`lengths` as int64 on the device of `sequences` (batch, time, features)."""
    batch, steps = sequences.shape[:2]
    lengths = lengths if isinstance(lengths, Tensor) else torch.tensor(lengths, device="cpu")
    if lengths.is_floating_point() or lengths.is_complex() or lengths.dtype == torch.bool:
        raise TypeError(f"lengths must be integers, got {lengths.dtype}")
    if lengths.dim() > 1 or lengths.numel() != batch:
        raise ValueError(
            f"lengths must have one entry for each of {batch} sequences, got shape {tuple(lengths.shape)}"
        )
    lengths = lengths.long().reshape(batch)
    within = ((lengths >= 0) & (lengths <= steps)).all()
    if torch.compiler.is_compiling() or not lengths.is_cpu:
        compat.assert_async(within, "lengths must lie between 0 and the number of steps")
    elif not within:
        raise ValueError(f"lengths must lie between 0 and {steps}, got {lengths.min()} to {lengths.max()}")
    return beside(lengths, sequences)


def beside(indices: Tensor, other: Tensor) -> Tensor:
    """`indices` on the device of `other`, without making the host wait for it."""
    return indices.to(other.device) if torch.compiler.is_compiling() else upload(indices, other.device)


def without_padding(sequences: Tensor, lengths: Tensor | None) -> Tensor:
    """`sequences` (batch, time, features) with zeros past each length."""
    if lengths is None:
        return sequences
    present = torch.arange(sequences.shape[1], device=sequences.device) < lengths[:, None]
    return torch.where(present[..., None], sequences, 0)


def at_steps(sequences: Tensor, steps: Tensor) -> Tensor:
    """`sequences[b, steps[b, i]]` for (batch, time, features) and (batch, count)."""
    return sequences.gather(1, steps[..., None].expand(-1, -1, sequences.shape[2]))


def _matched(name: str, tensor: Tensor, device: torch.device, dtype: torch.dtype) -> Tensor:
    if tensor.device != device:
        raise ValueError(f"{name} must be on {device}, with the weights, got {tensor.device}")
    # What autocast produces is welcome, and is computed on at the layer's own precision.
    if tensor.dtype not in (dtype, torch.float16, torch.bfloat16):
        raise TypeError(f"{name} must have the layer's dtype, {dtype}, got {tensor.dtype}")
    return tensor.to(dtype)


def _packed_like(packed: PackedSequence, output: Tensor, lengths: Tensor) -> PackedSequence:
    if packed.sorted_indices is not None:
        output, lengths = output[packed.sorted_indices], lengths[packed.sorted_indices.cpu()]
    return packed._replace(data=pack_padded_sequence(output, lengths, batch_first=True).data)
