"""Autonomous systems: series to forecast or to generate."""

import math
from collections.abc import Callable, Sequence

import numpy as np
import torch
from numpy.random import Generator
from torch import Tensor

from torch_esn import _checks
from torch_esn.datasets.sampling import sample_series

# Far beyond any attractor. An orbit that grows exponentially stays finite for a long time.
_ESCAPED = 1e12


def mackey_glass(
    steps: int,
    tau: int = 17,
    *,
    substeps: int = 10,
    transient: int = 1000,
    batch: int | None = None,
    seed: int | None = None,
    dtype: torch.dtype | None = None,
) -> Tensor:
    """The Mackey-Glass delay equation, sampled once per time unit. One channel.

        dy/dt = 0.2 y(t-τ) / (1 + y(t-τ)¹⁰) - 0.1 y(t)

    Args:
        steps: Length of each sequence.
        tau: The delay τ. 17 is mildly chaotic and 30 more so.
        substeps: Euler steps per time unit. 10 gives the benchmark series of Jaeger (2001); the distance
            from the exact solution falls in proportion to `1 / substeps`.
        transient: Steps dropped after the start, which is a constant history drawn from [0.5, 1.3].
    """
    from scipy.signal import lfilter  # slow to import

    steps, transient = _checks.integer("steps", steps), _checks.integer("transient", transient, 0)
    substeps = _checks.integer("substeps", substeps)
    delay, delta = _checks.integer("tau", tau) * substeps, 1 / substeps
    decay = 1 - 0.1 * delta

    def draw(random: Generator) -> np.ndarray:
        # For one delay ahead the delayed term is known, and Euler's method is a linear filter of it.
        window = np.full(delay + 1, random.uniform(0.5, 1.3))
        samples = []
        for _ in range(math.ceil((transient + steps) / tau)):
            drive = 0.2 * window[:-1] / (1 + window[:-1] ** 10)
            ahead, _ = lfilter([delta], [1, -decay], drive, zi=[decay * window[-1]])
            window = np.concatenate([window[-1:], ahead])
            samples.append(window[:-1:substeps].copy())
        return np.concatenate(samples)[transient : transient + steps]

    return sample_series(draw, batch, seed, dtype)


def lorenz(
    steps: int,
    *,
    dt: float = 0.02,
    sigma: float = 10.0,
    rho: float = 28.0,
    beta: float = 8 / 3,
    transient: int | None = None,
    batch: int | None = None,
    seed: int | None = None,
    dtype: torch.dtype | None = None,
) -> Tensor:
    """The Lorenz system. Three channels; by default its largest Lyapunov exponent is 0.906 per time unit.

        dx/dt = σ (y - x),  dy/dt = x (ρ - z) - y,  dz/dt = x y - β z

    Args:
        steps: Length of each sequence.
        dt: Time between samples. The integrator picks its own steps.
        sigma: σ.
        rho: ρ.
        beta: β.
        transient: Steps dropped after the random start; by default, 30 time units' worth.
    """
    sigma, rho, beta = (
        _checks.number("sigma", sigma),
        _checks.number("rho", rho),
        _checks.number("beta", beta),
    )

    def velocity(x: float, y: float, z: float) -> Sequence[float]:
        return sigma * (y - x), x * (rho - z) - y, x * y - beta * z

    return sample_series(_flow(velocity, steps, dt, transient, settling_time=30), batch, seed, dtype)


def rossler(
    steps: int,
    *,
    dt: float = 0.25,
    a: float = 0.2,
    b: float = 0.2,
    c: float = 5.7,
    transient: int | None = None,
    batch: int | None = None,
    seed: int | None = None,
    dtype: torch.dtype | None = None,
) -> Tensor:
    """The Rössler system. Three channels; by default its largest Lyapunov exponent is 0.071 per time unit.

        dx/dt = -y - z,  dy/dt = x + a y,  dz/dt = b + z (x - c)

    Args:
        steps: Length of each sequence.
        dt: Time between samples. The integrator picks its own steps.
        a: a.
        b: b.
        c: c.
        transient: Steps dropped after the random start; by default, 200 time units' worth.
    """
    a, b, c = _checks.number("a", a), _checks.number("b", b), _checks.number("c", c)

    def velocity(x: float, y: float, z: float) -> Sequence[float]:
        return -y - z, x + a * y, b + z * (x - c)

    return sample_series(_flow(velocity, steps, dt, transient, settling_time=200), batch, seed, dtype)


