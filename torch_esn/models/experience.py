"""What a model knows of the data that it was fitted to. It is saved with the model."""

import math
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import torch
from torch import Tensor
from typing_extensions import Self

from torch_esn import _checks
from torch_esn.data.arrays import Names
from torch_esn.data.batch import Batch, Chunk
from torch_esn.data.transfer import widest_dtype
from torch_esn.models.leads import leads_of
from torch_esn.reservoirs.training import TrainingRun

_FLOAT32_EPS = float(np.finfo(np.float32).eps)


@dataclass
class Experience:
    """It lets a model read later frames by name, and tell a plausible result from an absurd one."""

    input_names: Names | None = None
    target_names: Names | None = None
    inputs: Tensor | None = None  # `extremes`, as is the next
    targets: Tensor | None = None
    washout: int = 0  # the longest
    leads: list[int | None] | None = None  # see `leads_of`
    run: TrainingRun = field(default_factory=TrainingRun)  # of which only the count of draws is saved
    # These serve the warnings at the end of a fit, and are not saved.
    largest_state: Tensor | float | None = None
    input_dtype: torch.dtype = torch.float64

    def copy(self) -> Self:
        return replace(self, run=replace(self.run, saturation=dict(self.run.saturation)))

    def add_batch(self, batch: Batch) -> None:
        self.washout = max(self.washout, int(batch.washout.max()))
        if self.leads is None and batch.target is not None and batch.teacher is None:
            self.leads = leads_of(batch)

    def add_chunk(self, chunk: Chunk, state: Tensor | None = None) -> None:
        weights, self.input_dtype = chunk.step_weights(), chunk.input.dtype
        self.inputs = merged_extremes(self.inputs, extremes(chunk.input, weights))
        if chunk.target is not None:
            found = extremes(chunk.target, weights if chunk.weight is None else chunk.weight)
            self.targets = merged_extremes(self.targets, found)
        if state is not None and state.numel():
            counted = state if weights is None else state.where(weights[:, -1] > 0, 0)
            largest, earlier = counted.abs().max(), self.largest_state
            self.largest_state = (
                largest if earlier is None else largest.maximum(torch.as_tensor(earlier).to(largest))
            )

    def merged(self, other: Self, whose: str) -> Self:
        """What two shares of the data have taught together."""
        names = {}
        for name in ("input_names", "target_names"):
            own, theirs = getattr(self, name), getattr(other, name)
            if own and theirs and own != theirs and len(own) > 1:
                raise ValueError(
                    f"{whose} must have the columns {list(own)} in that order, got {list(theirs)}"
                )
            names[name] = own or theirs
        return replace(
            self,
            **names,
            inputs=merged_extremes(self.inputs, other.inputs),
            targets=merged_extremes(self.targets, other.targets),
            washout=max(self.washout, other.washout),
            leads=self.leads or other.leads,
        )

    @property
    def as_json(self) -> dict[str, Any]:
        lists = {name: getattr(self, name) for name in ("input_names", "target_names", "inputs", "targets")}
        plain = {k: v.tolist() if isinstance(v, Tensor) else v and list(v) for k, v in lists.items()}
        return plain | {"washout": self.washout, "leads": self.leads, "draws": self.run.draws}

    @classmethod
    def of(cls, name: str, value: Any) -> Self:
        """`value`, which may be one that `as_json` gave, or None for a model that has seen nothing."""
        if value is None or isinstance(value, cls):
            return value or cls()
        try:
            names: Any = [
                value[key] and tuple(map(str, value[key])) for key in ("input_names", "target_names")
            ]
            ranges: Any = [
                value[key]
                and torch.tensor(value[key], dtype=torch.float64, device="cpu").view(2, len(value[key][0]))
                for key in ("inputs", "targets")
            ]
            leads = value["leads"] and [lead and int(lead) for lead in value["leads"]]
            washout, draws = (_checks.whole(key, value[key]) for key in ("washout", "draws"))
        except (LookupError, RuntimeError, TypeError, ValueError) as error:
            raise ValueError(f"the saved {name} is damaged: {error!r}") from error
        return cls(names[0], names[1], ranges[0], ranges[1], washout, leads, TrainingRun(draws=draws))


def extremes(values: Tensor, weights: Tensor | None = None) -> Tensor:
    """(2, channels): the least and greatest of (batch, time, channels), among those of positive weight."""
    low, high = (
        values if weights is None else values.where(weights > 0, end) for end in (math.inf, -math.inf)
    )
    return torch.stack([low.amin((0, 1)), high.amax((0, 1))]).to(widest_dtype(values.device))


def merged_extremes(left: Tensor | None, right: Tensor | None) -> Any:
    if left is None or right is None:
        return right if left is None else left
    left = left.to(right)
    return torch.stack([left[0].minimum(right[0]), left[1].maximum(right[1])])


def is_rounding(low: np.ndarray, high: np.ndarray) -> np.ndarray:
    """Whether channels span only a few steps of a binary grid so fine that rounding must have made it."""
    mantissas, exponents = np.frexp(np.nan_to_num([low, high], posinf=0, neginf=0))
    digits = np.ldexp(mantissas, 53).astype(np.int64)
    step = np.where(digits == 0, math.inf, np.ldexp((digits & -digits).astype(float), exponents - 53)).min(0)
    float32_step = _FLOAT32_EPS * np.maximum(abs(low), abs(high))
    fine = (step < 2.0**-16) | ((step <= 4 * float32_step) & (4 * step >= float32_step))
    return fine & (high - low <= 16 * step)
