"""From sequences of any length to vectors of one length (Lukoševičius 2012, §4.7)."""

from abc import abstractmethod
from typing import Any, ClassVar

import numpy as np
import torch
from torch import Tensor
from torch.nn.utils.rnn import PackedSequence, pad_packed_sequence
from typing_extensions import Self

from torch_esn import _checks
from torch_esn._component import Component, Rules
from torch_esn._rollback import overwrite
from torch_esn.data.arrays import Data
from torch_esn.reservoirs.layer import checked_lengths, without_padding
from torch_esn.reservoirs.places import every_length, random_steps
from torch_esn_kernels import compute_dtype
from torch_esn_kernels.pooling import threshold_statistics
from torch_esn_kernels.precision import exact_batched_product


class Pool(Component):
    """A map from each sequence of a batch to one vector."""

    _rules: ClassVar[Rules] = {"batch_first": _checks.flag}
    batch_first: bool

    def forward(self, input: Data, *, lengths: Data = None) -> Tensor:
        """Map `(batch, time, features)` to `(batch, pooled features)`. No steps give zeros."""
        batched, lengths = self._batched(input, lengths)
        pooled = self._pooled(batched, lengths).to(batched.dtype)
        return pooled[0] if isinstance(input, Tensor) and input.dim() == 2 else pooled

    @abstractmethod
    def _pooled(self, input: Tensor, lengths: Tensor) -> Tensor: ...

    def _batched(self, input: Data, lengths: Data) -> tuple[Tensor, Tensor]:
        """Any accepted input as `(batch, time, features)` with zeros for padding, and its lengths."""
        if isinstance(input, PackedSequence):
            input, lengths = pad_packed_sequence(input, batch_first=self.batch_first)
        if not isinstance(input, Tensor) or input.dim() not in (2, 3):
            got = tuple(input.shape) if isinstance(input, Tensor) else type(input).__name__
            raise ValueError(
                f"input must be a tensor of shape (batch, time, features) or (time, features), got {got}"
            )
        batched = input[None] if input.dim() == 2 else input if self.batch_first else input.transpose(0, 1)
        lengths = None if lengths is None else checked_lengths(lengths, batched)
        return without_padding(batched, lengths), every_length(batched, lengths)

    def extra_repr(self) -> str:
        return ", ".join(f"{name}={value}" for name, value in self._settings().items())


class WeightedPool(Pool):
    """A weighted sum over time for each of `segments` equal parts of a sequence."""

    _fixed: tuple[str, ...] = ("segments", "batch_first")
    _rules: ClassVar[Rules] = Pool._rules | {"segments": _checks.integer}

    def __init__(self, segments: int = 1, *, batch_first: bool = True) -> None:
        super().__init__()
        self.segments, self.batch_first = segments, batch_first

    def _pooled(self, input: Tensor, lengths: Tensor) -> Tensor:
        weights = self._step_weights(input, 0, lengths)
        return exact_batched_product(weights, input.to(weights.dtype)).flatten(1)

    def _step_weights(self, window: Tensor, start: int, lengths: Tensor) -> Tensor:
        """(batch, segments, time) for the steps from `start` on, so that pooling can go chunk by chunk."""
        options: dict[str, Any] = {"dtype": compute_dtype(window.dtype), "device": window.device}
        steps = torch.arange(start, start + window.shape[1], **options)
        lengths = lengths.to(**options).clamp(min=1)[:, None, None]
        edges = lengths * torch.arange(self.segments + 1, **options)[:, None] / self.segments
        return self._weights(steps, edges[:, :-1], edges[:, 1:])

    @abstractmethod
    def _weights(self, steps: Tensor, begin: Tensor, end: Tensor) -> Tensor:
        """(batch, segments, time) for segments from `begin` to `end`, in which step t spans [t, t + 1)."""


