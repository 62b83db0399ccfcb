"""How far a forecast may be off."""

import math
from collections.abc import Iterator, Sequence

import numpy as np
import torch
from torch import Tensor

from torch_esn._component import Component
from torch_esn.auto.components import Components, window_steps
from torch_esn.auto.progress import counted
from torch_esn.auto.windows import Origins, Panel, Scaled
from torch_esn.readouts import Ridge

# Quantiles are kept at the levels 1 − exp(−rarity), which reach 0.9991.
_RARITIES = np.linspace(0, 7, 141)
_STEPS_SAMPLED = 16


class Intervals(Component):
    """Half-widths: a size of error that a ridge predicts from the window, times a quantile of errors over it.

    `calibrate` is called on generated series and then on the user's backtest, which corrects the first as far
    as its size allows.
    """

    weight: Tensor
    quantiles: Tensor
    _fixed = ("horizon", "seasons")

    def __init__(self, horizon: int, seasons: Sequence[int]) -> None:
        super().__init__()
        self.horizon, self.seasons = horizon, tuple(seasons)
        self.steps = window_steps(horizon, seasons)
        self.register_buffer("weight", torch.zeros(Components.sizes(seasons)[0] + 2, 3, dtype=torch.float32))
        self.register_buffer("quantiles", torch.zeros(len(_RARITIES), dtype=torch.float32))

    def forward(self, panel: Panel, origins: Origins, level: float) -> Tensor:
        """(origins, horizon), never narrowing with the horizon."""
        rarity, quantiles = -math.log1p(-level), self.quantiles.cpu().double().numpy()
        quantile = np.interp(rarity, _RARITIES, quantiles) * max(1, rarity / _RARITIES[-1])
        widths = torch.cat([self._sizes(*part) for part in self._described(panel, origins)]).mul_(quantile)
        # One or two values say nothing of their noise.
        return torch.where(
            origins.steps[:, None] < 3, widths + panel.past(origins, 1).abs() * quantile, widths
        )

    def calibrate(
        self, panel: Panel, origins: Origins, errors: Tensor, trials: float, rng: np.random.Generator
    ) -> None:
        """Learn from `errors` (origins, horizon; NaN if unknown), worth `trials` independent forecasts."""
        features, units = map(torch.cat, zip(*self._described(panel, origins), strict=True))
        errors = errors.abs()
        ahead = torch.from_numpy(rng.integers(self.horizon, size=(origins.size, _STEPS_SAMPLED)))
        # An error that happens to be near zero must not pull the logarithms far down.
        softened = errors + 0.03 * errors.nanmean(1, keepdim=True) + 1e-6 * units
        excess = ((softened / units).log() - self._log_sizes(features)).gather(1, ahead)
        usable = excess.isfinite()
        if not usable.any():
            return
        rows = (features[:, None, :, None] * self._shapes()[ahead][:, :, None]).flatten(2)[usable]
        ridge = Ridge(self.weight.numel(), 1, alpha=8 * len(rows) / trials, bias=False, dtype=torch.float64)
        ridge.fit(rows, excess[usable][:, None])
        self.weight += ridge.weight.view_as(self.weight).to(self.weight)

        ratios = errors / self._sizes(features, units)
        measured = np.quantile(ratios[ratios.isfinite()].numpy(), -np.expm1(-_RARITIES))
        quantiles = torch.from_numpy(measured).to(self.quantiles)
        # The rarer an error, the more forecasts it takes to measure it.
        seen = trials * math.sqrt(self.horizon) * torch.from_numpy(np.exp(-_RARITIES)).to(quantiles)
        trust = seen / (seen + 3) if self.quantiles.any() else 1
        self.quantiles.copy_((self.quantiles + trust * (quantiles - self.quantiles)).cummax(0).values)

    def _described(self, panel: Panel, origins: Origins) -> Iterator[tuple[Tensor, Tensor]]:
        """For each chunk of windows, their features and their noise in the series' units."""
        for chunk in counted(origins, self.steps + self.horizon, "Sizing the intervals"):
            window = Scaled(panel.past(chunk, self.steps), min(self.seasons, default=1), False, self.weight)
            parts = Components(window, self.horizon, self.seasons)
            noise = (parts.noise + 1e-4).log()
            features = torch.cat([parts.gates, (noise[:, 1:] - noise[:, :1]).clamp(-2, 3)], 1)
            yield features.cpu().double(), noise[:, :1].exp().cpu() * window.scale

    def _shapes(self) -> Tensor:
        ahead = torch.arange(1, self.horizon + 1, dtype=torch.float64)
        return torch.stack([torch.ones_like(ahead), (ahead / ahead.mean()).log(), 1 / ahead], 1)

    def _log_sizes(self, features: Tensor) -> Tensor:
        return features @ self.weight.cpu().double() @ self._shapes().T

    def _sizes(self, features: Tensor, units: Tensor) -> Tensor:
        return self._log_sizes(features).cummax(1).values.exp() * units
