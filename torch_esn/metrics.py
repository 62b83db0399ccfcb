"""Errors of a prediction against its target.

Both may be tensors, arrays, frames, series or lists of sequences, of shape `(time,)`, `(time, channels)` or
`(batch, time, channels)`. Two frames with the same column names are matched by name, and all else by
position. Their shapes must agree: `(time,)` counts as `(time, 1)`, and nothing is broadcast. Sums run in
float64 and carry no gradient. A prediction that is not finite has an infinite error; a target that is not
finite is refused.

Channels are pooled as the mean of their squared errors over the mean of their variances, each variance
being about that channel's own mean. A channel with a larger scale therefore weighs more: standardise the
data, or average the `per_channel` figures, to weigh all alike.
"""

import math
from functools import partial
from typing import Literal, overload

import torch
from torch import Tensor

from torch_esn import _checks
from torch_esn.data.arrays import Data, as_numpy
from torch_esn.data.sequences import Sequences

__all__ = ["horizon_error", "mse", "nmse", "nrmse", "valid_prediction_time"]


@overload
def mse(prediction: Data, target: Data, *, per_channel: Literal[False] = False) -> float: ...
@overload
def mse(prediction: Data, target: Data, *, per_channel: Literal[True]) -> Tensor: ...
def mse(prediction: Data, target: Data, *, per_channel: bool = False) -> float | Tensor:
    """The mean squared error over all sequences, steps and channels.

    Args:
        prediction: What the model gave.
        target: What it should have given.
        per_channel: Return a tensor with one figure for each channel.
    """
    errors, _ = _squared_errors(prediction, target)
    return _pool(torch.cat(errors).mean(0), per_channel)


@overload
def nmse(prediction: Data, target: Data, *, per_channel: Literal[False] = False) -> float: ...
@overload
def nmse(prediction: Data, target: Data, *, per_channel: Literal[True]) -> Tensor: ...
def nmse(prediction: Data, target: Data, *, per_channel: bool = False) -> float | Tensor:
    """The mean squared error over the variance of the target. Predicting the target's mean scores 1.

    Args:
        prediction: What the model gave.
        target: What it should have given.
        per_channel: Return a tensor with one figure for each channel, each over its own variance.
    """
    errors, targets = _squared_errors(prediction, target)
    return _pool(torch.cat(errors).mean(0) / _variance(targets, per_channel), per_channel)


@overload
def nrmse(prediction: Data, target: Data, *, per_channel: Literal[False] = False) -> float: ...
@overload
def nrmse(prediction: Data, target: Data, *, per_channel: Literal[True]) -> Tensor: ...
def nrmse(prediction: Data, target: Data, *, per_channel: bool = False) -> float | Tensor:
    """The square root of `nmse`: the root mean squared error over the target's standard deviation.

    Args:
        prediction: What the model gave.
        target: What it should have given.
        per_channel: Return a tensor with one figure for each channel.
    """
    if _checks.flag("per_channel", per_channel):
        return nmse(prediction, target, per_channel=True).sqrt()
    return math.sqrt(nmse(prediction, target))


def horizon_error(
    prediction: Data, target: Data, horizon: int, *, variance: float | None = None, batch_first: bool = True
) -> float:
    """The NRMSE of a batch of forecasts at one step ahead, such as NRMSE₈₄ for Mackey-Glass.

        sqrt(mean over forecasts and channels of (prediction[horizon - 1] - target[horizon - 1])² / variance)

    Args:
        prediction: Forecasts, whose row 0 is one step ahead.
        target: The true continuations.
        horizon: Steps ahead, from 1.
        variance: The variance of the signal. By default that of all of `target`.
        batch_first: False for forecasts that are `(time, batch, channels)`.
    """
    errors, targets = _squared_errors(prediction, target, batch_first)
    shortest = min(map(len, errors))
    if _checks.integer("horizon", horizon) > shortest:
        raise ValueError(f"horizon must be at most {shortest}, the steps in the forecast, got {horizon}")
    at_horizon = torch.stack([error[horizon - 1] for error in errors])
    return math.sqrt(at_horizon.mean().item() / _signal_variance(targets, variance))


