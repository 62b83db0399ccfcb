"""Fields in space: series with one channel for each point of a grid."""

import math
from collections.abc import Callable

import numpy as np
import torch
from numpy.random import Generator
from torch import Tensor

from torch_esn import _checks
from torch_esn.datasets.sampling import sample_series

_LONGEST_STEP = 0.25
_WIDEST_SPACING = 0.4  # The spectrum has fallen by ten digits where a grid this fine ends.
_SETTLING_TIME = 250


def kuramoto_sivashinsky(
    steps: int,
    *,
    length: float = 100.0,
    points: int = 128,
    dt: float = 0.25,
    antidiffusion: float = 1.0,
    substeps: int = 1,
    transient: int | None = None,
    batch: int | None = None,
    seed: int | None = None,
    dtype: torch.dtype | None = None,
) -> Tensor:
    """The Kuramoto-Sivashinsky equation on a ring. One channel for each point.

        ∂u/∂t = -u ∂u/∂x - antidiffusion · ∂²u/∂x² - ∂⁴u/∂x⁴

    By default its largest Lyapunov exponent is 0.09 per time unit.

    Args:
        steps: Length of each sequence.
        length: Of the ring. It is chaotic from about 22, in more dimensions the longer it is.
        points: Evenly spaced places at which it is sampled. The integrator's own grid is as fine as needed.
        dt: Time between samples.
        antidiffusion: The strength of the instability, up to 2.
        substeps: Steps of the integrator for each 0.25 time units, or for each sample if `dt` is less.
        transient: Steps dropped after the random start; by default, 250 time units' worth.
    """
    steps, points = _checks.integer("steps", steps), _checks.integer("points", points)
    length, dt = _checks.positive("length", length), _checks.positive("dt", dt)
    antidiffusion = _checks.number("antidiffusion", antidiffusion, 0, 2)
    dropped = math.ceil(_SETTLING_TIME / dt) if transient is None else _checks.whole("transient", transient)
    # The equation's own units of time and space shrink as the instability grows.
    pace = max(1, antidiffusion)
    substeps = _checks.integer("substeps", substeps) * math.ceil(dt * pace**2 / _LONGEST_STEP)
    stride = math.ceil(max(length * math.sqrt(pace) / _WIDEST_SPACING, 16) / points)
    grid = stride * points
    advance = _exponential_runge_kutta(length, grid, antidiffusion, dt / substeps)

    def draw(random: Generator) -> np.ndarray:
        # Only waves that every grid holds, and no mean, which would carry the field round the ring.
        modes = np.zeros(grid // 2 + 1, complex)
        waves = max(1, int(length / (2 * math.pi)))
        modes[1 : waves + 1] = grid / (2 * math.sqrt(waves)) * random.normal(size=(waves, 2)) @ [1, 1j]
        field = np.empty((dropped + steps, points))
        for row in field:
            row[:] = np.fft.irfft(modes, grid)[::stride]
            for _ in range(substeps):
                modes = advance(modes)
        return field[dropped:]

    return sample_series(draw, batch, seed, dtype)


def _exponential_runge_kutta(
    length: float, grid: int, antidiffusion: float, step: float
) -> Callable[[np.ndarray], np.ndarray]:
    """A fourth-order step of the Fourier modes, exact in the stiff linear terms (Cox and Matthews 2002)."""
    wavenumbers = 2 * math.pi * np.fft.rfftfreq(grid, length / grid)
    growth = step * (antidiffusion * wavenumbers**2 - wavenumbers**4)
    whole, half = np.exp(growth), np.exp(growth / 2)
    # The weights cancel badly near zero growth; their means over a circle do not (Kassam and Trefethen 2005).
    z = growth[:, None] + np.exp(1j * math.pi * (np.arange(32) + 0.5) / 32)
    midway, first, middle, last = (
        step * weight.mean(1).real
        for weight in (
            (np.exp(z / 2) - 1) / z,
            (np.exp(z) * (4 - 3 * z + z**2) - 4 - z) / z**3,
            (np.exp(z) * (z - 2) + 2 + z) / z**3,
            (np.exp(z) * (4 - z) - 4 - 3 * z - z**2) / z**3,
        )
    )
    derivative = -0.5j * wavenumbers

    def advection(modes: np.ndarray) -> np.ndarray:
        return derivative * np.fft.rfft(np.fft.irfft(modes, grid) ** 2)

    def advance(modes: np.ndarray) -> np.ndarray:
        at_start = advection(modes)
        guess = half * modes + midway * at_start
        at_guess = advection(guess)
        at_middle = advection(half * modes + midway * at_guess)
        at_end = advection(half * guess + midway * (2 * at_middle - at_start))
        return whole * modes + first * at_start + 2 * middle * (at_guess + at_middle) + last * at_end

    return advance
