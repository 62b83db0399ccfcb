"""Whether states that start apart come together on a given input, and how fast."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torch_esn import _checks
from torch_esn._component import placement
from torch_esn.analysis import probe
from torch_esn.data.arrays import Data
from torch_esn.models import ESN, DivergenceError, plausibility
from torch_esn.reservoirs import Layer

# Takes states (batch, size) from one step to a later one.
Advance = Callable[[Tensor, int, int], Tensor]

_STARTS = 8
_GAP = 1e-8  # relative to the state: half way between rounding and nonlinearity


class Contraction(NamedTuple):
    """What `contraction` measured."""

    contracts: bool
    """Whether the runs met within the input, and stayed together."""
    washout: int | None
    """The steps that it took, or None if they did not."""
    distance: Tensor
    """At each step, the largest gap in any output between the run from zero and another."""


def contraction(
    model: Any,
    input: Data,
    target: Data = None,
    *,
    lengths: Data = None,
    tolerance: float = 1e-4,
    steps: int = probe.STEPS,
    seed: int = 0,
) -> Contraction:
    """Test for echo states on your own input, and suggest a washout.

    A float64 copy of the reservoir runs without noise, from the zero state and from eight states drawn
    in ±1. It has forgotten its start once they all agree.

    Args:
        model: A causal layer, or a model, fitted or not, whose standardisation is then applied.
        input: As for `ESN.fit`, but not a loader. Several sequences are joined end to end.
        target: The true outputs, which drive a model with feedback.
        lengths: The steps in each sequence of a padded batch.
        tolerance: The gap below which two outputs agree.
        steps: The most steps of the input to use.
        seed: Fixes the starts.
    """
    tolerance = _checks.number("tolerance", tolerance, 0, above=True)
    layer = _precise_reservoir(model, "contraction")
    signal = probe.reaching(model, *probe.stream(model, input, target, lengths, steps))
    starts = _random_states(1 + _STARTS, layer.state_size, seed).to(placement(layer)[0])
    starts[0] = 0
    gaps = [(runs[1:] - runs[0]).abs().amax((0, 2)) for runs in probe.outputs(layer, signal, starts)]
    distance = torch.cat(gaps).cpu().nan_to_num(math.inf, math.inf)
    apart = (distance > tolerance).nonzero()
    washout = int(apart[-1]) + 1 if len(apart) else 0
    contracts = washout < len(distance)
    return Contraction(contracts, washout if contracts else None, distance)


def lyapunov_exponent(
    model: Any,
    input: Data,
    target: Data = None,
    *,
    lengths: Data = None,
    closed_loop: bool = False,
    steps: int = probe.STEPS,
    seed: int = 0,
) -> float:
    """The largest Lyapunov exponent: the log of the factor by which a tiny change of state grows in a step.

    It is negative if the reservoir forgets, positive if it is chaotic, and minus infinity if the change
    vanishes altogether. Two float64 runs are kept close by rescaling their gap; the first fifth of the
    steps is not counted.

    Args:
        model: As for `contraction`.
        input: As for `contraction`.
        target: As for `contraction`.
        lengths: As for `contraction`.
        closed_loop: Measure a fitted `ESN` as it runs on its own output after the data, as in `forecast`.
            A model that has learned a chaotic system has that system's exponent.
        steps: The most steps of the input to use, and the length of a closed loop.
        seed: Fixes the direction of the first change.

    Raises:
        DivergenceError: If the states leave the finite range.
    """
    layer = _precise_reservoir(model, "lyapunov_exponent")
    known = probe.stream(model, input, target, lengths, steps)
    if _checks.flag("closed_loop", closed_loop):
        return _growth_rate(*_closed_loop(model, *known), steps, seed)
    signal = probe.reaching(model, *known).to(placement(layer)[0])

    def advance(states: Tensor, start: int, stop: int) -> Tensor:
        return layer._nested(signal[start:stop].expand(len(states), -1, -1), states, None)[1]

    return _growth_rate(advance, signal.new_zeros(layer.state_size), len(signal), seed)


def _precise_reservoir(model: Any, diagnostic: str) -> Layer:
    layer = probe.reservoir_of(model)
    probe.require_causal(layer, diagnostic)
    return probe.quiet_twin(layer, precise=True)


def _random_states(count: int, size: int, seed: int) -> Tensor:
    return torch.from_numpy(
        np.random.default_rng(_checks.integer("seed", seed, 0)).uniform(-1, 1, (count, size))
    )


def _closed_loop(model: Any, input: Tensor, target: Tensor | None) -> tuple[Advance, Tensor]:
    """The model as an autonomous system, and the state in which the data leaves it."""
    if not isinstance(model, ESN):
        raise TypeError(f"model must be an ESN for closed_loop=True, got {type(model).__name__}")
    model._require_fitted()
    if model.input_size != (0 if model.feeds_back else model.output_size):
        raise ValueError(
            "closed_loop=True needs a generator, or a model that predicts all of its input, "
            f"got {model.input_size} inputs and {model.output_size} outputs"
        )
    esn = probe.quiet_twin(model, precise=True)
    device, size, looped = placement(esn)[0], esn.state_size, esn._looped_channels(None)
    plausibility.check_loop(esn._experience, looped)

    def after(known: Tensor, states: Tensor) -> Tensor:
        """Without feedback, the next input is part of the system's state."""
        output, states = esn._run_taught(known, states, None)
        return states if esn.feeds_back else torch.cat([states, output[:, -1] / esn.standardizer.scale], 1)

    def advance(states: Tensor, start: int, stop: int) -> Tensor:
        if esn.feeds_back:
            return esn.run(states.new_zeros(len(states), stop - start, 0), states, None)[1]
        inner, first = states[:, :size], states[:, None, size:] * esn.standardizer.scale
        supplied = torch.nn.functional.pad(first, (0, 0, 0, stop - start - 1))
        return after(torch.cat([first, esn._run_looped(supplied, looped, inner)[:, :-1]], 1), inner)

    history = (target if esn.feeds_back and target is not None else input).to(device)
    return advance, after(history[None], history.new_zeros(1, size))[0]


def _growth_rate(advance: Advance, state: Tensor, steps: int, seed: int) -> float:
    """The mean log growth of a gap, rescaled at intervals that keep it small and clear of rounding."""
    gap = _random_states(1, len(state), seed)[0].to(state)
    step, interval, skipped, total = 0, 1, steps // 5, 0.0
    while step < steps:
        stop = min(step + interval, skipped if step < skipped else steps)
        size = _GAP * max(1.0, float(state.norm()))
        ends = advance(torch.stack([state, state + size / gap.norm() * gap]), step, stop)
        factor = float((ends[1] - ends[0]).norm()) / size
        if not math.isfinite(factor):
            raise DivergenceError(f"the states left the finite range by step {stop}: lower spectral_radius")
        if stop - step > 1 and not 1e-4 < factor < 1e4:
            interval = (stop - step) // 2
            continue
        if factor == 0:
            return -math.inf
        total += math.log(factor) if step >= skipped else 0
        state, gap, step = ends[0], ends[1] - ends[0], stop
        interval = min(2 * interval, 256) if 0.05 < factor < 20 else interval
    return total / (steps - skipped)
