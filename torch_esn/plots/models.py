"""Plots of what a model holds and does: its states, spectrum, memory, weights, predictions and tuning."""

from typing import TYPE_CHECKING, Any

import numpy as np
import torch

from torch_esn import _checks
from torch_esn.analysis import Memory, Tuning, memory_capacity, probe, search
from torch_esn.analysis.spectral import step_matrix
from torch_esn.data.arrays import Names, are_places, as_numpy, column_names
from torch_esn.data.sequences import Sequences
from torch_esn.models import ESN, NotFittedError, SequenceClassifier
from torch_esn.plots.canvas import GREY, axes, legend

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MOST_EIGENVALUES = 4000


def states(
    model: Any,
    input: Any = None,
    target: Any = None,
    *,
    units: int = 6,
    steps: int = 200,
    ax: "Axes | None" = None,
) -> "Axes":
    """A few units over time. They should follow the input, each in its own way, and keep off their limits.

    Args:
        model: A model or a layer; or, with no input, states `(time, units)` that you have computed.
        input: As for `analysis.diagnose`.
        target: The true outputs, which drive a model with feedback.
        units: How many to draw, evenly spread over the reservoir.
        steps: How many first steps to draw.
        ax: The axes to draw on.
    """
    units, steps = _checks.integer("units", units), _checks.integer("steps", steps, 2)
    if input is None and target is None and not isinstance(model, torch.nn.Module):
        rows = _series("states", model)[:steps]
        picked = probe.spread(units, rows.shape[1]).numpy()
        rows = rows[:, picked]
    else:
        layer = probe.quiet_twin(probe.reservoir_of(model))
        # More is read than drawn, so that an unfitted model is standardised as a fit would.
        signal = probe.reaching(model, *probe.stream(model, input, target, None, max(steps, probe.STEPS)))
        rows = probe.sampled_outputs(layer, signal[:steps] if layer.causal else signal, units)[:steps].numpy()
        picked = probe.spread(units, layer.output_size).numpy()
    ax = axes(ax)
    for unit, row in zip(picked, rows.T, strict=True):
        ax.plot(row, linewidth=1, label=str(unit))
    if len(picked) <= 10:
        ax.legend(title="unit", fontsize="small", loc="center left", bbox_to_anchor=(1, 0.5))
    ax.set(xlabel="step", ylabel="state")
    return ax


def forecast(
    prediction: Any, truth: Any = None, *, history: Any = None, channel: int = 0, ax: "Axes | None" = None
) -> "Axes":
    """A forecast, or any prediction, against the truth. Its first row is drawn at step 1.

    Args:
        prediction: `(time,)` or `(time, channels)`.
        truth: What happened, from the same first step; it may be shorter or longer.
        history: The steps before, which end at step 0.
        channel: The channel to draw. A frame's column lends its name to the axis.
        ax: The axes to draw on.
    """
    names = column_names(prediction) or column_names(truth) or column_names(history)
    predicted = _series("prediction", prediction)
    channels = predicted.shape[1]
    channel = _channel("channel", channel, channels)
    past, true = (
        None if data is None else _series(name, data, channels, names)[:, channel]
        for name, data in {"history": history, "truth": truth}.items()
    )
    ax = axes(ax)
    if past is not None:
        joined = past if true is None else np.r_[past, true[0]]
        ax.plot(np.arange(len(joined)) + 1 - len(past), joined, color="0.65", linewidth=1.2, label="history")
    if true is not None:
        ax.plot(np.arange(1, len(true) + 1), true, color=GREY, linewidth=1.2, label="truth")
    marker = "o" if len(predicted) == 1 else None
    ax.plot(np.arange(1, len(predicted) + 1), predicted[:, channel], "C1--", marker=marker, label="forecast")
    ax.set(xlabel="step", ylabel=_channel_name(channel, channels, names))
    legend(ax)
    return ax


