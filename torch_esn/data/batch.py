"""Checked data, cut into chunks of bounded size."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor
from typing_extensions import Self

from torch_esn import _checks
from torch_esn._warning import warn
from torch_esn.data.sequences import Sequences
from torch_esn.data.transfer import ValueWatch, upload, widest_dtype

# Long sequences run at least this many abreast, which fills the kernels' vector lanes.
_ABREAST = 64


class Plan(NamedTuple):
    """Where chunks go and how large they are."""

    device: torch.device
    dtype: torch.dtype
    rows: int  # sequences × steps in a chunk
    whole: bool = False  # never cut a sequence in time
    target_range: tuple[float, float] | None = None  # an open interval that targets must lie in

    @classmethod
    def of(
        cls, device: torch.device, dtype: torch.dtype, width: int, chunk_size: int | None, **rest: Any
    ) -> Self:
        """The plan for rows of `width` values, unless the user has set a `chunk_size`."""
        if chunk_size is not None:
            return cls(device, dtype, _checks.integer("chunk_size", chunk_size), **rest)
        # Under 32 MB of float32, malloc reuses a chunk's pages; over 2048 rows, the Gram update is at speed.
        rows = min(2**16, max(6 * 2**20 // width, min(2048, 2**26 // width), 1))
        if (
            device.type != "cpu"
        ):  # Up to 512 MB, so that a full batch still has steps enough to split in time.
            rows = max(4 * rows, min(16 * rows, 2**27 // width))
        return cls(device, dtype, rows, **rest)

    def reading(self, sequences: Sequences) -> torch.dtype:
        """The dtype in which a signal reaches the model with all its digits."""
        return widest_dtype(self.device) if torch.float64 in (self.dtype, sequences.dtype) else torch.float32


@dataclass(frozen=True)
class Chunk:
    """A window of steps of a group of sequences, on the model's device. Padding holds zeros."""

    batch: "Batch"
    group: slice
    start: int
    last: bool  # whether the group ends here
    input: Tensor  # never narrower than it was given: a model standardises first, and casts then
    target: Tensor | None  # float64, as are the weights
    teacher: Tensor | None
    weight: Tensor | None  # (batch, time, 1 or outputs)
    lengths: Tensor | None  # None if every sequence fills the window
    present: np.ndarray  # (batch, time): not padding
    counted: np.ndarray  # (batch, time): neither padding nor washout

    @property
    def signal(self) -> Tensor:
        """The input, followed by what is fed back."""
        return self.input if self.teacher is None else torch.cat([self.input, self.teacher], 2)

    def steps(self, tensor: Tensor) -> Tensor:
        """The steps of a (batch, time, ...) tensor that are not padding, sequence by sequence, as rows."""
        return _selected(tensor, self.present)

    def rows(self, tensor: Tensor) -> Tensor:
        """The same, without the washout."""
        return _selected(tensor, self.counted)

    def row_weights(self) -> Tensor | None:
        """(rows,) or (rows, outputs)."""
        return None if self.weight is None else self.rows(self.weight).squeeze(1)

    def step_weights(self) -> Tensor | None:
        """(batch, time, 1): how much each step's input counts, 0 for padding; None if all are alike."""
        if self.weight is not None:
            return self.weight.amax(2, keepdim=True)
        weight = self.batch.sequence_weight
        if weight is None and self.lengths is None:
            return None
        return self._beside(self.present * (1.0 if weight is None else weight[self.group, None]))

    def target_weights(self) -> Tensor:
        """(batch, time, 1 or outputs): how much each target counts, with 0 for washout and padding."""
        return self._beside(self.counted) * (1 if self.weight is None else self.weight)

    def _beside(self, steps: np.ndarray) -> Tensor:
        """A (batch, time) array as (batch, time, 1) weights beside the chunk."""
        device = self.input.device
        return upload(torch.from_numpy(steps[..., None]).to(widest_dtype(device)), device)


