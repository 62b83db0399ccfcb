"""A window as levels, slopes and seasonal patterns, with gates that say how far to trust each.

A forecast is a sum of these parts, whose weights are linear in the gates. So one ridge learns to smooth a
noisy series and to follow a wandering one, and its size depends on neither the horizon nor the seasons.
"""

import math
from collections.abc import Sequence
from functools import lru_cache
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from torch_esn.auto.windows import SPIKE, Scaled, changes, masked_mean

_TINY = 1e-4  # Of a window's spread; keeps the ratios of noise-free windows finite.


def window_steps(horizon: int, seasons: Sequence[int]) -> int:
    """How far back `Components` looks."""
    first, longest = min(seasons, default=0), max(seasons, default=0)
    return max(64, 2 * horizon, min(first * max(first, 12), 720), 4 * longest)


class _Season(NamedTuple):
    pattern: Tensor
    alternatives: list[Tensor]
    gates: list[Tensor]


class Components:
    """The parts of scaled windows of `window_steps` steps.

    Attributes:
        gates: (windows, gates): a 1, then summaries in (−1, 1).
        noise: (windows, 4): the mean change of the window without its seasons: over one step, with late
            changes counting most; then evenly, over one, several and many steps.
        leap: (windows, 1): the size of its last change if that is far beyond the others, or else 0.
    """

    def __init__(self, window: Scaled, horizon: int, seasons: Sequence[int]) -> None:
        adjusted, seen = window.values, window.seen
        found: dict[int, _Season] = {}
        # The day is measured again without the week, or a weekend would pass for a change in its pattern.
        for period in (*seasons, *seasons[:-1]):
            if period in found:
                adjusted = (adjusted + _tiled(found[period].pattern, seen.shape[1])) * seen
            found[period] = _season(adjusted, seen, period)
            adjusted = (adjusted - _tiled(found[period].pattern, seen.shape[1])) * seen
        self._level, trends, gates, self.noise, self.leap = _trend(adjusted, seen, horizon)
        self._patterns = [season.pattern for season in found.values()]
        self._cycles = []
        for period, season in found.items():
            last, last_seen = adjusted[:, -period:], seen[:, -period:]
            self._cycles += [*season.alternatives, (last - masked_mean(last, last_seen)) * last_seen]
            # A change to a pattern also changes the level that was measured under it.
            trends += [cycle[:, -1:] for cycle in season.alternatives[:3]]
            gates += season.gates
        for period in seasons[:1]:
            growth, growth_seen = changes(window.values[:, -2 * period :], seen[:, -2 * period :], period)
            trends += [(growth * growth_seen)[:, -1:], masked_mean(growth, growth_seen)]
        self._trends = torch.cat(trends, 1)
        self.gates = pad(torch.cat(gates, 1).tanh(), (1, 0), value=1.0)
        # A part's weight is constant over the horizon, plus a ramp, plus a term that fades.
        ahead = torch.arange(horizon).to(seen)
        fading = torch.exp(-ahead / max(1.5, math.sqrt(horizon) / 2))
        self._shapes = torch.stack([torch.ones_like(ahead), (ahead + 1) / horizon, fading], 1)

    @staticmethod
    def sizes(seasons: Sequence[int]) -> tuple[int, int]:
        """The numbers of gates and of parts."""
        count = len(seasons)
        return 12 + 3 * count, 3 * (13 + 3 * count + 2 * bool(count)) + 2 * 5 * count

    def baseline(self, ahead: Tensor) -> Tensor:
        """The level plus the seasonal patterns at the steps `ahead`, (windows, k), counted from 0."""
        return sum((_at(pattern, ahead) for pattern in self._patterns), self._level.expand(ahead.shape))

    def features(self, ahead: Tensor) -> Tensor:
        """Every gate times every part, (windows, k, gates · parts)."""
        shapes = self._shapes[ahead]
        parts = [(self._trends[:, None, :, None] * shapes[:, :, None]).flatten(2)]
        parts += [_at(cycle, ahead)[..., None] * shapes[..., :2] for cycle in self._cycles]
        return (self.gates[:, None, :, None] * torch.cat(parts, 2)[:, :, None]).flatten(2)

    def forecast(self, weight: Tensor) -> Tensor:
        """`baseline + features @ weight` over the whole horizon, without making the features."""
        ahead = torch.arange(len(self._shapes), device=weight.device).expand(len(self.gates), -1)
        weights = self.gates @ weight.view(self.gates.shape[1], -1)
        of_trends, *of_cycles = weights.split([3 * self._trends.shape[1]] + [2] * len(self._cycles), 1)
        trend = (self._trends[..., None] * of_trends.unflatten(1, (-1, 3))).sum(1) @ self._shapes.T
        forecast = self.baseline(ahead) + trend
        for cycle, own in zip(self._cycles, of_cycles, strict=True):
            forecast += _at(cycle, ahead) * (own @ self._shapes[:, :2].T)
        return forecast


