"""Inputs that act only after many steps, which is longer than a nonlinear reservoir remembers."""

from collections.abc import Sequence

import torch
from torch import Tensor

from torch_esn.readouts import Ridge

_RECENT, _LONGEST, _MOST_ROWS = 8, 500, 20_000
_CLEAR = 0.25  # The correlation that shows a dead time, if chance cannot reach it.
_EARLY = 2  # A copy leads the peak by so many steps, since an effect starts before it peaks.


def find_dead_times(recording: Tensor, inputs: int) -> list[tuple[int, int]]:
    """(input, steps) where a surprise in an input shows up in an output only that much later.

    Args:
        recording: Standardised rows of the inputs and then the outputs.
        inputs: How many of its channels are inputs.
    """
    rows = recording[:_MOST_ROWS].cpu()
    longest = min(_LONGEST, len(rows) // 8)
    if longest <= _RECENT:
        return []
    windows = rows.unfold(0, _RECENT + 1, 1)
    past, now = windows[..., :-1], windows[..., -1]
    surprises = _residuals(past[:, :inputs].flatten(1), now[:, :inputs])
    unexplained = _residuals(torch.cat([past.flatten(1), now[:, :inputs]], 1), now[:, inputs:])

    found = []
    for channel, surprise in enumerate(surprises.T):
        # An input that repeats itself has only one period of evidence, and later lags stand for earlier ones.
        overlaps = 1 - torch.arange(1, len(rows) // 2 + 1) / len(rows)
        repeats = _correlations(surprise, surprise[:, None], len(overlaps))[1:, 0] > 0.8 * overlaps
        period = 1 + int(repeats.int().argmax()) if repeats.any() else len(rows)
        effects = _correlations(surprise, unexplained, min(longest, period // 2)).amax(1)
        effects[: _RECENT + 1] = 0
        lag = int((effects >= 0.9 * effects.max()).int().argmax())
        if effects[lag] > max(_CLEAR, 6 / period**0.5):
            found.append((channel, lag - _EARLY))
    return found


def with_delayed(input: Tensor, dead_times: Sequence[Sequence[int]]) -> Tensor:
    """`input` (time, inputs) and its delayed copies, which take it to have stood still before its start."""
    times = torch.arange(len(input), device=input.device)
    copies = [input[(times - steps).clamp_min(0), channel, None] for channel, steps in dead_times]
    return torch.cat([input, *copies], 1)


def _residuals(features: Tensor, targets: Tensor) -> Tensor:
    """Those of a linear fit, each with a norm of 1, or of about 0 if the fit is exact."""
    ridge = Ridge(features.shape[1], targets.shape[1], alpha=1e-8 * len(targets), dtype=torch.float64)
    residuals = targets - ridge.fit(features, targets)(features)
    return residuals / residuals.norm(dim=0).clamp_min(1e-5 * len(targets) ** 0.5)


def _correlations(cause: Tensor, effects: Tensor, longest: int) -> Tensor:
    """Their sizes, (lags, effects), for lags from 0 to `longest`."""
    size = len(cause) + longest
    spectrum = torch.fft.rfft(effects, size, 0) * torch.fft.rfft(cause, size).conj()[:, None]
    return torch.fft.irfft(spectrum, size, 0)[: longest + 1].abs()