@dataclass(frozen=True)
class Batch:
    input: Sequences
    washout: np.ndarray
    target: Sequences | None = None
    teacher: Sequences | None = None
    weight: Sequences | None = None
    # A classifier has these in place of a target and its weights, with one entry for each sequence.
    labels: np.ndarray | None = None
    sequence_weight: np.ndarray | None = None
    label_weight: np.ndarray | None = None  # the sequence's weight times that of its class

    @classmethod
    def of(cls, input: Sequences) -> Self:
        return cls(input, np.zeros_like(input.lengths))

    def pieces(self, spans: Sequence[Sequence[int]], washout: np.ndarray) -> Self:
        """Views of the batch, one for each (sequence, start, stop)."""
        parts = {name: getattr(self, name) for name in ("input", "target", "teacher", "weight")}
        return replace(self, washout=washout, **{k: v and v.pieces(spans) for k, v in parts.items()})

    @property
    def counts(self) -> np.ndarray:
        """The steps of each sequence that are left after the washout."""
        return np.maximum(self.input.lengths - self.washout, 0)

    def require_rows(self) -> Self:
        """Refuse a washout that leaves nothing, and warn of one that swallows some sequences."""
        lengths = self.input.lengths
        if not lengths.any():
            raise ValueError("input is empty: every length is 0")
        lost = np.flatnonzero((self.counts == 0) & (lengths > 0))
        if len(lost):
            example = (
                f"got washout={self.washout[lost[0]]} for sequence {lost[0]} of {lengths[lost[0]]} steps"
            )
            problem = f"washout must be shorter than the data, {example}"
            if not self.counts.any():
                raise ValueError(problem)
            warn(f"{problem}; {len(lost)} of {len(lengths)} sequences add nothing")
        return self

    def windows(self, plan: Plan) -> Iterator[tuple[slice, int, int, bool]]:
        """Each chunk's group, start, stop and whether it ends the group."""
        lengths = self.input.lengths
        fitting = plan.rows // max(1, int(lengths.max()))
        abreast = max(1, fitting if plan.whole else max(fitting, min(_ABREAST, plan.rows // 8)))
        for first in range(0, len(lengths), abreast):
            group = slice(first, min(first + abreast, len(lengths)))
            longest = max(1, int(lengths[group].max()))
            steps = longest if plan.whole else max(1, plan.rows // (group.stop - first))
            for start in range(0, longest, steps):
                yield group, start, min(start + steps, longest), start + steps >= longest

    def chunk(self, plan: Plan, watch: ValueWatch, group: slice, start: int, stop: int, last: bool) -> Chunk:
        wide = widest_dtype(plan.device)

        def read(sequences: Sequences | None, dtype: torch.dtype) -> Any:
            return None if sequences is None else sequences.read(group, start, stop, dtype)

        def require(good: Tensor, window: Tensor, rule: str) -> None:
            watch.require(good, window, rule, group.start, start)

        def signal(sequences: Sequences) -> Tensor:
            window = read(sequences, plan.reading(sequences))
            require(
                window.to(plan.dtype).isfinite(), window, f"{sequences.name} must be finite as {plan.dtype}"
            )
            return window

        input, teacher = signal(self.input), None if self.teacher is None else signal(self.teacher)
        target, weight = read(self.target, wide), read(self.weight, wide)
        if weight is not None:
            require(
                weight.isfinite() & (weight >= 0), weight, "sample_weight must be finite and not negative"
            )
        steps = np.arange(start, stop)
        present = steps < self.input.lengths[group, None]
        counted = present & (steps >= self.washout[group, None])
        if target is not None:
            hidden = False if weight is None else upload(weight == 0, target.device)
            require(
                target.isfinite() | hidden, target, "target must be finite where its sample_weight is not 0"
            )
            if plan.target_range is not None:
                low, high = plan.target_range
                unused = upload(torch.from_numpy(~counted[..., None]), target.device) | hidden
                rule = (
                    f"target must lie strictly between {low:g} and {high:g}, the range of output_activation"
                )
                require(((target > low) & (target < high)) | unused, target, rule)
        lengths = None if present.all() else torch.from_numpy(present.sum(1))
        moved: list[Any] = [
            t if t is None else upload(t, plan.device) for t in (input, target, teacher, weight, lengths)
        ]
        return Chunk(self, group, start, last, *moved, present, counted)  # type: ignore[call-arg]


class Sweep:
    """The chunks of a batch in order, and the state that each hands on to the next.

        sweep = Sweep(batch, plan)
        for chunk in sweep:
            output, sweep.state = run(chunk, sweep.state)

    Args:
        first: The state of every sequence before the batch; None for zeros.
        keep_state: Whether to gather the states after the batch as `final`.
        watch: Where to report bad values, for a caller that reads it later. By default it is read at the end.
    """

    state: Any = None  # a tensor, or None as a group begins from zeros
    final: Any = None

    def __init__(
        self,
        batch: Batch,
        plan: Plan,
        first: Tensor | None = None,
        *,
        keep_state: bool = False,
        watch: ValueWatch | None = None,
    ) -> None:
        self.batch, self.plan, self.first, self.keep_state, self.watch = batch, plan, first, keep_state, watch

    def __iter__(self) -> Iterator[Chunk]:
        own_watch, finals = ValueWatch(), []
        for window in self.batch.windows(self.plan):
            chunk = self.batch.chunk(self.plan, self.watch or own_watch, *window)
            if chunk.start == 0:
                self.state = None if self.first is None else self.first[chunk.group]
            yield chunk
            if chunk.last and self.keep_state:
                finals.append(self.state)
        own_watch.read()
        self.final = torch.cat(finals) if self.keep_state else None


def check_values(batch: Batch, plan: Plan) -> Batch:
    """Read all of a batch, so that a bad value is reported at its place in the caller's data."""
    for _ in Sweep(batch, plan):
        pass
    return batch


def _selected(tensor: Tensor, mask: np.ndarray) -> Tensor:
    first = int(mask[0].argmax())
    if mask[:, first:].all() and not mask[:, :first].any():
        return tensor[:, first:].flatten(0, 1)
    return tensor.flatten(0, 1).index_select(0, upload(torch.from_numpy(np.flatnonzero(mask)), tensor.device))
