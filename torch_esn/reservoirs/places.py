"""Places in a padded batch."""

import numpy as np
import torch
from torch import Tensor


def every_length(input: Tensor, lengths: Tensor | None) -> Tensor:
    return torch.full(input.shape[:1], input.shape[1], device=input.device) if lengths is None else lengths


def random_steps(
    rng: np.random.Generator, input: Tensor, lengths: Tensor, count: int
) -> tuple[Tensor, Tensor]:
    """The sequences and steps of so many places in a batch to calibrate on, with sequences taking turns."""
    sizes = lengths.cpu().numpy()
    if not (sizes.any() and input.isfinite().all()):
        raise ValueError("input to calibrate on must be finite and have a step, got none, NaN or infinity")
    sequences = np.resize(rng.permutation(np.flatnonzero(sizes)), count)
    steps = rng.integers(sizes[sequences])
    return torch.tensor(sequences, device=input.device), torch.tensor(steps, device=input.device)
