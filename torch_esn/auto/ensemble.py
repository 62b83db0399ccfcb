"""A weighted mean of members, held within reach of the data."""

from collections.abc import Sequence
from typing import cast

import torch
from torch import Tensor, nn

from torch_esn._component import Component, Settings
from torch_esn.auto.components import window_steps
from torch_esn.auto.members import Member, repeated
from torch_esn.auto.progress import counted
from torch_esn.auto.windows import Origins, Panel, extremes


class Blend(Component):
    """Members and their weights, which add up to 1."""

    _fixed = ("weights",)

    def __init__(self, members: Sequence[Member], weights: Sequence[float]) -> None:
        super().__init__()
        self.members, self.weights = nn.ModuleList(members), list(weights)
        self.horizon, self.seasons = members[0].horizon, members[0].seasons
        self.steps = max(window_steps(self.horizon, self.seasons), *(member.steps for member in members))

    def _config(self) -> Settings:
        return super()._config() | {"members": self._each()}

    def _each(self) -> list[Member]:
        return cast("list[Member]", list(self.members))

    def forward(self, panel: Panel, origins: Origins) -> Tensor:
        """The forecasts from `origins`, (origins, horizon)."""
        forecasts = torch.empty(origins.size, self.horizon, dtype=torch.float64)
        done = 0
        for chunk in counted(origins, self.steps + self.horizon, "Forecasting"):
            past = panel.past(chunk, self.steps)
            each = torch.stack([_bounded(one(past[:, -one.steps :]), past) for one in self._each()], 2)
            blended = each[..., 0] + (each - each[..., :1]) @ each.new_tensor(self.weights)
            forecasts[done : done + chunk.size] = self._exact_where_possible(blended, past)
            done += chunk.size
        return forecasts

    def _exact_where_possible(self, forecast: Tensor, past: Tensor) -> Tensor:
        """A constant, a straight line or a pattern that repeats exactly is continued, not estimated."""
        low, high = extremes(past)
        rounding = torch.minimum(1e-6 * torch.maximum(low.abs(), high.abs()), 1e-4 * (high - low))
        for period in (*reversed(self.seasons), 1):
            growth = past[:, period:] - past[:, :-period]
            least, most = extremes(growth)
            exact = (most - least <= rounding) & (growth.isfinite().sum(1, keepdim=True) >= max(period, 3))
            if exact.any():
                forecast = torch.where(exact, repeated(past, period, self.horizon, drift=True), forecast)
        return forecast


def _bounded(forecast: Tensor, past: Tensor) -> Tensor:
    """A forecast within a few ranges of its window."""
    low, high = extremes(past)
    reach = (high - low) * (1 + 4 * forecast.shape[1] / past.isfinite().sum(1, keepdim=True))
    return torch.where(forecast.isnan(), past[:, -1:], forecast).clamp(low - reach, high + reach)