def valid_prediction_time(
    prediction: Data,
    target: Data,
    *,
    threshold: float = 0.4,
    dt: float = 1.0,
    variance: float | None = None,
    batch_first: bool = True,
) -> float:
    """How long a forecast stays close to the truth; for a batch, the mean over its forecasts.

    Counts the steps before `sqrt(mean over channels of error² / variance)` first exceeds the threshold.
    A forecast that never exceeds it counts with its whole length.

    Args:
        prediction: Forecasts, whose row 0 is one step ahead.
        target: The true continuations.
        threshold: The largest normalised error that is still valid.
        dt: The time per step. Multiply by the largest Lyapunov exponent to get Lyapunov times.
        variance: The variance of the signal. By default that of all of `target`.
        batch_first: False for forecasts that are `(time, batch, channels)`.
    """
    threshold, dt = _checks.positive("threshold", threshold), _checks.positive("dt", dt)
    errors, targets = _squared_errors(prediction, target, batch_first)
    limit = threshold**2 * _signal_variance(targets, variance)
    return dt * sum(int((error.mean(1) <= limit).cumprod(0).sum()) for error in errors) / len(errors)


def _squared_errors(
    prediction: Data, target: Data, batch_first: bool = True
) -> tuple[list[Tensor], list[Tensor]]:
    """Squared errors and targets, as one `(time, channels)` tensor for each sequence."""
    read = partial(Sequences.of, batch_first=_checks.flag("batch_first", batch_first), strict=False)
    predicted = read("prediction", prediction)
    true = read("target", target, like=predicted, names=predicted.names)
    if predicted.layout == "single" and true.layout != "single":
        predicted = read("prediction", prediction, like=true)
    if predicted.channels != true.channels or predicted.lengths.tolist() != true.lengths.tolist():
        got = f"{_describe(predicted)} and {_describe(true)}"
        raise ValueError(f"prediction and target must have the same shape, got {got}")
    if not true.channels * true.lengths.sum():
        raise ValueError(f"prediction and target must not be empty, got {_describe(true)}")
    targets = _read(true)
    for index, sequence in enumerate(targets):
        for step, channel in (~sequence.isfinite()).nonzero()[:1].tolist():
            raise ValueError(
                f"target must be finite, got {sequence[step, channel].item()} "
                f"in sequence {index} at step {step}, channel {channel}"
            )
    errors = [(ours - theirs).square() for ours, theirs in zip(_read(predicted), targets, strict=True)]
    return [error.masked_fill_(error.isnan(), math.inf) for error in errors], targets


def _read(data: Sequences) -> list[Tensor]:
    return [torch.from_numpy(as_numpy(data.name, item)) for item in data.items]


def _describe(data: Sequences) -> str:
    if data.layout == "list":
        return f"{len(data)} sequences of lengths {data.lengths} with {data.channels} channels"
    return str(tuple(data.unwrap().shape))


def _variance(targets: list[Tensor], per_channel: bool = False) -> Tensor:
    rows = torch.cat(targets)
    # Shifting by a row makes the variance of a constant exactly zero.
    variance = (rows - rows[0]).var(0, correction=0)
    variance = variance if per_channel else variance.mean()
    if (variance == 0).any():
        where = f" in channel {int(variance.argmin())}" if per_channel else ""
        raise ValueError(f"target is constant{where}, so it has no variance to normalise by")
    return variance


def _signal_variance(targets: list[Tensor], given: float | None) -> float:
    return _variance(targets).item() if given is None else _checks.number("variance", given, 0, above=True)


def _pool(figures: Tensor, per_channel: bool) -> float | Tensor:
    return figures if _checks.flag("per_channel", per_channel) else figures.mean().item()
