"""Input and target from one series."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import torch

from torch_esn import _checks
from torch_esn.data.arrays import Data
from torch_esn.data.sequences import Sequences


def forecast_pairs(
    series: Data,
    horizon: int | Sequence[int] = 1,
    *,
    channels: Sequence[int] | None = None,
    batch_first: bool = True,
) -> tuple[Any, Any]:
    """Shift a series against itself: `target[t]` is `series[t + horizon]`.

    `model.fit(*forecast_pairs(series))` trains the one-step predictor that `forecast` needs. With one
    horizon and all channels the results are views, so a memory-mapped series stays on disk. Those of a
    frame are arrays that remember its column names.

    Args:
        series: Anything that `fit` takes as input, with no padding.
        horizon: Steps ahead. Several horizons give direct multi-horizon targets, side by side in
            their order.
        channels: The channels to predict; all by default.
        batch_first: Whether three-dimensional data is `(batch, time, features)`.
    """
    several = np.ndim(horizon) > 0
    horizons = [_checks.integer("horizon", steps) for steps in (horizon if several else [horizon])]  # type: ignore[union-attr]
    sequences = Sequences.of("series", series, batch_first=batch_first)
    if not horizons or not len(sequences) or max(horizons) >= sequences.lengths.min():
        shortest = min(sequences.lengths, default=0)
        raise ValueError(f"horizon must be shorter than the series ({shortest} steps), got {horizon}")
    picked: Any = slice(None)
    names = sequences.names
    if channels is not None:
        picked = [_checks.choice("channels", channel, range(sequences.channels)) for channel in channels]
        names = names and tuple(names[channel] for channel in picked)

    def ahead(array: Any, steps: int) -> Any:
        return array[..., steps : array.shape[-2] - max(horizons) + steps, :]

    def targets(array: Any) -> Any:
        parts = [ahead(array, steps)[..., picked] for steps in horizons]
        join: Any = torch.cat if isinstance(array, torch.Tensor) else np.concatenate
        return parts[0] if len(parts) == 1 else join(parts, -1)

    target = sequences.mapped(targets, names=names if len(horizons) == 1 else None)
    return sequences.mapped(lambda array: ahead(array, 0)).unwrap(), target.unwrap()
