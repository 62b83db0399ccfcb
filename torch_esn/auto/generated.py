"""Series made at random, from which a readout learns how series behave before it sees the user's."""

from collections.abc import Sequence

import numpy as np
import torch

from torch_esn.auto.windows import Origins, Panel


def generate(
    count: int, steps: int, horizon: int, seasons: Sequence[int], rng: np.random.Generator, *, calm: bool
) -> tuple[Panel, Origins]:
    """Series of up to `steps + horizon` values, and the origin of each one's last `horizon`.

    Each has correlated noise, outliers, a wandering level with shifts, a trend and drifting seasons, all at
    random strengths. With `calm`, nothing random happens after the origin. The future is then its own
    expectation, which teaches a readout as much as many noisy futures would.
    """
    draw = _Draws(count, steps + horizon, steps if calm else steps + horizon, rng)
    # Long windows come from finely sampled series, which are slower, and more often return to their mean.
    coarse = min(1, 144 / steps)
    pace = draw.between(coarse, 1)
    wander = draw.between(0.05, 5) * np.sqrt(pace) * draw.some(0.75)
    unit = np.hypot(1, wander)

    values = _persisting(draw.shocks(), (0.95 * rng.random(count) * draw.some(0.6)) ** pace)
    values += draw.rare(0.03 * draw.some(0.3), 4 * unit)
    turns = draw.shocks() * (draw.between(0.003, 0.2) * draw.some(0.5) * unit * pace**1.5 * coarse)
    moves = _persisting(turns, 1 - draw.between(0.02, 0.5) * pace)
    moves += rng.standard_normal(count) * draw.between(0.02, 2) * draw.some(0.7) * unit * pace * coarse
    moves += draw.shocks() * wander + draw.rare(0.02 * pace * draw.some(0.2), 5 * unit)
    values += _persisting(moves, 1 - draw.between(0.002, 0.1) * draw.some(1 - 0.9 * coarse**0.5) * pace)
    for period in seasons:
        values += draw.season(period) * unit

    known = np.where(draw.some(0.8), draw.between(steps / 12, 1.5 * steps), draw.between(3, 2 * steps))
    lengths = torch.from_numpy(known.astype(np.int64).clip(3, steps))
    flat = torch.from_numpy(np.ascontiguousarray(values.T, np.float64).ravel())
    series = torch.arange(count)
    starts = series * (steps + horizon) + steps - lengths
    panel = Panel(flat, torch.ones_like(flat, dtype=torch.bool), starts, lengths + horizon)
    return panel, Origins(series, lengths)


def _persisting(shocks: np.ndarray, persistence: np.ndarray) -> np.ndarray:
    """An autoregression of order one down each column, in place."""
    for step in range(1, len(shocks)):
        shocks[step] += persistence * shocks[step - 1]
    return shocks


class _Draws:
    """Settings `(series,)` and signals `(steps, series)`, with no chance after the first `lively` steps."""

    def __init__(self, count: int, steps: int, lively: int, rng: np.random.Generator) -> None:
        self.count, self.steps, self.lively, self.rng = count, steps, lively, rng

    def between(self, low: float, high: float) -> np.ndarray:
        return np.exp(self.rng.uniform(np.log(low), np.log(high), self.count), dtype=np.float32)

    def some(self, share: float) -> np.ndarray:
        return self.rng.random(self.count) < share

    def shocks(self) -> np.ndarray:
        shocks = np.zeros((self.steps, self.count), np.float32)
        self.rng.standard_normal(dtype=np.float32, out=shocks[: self.lively])
        return shocks

    def rare(self, rate: np.ndarray, size: np.ndarray) -> np.ndarray:
        shocks = np.zeros((self.steps, self.count), np.float32)
        series = np.repeat(np.arange(self.count), self.rng.poisson(rate * self.lively))
        times = self.rng.integers(self.lively, size=len(series))
        shocks[times, series] = self.rng.standard_normal(len(series)) * size[series]
        return shocks

    def season(self, period: int) -> np.ndarray:
        """A pattern, from jagged to smooth, whose harmonics walk at random from one cycle to the next."""
        size = self.between(0.3, 20) * self.some(0.75)
        spectrum = np.arange(1, period // 2 + 1)[:, None] ** -self.rng.uniform(0, 2.5, self.count)
        spectrum = (spectrum / np.linalg.norm(spectrum, axis=0)).astype(np.float32)
        cycles = -(-self.steps // period)
        walks = self.rng.standard_normal((2, cycles, *spectrum.shape), dtype=np.float32)
        walks[:, 1:] *= self.between(0.04, 0.6) * self.some(0.7) / np.sqrt(1 + size / 4)
        walks[:, -(-self.lively // period) :] = 0
        real, imaginary = walks.cumsum(1) * spectrum
        harmonics = np.pad(real + 1j * imaginary, ((0, 0), (1, 0), (0, 0)))
        waves = np.fft.irfft(harmonics, period, axis=1).reshape(-1, self.count)
        return waves[: self.steps] * (size * period / 2)
