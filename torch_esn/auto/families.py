"""The kinds of reservoir that suit dynamical systems, and the settings that a search draws from them."""

import math
from functools import lru_cache
from typing import NamedTuple

import numpy as np
import torch
from scipy import sparse

from torch_esn.reservoirs import Reservoir

Range = tuple[float, float]

_FAN_IN = 4
_TAP_GAIN = 0.01  # So small that a delay line passes its values on almost unbent.
_GRAM_FLOOR = 1e-13  # Below this alpha, the rounding error of a Gram matrix would decide the weights.


class Family(NamedTuple):
    """Ranges of settings.

    Attributes:
        pace: The leak rate times the time scale of the outputs. None means a leak rate of 1.
        feedback: None if the outputs are not fed back.
        bias: None for units that are odd functions of the raw channels, which suits a system with a mirror
            symmetry: each step then also teaches its mirror image.
        ring: Whether the units form one cycle and are read through their squares.
        lags: The length of a delay line for each channel, which the other units read instead of each other.
    """

    radius: Range
    pace: Range | None
    input: Range
    feedback: Range | None
    bias: Range | None
    ring: bool = False
    lags: Range | None = None


FAMILIES = {
    "nearly linear": Family((0.2, 0.85), None, (0.01, 0.2), (0.01, 0.2), (0.4, 1.5)),
    "nonlinear": Family((0.1, 0.7), None, (0.2, 1.5), (0.15, 1.0), (0.5, 1.5)),
    "leaky": Family((0.2, 0.9), (1.5, 12.0), (0.03, 0.8), (0.03, 0.6), (0.5, 1.8)),
    "slow": Family((0.5, 1.1), (0.5, 6.0), (0.1, 1.5), None, (0.3, 1.5)),
    "ring": Family((0.6, 0.95), (3.0, 12.0), (0.01, 0.2), (0.005, 0.3), (0.02, 0.6), ring=True),
    "open ring": Family((0.8, 0.98), None, (0.02, 0.3), None, (0.02, 0.5), ring=True),
    "delay line": Family((0.8, 1.0), (3.0, 30.0), (0.02, 0.6), (0.005, 0.5), (0.5, 1.5), lags=(3, 24)),
    "flow": Family((0.2, 0.85), (4.0, 25.0), (0.04, 1.5), (0.04, 1.5), (0.4, 2.0)),
    "embedding": Family((0.9, 1.0), (2.5, 15.0), (0.04, 1.0), (0.04, 1.0), (0.3, 2.0), lags=(6, 24)),
}
FAMILIES |= {f"odd {name}": FAMILIES[name]._replace(bias=None) for name in ("flow", "embedding")}


class Setting(NamedTuple):
    """One candidate. Its scalings are for standardised channels; for its alpha, see `penalty`."""

    family: str
    ring: bool
    units: int
    lags: int
    radius: float
    leak: float
    input: float
    feedback: float
    bias: float
    alpha: float
    seed: int

    @property
    def solver(self) -> str:
        """The quickest that is sound at this alpha."""
        return "cholesky" if self.alpha >= _GRAM_FLOOR else "qr"

    def penalty(self, rows: int) -> float:
        """The ridge's alpha: this one times the rows, and times about the variance of a state."""
        return self.alpha * rows * min(self.input**2 + self.feedback**2, 1.0) / 3

    def reservoir(self, inputs: int, outputs: int) -> Reservoir:
        """A reservoir whose channels are the inputs and then the outputs of the step before."""
        counts, rng = [inputs, outputs], np.random.default_rng(self.seed)
        scales = np.repeat([self.input, self.feedback], counts) / np.repeat(counts, counts) ** 0.5
        input_weight = scales * rng.uniform(-1, 1, (self.units, len(scales)))
        bias, leak = self.bias * rng.uniform(-1, 1, self.units), np.full(self.units, self.leak)
        if taps := min(self.lags, self.units // (2 * len(scales))) * len(scales):
            matrix = _delay_line(self.units, taps, scales, self.radius, rng)
            input_weight[:taps], bias[:taps], leak[taps:] = _TAP_GAIN * np.eye(taps, len(scales)), 0, 1
        else:
            matrix = self.radius * _unit_matrix(self.units, self.ring)
        return Reservoir.from_weights(matrix, input_weight, bias, leak_rate=leak, split_time=False)

    def varied(self, units: int, rng: np.random.Generator) -> "Setting":
        """A neighbour with other random weights, whose scalings are within a factor of about two."""
        radius, leak, input, feedback, bias, lags = np.exp(0.5 * rng.standard_normal(6)).tolist()
        return self._replace(
            units=units,
            lags=self.lags and max(round(self.lags * lags**0.5), 1),
            radius=min(self.radius * radius ** (0.1 + 0.5 * max(1 - self.radius, 0)), 1.2),
            leak=min(self.leak * leak**0.6, 1.0) if FAMILIES[self.family].pace else 1.0,
            input=self.input * input,
            feedback=self.feedback * feedback,
            bias=self.bias * bias**0.6,
            seed=int(rng.integers(2**31)),
        )


def drawn(name: str, units: int, inputs: int, time_scale: float, rng: np.random.Generator) -> Setting:
    """A random setting of a family, whose alpha is yet to be chosen."""
    family = FAMILIES[name]

    def within(bounds: Range) -> float:
        return math.exp(rng.uniform(*np.log(bounds)))

    return Setting(
        name,
        family.ring,
        units,
        lags=round(within(family.lags)) if family.lags else 0,
        radius=rng.uniform(*family.radius),
        leak=min(within(family.pace) / time_scale, 1.0) if family.pace else 1.0,
        input=within(family.input) if inputs else 0.0,
        feedback=within(family.feedback) if family.feedback else 0.0,
        bias=within(family.bias) if family.bias else 0.0,
        alpha=0.0,
        seed=int(rng.integers(2**31)),
    )


@lru_cache(maxsize=32)
def _unit_matrix(units: int, ring: bool) -> sparse.csr_array:
    """A matrix of spectral radius 1. Candidates share it, since to measure one costs as much as a trial."""
    if ring:
        return sparse.csr_array((np.ones(units), np.roll(np.arange(units), 1), np.arange(units + 1)))
    return Reservoir(1, units, spectral_radius=1.0, fan_in=_FAN_IN, seed=0, dtype=torch.float64).to_scipy()


def _delay_line(
    units: int, taps: int, scales: np.ndarray, fading: float, rng: np.random.Generator
) -> sparse.csr_array:
    """The first `taps` units hand each channel on. Each other unit reads a few, the older ones less.

    Many read only one or two, since most systems add up terms that each bend few values.
    """
    channels, counts = len(scales), rng.choice([1, 2, _FAN_IN], units - taps)
    readers, handed = np.arange(taps, units).repeat(counts), np.arange(taps - channels)
    read = (taps * rng.random(len(readers)) ** 1.5).astype(int)
    sizes = scales[read % channels] * fading ** (read // channels) / _TAP_GAIN
    sizes *= (_FAN_IN / counts.repeat(counts)) ** 0.5
    values = np.r_[np.ones(len(handed)), sizes * rng.uniform(-1, 1, len(read))]
    return sparse.csr_array(
        (values, (np.r_[handed + channels, readers], np.r_[handed, read])), (units, units)
    )
