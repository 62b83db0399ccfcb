"""The batching, seeding and rounding that all generators share."""

from collections.abc import Callable

import numpy as np
import torch
from numpy.random import Generator
from torch import Tensor

from torch_esn import _checks

Pair = tuple[np.ndarray, np.ndarray]


def sample_series(
    draw: Callable[[Generator], np.ndarray], batch: int | None, seed: int | None, dtype: torch.dtype | None
) -> Tensor:
    dtype = _checks.floating(dtype)
    return _stack([draw(random) for random in _generators(batch, seed)], batch, dtype)


def sample_task(
    draw: Callable[[Generator], Pair], batch: int | None, seed: int | None, dtype: torch.dtype | None
) -> tuple[Tensor, Tensor]:
    dtype = _checks.floating(dtype)
    inputs, targets = zip(*map(draw, _generators(batch, seed)), strict=True)
    return _stack(list(inputs), batch, dtype), _stack(list(targets), batch, dtype)


def _generators(batch: int | None, seed: int | None) -> list[Generator]:
    """One stream a sequence, so that a sequence does not depend on the size of its batch."""
    count = 1 if batch is None else _checks.integer("batch", batch)
    return np.random.default_rng(_checks.seed(seed)).spawn(count)


def _stack(sequences: list[np.ndarray], batch: int | None, dtype: torch.dtype) -> Tensor:
    stacked = torch.from_numpy(np.stack([item.reshape(len(item), -1) for item in sequences])).to(dtype)
    return stacked[0] if batch is None else stacked
