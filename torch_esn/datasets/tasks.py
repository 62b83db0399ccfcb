"""Small input-output tasks that each probe one ability: memory, timing, modulation, holding a state."""

import math
from collections.abc import Iterable

import numpy as np
import torch
from numpy.random import Generator
from torch import Tensor

from torch_esn import _checks
from torch_esn.datasets.sampling import Pair, sample_task


def delay_line(
    steps: int,
    delays: int | Iterable[int] = (4, 8, 16, 20),
    *,
    batch: int | None = None,
    seed: int | None = None,
    dtype: torch.dtype | None = None,
) -> tuple[Tensor, Tensor]:
    """White noise, uniform in ±0.5, and its delayed copies: `target[t, i] = input[t - delays[i]]`.

    Args:
        steps: Length of each sequence.
        delays: One target channel for each. The first targets come from before the input begins, so the
            washout must cover the longest delay.
    """
    steps = _checks.integer("steps", steps)
    lags = [
        _checks.integer("delays", lag, 0) for lag in (delays if isinstance(delays, Iterable) else [delays])
    ]
    if not lags:
        raise ValueError("delays must hold at least one delay, got none")

    def draw(random: Generator) -> Pair:
        noise = random.uniform(-0.5, 0.5, max(lags) + steps)
        now = max(lags) + np.arange(steps)
        return noise[now], noise[now[:, None] - lags]

    return sample_task(draw, batch, seed, dtype)


def tunable_sine(
    steps: int,
    *,
    min_period: float = 4.0,
    max_period: float = 16.0,
    rate: float = 0.015,
    batch: int | None = None,
    seed: int | None = None,
    dtype: torch.dtype | None = None,
) -> tuple[Tensor, Tensor]:
    """A random step function, and a sine of amplitude 0.5 whose frequency follows it with no jump in phase.

    The input, in [0, 1], is linear in the frequency: 0 asks for `max_period` and 1 for `min_period`.
    A model needs output feedback to keep the phase.

    Args:
        steps: Length of each sequence.
        min_period: The shortest period, in steps.
        max_period: The longest.
        rate: The chance at each step that a new frequency is drawn.
    """
    steps, rate = _checks.integer("steps", steps), _checks.number("rate", rate, 0, 1)
    fastest = 1 / _checks.number("min_period", min_period, 2, above=True)
    slowest = 1 / _checks.number("max_period", max_period, min_period, above=True)

    def draw(random: Generator) -> Pair:
        setting = random.random(steps)[_latest(random.random(steps) < rate)]
        cycles = random.random() + np.cumsum(slowest + (fastest - slowest) * setting)
        return setting, 0.5 * np.sin(2 * math.pi * cycles)

    return sample_task(draw, batch, seed, dtype)


def timer(
    steps: int,
    *,
    rate: float = 0.05,
    batch: int | None = None,
    seed: int | None = None,
    dtype: torch.dtype | None = None,
) -> tuple[Tensor, Tensor]:
    """The timer of Jaeger (2002): a start signal and a duration, and a pulse of that duration.

    Input channel 0 is 1 at a start, the first step included, and otherwise 0. At each start channel 1 takes
    a new value from 0.1, 0.2, ..., 1. The target is 0.5 for ten times that many steps, beginning with the
    start, and otherwise 0. A start during a pulse sets the timer anew.

    Args:
        steps: Length of each sequence.
        rate: The chance of a start at each step.
    """
    steps, rate = _checks.integer("steps", steps), _checks.number("rate", rate, 0, 1)

    def draw(random: Generator) -> Pair:
        started = _latest(random.random(steps) < rate)
        duration, elapsed = random.integers(1, 11, steps)[started], np.arange(steps) - started
        return np.stack([elapsed == 0, duration / 10], axis=1), 0.5 * (elapsed < duration)

    return sample_task(draw, batch, seed, dtype)


def switch(
    steps: int,
    channels: int = 20,
    *,
    rate: float | None = None,
    every: int | None = None,
    batch: int | None = None,
    seed: int | None = None,
    dtype: torch.dtype | None = None,
) -> tuple[Tensor, Tensor]:
    """The switchable attractor of Jaeger (2001): say which input channel spiked last.

    A spike is 0.5 in one channel for one step, and the first step has one. The target is 0.5 in the channel
    of the latest spike and -0.5 in the others. A model needs output feedback to hold its answer.

    Args:
        steps: Length of each sequence.
        channels: The number of inputs and of targets.
        rate: The chance at each step of a spike, in a random channel; 0.02 unless given.
        every: Instead of random spikes, one at this interval, in each channel in turn.
    """
    steps, channels = _checks.integer("steps", steps), _checks.integer("channels", channels)
    if rate is not None and every is not None:
        raise ValueError(f"give rate or every, not both: got rate={rate} and every={every}")
    chance = 0.02 if rate is None else _checks.number("rate", rate, 0, 1)
    now = np.arange(steps)

    def draw(random: Generator) -> Pair:
        if every is None:
            spiked = _latest(random.random(steps) < chance)
            channel = random.integers(channels, size=steps)[spiked]
        else:
            count = now // _checks.integer("every", every)
            spiked, channel = count * every, count % channels
        chosen = channel[:, None] == np.arange(channels)
        return 0.5 * (chosen & (spiked == now)[:, None]), chosen - 0.5

    return sample_task(draw, batch, seed, dtype)


def _latest(events: np.ndarray) -> np.ndarray:
    """For each step, the step of the latest event. Step 0 counts as one."""
    return np.maximum.accumulate(np.where(events, np.arange(len(events)), 0))