class MeanPool(WeightedPool):
    """The mean over time, or the means over `segments` equal parts of each sequence.

    A step that straddles two segments is shared between them, so any length works with any `segments`.

    Args:
        segments: More of them keep more of the order of events.
        emphasis: Weights grow as (time into the segment) ** emphasis, to favour its end.
        batch_first: Whether batches are `(batch, time, features)` or `(time, batch, features)`.
    """

    _fixed = (*WeightedPool._fixed, "emphasis")
    _rules: ClassVar[Rules] = WeightedPool._rules | {"emphasis": _checks.not_negative}

    def __init__(self, segments: int = 1, *, emphasis: float = 0.0, batch_first: bool = True) -> None:
        super().__init__(segments, batch_first=batch_first)
        self.emphasis = emphasis

    def _weights(self, steps: Tensor, begin: Tensor, end: Tensor) -> Tensor:
        def weight_before(time: Tensor) -> Tensor:
            return ((time - begin) / (end - begin)).clamp(0, 1) ** (1 + self.emphasis)

        return weight_before(steps + 1) - weight_before(steps)


class LastPool(WeightedPool):
    """The last step of each sequence, or of each of its `segments` equal parts, interpolated."""

    def _weights(self, steps: Tensor, begin: Tensor, end: Tensor) -> Tensor:
        return (1 - (steps - (end - 1).clamp(min=0)).abs()).clamp(min=0)


class ThresholdPool(Pool):
    """Four statistics of each feature over time, which tell what happens in a sequence, and not when.

    They are the share of steps above the feature's threshold, the mean excess of those steps, the number of
    unbroken runs of them for each step, and the maximum. The result holds all shares, then all excesses,
    and so on. Use it where a mean would wash out short events. Shares and runs have no gradient.

    Args:
        input_size: Features of the input. Their thresholds are 0 until `calibrate` sets them.
        batch_first: Whether batches are `(batch, time, features)` or `(time, batch, features)`.
        seed: Fixes `calibrate`. Without one, `torch.manual_seed` does.

    Examples:
        >>> ThresholdPool(1)(torch.tensor([[1.0], [3.0], [-1.0], [2.0]]))
        tensor([0.7500, 2.0000, 0.5000, 3.0000])
    """

    SAMPLES = 16  # of each feature, that a threshold is chosen from
    thresholds: Tensor

    _fixed = ("input_size", "batch_first")
    _adopted = ("seed",)
    _rules: ClassVar[Rules] = Pool._rules | {"seed": _checks.whole}

    def __init__(
        self,
        input_size: int,
        *,
        batch_first: bool = True,
        seed: int | None = None,
        device: torch.device | str | None = None,
        dtype: torch.dtype | None = None,
    ) -> None:
        super().__init__()
        self.input_size = _checks.integer("input_size", input_size)
        self.batch_first, self.seed = batch_first, _checks.seed(seed)
        self.register_buffer(
            "thresholds", torch.zeros(input_size, device=device, dtype=_checks.floating(dtype))
        )

    @torch.no_grad()
    def calibrate(self, input: Data, *, lengths: Data = None) -> Self:
        """Set each threshold to a random quantile of its feature in `input`, given as to `forward`."""
        batched, lengths = self._batched(input, lengths)
        places = random_steps(np.random.default_rng(self.seed), batched, lengths, self.SAMPLES)
        self._choose_thresholds(batched[places])
        return self

    def _choose_thresholds(self, samples: Tensor) -> None:
        rng, ordered = np.random.default_rng(self.seed), np.sort(samples.cpu().double().numpy(), 0)
        ranks, features = rng.integers(len(ordered) - 1, size=self.input_size), np.arange(self.input_size)
        low, high = ordered[ranks, features], ordered[ranks + 1, features]
        # On flat input a feature rests at one value. A threshold right there would count rounding errors.
        nudge = rng.choice([-1, 1], self.input_size) * 1e-3 * (ordered[-1] - ordered[0] + 0.01 * np.abs(low))
        overwrite(self.thresholds, torch.from_numpy(low + rng.random(self.input_size) * (high - low) + nudge))

    def _pooled(self, input: Tensor, lengths: Tensor) -> Tensor:
        dtype = compute_dtype(input.dtype)
        return threshold_statistics(input.to(dtype), lengths, self.thresholds.to(dtype)).flatten(1)

    def _batched(self, input: Data, lengths: Data) -> tuple[Tensor, Tensor]:
        batched, lengths = super()._batched(input, lengths)
        if batched.shape[2] != self.input_size:
            raise ValueError(f"input must have {self.input_size} features last, got {batched.shape[2]}")
        return batched, lengths