def attractor(
    series: Any,
    truth: Any = None,
    *,
    channels: tuple[int, ...] | None = None,
    delay: int | None = None,
    ax: "Axes | None" = None,
) -> "Axes":
    """A trajectory in its state space, over the true one. One channel is drawn against its own past.

    Args:
        series: `(time,)` or `(time, channels)`, such as a long forecast.
        truth: A series of the true system, of any length.
        channels: One, two or three channels to draw; by default the first ones, as many as fit the axes.
        delay: For one channel, the steps between the axes; by default, where its autocorrelation ends.
        ax: The axes to draw on; for three channels, with `projection="3d"`.
    """
    names = column_names(series) or column_names(truth)
    rows = _series("series", series)
    curves = {} if truth is None else {"truth": _series("truth", truth, rows.shape[1], names)}
    curves["model"] = rows
    solid = getattr(ax, "name", None) == "3d"
    wanted = range(min(rows.shape[1], 3 if ax is None or solid else 2)) if channels is None else channels
    picked = [_channel("channels", channel, rows.shape[1]) for channel in np.atleast_1d(wanted).tolist()]
    if len(picked) not in ((1, 2, 3) if ax is None else (3,) if solid else (1, 2)):
        raise ValueError(f"channels must be one or two, or three on axes with projection='3d', got {picked}")
    labels = [_channel_name(channel, rows.shape[1], names) for channel in picked]
    curves = {name: curve[:, picked] for name, curve in curves.items()}
    if len(picked) == 1:
        shortest = min(map(len, curves.values()))
        lag = _first_zero(next(iter(curves.values()))[:, 0], shortest // 4) if delay is None else delay
        if _checks.integer("delay", lag) >= shortest:
            raise ValueError(f"delay must be shorter than the series ({shortest} steps), got {lag}")
        curves = {name: np.c_[curve[lag:], curve[:-lag]] for name, curve in curves.items()}
        labels = [f"{labels[0]} at t", f"{labels[0]} at t − {lag}"]
    elif delay is not None:
        raise ValueError(f"delay must be None when {len(picked)} channels are drawn, got {delay}")
    ax = axes(ax, projection="3d" if len(picked) == 3 else None)
    for name, curve in curves.items():
        # A map jumps about its attractor, and lines between its points would hide it.
        jumps = np.square(np.diff(curve, axis=0)).sum() > 0.5 * len(curve) * curve.var(0).sum()
        style = {"linestyle": "", "marker": ".", "markersize": 2} if jumps else {"linewidth": 0.6}
        ax.plot(*curve.T, color="0.6" if name == "truth" else "C1", alpha=0.8, label=name, **style)
    ax.set(**dict(zip(("xlabel", "ylabel", "zlabel"), labels, strict=False)))
    if truth is not None:
        legend(ax)
    return ax


def forgetting_curve(memory: Any, *, label: str | None = None, ax: "Axes | None" = None) -> "Axes":
    """How well each past input can be recalled. Draw several on the same axes to compare them.

    Args:
        memory: What `analysis.memory_capacity` gave, or a layer or model to measure with its defaults.
        label: A name for the curve, which the legend shows with its capacity.
        ax: The axes to draw on.
    """
    memory = memory if isinstance(memory, Memory) else memory_capacity(memory)
    ax = axes(ax)
    text = f"{label + ': ' if label else ''}capacity {memory.capacity:.1f} of {memory.units}"
    ax.plot(np.arange(1, len(memory.curve) + 1), memory.curve.numpy(), label=text)
    ax.set(xlabel="delay", ylabel="r²", ylim=(-0.02, 1.02))
    legend(ax, 2)
    return ax


def spectrum(model: Any, *, ax: "Axes | None" = None) -> "Axes":
    """The eigenvalues of W and, for leaky units, those of a whole step, with the unit circle.

    Args:
        model: As for `analysis.spectral_radius`, with at most 4000 units in each reservoir.
        ax: The axes to draw on.
    """
    reservoirs = probe.reservoirs_of(model)
    if (largest := max(part.hidden_size for part in reservoirs)) > _MOST_EIGENVALUES:
        raise ValueError(
            f"model must have at most {_MOST_EIGENVALUES} units for all its eigenvalues to be found, got "
            f"{largest}: analysis.spectral_radius takes any size"
        )
    matrices = {"W": [part.to_scipy() for part in reservoirs]}
    if any(part.network().retain.any() for part in reservoirs):
        carries = any(part.carry is not None for part in reservoirs)
        matrices["with carry" if carries else "with leak"] = [step_matrix(part) for part in reservoirs]
    ax = axes(ax)
    circle = np.exp(2j * np.pi * np.linspace(0, 1, 361))
    ax.plot(circle.real, circle.imag, color=GREY, linewidth=0.8)
    for name, blocks in matrices.items():
        values = np.concatenate([np.linalg.eigvals(block.toarray()) for block in blocks])
        ax.scatter(values.real, values.imag, s=6, label=f"{name}: radius {np.abs(values).max():.3f}")
    ax.set(xlabel="real part", ylabel="imaginary part")
    ax.set_aspect("equal", adjustable="datalim")
    legend(ax)
    return ax


def readout_weights(model: Any, *, ax: "Axes | None" = None) -> "Axes":
    """The weight of each feature in each output. `analysis.diagnose` judges whether they are too large.

    Args:
        model: A fitted `ESN` or `SequenceClassifier` with a linear readout, or such a readout.
        ax: The axes to draw on.
    """
    readout = model.readout if isinstance(model, ESN | SequenceClassifier) else model
    if not hasattr(readout, "linear_map") or (linear_map := readout.linear_map()) is None:
        raise TypeError(f"model must have a linear readout, got {type(readout).__name__}")
    if not readout.fitted:
        raise NotFittedError(f"this {type(model).__name__} is not fitted: call fit() first")
    weight = linear_map[0].detach().cpu().double().numpy()
    ax = axes(ax)
    ax.axhline(0, color=GREY, linewidth=0.8)
    for output, row in enumerate(weight):
        ax.scatter(np.arange(len(row)), row, s=8, label=str(output))
    if 1 < len(weight) <= 10:
        ax.legend(title="output", fontsize="small", loc="center left", bbox_to_anchor=(1, 0.5))
    ax.set(xlabel="feature", ylabel="readout weight")
    return ax


def tuning_landscape(
    tuning: Tuning, x: str | None = None, y: str | None = None, *, ax: "Axes | None" = None
) -> "Axes":
    """The trials over two settings, coloured by score; or, given only `x`, the score against that setting.

    Where trials coincide the best is on top. A star marks the best of all, and crosses those that diverged.

    Args:
        tuning: What `analysis.tune` gave.
        x: A searched setting, or "alpha". By default the first two settings are drawn.
        y: Another.
        ax: The axes to draw on.
    """
    if not isinstance(tuning, Tuning):
        raise TypeError(f"tuning must be the result of tune, got {type(tuning).__name__}")
    names = list(tuning.best.params)
    given = [name for name in (x, y) if name is not None]
    shown = [_checks.choice("x and y", name, [*names, "alpha"]) for name in given] or names[:2]
    trials = sorted(tuning.trials, key=lambda trial: -trial.score)
    scores = np.array([trial.score for trial in trials])
    finite = np.isfinite(scores)
    ax = axes(ax)
    points = [
        _coordinates(axis, ax, name, [(trial.params | {"alpha": trial.alpha})[name] for trial in trials])
        for axis, name in zip("xy", shown, strict=False)
    ]
    across = points[0]
    up = points[1] if len(shown) == 2 else np.where(finite, scores, scores[finite].max())
    if len(shown) == 1:
        _coordinates("y", ax, "score", scores[finite].tolist())
        ax.scatter(across[finite], up[finite], s=25, zorder=2)
    else:
        # The worst trials would take up all the colours.
        low, high = scores[-1], np.quantile(scores[finite], 0.8)
        colours: dict[str, Any] = {
            "c": scores[finite],
            "cmap": "viridis_r",
            "norm": "log" if search.is_wide(low, high) else None,
        }
        dots = ax.scatter(across[finite], up[finite], s=45, vmin=low, vmax=high, zorder=2, **colours)
        ax.figure.colorbar(dots, ax=ax, label="score", extend="max")
    if not finite.all():
        ax.scatter(across[~finite], up[~finite], marker="x", color=GREY, label="diverged")
    ax.scatter(across[-1], up[-1], s=160, marker="*", color="C3", zorder=3, label=f"best: {scores[-1]:.3g}")
    legend(ax)
    return ax


def _series(name: str, data: Any, channels: int | None = None, names: Names | None = None) -> np.ndarray:
    """One sequence as (time, channels)."""
    sequences = Sequences.of(name, data, names=names, strict=False)
    if len(sequences) != 1:
        raise ValueError(f"{name} must be one sequence, got {len(sequences)}: pick one, as in {name}[0]")
    sequences.require_channels(channels or max(1, sequences.channels))
    return as_numpy(name, sequences.items[0])


def _channel(name: str, channel: int, channels: int) -> int:
    return (
        _checks.choice(name, _checks.integer(name, channel, -channels), range(-channels, channels)) % channels
    )


def _channel_name(channel: int, channels: int, names: Names | None) -> str:
    if names and not are_places(names):
        return names[channel]
    return "value" if channels == 1 else f"channel {channel}"


def _first_zero(series: np.ndarray, most: int) -> int:
    """The first lag at which the autocorrelation is not positive, or `most`."""
    centred = series - series.mean()
    return next((lag for lag in range(1, most) if centred[lag:] @ centred[:-lag] <= 0), max(1, most))


def _coordinates(axis: str, ax: "Axes", name: str, values: list[Any]) -> np.ndarray:
    """Set up an axis for these values, and give their places on it."""
    ax.set(**{f"{axis}label": name})
    if all(map(search.is_number, values)):
        ax.set(**{f"{axis}scale": "log" if search.is_wide(min(values), max(values)) else "linear"})
        return np.array(values)
    labels, places = np.unique(
        [getattr(value, "__name__", str(value)) for value in values], return_inverse=True
    )
    getattr(ax, f"set_{axis}ticks")(range(len(labels)), labels)
    return places
