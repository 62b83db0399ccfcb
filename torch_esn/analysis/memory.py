"""Memory capacity and the forgetting curve."""

from typing import Any, NamedTuple

import numpy as np
import torch
from scipy.fft import next_fast_len
from torch import Tensor

from torch_esn import _checks
from torch_esn._warning import warn
from torch_esn.analysis import probe
from torch_esn.models import DivergenceError
from torch_esn.reservoirs import Layer

# By chance alone, steps · r² is about χ² with one degree of freedom, and passes this once in 100,000 delays.
_CHANCE = 20.0


class Memory(NamedTuple):
    """What `memory_capacity` measured. `float(memory)` is the capacity."""

    capacity: float
    """The sum of the curve: at most `units`."""
    curve: Tensor
    """The forgetting curve: `curve[k - 1]` is r² for the delay k."""
    units: int
    """The outputs of the layer that were read."""

    def __float__(self) -> float:
        return self.capacity


def memory_capacity(
    model: Any,
    *,
    delays: int | None = None,
    steps: int | None = None,
    amplitude: float = 1.0,
    channel: int = 0,
    max_units: int = 1000,
    seed: int = 0,
) -> Memory:
    """How many past inputs a linear readout can recall (Jaeger 2002, §7.2).

        capacity = Σ r²(u[t - k], y_k[t]),   k = 1, 2, ...

    Each y_k is fitted to u[t] and the state on one run of white noise, and scored on another. The noise is
    periodic and exactly uncorrelated with its own shifts, so the sum cannot exceed the number of units.
    An r² that chance could explain counts as 0. The layer runs in its own dtype, whose rounding costs memory.

    Args:
        model: A causal layer, or a model, whose reservoir is then measured.
        delays: The longest delay. By default the curve goes on until the memory is gone.
        steps: The length of each run: by default 20 for each unit, and at least 10,000.
        amplitude: The noise is nearly uniform in ± this, and reaches the reservoir without standardisation.
        channel: The channel that gets the noise; feedback channels follow the inputs. The others get 0.
        max_units: Of a larger layer only so many units are read, which gives a lower bound.
        seed: Fixes the noise.
    """
    layer = probe.quiet_twin(probe.reservoir_of(model))
    probe.require_causal(layer, "memory_capacity")
    channel = _checks.choice("channel", channel, range(layer.input_size + layer.feedback_size))
    amplitude = _checks.number("amplitude", amplitude, 0, above=True)
    units = min(_checks.integer("max_units", max_units), layer.output_size)
    least = 4 * max(units + 2, 0 if delays is None else _checks.integer("delays", delays))
    steps = next_fast_len(max(20 * units, 10_000, least), real=True) if steps is None else steps
    steps = _checks.integer("steps", steps, least)
    rng = np.random.default_rng(_checks.integer("seed", seed, 0))

    def run() -> tuple[Tensor, Tensor]:
        noise = amplitude * _white_noise(rng, steps)
        return _states(layer, noise, channel, units), noise

    states, noise = run()
    whitening = _whitening(states)
    readouts = _delayed_products(states @ whitening, noise, delays or steps // 4)
    states, noise = run()
    states = states @ whitening
    covariance = (readouts * _delayed_products(states, noise, len(readouts))).sum(1)
    variance = (readouts @ (states.T @ states) * readouts).sum(1) * noise.square().sum()
    curve = covariance.square() / variance
    curve = torch.where((covariance > 0) & (variance > 0) & (curve > _CHANCE / steps), curve, 0)

    capacity = float(curve.sum())
    if units < layer.output_size and capacity > units / 2:
        warn(f"max_units={max_units} limits the capacity of {capacity:.0f}: raise it")
    if delays is None:
        last = int(curve.nonzero().max()) + 1 if capacity else 0
        if curve[-10:].all():
            warn(f"the memory outlasts {len(curve)} delays: raise steps to count it all")
        curve = curve[: last + 1]
    return Memory(capacity, curve, units)


def _white_noise(rng: np.random.Generator, steps: int) -> Tensor:
    """Nearly uniform noise with a flat spectrum, so that its cyclic shifts are orthogonal."""
    noise, levels = rng.uniform(-1, 1, steps), np.linspace(-1, 1, steps)
    for _ in range(20):
        noise[noise.argsort()] = levels
        noise = np.fft.irfft(np.exp(1j * np.angle(np.fft.rfft(noise))), steps) * np.sqrt(steps / 3)
    return torch.from_numpy(noise)


def _states(layer: Layer, noise: Tensor, channel: int, units: int) -> Tensor:
    """The states over one period, less their mean and what the present input explains."""
    lead = len(noise) // 4
    signal = noise.new_zeros(lead + len(noise), layer.input_size + layer.feedback_size)
    signal[:, channel] = torch.cat([noise[-lead:], noise])
    states = probe.sampled_outputs(layer, signal, units)[lead:]
    if not states.square().sum().isfinite():
        raise DivergenceError("the reservoir's states left the finite range: lower spectral_radius")
    present = noise - noise.mean()
    states -= states.mean(0)
    return states.addr_(present, present @ states / present.square().sum(), alpha=-1)


def _whitening(states: Tensor) -> Tensor:
    """A map to orthonormal columns. QR keeps the faint directions, where the oldest inputs are."""
    _, singular, right = torch.linalg.svd(torch.linalg.qr(states, mode="r").R)
    kept = singular > 1e-15 * singular[0]
    return right[kept].T / singular[kept]


def _delayed_products(states: Tensor, noise: Tensor, delays: int) -> Tensor:
    """Σ_t states[t] · noise[t - k] for k from 1 to `delays`, (delays, columns)."""
    products, reversed_noise = states.new_empty(delays, states.shape[1]), torch.fft.rfft(noise).conj()
    for first in range(0, states.shape[1], 64):
        spectra = torch.fft.rfft(states[:, first : first + 64].T) * reversed_noise
        products[:, first : first + 64] = torch.fft.irfft(spectra, len(noise))[:, 1 : delays + 1].T
    return products
