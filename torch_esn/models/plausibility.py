"""Warnings about results that are finite, and yet cannot be trusted."""

from typing import TYPE_CHECKING

import numpy as np
import torch
from torch import Tensor

from torch_esn._warning import warn
from torch_esn.models.experience import Experience, is_rounding
from torch_esn.models.leads import NO_CHANNEL

if TYPE_CHECKING:
    from torch_esn.models.learner import Learner

STEADYING = (
    "To steady the model, fit with a larger alpha or with noise, lower spectral_radius, leak_rate or "
    "input_scaling, or bound the loop: include_input=False, no squares, or an output_activation"
)
# How far a result may stray from the range of the training data, in widths of that range.
_MARGINS = {"forecast": 0.5, "free run": 1.5, "open loop": 10.0}
_LARGEST_GAIN = 1e3  # from the signal to a state


def check_fit(model: "Learner") -> None:
    """Judge what a model has learned from since the last such check."""
    seen, dtype = model._experience, model.standardizer.mean.dtype
    saturated, seen.run.saturation = seen.run.saturated_share(), {}
    largest, seen.largest_state = seen.largest_state, None
    inputs, targets = _on_host(seen.inputs), _on_host(seen.targets)
    if saturated > 0.5:
        warn(
            f"the reservoir is saturated: {saturated:.0%} of its activations are at a limit. Standardise "
            "the input (normalize=True), or lower input_scaling or spectral_radius"
        )
    scaled = model.standardizer.enabled
    signals = [] if scaled else [inputs, targets] if getattr(model, "feeds_back", False) else [inputs]
    size = max([1, *(abs(signal[np.isfinite(signal)]).max(initial=0) for signal in signals)])
    if largest is not None and largest > _LARGEST_GAIN * size:
        warn(
            f"the reservoir's states grow to {float(largest):.1e} on a signal of size {size:.3g}: they "
            "explode. Lower spectral_radius, or use a bounded activation such as tanh"
        )
    carried = {"input": (inputs, seen.input_dtype if scaled else dtype), "target": (targets, dtype)}
    for name, ((low, high), carrier) in carried.items():
        coarse = (high > low) & (
            np.maximum(abs(low), abs(high)) * torch.finfo(carrier).eps > (high - low) / 400
        )
        if carrier.itemsize <= 2 or not coarse.any():
            continue
        if channels := np.flatnonzero(coarse & ~is_rounding(low, high)).tolist():
            warn(
                f"{name} channels {channels} vary too little about their offset for the precision of "
                f"{carrier}; subtract the offset, or use float64 for the data and the model"
            )


def check_settings(model: "Learner") -> None:
    """A readout suits the features that it has learned from, and no others."""
    changed = [name for part in model.modules() if (name := vars(part).get("_reshaped"))]
    if changed and model._experience.inputs is not None:
        warn(f"{changed[0]} was changed after the model had learned, so its readout is outdated: fit again")


def forget_changes(model: "Learner") -> None:
    for part in model.modules():
        vars(part).pop("_reshaped", None)


def check_narrowing(seen: Experience, weight: Tensor) -> None:
    """Judge a readout's weights that were just cast to float32. Features are taken to be of size 0.1."""
    low, high = _on_host(seen.targets)
    if len(low) == len(weight) and not weight.is_meta:
        error = 0.1 * torch.finfo(weight.dtype).eps * np.linalg.norm(_on_host(weight.detach()), axis=1)
        if ((error > 1e-3 * (high - low)) & (high > low)).any():
            warn(
                f"this model loses precision in {weight.dtype}: its readout's weights are so large that "
                "their rounding shows in the output. Keep it in float64, or fit it again after the cast"
            )


def check_loop(seen: Experience, looped: dict[int, int]) -> None:
    """A closed loop takes output `o` for the next step of input channel `looped[o]`."""
    for output, lead in enumerate(seen.leads or ()):
        if output in looped and lead not in (None, looped[output]):
            remedy = (
                "Fit it on forecast_pairs(series) with a horizon of 1 and in one set of units, or use predict"
                if lead == NO_CHANNEL
                else f"It was that of channel {lead}: say so with loop="
            )
            return warn(
                f"the model was not fitted one step ahead: target channel {output} was not the next step of "
                f"input channel {looped[output]}, which it replaces in a closed loop. {remedy}"
            )


def input_limits(model: "Learner") -> np.ndarray:
    """(2, channels): the least and greatest plausible input. Before any data, there are no channels."""
    scaling, trained = model.standardizer, _on_host(model._experience.inputs)
    unit = _on_host(scaling.scale)[: trained.shape[1]] if scaling.enabled else 1
    return _limits(trained, _MARGINS["open loop"], unit)


def check_input(model: "Learner", found: Tensor | None) -> None:
    """Judge the `extremes` of the input to a prediction."""
    if finding := _outside(found, _on_host(model._experience.inputs), input_limits(model)):
        warn(
            f"input {finding}. The model has seen nothing like it: check the units and the order of the "
            "channels, and fit on data that covers this range or leave out a channel that was nearly constant"
        )


def check_output(seen: Experience, found: Tensor | None, kind: str) -> None:
    """Judge the `extremes` of a result of one of the kinds in `_MARGINS`."""
    trained = _on_host(seen.targets)
    settling = f"Lead into it with at least the washout's {seen.washout} known steps. " * bool(seen.washout)
    unit = 1e-3 * abs(trained).max(0) * (trained[0] == trained[1]) + 1e-6 * np.ptp(trained, axis=0).max(
        initial=0
    )
    if finding := _outside(found, trained, _limits(trained, _MARGINS[kind], unit)):
        warn(
            f"the closed loop may be unstable: output {finding}. {settling}{STEADYING}"
            if kind != "open loop"
            else f"output {finding}. Unless the input explains that, the states may be exploding or the "
            "readout extrapolating: lower spectral_radius, or fit with a larger alpha or a longer washout"
        )


def _limits(trained: np.ndarray, margin: float, unit: np.ndarray | int) -> np.ndarray:
    """The ranges in training, each widened by `margin` widths. A range counts as at least one `unit` wide."""
    low, high = trained
    room = margin * np.maximum(high - low, unit)
    return np.where((room > 0) & (low <= high), [low - room, high + room], [[-np.inf], [np.inf]])


def _outside(found: Tensor | None, trained: np.ndarray, limits: np.ndarray) -> str | None:
    """In words, the first channel that passes its limits."""
    (low, high), reached = trained, _on_host(found)
    if reached.shape != trained.shape:
        return None
    above = reached[1] > limits[1]
    for channel in np.flatnonzero(above | (reached[0] < limits[0])):
        value = reached[int(above[channel]), channel]
        shown = ".4g" if f"{low[channel]:.4g}" != f"{high[channel]:.4g}" else ".10g"
        return (
            f"channel {channel} reaches {value:{shown}}, far outside its range in training, "
            f"{low[channel]:{shown}} to {high[channel]:{shown}}"
        )
    return None


def _on_host(values: Tensor | None) -> np.ndarray:
    return np.zeros((2, 0)) if values is None else values.cpu().double().numpy()