def henon(
    steps: int,
    *,
    a: float = 1.4,
    b: float = 0.3,
    transient: int = 200,
    batch: int | None = None,
    seed: int | None = None,
    dtype: torch.dtype | None = None,
) -> Tensor:
    """The Hénon map. Two channels; by default its largest Lyapunov exponent is 0.419 per step.

        x[t+1] = 1 - a x[t]² + y[t],  y[t+1] = b x[t]

    Args:
        steps: Length of each sequence.
        a: a.
        b: b.
        transient: Steps dropped after the random start.
    """
    steps, transient = _checks.integer("steps", steps), _checks.integer("transient", transient, 0)
    a, b = _checks.number("a", a), _checks.number("b", b)

    def draw(random: Generator) -> np.ndarray:
        x, y = random.uniform(-0.1, 0.1, 2).tolist()
        orbit = np.empty((transient + steps, 2))
        for t in range(len(orbit)):
            orbit[t] = x, y
            x, y = 1 - a * x * x + y, b * x
        if not np.abs(orbit).max() < _ESCAPED:
            raise OverflowError(f"the Hénon map diverges with a={a} and b={b}")
        return orbit[transient:]

    return sample_series(draw, batch, seed, dtype)


def sine(
    steps: int,
    *,
    period: float = 8 * math.pi,
    amplitude: float = 0.5,
    phase: float | None = None,
    batch: int | None = None,
    seed: int | None = None,
    dtype: torch.dtype | None = None,
) -> Tensor:
    """`amplitude · sin(2π t / period + phase)`. One channel; the defaults give ½ sin(t/4 + phase).

    Args:
        steps: Length of each sequence.
        period: In steps; need not be whole.
        amplitude: The peak value.
        phase: In radians. By default each sequence draws its own.
    """
    period, amplitude = (
        _checks.number("period", period, 0, above=True),
        _checks.number("amplitude", amplitude),
    )
    angle = np.arange(_checks.integer("steps", steps)) * (2 * math.pi / period)

    def draw(random: Generator) -> np.ndarray:
        start = random.uniform(0, 2 * math.pi) if phase is None else _checks.number("phase", phase)
        return amplitude * np.sin(angle + start)

    return sample_series(draw, batch, seed, dtype)


def _flow(
    velocity: Callable[[float, float, float], Sequence[float]],
    steps: int,
    dt: float,
    transient: int | None,
    settling_time: float,
) -> Callable[[Generator], np.ndarray]:
    from scipy.integrate import ode  # slow to import

    steps, dt = _checks.integer("steps", steps), _checks.number("dt", dt, 0, above=True)
    dropped = (
        math.ceil(settling_time / dt) if transient is None else _checks.integer("transient", transient, 0)
    )

    def draw(random: Generator) -> np.ndarray:
        # Older SciPy takes a tuple for several results.
        solver = ode(lambda _, point: list(velocity(*point.tolist())))
        solver.set_integrator("lsoda", rtol=1e-11, atol=1e-11, nsteps=math.ceil(10_000 * (1 + dt)))
        orbit = np.empty((dropped + steps, 3))
        orbit[0] = random.uniform(0.5, 3, 3)
        solver.set_initial_value(orbit[0].copy())
        for t in range(1, len(orbit)):
            orbit[t] = solver.integrate(t * dt)
            if not (solver.successful() and np.abs(orbit[t]).max() < _ESCAPED):
                raise OverflowError(f"the system diverges with these parameters, near time {t * dt:g}")
        return orbit[dropped:]

    return draw
