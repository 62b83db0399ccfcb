"""A quick test of whether series follow a rule, which spares noisy ones the search for closed loops."""

from collections.abc import Sequence

import torch
from torch import Tensor

from torch_esn.readouts import Ridge
from torch_esn.reservoirs import Reservoir

_LAGS, _UNITS, _MOST_ROWS, _MOST_RECORDINGS = 12, 64, 3000, 12
# Shares of the usual step: an error that leaves no room for noise, and one that is mostly noise.
_EXACT, _NOISY = 0.03, 0.6
_NONLINEAR = 0.85  # The share of a linear model's error that shows a nonlinear rule.


def looks_deterministic(recordings: Sequence[Tensor], seasons: Sequence[int]) -> bool:
    """Whether the next step of standardised recordings is all but certain, or follows a nonlinear rule."""
    channels, longest = recordings[0].shape[1], max(map(len, recordings))
    seasonal = (season + shift for season in seasons if 4 * season < longest for shift in (0, 1, 2))
    lags = torch.tensor(sorted({*range(1, _LAGS + 1), *seasonal}))
    gain = 0.6 / channels**0.5
    reservoir = Reservoir(
        channels, _UNITS, spectral_radius=0.6, input_scaling=gain, bias_scaling=1, seed=0, dtype=torch.float64
    )

    first = int(lags[-1])
    usable = [rows for rows in recordings if len(rows) > first]
    picked, parts = usable[:: len(usable) // _MOST_RECORDINGS + 1], []
    for recording in picked:
        rows = recording[-first - _MOST_ROWS // len(picked) :].cpu()
        times = torch.arange(first, len(rows))
        past = rows[times[:, None] - lags].flatten(1)
        parts.append((past, reservoir(rows)[0][times - 1], rows[times] - rows[times - 1]))
    past, states, steps = map(torch.cat, zip(*parts, strict=True))
    linear, nonlinear = (_miss(features, steps) for features in (past, torch.cat([past, states], 1)))
    exact = linear.minimum(nonlinear) < _EXACT
    return bool((exact | (nonlinear < (_NONLINEAR * linear).clamp_max(_NOISY))).any())


def _miss(features: Tensor, steps: Tensor) -> Tensor:
    """A ridge's error on held-out stretches over the size of a step: by medians, and by means.

    Medians overlook a few outliers. Means show a rule that acts only in rare spikes.
    """
    held = torch.arange(len(steps)) * 12 // len(steps) % 3 == 2
    ridge = Ridge(features.shape[1], steps.shape[1], dtype=torch.float64).fit(features[~held], steps[~held])
    errors, sizes = (ridge(features) - steps)[held].abs(), steps[held].abs()
    by_medians = (errors.median(0).values / sizes.median(0).values).nanquantile(0.5)
    return torch.stack([by_medians, errors.mean() / sizes.mean()])
