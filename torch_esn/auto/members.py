"""The forecasters that an ensemble combines."""

import math
from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torch_esn._component import Component
from torch_esn.auto.components import Components, window_steps
from torch_esn.auto.progress import counted
from torch_esn.auto.windows import Origins, Panel, Scaled, despiked
from torch_esn.readouts import Ridge
from torch_esn.reservoirs import Reservoir


class Member(Component, ABC):
    """Forecasts `horizon` steps from the last `steps` values of a series.

    Subclass it for a new kind of forecaster, and list that in `selection.candidates`.
    """

    _fixed: tuple[str, ...] = ("horizon", "seasons", "steps")

    def __init__(self, horizon: int, seasons: Sequence[int], steps: int) -> None:
        super().__init__()
        self.horizon, self.seasons, self.steps = horizon, tuple(seasons), steps
        self.season = min(seasons, default=1)

    @property
    @abstractmethod
    def label(self) -> str:
        """What the printed account calls it."""

    @abstractmethod
    def forward(self, past: Tensor) -> Tensor:
        """(windows, horizon) from (windows, steps): float64 on the CPU, NaN before a series starts."""

    def fit(self, panel: Panel, rng: np.random.Generator, held_out: tuple[Panel, Origins] | None) -> None:
        """Learn from `panel`: first with later origins on which to choose settings, then from everything."""


