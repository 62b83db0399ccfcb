"""From sequences of any length to vectors of one length (Lukoševičius 2012, §4.7)."""

from abc import abstractmethod
from typing import Any, ClassVar

import torch
from torch import Tensor
from torch.nn.utils.rnn import PackedSequence, pad_packed_sequence

from torch_esn import _checks
from torch_esn._component import Component, Rules
from torch_esn.reservoirs.layer import checked_lengths, without_padding
from torch_esn_kernels import compute_dtype
from torch_esn_kernels.precision import exact_batched_product


class _Pool(Component):
    """A weighted sum over time for each of `segments` equal parts of a sequence."""

    _fixed: tuple[str, ...] = ("segments", "batch_first")
    _rules: ClassVar[Rules] = {"segments": _checks.integer, "batch_first": _checks.flag}

    def __init__(self, segments: int = 1, *, batch_first: bool = True) -> None:
        super().__init__()
        self.segments, self.batch_first = segments, batch_first

    def forward(self, input: Any, *, lengths: Any = None) -> Tensor:
        """Map `(batch, time, features)` to `(batch, segments · features)`. No steps give zeros."""
        if isinstance(input, PackedSequence):
            input, lengths = pad_packed_sequence(input, batch_first=self.batch_first)
        if not isinstance(input, Tensor) or input.dim() not in (2, 3):
            got = tuple(input.shape) if isinstance(input, Tensor) else type(input).__name__
            raise ValueError(
                f"input must be a tensor of shape (batch, time, features) or (time, features), got {got}"
            )
        batched = input[None] if input.dim() == 2 else input if self.batch_first else input.transpose(0, 1)
        if lengths is None:
            lengths = torch.full(batched.shape[:1], batched.shape[1], device=input.device)
        else:
            lengths = checked_lengths(lengths, batched)
            batched = without_padding(batched, lengths)
        pooled = self._share(batched, 0, lengths).to(input.dtype)
        return pooled[0] if input.dim() == 2 else pooled

    def _share(self, window: Tensor, start: int, lengths: Tensor) -> Tensor:
        """What the steps from `start` on add to the result, so that pooling can go chunk by chunk."""
        options: dict[str, Any] = {"dtype": compute_dtype(window.dtype), "device": window.device}
        steps = torch.arange(start, start + window.shape[1], **options)
        lengths = lengths.to(**options).clamp(min=1)[:, None, None]
        edges = lengths * torch.arange(self.segments + 1, **options)[:, None] / self.segments
        weights = self._weights(steps, edges[:, :-1], edges[:, 1:])
        return exact_batched_product(weights, window.to(weights.dtype)).flatten(1)

    @abstractmethod
    def _weights(self, steps: Tensor, begin: Tensor, end: Tensor) -> Tensor:
        """(batch, segments, time) for segments from `begin` to `end`, in which step t spans [t, t + 1)."""

    def extra_repr(self) -> str:
        return ", ".join(f"{name}={value}" for name, value in self._settings().items())


class MeanPool(_Pool):
    """The mean over time, or the means over `segments` equal parts of each sequence.

    A step that straddles two segments is shared between them, so any length works with any `segments`.

    Args:
        segments: More of them keep more of the order of events.
        emphasis: Weights grow as (time into the segment) ** emphasis, to favour its end.
        batch_first: Whether batches are `(batch, time, features)` or `(time, batch, features)`.
    """

    _fixed = (*_Pool._fixed, "emphasis")
    _rules: ClassVar[Rules] = _Pool._rules | {"emphasis": _checks.not_negative}

    def __init__(self, segments: int = 1, *, emphasis: float = 0.0, batch_first: bool = True) -> None:
        super().__init__(segments, batch_first=batch_first)
        self.emphasis = emphasis

    def _weights(self, steps: Tensor, begin: Tensor, end: Tensor) -> Tensor:
        def weight_before(time: Tensor) -> Tensor:
            return ((time - begin) / (end - begin)).clamp(0, 1) ** (1 + self.emphasis)

        return weight_before(steps + 1) - weight_before(steps)


class LastPool(_Pool):
    """The last step of each sequence, or of each of its `segments` equal parts, interpolated."""

    def _weights(self, steps: Tensor, begin: Tensor, end: Tensor) -> Tensor:
        return (1 - (steps - (end - 1).clamp(min=0)).abs()).clamp(min=0)
