"""Telling from a sample whether a target is the next step of the input, as a closed loop needs it to be."""

import numpy as np

from torch_esn.data.arrays import as_numpy
from torch_esn.data.batch import Batch

NO_CHANNEL = -1
SAMPLE_STEPS = 256
_MOST_PAIRS = 2**22  # of an input channel and an output


def leads_of(batch: Batch) -> list[int | None] | None:
    """`leads_in` the longest sequence of a batch."""
    index = int(batch.input.lengths.argmax())
    stop = int(batch.input.lengths[index])
    sample = slice(max(0, stop - SAMPLE_STEPS), stop)
    parts = (part for part in (batch.input, batch.target, batch.weight) if part is not None)
    return leads_in(*(as_numpy(part.name, part.items[index][sample]) for part in parts))


def leads_in(
    input: np.ndarray, target: np.ndarray, weight: np.ndarray | None = None
) -> list[int | None] | None:
    """For each output, the input channel whose next step it is, NO_CHANNEL, or None if that is unclear.

    The arrays are the last `SAMPLE_STEPS` of a sequence, in float64.
    """
    if len(input) < 8 or not 0 < input.shape[1] * target.shape[1] <= _MOST_PAIRS:
        return None
    if input.shape == target.shape and (input[1:] == target[:-1]).all():
        return list(range(input.shape[1]))
    reach = min(32, len(input) // 4)
    counts = np.ones(len(input), bool) if weight is None else (weight > 0).all(1)
    steps = reach + np.flatnonzero((counts & np.roll(counts, -1))[reach:-reach])
    if len(steps) < 4:
        return None
    with np.errstate(all="ignore"):  # Values that are not finite are refused later, with their place.
        likeness = _standardised(target[steps]).T @ _standardised(input[steps + 1]) / len(steps)
        return [_lead(input, target[steps, o], steps, reach, o, row) for o, row in enumerate(likeness)]


def _lead(
    input: np.ndarray, wanted: np.ndarray, steps: np.ndarray, reach: int, output: int, likeness: np.ndarray
) -> int | None:
    """The input may be a noisy copy of the target. So a match need only be close, and closest at lag 1."""
    largest_step, own = abs(np.diff(wanted)).max(), min(output, len(likeness) - 1)
    if not largest_step > 0:
        return None
    channel = own if 1 - likeness[own] <= 4 * (1 - likeness.max()) + 1e-9 else int(likeness.argmax())
    if abs(input[steps + 1, channel] - wanted).max() <= 0.01 * largest_step:
        return channel
    lagged = input[steps[:, None] + np.arange(-reach, reach + 1), channel]
    misfit, least = (
        1 - likeness[channel],
        1 - (_standardised(wanted) @ _standardised(lagged)).max() / len(steps),
    )
    in_other_units = misfit < 1e-9
    return NO_CHANNEL if in_other_units or misfit > min(4 * least, 0.25) else channel


def _standardised(columns: np.ndarray) -> np.ndarray:
    return np.nan_to_num((columns - columns.mean(0)) / columns.std(0), posinf=0, neginf=0)
