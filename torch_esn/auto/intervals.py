"""How far a forecast may be off."""

import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torch_esn._component import Component
from torch_esn.auto.components import Components, window_steps
from torch_esn.auto.progress import counted
from torch_esn.auto.windows import Origins, Panel, Scaled, masked_mean
from torch_esn.readouts import Ridge

# Quantiles are kept at the levels 1 − exp(−rarity), which reach 0.9991.
_RARITIES = np.linspace(0, 7, 141)
_STEPS_SAMPLED = 16
_PRIOR_TRIALS = 8  # What a weight is worth before a calibration, in forecasts.


class _Windows(NamedTuple):
    features: Tensor
    noise: Tensor
    """(windows, 1), in the series' units."""
    leap: Tensor
    """Likewise; see `Components.leap`."""
    ahead: Tensor
    """(windows, horizon): how far each step lies beyond the last observed value."""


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
        self.register_buffer("weight", torch.zeros(Components.sizes(seasons)[0] + 3, 3, dtype=torch.float32))
        self.register_buffer("quantiles", torch.zeros(len(_RARITIES), dtype=torch.float32))

    def forward(self, panel: Panel, origins: Origins, level: float) -> Tensor:
        """(origins, horizon), never narrowing with the horizon."""
        rarity, quantiles = -math.log1p(-level), self.quantiles.cpu().double().numpy()
        quantile = np.interp(rarity, _RARITIES, quantiles) * max(1, rarity / _RARITIES[-1])
        # A last leap may be a spike or a shift, so the interval must reach both the old level and the new.
        widths = torch.cat(
            [(quantile * self._sizes(part)).hypot(part.leap) for part in self._described(panel, origins)]
        )
        # One or two values say nothing of their noise.
        return widths.add_((origins.steps[:, None] < 3) * panel.past(origins, 1).abs(), alpha=quantile)

    def calibrate(
        self, panel: Panel, origins: Origins, errors: Tensor, trials: float, rng: np.random.Generator
    ) -> None:
        """Learn from `errors` (origins, horizon; NaN if unknown), worth `trials` independent forecasts."""
        windows = _Windows(*map(torch.cat, zip(*self._described(panel, origins), strict=True)))
        errors = errors.abs()
        # An error that happens to be near zero must not pull the logarithms far down.
        softened = errors + 0.03 * errors.nanmean(1, keepdim=True) + 1e-6 * windows.noise
        # Early steps are drawn more often, since errors grow fastest there.
        steps = torch.from_numpy((self.horizon * rng.random((origins.size, _STEPS_SAMPLED)) ** 2).astype(int))
        excess = (softened / self._sizes(windows)).log().gather(1, steps)
        usable = excess.isfinite()
        if not usable.any():
            return
        shapes = torch.stack(self._shapes(windows.ahead.gather(1, steps)), 2)
        # Made smaller, the summaries of a window need more evidence than the constant, which comes first.
        sizes = torch.tensor([1.0] + [0.2] * (len(self.weight) - 1))[:, None]
        rows = (windows.features[:, None, :, None] * sizes * shapes[:, :, None]).flatten(2)[usable]
        # Errors at early steps overlap less from one origin to the next, so more of them are independent.
        worth = (trials * self.horizon / (steps[usable] + 1)).clamp_max(max(trials, origins.size)) / len(rows)
        ridge = Ridge(self.weight.numel(), 1, alpha=_PRIOR_TRIALS, bias=False, dtype=torch.float64)
        ridge.accumulate(rows, excess[usable][:, None], worth)
        self.weight += (sizes * ridge.solve().weight.view_as(self.weight)).to(self.weight)

        ratios = errors / self._sizes(windows)
        measured = np.quantile(ratios[ratios.isfinite()].numpy(), -np.expm1(-_RARITIES))
        # The rarer an error, the more forecasts it takes to measure it.
        seen = trials * math.sqrt(self.horizon) * np.exp(-_RARITIES)
        trust = seen / (seen + 3) if self.quantiles.any() else 1
        # A geometric mean, or one leap in a short backtest would outweigh any lack of trust.
        quantiles = measured**trust * self.quantiles.cpu().numpy() ** (1 - trust)
        quantiles *= 1 + 0.1 / math.sqrt(1 + trials)  # The blend was chosen on these same errors.
        self.quantiles.copy_(torch.from_numpy(np.maximum.accumulate(quantiles)))

    def _described(self, panel: Panel, origins: Origins) -> Iterator[_Windows]:
        gaps, done = panel.gaps(origins)[:, None], 0
        gaps = gaps * origins.steps[:, None] / (origins.steps[:, None] - gaps)  # Its slope is a guess too.
        panel, origins = panel.closed(origins, max(self.seasons, default=1))
        for chunk in counted(origins, self.steps + self.horizon, "Sizing the intervals"):
            window = Scaled(panel.past(chunk, self.steps), min(self.seasons, default=1), False, self.weight)
            parts = Components(window, self.horizon, self.seasons)
            noise = (parts.noise + 1e-4).log()
            height = (-masked_mean(window.values, window.seen)).tanh()  # Errors often grow with the level.
            features = torch.cat([parts.gates, (noise[:, 2:] - noise[:, 1:2]).clamp(-2, 3), height], 1)
            ahead = gaps[done : done + chunk.size] + torch.arange(1, self.horizon + 1, dtype=torch.float64)
            done += chunk.size
            # Only the observed values are noisy.
            share = panel.seen(chunk, self.steps).sum(1) / chunk.steps.clamp_max(self.steps)
            lately = noise[:, :1].exp().cpu() * window.scale / share.clamp_min(0.05)[:, None]
            yield _Windows(features.cpu().double(), lately, parts.leap.cpu() * window.scale, ahead)

    def _shapes(self, ahead: Tensor) -> list[Tensor]:
        """The ways in which the logarithm of an error may vary with the steps ahead."""
        return [torch.ones_like(ahead), (ahead / (1 + self.horizon / 3)).log(), 1 / ahead]

    def _sizes(self, windows: _Windows) -> Tensor:
        weights = (windows.features @ self.weight.cpu().double()).split(1, 1)
        terms = [weight * shape for weight, shape in zip(weights, self._shapes(windows.ahead), strict=True)]
        return torch.stack(terms).sum(0).cummax(1).values.exp() * windows.noise
