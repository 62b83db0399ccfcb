"""The part of a series that its known inputs explain."""

from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from torch_esn._component import Component
from torch_esn.readouts import Ridge

_SERIES = 5000  # As many as the shared effect is learnt from.


class Effects(Component):
    """A regression of a series on its inputs, their squares and their previous values.

    It has a part that all series share, and a correction from each series' own history.

    Args:
        inputs: How many there are.
        season: A period whose pattern is not credited to the inputs.
    """

    spread: Tensor
    shared: Tensor
    _fixed = ("inputs", "season")

    def __init__(self, inputs: int, season: int) -> None:
        super().__init__()
        self.inputs, self.season = inputs, season
        self.register_buffer("spread", torch.ones(inputs, dtype=torch.float64))
        self.register_buffer("shared", torch.zeros(3 * inputs, dtype=torch.float64))

    def fit(self, values: Sequence[np.ndarray], known: Sequence[np.ndarray]) -> "Effects":
        stride = -(-len(values) // _SERIES)
        values, known = values[::stride], known[::stride]
        spread = np.sqrt(np.mean([_centred(inputs, inputs).var(0) for inputs in known], 0))
        self.spread.copy_(torch.from_numpy(np.where(spread > 0, spread, 1)))
        ridge = Ridge(3 * self.inputs, 1, dtype=torch.float64)
        for series, inputs in zip(values, known, strict=True):
            features = self._features(inputs, len(inputs))
            for channel in series.T:
                ridge.accumulate(*self._surprises(features, channel)[:2])
        if len(values) > 1 and ridge.statistics.count > 3:
            self.shared.copy_(ridge.solve().weight[0])
        return self

    def forward(self, series: np.ndarray, inputs: np.ndarray) -> np.ndarray:
        """The effect (time, channels) of `inputs`, which may go on after `series` ends."""
        features, shared = self._features(inputs, len(series)), self.shared.cpu().double().numpy()
        effects = []
        for channel in series.T:
            x, y, scale = self._surprises(features[: len(series)], channel)
            weight = shared
            if len(x) > 3 and x.any():
                own = Ridge(len(shared), 1, dtype=torch.float64).fit(x, y - x @ shared[:, None])
                weight = shared + own.weight[0].detach().numpy()
            effects.append(scale * features @ weight)
        return np.stack(effects, 1)

    def _features(self, inputs: np.ndarray, steps: int) -> np.ndarray:
        """Features of the inputs, standardised by their first `steps`. A missing input counts as its mean."""
        centred, usual = _centred(inputs, inputs[:steps]), self.spread.cpu().numpy()
        spread = centred[:steps].std(0)
        plain = centred / np.where(spread > 1e-9 * usual, spread, usual)
        low, high = plain[:steps].min(0), plain[:steps].max(0)
        # A curve is not followed beyond what was seen, and two values do not show one.
        curved = plain.clip(low, high) ** 2 * ((low < plain[:steps]) & (plain[:steps] < high)).any(0)
        previous = np.r_[plain[:1], plain[:-1]]
        # The smaller a feature, the more evidence the ridge needs to use it.
        return np.c_[plain, (curved - curved[:steps].mean(0)) / 3, previous / 3]

    def _surprises(self, features: np.ndarray, series: np.ndarray) -> tuple[np.ndarray, np.ndarray, float]:
        """Features and series without trend, season or persistence, the series over a scale; and that."""
        times = np.flatnonzero(~np.isnan(series))
        table = np.c_[times, features[times], series[times] - series[times[0]]]
        phases = times % (self.season if len(times) > 3 * self.season else 1)
        sums = np.zeros((self.season, table.shape[1]))
        np.add.at(sums, phases, table)
        table -= sums[phases] / np.bincount(phases)[phases, None]
        clock, table = table[:, :1], table[:, 1:]
        table -= clock * (clock.T @ table) / max(np.square(clock).sum(), 1)
        # What trend and season explain in full, as of a column of weekdays, leaves only rounding.
        table[:, :-1] *= np.abs(table[:, :-1]).max(0) > 1e-9
        # Cochrane and Orcutt: take off each row what the previous one foretells of its error.
        errors = table[:, -1] - table[:, :-1] @ np.linalg.lstsq(table[:, :-1], table[:, -1], rcond=None)[0]
        persistence = errors[1:] @ errors[:-1] / (errors @ errors or 1) + 6 / len(times)  # Its usual bias.
        table = table[1:] - np.clip(persistence, 0, 1) * table[:-1]
        scale = float(np.sqrt(np.square(table[:, -1]).sum() / len(times)))
        return table[:, :-1], table[:, -1:] / (scale or 1), scale


def _centred(inputs: np.ndarray, history: np.ndarray) -> np.ndarray:
    mean = np.nansum(history, 0) / (~np.isnan(history)).sum(0).clip(1)
    return np.nan_to_num(inputs - mean)