def repeated(past: Tensor, period: int, horizon: int, drift: bool) -> Tensor:
    """The last `period` values over and over, or the last value of a series that is shorter."""
    ahead = torch.arange(horizon)
    forecast = past[:, -period:][:, ahead % period]
    if drift:
        growth = (past[:, period:] - past[:, :-period]).nanmean(1, keepdim=True).nan_to_num()
        forecast = forecast + growth * (ahead // period + 1)
    return torch.where(past[:, -period, None].isnan(), past[:, -1:], forecast)


class Repeat(Member):
    """The seasonal naive forecast; with `drift`, raised by the mean change from season to season."""

    _fixed = (*Member._fixed, "drift")

    def __init__(self, horizon: int, seasons: Sequence[int], drift: bool) -> None:
        super().__init__(horizon, seasons, window_steps(horizon, seasons))
        self.drift = drift

    @property
    def label(self) -> str:
        return (
            f"the last {('value', 'season', 'long season')[len(self.seasons)]}{', with drift' * self.drift}"
        )

    def forward(self, past: Tensor) -> Tensor:
        return repeated(past, max(self.seasons, default=1), self.horizon, self.drift)


class Average(Member):
    """The mean of the window, which suits rare events; with `robust`, the mean without its spikes."""

    _fixed = (*Member._fixed, "robust")

    def __init__(self, horizon: int, seasons: Sequence[int], robust: bool) -> None:
        super().__init__(horizon, seasons, window_steps(horizon, seasons))
        self.robust = robust

    @property
    def label(self) -> str:
        return "the recent mean"

    def forward(self, past: Tensor) -> Tensor:
        past = despiked(past, self.seasons) if self.robust else past
        return past.nanmean(1, keepdim=True).expand(-1, self.horizon)


class Line(Member):
    """A straight line plus a fixed season, by least squares."""

    def __init__(self, horizon: int, seasons: Sequence[int]) -> None:
        super().__init__(horizon, seasons, window_steps(horizon, seasons))

    @property
    def label(self) -> str:
        return f"a straight line{' with a fixed season' * bool(self.seasons)}"

    def forward(self, past: Tensor) -> Tensor:
        last, period = past[:, -1:], max(self.seasons, default=1)
        values = (despiked(past, self.seasons) - last)[:, self.steps % period :]
        values = values.unflatten(1, (-1, period))
        times = torch.arange(-values.shape[1], 0)[:, None] + 0 * values  # In seasons; NaN where values are.
        mean, middle = values.nanmean(1), times.nanmean(1)
        times = times - middle[:, None]
        slope = ((times * values).nansum((1, 2)) / times.square().nansum((1, 2))).nan_to_num()[:, None]
        ahead = torch.arange(self.horizon)
        phases = ahead % period
        return last + (mean[:, phases] + slope * (ahead // period - middle[:, phases])).nan_to_num()


class _Rows(NamedTuple):
    features: Tensor
    """(windows, k, features)."""
    targets: Tensor
    """(windows, k, outputs); 0 where not `usable`."""
    usable: Tensor
    """(windows, k)."""
    unit: Tensor
    """(windows, 1); see `Scaled.unit`."""


class Direct(Member):
    """A ridge from scaled windows to the steps after them, shared by all series. Nothing is fed back.

    Args:
        log: Whether to work on the logarithms of positive windows.
        robust: Whether to reweight the rows towards least absolute error, rather than least squares.
    """

    _fixed: tuple[str, ...] = (*Member._fixed, "log", "robust")
    _PENALTIES: tuple[float, ...]
    """Candidates for alpha, over the mean of the Gram matrix's diagonal, the likeliest first."""
    _WARINESS = 0.1

    def __init__(
        self, horizon: int, seasons: Sequence[int], steps: int, log: bool, robust: bool, readout: Ridge
    ) -> None:
        super().__init__(horizon, seasons, steps)
        self.log, self.robust, self.readout = log, robust, readout
        self._penalty = 1e-2

    @abstractmethod
    def _forecast(self, window: Scaled) -> Tensor:
        """(windows, horizon), on the windows' scale."""

    @abstractmethod
    def _examples(self, window: Scaled, future: Tensor, rng: np.random.Generator) -> tuple[Tensor, Tensor]:
        """The readout's features and targets, as in `_Rows`."""

    @abstractmethod
    def origins(self, panel: Panel, rng: np.random.Generator) -> Origins:
        """The origins to learn from."""

    def scaled(self, past: Tensor) -> Scaled:
        past = despiked(past, self.seasons) if self.robust else past
        return Scaled(past, self.season, self.log, self.readout.weight)

    def forward(self, past: Tensor) -> Tensor:
        window = self.scaled(past)
        return window.decode(self._forecast(window))

    def fit(self, panel: Panel, rng: np.random.Generator, held_out: tuple[Panel, Origins] | None) -> None:
        origins = self.origins(panel, rng)
        if held_out is None:
            self.learn(panel, origins, rng, self._penalty)
        else:
            # A rough fit first, whose errors weigh the rows of the next.
            self.learn(panel, origins.take(slice(max(1000, origins.size // 8))), rng, self._penalty)
            self.learn(panel, origins.take(slice(max(4000, origins.size // 2))), rng, self._penalty)
            self._choose_penalty(*held_out, rng)
        self.readout.reset()

    def learn(self, panel: Panel, origins: Origins, rng: np.random.Generator, penalty: float) -> None:
        """One pass of iteratively reweighted least squares."""
        self.readout.reset()
        for rows in self._rows(panel, origins, rng):
            if rows.usable.any():
                errors = (self.readout(rows.features) - rows.targets).abs().mean(2) / rows.unit
                typical = errors[rows.usable].median().clamp_min(0.05)
                # Windows whose features dwarf their errors would otherwise decide the fit alone.
                sizes = rows.features.norm(dim=2).mean(1, keepdim=True) / rows.unit
                weights = rows.usable / (
                    rows.unit**2 * (1 + self._WARINESS * (sizes / sizes[rows.usable.any(1)].median()) ** 2)
                )
                if self.robust:
                    weights = weights / (errors + 0.5 * typical)
                self.readout.accumulate(rows.features, rows.targets, weights)
        self._solve([penalty])

    def _solve(self, penalties: Sequence[float]) -> Tensor:
        """Solve with each penalty in turn. Gives the weights with the biases as a last column."""
        maps, statistics = [], self.readout.statistics
        size = 0.0 if statistics.empty else float(statistics.gram.diagonal().mean())  # type: ignore[operator]
        for penalty in penalties:
            if size > 0:
                self.readout.solve(penalty * size)
            weight, bias = self.readout.linear_map()
            maps.append(torch.cat([weight, (0 * weight[:, 0] if bias is None else bias)[:, None]], 1))
        return torch.stack(maps)

    def _choose_penalty(self, panel: Panel, origins: Origins, rng: np.random.Generator) -> None:
        maps = self._solve(self._PENALTIES)
        totals = maps.new_zeros(len(maps))
        for rows in self._rows(panel, origins, rng):
            outputs = (
                torch.einsum("wkf,pof->pwko", rows.features, maps[..., :-1]) + maps[:, None, None, :, -1]
            )
            errors = (outputs - rows.targets).abs() / rows.unit[..., None]
            totals += (errors.pow(1 if self.robust else 2).mean(3) * rows.usable).sum((1, 2))
        self._penalty = self._PENALTIES[int((totals <= 1.005 * totals.min()).int().argmax())]
        self._solve([self._penalty])

    def _rows(self, panel: Panel, origins: Origins, rng: np.random.Generator) -> Iterator[_Rows]:
        width = self.steps + self.horizon + self.readout.in_features
        for chunk in counted(origins, width, f"Fitting {self.label}"):
            window = self.scaled(panel.past(chunk, self.steps))
            features, targets = self._examples(window, window.encode(panel.future(chunk, self.horizon)), rng)
            # A leap of a million spreads, as out of a flat window, is nothing that can be learnt.
            usable = (targets.abs() < 1e6).all(2)
            yield _Rows(features, torch.where(usable[..., None], targets, 0), usable, window.unit())


class Smoother(Direct):
    """Weighs the levels, slopes and seasonal patterns of `Components`.

    The readout learns a correction to `prior`, so its penalty draws the weights towards those.
    """

    prior: Tensor
    _fixed = (*Direct._fixed, "tuned")
    _PENALTIES = (0.3, 0.03, 3.0, 3e-3, 3e-4, 3e-5)
    _STEPS_SAMPLED = 3

    def __init__(self, horizon: int, seasons: Sequence[int], log: bool, robust: bool, tuned: bool) -> None:
        size = math.prod(Components.sizes(seasons))
        readout = Ridge(size, 1, bias=False, dtype=torch.float32)
        super().__init__(horizon, seasons, window_steps(horizon, seasons), log, robust, readout)
        self.tuned = tuned
        self.register_buffer("prior", torch.zeros(size, dtype=torch.float32))

    @property
    def label(self) -> str:
        source = "tuned to these series" if self.tuned else "learnt from generated series"
        return f"a smoother{' of logarithms' * self.log}, {source}"

    def fit(self, panel: Panel, rng: np.random.Generator, held_out: tuple[Panel, Origins] | None) -> None:
        if self.tuned:
            super().fit(panel, rng, held_out)

    def origins(self, panel: Panel, rng: np.random.Generator) -> Origins:
        first = (panel.lengths // 2).clamp(1, self.steps // 2)
        return panel.sample(first, panel.lengths - 1, min(20_000, 12_000_000 // self.steps), rng)

    def _forecast(self, window: Scaled) -> Tensor:
        return Components(window, self.horizon, self.seasons).forecast(self.prior + self.readout.weight[0])

    def _examples(self, window: Scaled, future: Tensor, rng: np.random.Generator) -> tuple[Tensor, Tensor]:
        parts = Components(window, self.horizon, self.seasons)
        ahead = torch.from_numpy(rng.integers(self.horizon, size=(len(future), self._STEPS_SAMPLED)))
        ahead = ahead.to(future.device)
        features = parts.features(ahead)
        return features, (future.gather(1, ahead) - parts.baseline(ahead) - features @ self.prior)[..., None]


class Echo(Direct):
    """An echo state network: the window's values, and the state of a reservoir that has read them.

    The reservoir takes `patch` values a step. With a `hidden_size` of 0 the values alone remain.
    """

    _fixed = (*Direct._fixed, "patch", "hidden_size", "seed")
    _PENALTIES = (0.1, 1.0, 1e-2, 10.0, 1e-3, 1e-4, 1e-6, 1e-8)

    def __init__(
        self,
        horizon: int,
        seasons: Sequence[int],
        steps: int,
        log: bool,
        robust: bool,
        patch: int,
        hidden_size: int,
        seed: int,
    ) -> None:
        readout = Ridge(steps + hidden_size, horizon, dtype=torch.float32)
        super().__init__(horizon, seasons, steps, log, robust, readout)
        self.patch, self.hidden_size, self.seed = patch, hidden_size, seed
        self.reservoir = None
        if hidden_size:
            self.reservoir = Reservoir(
                patch,
                hidden_size,
                spectral_radius=0.8,
                input_scaling=patch**-0.5,
                bias_scaling=0.5,
                fan_in=min(10, hidden_size),
                seed=seed,
                dtype=torch.float32,
            )

    @property
    def label(self) -> str:
        kind = f"a reservoir of {self.hidden_size} units" if self.hidden_size else "a regression"
        return f"{kind} on the last {self.steps} values{', as logarithms' * self.log}"

    def origins(self, panel: Panel, rng: np.random.Generator) -> Origins:
        last = panel.lengths - self.horizon
        first = (last // 2).clamp(min(self.steps, max(self.season, 4)), self.steps)
        return panel.sample(first, last, min(50_000, 20_000_000 // (self.steps + self.horizon)), rng)

    def _features(self, window: Scaled) -> Tensor:
        # Before a series starts, its first season repeats.
        times = torch.arange(self.steps, device=window.seen.device)
        start = self.steps - window.seen.sum(1, keepdim=True).long()
        places = torch.where(times < start, start + (times - start) % self.season, times)
        values = window.values.gather(1, places.clamp_max(self.steps - 1))
        if self.reservoir is None:
            return values
        _, state = self.reservoir(values.unflatten(1, (-1, self.patch)))
        return torch.cat([values, state.view(len(values), -1)], 1)

    def _forecast(self, window: Scaled) -> Tensor:
        return self.readout(self._features(window))

    def _examples(self, window: Scaled, future: Tensor, rng: np.random.Generator) -> tuple[Tensor, Tensor]:
        return self._features(window)[:, None], future[:, None]
