"""Warnings about results that are finite, and yet cannot be trusted."""

import math
from typing import TYPE_CHECKING

import numpy as np
import torch
from torch import Tensor

from torch_esn._warning import warn
from torch_esn.models.experience import Experience, is_rounding
from torch_esn.models.leads import NO_CHANNEL

if TYPE_CHECKING:
    from torch_esn.models.learner import Learner

Ranges = list[tuple[float, float]]  # for each channel; from infinity down, if none of its values counted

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
    inputs, targets = _ranges(seen.inputs), _ranges(seen.targets)
    if saturated > 0.5:
        warn(
            f"the reservoir is saturated: {saturated:.0%} of its activations are at a limit. Standardise "
            "the input (normalize=True), or lower input_scaling or spectral_radius"
        )
    scaled = model.standardizer.enabled
    signal = [] if scaled else inputs + targets if getattr(model, "feeds_back", False) else inputs
    size = max([1, *(max(-low, high) for low, high in signal)])
    if largest is not None and float(largest) > _LARGEST_GAIN * size:
        warn(
            f"the reservoir's states grow to {float(largest):.1e} on a signal of size {size:.3g}: they "
            "explode. Lower spectral_radius, or use a bounded activation such as tanh"
        )
    carried = {"input": (inputs, seen.input_dtype if scaled else dtype), "target": (targets, dtype)}
    for name, (ranges, carrier) in carried.items():
        eps = torch.finfo(carrier).eps
        coarse = [0 < high - low < 400 * eps * max(-low, high) for low, high in ranges]
        if carrier.itemsize <= 2 or not any(coarse):
            continue
        if channels := np.flatnonzero(coarse & ~is_rounding(*np.transpose(ranges))).tolist():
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
    widths = [high - low for low, high in _ranges(seen.targets)]
    if len(widths) == len(weight) and not weight.is_meta:
        errors = 0.1 * torch.finfo(weight.dtype).eps * weight.detach().cpu().double().norm(dim=1)
        if any(error > 1e-3 * width > 0 for error, width in zip(errors.tolist(), widths, strict=True)):
            warn(
                f"this model loses precision in {weight.dtype}: its readout's weights are so large that "
                "their rounding shows in the output. Keep it in float64, or fit it again after the cast"
            )


def check_forecast(seen: Experience, looped: dict[int, int], found: Tensor) -> None:
    """Judge a closed loop's wiring, and the `extremes` of its outputs."""
    check_loop(seen, looped)
    check_output(seen, found, "forecast")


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


def input_limits(model: "Learner") -> Ranges:
    """The least and greatest plausible input. Before any data, there are no channels."""
    scaling, trained = model.standardizer, _ranges(model._experience.inputs)
    units = scaling.scale.tolist()[: len(trained)] if scaling.enabled else [1.0] * len(trained)
    return _limits(trained, _MARGINS["open loop"], units)


def check_input(model: "Learner", found: Tensor | None) -> None:
    """Judge the `extremes` of the input to a prediction."""
    if finding := _outside(found, _ranges(model._experience.inputs), input_limits(model)):
        warn(
            f"input {finding}. The model has seen nothing like it: check the units and the order of the "
            "channels, and fit on data that covers this range or leave out a channel that was nearly constant"
        )


def check_output(seen: Experience, found: Tensor | None, kind: str) -> None:
    """Judge the `extremes` of a result of one of the kinds in `_MARGINS`."""
    trained = _ranges(seen.targets)
    settling = f"Lead into it with at least the washout's {seen.washout} known steps. " * bool(seen.washout)
    widest = max([0, *(high - low for low, high in trained)])
    units = [1e-3 * abs(low) * (low == high) + 1e-6 * widest for low, high in trained]
    if finding := _outside(found, trained, _limits(trained, _MARGINS[kind], units)):
        warn(
            f"the closed loop may be unstable: output {finding}. {settling}{STEADYING}"
            if kind != "open loop"
            else f"output {finding}. Unless the input explains that, the states may be exploding or the "
            "readout extrapolating: lower spectral_radius, or fit with a larger alpha or a longer washout"
        )


def _limits(trained: Ranges, margin: float, units: list[float]) -> Ranges:
    """The ranges in training, each widened by `margin` widths. A range counts as at least one unit wide."""
    rooms = [margin * max(high - low, unit) for (low, high), unit in zip(trained, units, strict=True)]
    return [
        (low - room, high + room) if room > 0 and low <= high else (-math.inf, math.inf)
        for (low, high), room in zip(trained, rooms, strict=True)
    ]


def _outside(found: Tensor | None, trained: Ranges, limits: Ranges) -> str | None:
    """In words, the first channel that passes its limits."""
    if len(reached := _ranges(found)) != len(trained):
        return None
    for channel, ((least, most), (floor, ceiling)) in enumerate(zip(reached, limits, strict=True)):
        if most > ceiling or least < floor:
            (low, high), value = trained[channel], most if most > ceiling else least
            shown = ".4g" if f"{low:.4g}" != f"{high:.4g}" else ".10g"
            return (
                f"channel {channel} reaches {value:{shown}}, far outside its range in training, "
                f"{low:{shown}} to {high:{shown}}"
            )
    return None


def _ranges(extremes: Tensor | None) -> Ranges:
    return [] if extremes is None else list(zip(*extremes.tolist(), strict=True))
