"""A fitted forecaster, on plain arrays."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager, nullcontext
from typing import Literal, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torch_esn._component import Component, Settings
from torch_esn.auto.attractor import Attractor
from torch_esn.auto.effects import Effects
from torch_esn.auto.ensemble import Blend
from torch_esn.auto.intervals import Intervals
from torch_esn.auto.seasons import find_seasons
from torch_esn.auto.selection import Task, Trial, select
from torch_esn.auto.windows import Panel

_EFFECT_STEPS = 2000  # At least this much history is kept, to measure the effect of known inputs.

Season = Literal["auto"] | int | Sequence[int] | None


class Series(NamedTuple):
    """A float64 array (time, channels) for each series, and (time, inputs) if there are known inputs."""

    values: list[np.ndarray]
    known: list[np.ndarray] | None

    def parts(self, spans: Sequence[tuple[int, slice]]) -> "Series":
        """A span of steps from each of some series."""
        known = self.known and [self.known[index][span] for index, span in spans]
        return Series([self.values[index][span] for index, span in spans], known)

    def ends(self, steps: int) -> "Series":
        """The last `steps` steps of each series, and as many more as the gap that it ends in."""
        if max(map(len, self.values)) <= steps:
            return self
        spans = []
        for index, values in enumerate(self.values):
            gap = int(np.isnan(values[::-1]).argmin(0).max()) if np.isnan(values[-1]).any() else 0
            spans.append((index, slice(-steps - gap, None)))
        return self.parts(spans)

    def split(self, back: int, horizon: int, fewest: int) -> tuple["Series", "Series"]:
        """What precedes the last `back` steps, and the `horizon` after it, where `fewest` values precede."""
        cuts = [
            (index, len(values) - back)
            for index, values in enumerate(self.values)
            if (~np.isnan(values[:-back])).sum(0).min() >= fewest
        ]
        before = self.parts([(index, slice(cut)) for index, cut in cuts])
        return before, self.parts([(index, slice(cut, cut + horizon)) for index, cut in cuts])

    def packed(self) -> tuple[Tensor, Tensor]:
        """The bits of all rows, and the length of each series."""
        rows = np.concatenate(
            list(map(np.hstack, zip(self.values, self.known, strict=True))) if self.known else self.values
        )
        lengths = np.array([len(values) for values in self.values])
        return torch.from_numpy(np.ascontiguousarray(rows).view(np.int64)), torch.from_numpy(lengths)

    @staticmethod
    def unpacked(bits: Tensor, lengths: Tensor, channels: int) -> "Series":
        rows, edges = bits.cpu().numpy().view(np.float64), lengths.cpu().numpy().cumsum()[:-1]
        known = np.split(rows[:, channels:], edges) if rows.shape[1] > channels else None
        return Series(np.split(rows[:, :channels], edges), known)


class Engine(Component):
    """The effect of known inputs, a blend that forecasts the rest, and its intervals.

    The blend forecasts each channel as a series of its own. An attractor, if there is one, takes its place
    wherever it has an answer.
    """

    _fixed = ("channels", "trials", "origins")

    def __init__(
        self,
        channels: int,
        blend: Blend,
        intervals: Intervals,
        effects: Effects | None,
        trials: Sequence[Trial],
        origins: int,
        attractor: Attractor | None = None,
    ) -> None:
        super().__init__()
        self.channels, self.blend, self.intervals, self.effects = channels, blend, intervals, effects
        self.trials, self.origins = [Trial(*trial) for trial in trials], origins
        self.attractor = attractor
        self.season = min(blend.seasons, default=1)
        self.steps = max(blend.steps, intervals.steps, _EFFECT_STEPS)

    def _config(self) -> Settings:
        parts = ("blend", "intervals", "effects", "attractor")
        return super()._config() | {name: getattr(self, name) for name in parts}

    @staticmethod
    def fitted(
        data: Series,
        horizon: int,
        season: Season,
        hints: tuple[int, ...],
        hidden_size: int | None,
        seed: int,
        device: torch.device,
    ) -> "Engine":
        with _isolated():
            seasons = _seasons(data.values, season, hints)
            values, effects = data.values, None
            if data.known:
                effects = Effects(data.known[0].shape[1], min(seasons, default=1)).fit(values, data.known)
                values = [one - effects(one, inputs) for one, inputs in zip(values, data.known, strict=True)]
                seasons = _seasons(values, season, hints)  # The inputs may have hidden one.
            task = Task(horizon, seasons, hidden_size, seed, device)
            blend, intervals, trials, origins = select(_panel(values, seasons), task)
            engine = Engine(values[0].shape[1], blend, intervals, effects, trials, origins)
            if effects is None and trials[-1].error:  # Otherwise the blend is exact already.
                engine.attractor = Attractor.fitted(values, task, engine._forecast)
        return engine

    def _forecast(self, values: list[np.ndarray]) -> np.ndarray:
        return self(Series(values, None), None, None)[0]

    @property
    def members(self) -> dict[str, float]:
        """The members in use, with their weights."""
        if self.attractor is not None:
            return {"closed loops": 1.0}
        return {label: weight for label, weight, _ in self.trials[:-1] if weight}

    def forward(self, data: Series, future: list[np.ndarray] | None, level: float | None) -> list[np.ndarray]:
        """The forecast, or with a `level` the lower and upper bounds; each (series, horizon, channels)."""
        data = data.ends(self.steps)
        horizon, values, added = self.blend.horizon, data.values, np.zeros(())
        with _isolated():
            if self.effects is not None and data.known and future:
                inputs = map(np.concatenate, zip(data.known, future, strict=True))
                effects = list(map(self.effects, values, inputs))
                values = [one - effect[:-horizon] for one, effect in zip(values, effects, strict=True)]
                added = np.stack([effect[-horizon:] for effect in effects])
            panel = _panel(values, self.blend.seasons)
            forecast = self._by_series(self.blend(panel, panel.ends())) + added
            if self.attractor is not None:
                outlook = self.attractor(values)
                forecast = np.where(np.isnan(outlook.forecast), forecast, outlook.forecast)
            floors = np.where([(one < 0).any(0) for one in data.values], -np.inf, 0)[:, None]
            forecast = np.maximum(forecast, floors)
            if level is None:
                return [forecast]
            widths = self._by_series(self.intervals(panel, panel.ends(), level))
            if self.attractor is not None:
                own = outlook.sizes * self.attractor.quantile(level)
                widths = np.maximum.accumulate(np.where(np.isnan(outlook.forecast), widths, own), 1)
        return [np.maximum(forecast - widths, floors), forecast + widths]

    def _by_series(self, rows: Tensor) -> np.ndarray:
        return rows.unflatten(0, (-1, self.channels)).mT.numpy()

    def account(self, inputs: Sequence[str]) -> str:
        """What was chosen, in words."""
        lines = [f"Seasons: {' and '.join(map(str, self.blend.seasons)) or 'none'}."]
        if inputs:
            lines.append(f"Known inputs: {', '.join(inputs)}.")
        naive = f"the seasonal naive's ({self.season} steps)" if self.blend.seasons else "the last value's"
        lines.append(f"Backtest from {self.origins} origins; errors are relative to {naive}:")
        lines.append("  weight  error  member")
        for label, weight, error in self.trials:
            lines.append(f"  {weight:6.2f}  {'-' if error is None else format(error, '.2f'):>5}  {label}")
        return "\n".join(lines + (self.attractor.account() if self.attractor else []))


@contextmanager
def _isolated() -> Iterator[None]:
    """Undo the caller's modes, and leave torch's random numbers as they were."""
    on_cpu = nullcontext() if torch.get_default_device().type == "cpu" else torch.device("cpu")
    with (
        torch.inference_mode(False),
        torch.no_grad(),
        torch.autocast("cpu", enabled=False),
        torch.random.fork_rng(devices=[]),
        on_cpu,
    ):
        yield


def _panel(values: Sequence[np.ndarray], seasons: Sequence[int]) -> Panel:
    return Panel.of([channel for one in values for channel in one.T], min(seasons, default=1))


def _seasons(values: Sequence[np.ndarray], season: Season, hints: Sequence[int]) -> tuple[int, ...]:
    if isinstance(season, list | tuple):
        return tuple(season)
    if season == 1:
        return ()
    channels = [channel for one in values for channel in one.T]
    return find_seasons(channels, season if isinstance(season, int) else None, hints)