def _at(cycle: Tensor, ahead: Tensor) -> Tensor:
    return cycle.gather(1, ahead % cycle.shape[1])


def _tiled(cycle: Tensor, steps: int) -> Tensor:
    return cycle.repeat(1, steps // cycle.shape[1] + 1)[:, -steps:]


def _ages(like: Tensor) -> Tensor:
    return torch.arange(like.shape[1] - 1, -1, -1).to(like)


def _log_ratio(top: Tensor, bottom: Tensor | float) -> Tensor:
    return ((top + _TINY) / (bottom + _TINY)).log()


def _season(values: Tensor, seen: Tensor, period: int) -> _Season:
    """The pattern of the next `period` steps, each harmonic shrunk by how much of it is noise."""
    steps, length = values.shape[1], seen.sum(1, keepdim=True)
    # Without its slope, the moving average can be held level at both ends.
    flat = (values + masked_mean(*changes(values, seen, period)) / period * _ages(values)) * seen
    sums = pad(flat.cumsum(1), (1, 0))
    first = (torch.arange(steps, device=seen.device) - period // 2).maximum((steps - length).long())
    average = ((sums[:, period:] - sums[:, :-period]) / period).gather(1, first.clamp_max(steps - period))
    cycles, cycles_seen = (
        rows[:, steps % period :].unflatten(1, (-1, period)) for rows in ((flat - average) * seen, seen)
    )
    memory = values.new_tensor([[1 - 1 / max(cycles.shape[1], 8)], [0.6]]) ** _ages(cycles)
    means = (memory @ cycles) / (memory @ cycles_seen).clamp_min(1e-30)
    lasting, recent = ((means - means.mean(2, keepdim=True)) * (length > period)[:, None]).unbind(1)

    residuals = (cycles - lasting[:, None]) * cycles_seen
    count = cycles_seen.sum((1, 2))[:, None] / period
    spare = (count - 1.2).clamp_min(0)  # The cycles left over to measure noise.
    harmonics = torch.fft.rfft(lasting)
    power = _power(harmonics)
    noise = _blurred(_power(torch.fft.rfft(residuals)).sum(1), 0.5) / (count * spare.clamp_min(0.01))
    kept = (1 - 2 * noise / (power + _blurred(power, 0.3) + 1e-12)).clamp(0, 1) * (spare / 0.8).clamp_max(1)
    pattern = torch.fft.irfft(harmonics * kept, period)

    news = recent - pattern
    alternatives = [pattern, lasting - pattern, recent - lasting, (news.roll(1, 1) + news.roll(-1, 1)) / 2]
    strength = _log_ratio((power / (noise + 1e-9))[:, 1:].mean(1, keepdim=True), 1.0)
    jumps = residuals.diff(dim=2)
    drift = (jumps[:, 1:] * jumps[:, :-1]).sum((1, 2)) / (jumps.square().sum((1, 2)) + 1e-9)
    gates = [
        (strength / 2 - 0.7) * (count > 1.5),
        2 * kept[:, 1:].mean(1, keepdim=True) - 1,
        3 * (drift[:, None] + 1 / count.clamp_min(2)),
    ]
    return _Season(pattern, alternatives, gates)


def _power(harmonics: Tensor) -> Tensor:
    return harmonics.real.square() + harmonics.imag.square()


def _blurred(power: Tensor, width: float) -> Tensor:
    """Each harmonic's power averaged with that of its neighbours, over `width` in log frequency."""
    gather, scatter = (bands.to(power) for bands in _bands(power.shape[1], width))
    return power @ gather @ scatter


@lru_cache(maxsize=16)
def _bands(harmonics: int, width: float) -> tuple[Tensor, Tensor]:
    places = (torch.arange(harmonics) + 0.5).log()
    bands = torch.exp(-(((places[:, None] - torch.linspace(places[1], places[-1], 32)) / width) ** 2)) + 1e-12
    bands[0] = 1e-20  # The mean is no harmonic.
    return bands / bands.sum(0), (bands / bands.sum(1, keepdim=True)).T


def _trend(
    values: Tensor, seen: Tensor, horizon: int
) -> tuple[Tensor, list[Tensor], list[Tensor], Tensor, Tensor]:
    """The level, other levels and slopes, gates, noise and last leap of windows without seasons."""
    steps, length, ages = values.shape[1], seen.sum(1, keepdim=True), _ages(values)[:, None]
    # Exponentially weighted means and least-squares slopes, from the quickest to the slowest.
    spans = torch.logspace(math.log10(1.6), math.log10(steps / 2), 6).to(values)
    weights = (ages * torch.log1p(-1 / spans)).clamp_min(-40).exp()
    total = seen @ weights
    levels, age = values @ weights / total, seen @ (weights * ages) / total
    variance = (seen @ (weights * ages**2) / total - age**2).clamp_min(0)
    slopes = (levels * age - values @ (weights * ages) / total) / (variance + 0.01)

    moves, moves_seen = changes(values, seen, 1)
    drift = masked_mean(moves, moves_seen)
    sizes = (moves - drift).abs()
    noise = masked_mean(sizes, moves_seen)
    calm_drift = masked_mean(moves.clamp(drift - 2 * noise, drift + 2 * noise), moves_seen)
    spreads = [noise]
    for lag in (2, round(math.sqrt(steps / 3)), steps // 6):
        far, far_seen = changes(values, seen, lag)
        spread = masked_mean((far - lag * drift).abs(), far_seen)
        spreads.append(torch.where(length > lag + 2, spread, spreads[-1]))

    level, last = levels[:, 1:2], values[:, -1:]
    latest = torch.where(seen[:, -5:] > 0, values[:, -5:], last)
    others = [latest[:, -2:], latest.median(1, keepdim=True).values, levels[:, :1], levels[:, 2:]]
    rates = [slopes[:, 2:3], slopes[:, 4:5], drift, calm_drift]
    trends = [*(other - level for other in others), *(rate * horizon / 2 for rate in rates), noise]

    climb, lasting = drift * length.sqrt(), slopes[:, 5:]
    # The constants centre each gate and spread it over (−1, 1) for typical series.
    gates = [
        (length / steps).log() / 1.5 + 0.6,
        *(3 * _log_ratio(spreads[k + 1], spreads[k]) - 0.6 for k in range(3)),  # How far it wanders.
        _log_ratio(noise, 1.0) / 1.5 + 0.5,
        _log_ratio(climb.abs() + 0.3 * noise, noise) - 0.3,  # How sure its trend is,
        climb / (noise + _TINY) / 3,  # which way it goes,
        slopes[:, 2:3] * lasting.sign() / (lasting.abs() + noise / 8 + _TINY) / 2 - 0.3,  # and if it holds.
        5 * _log_ratio(masked_mean(sizes.square(), moves_seen).sqrt(), noise) - 1.3,  # Heavy tails.
        1.5 * _log_ratio(masked_mean(sizes[:, -6:], moves_seen[:, -6:]), noise),  # Recent unrest.
        _log_ratio((last - latest.median(1, keepdim=True).values).abs() + noise, noise) - 0.5,  # A leap.
    ]
    lately = masked_mean(sizes, moves_seen.cumsum(1))
    leap = sizes[:, -1:] * moves_seen[:, -1:] * (sizes[:, -1:] > SPIKE * noise)
    return level, trends, gates, torch.cat([lately, noise, *spreads[2:]], 1), leap
