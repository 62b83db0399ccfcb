"""Finding the scaling of `normalize`, for every kind of model."""

import functools
import math
from typing import TYPE_CHECKING

import numpy as np
import torch
from torch import Tensor

from torch_esn._ranks import Ranks
from torch_esn._rollback import undone_on_error
from torch_esn._warning import blaming, warn
from torch_esn.data.arrays import Data
from torch_esn.data.batch import Plan, Sweep
from torch_esn.data.items import is_loader
from torch_esn.data.source import Batches, Source
from torch_esn.data.transfer import ValueWatch, widest_dtype
from torch_esn.models.experience import Experience, extremes, is_rounding, merged_extremes
from torch_esn.models.progress import Progress
from torch_esn.models.standardizer import Standardizer

if TYPE_CHECKING:
    from torch_esn.models.learner import Learner


def calibrate(
    model: "Learner",
    batches: Batches,
    plan: Plan,
    calibration: str = "fit",
    *,
    partial: bool = False,
    ranks: Ranks | None = None,
    progress: Progress | None = None,
) -> None:
    """Scale by the weighted steps of some batches; `partial` says that they are only the data's beginning."""
    ranks, progress = ranks or Ranks(), progress or Progress()
    watch, summaries = ValueWatch(), dict[Standardizer, Tensor]()
    with torch.no_grad(), progress.bar("normalize"):
        for place, batch in batches:
            progress.add_batch(batch)
            with blaming(place):
                for chunk in Sweep(batch, plan, watch=watch):
                    for standardizer, values, weights in model._to_standardize(chunk):
                        summaries[standardizer] = _merged(
                            summaries.get(standardizer), summary(values, weights)
                        )
                    progress.add_chunk(chunk)
                    ranks.keep_in_touch()
    watch.read()
    for standardizer in standardizers(model):
        own = summaries[standardizer].tolist() if standardizer in summaries else None
        shares = [torch.tensor(each, dtype=torch.float64, device="cpu") for each in ranks.gather(own) if each]
        if shares:
            scale_by(standardizer, functools.reduce(_merged, shares), calibration, partial)


def pin(
    model: "Learner", input: Data, target: Data, lengths: Data, sample_weight: Data, needs_target: bool
) -> None:
    """What a model's `calibrate` method does."""
    if not model.standardizer.enabled or model.fitted:
        raise ValueError("calibrate needs a model with normalize=True that is not fitted yet")
    reader = model._reader(Experience())
    if target is None and not needs_target and not is_loader(input):
        if sample_weight is not None:
            raise ValueError("sample_weight needs the target too, got None")
        batches: Batches = [(None, reader.inputs(input, lengths))]
    else:
        batches = Source(reader, input, target, lengths=lengths, sample_weight=sample_weight)
    with undone_on_error(*standardizers(model)):
        calibrate(model, batches, model._plan(None), "pinned")
    model._experience = Experience(reader.input_names, reader.target_names if needs_target else None)


def standardizers(model: "Learner") -> list[Standardizer]:
    own = (child for child in model.children() if isinstance(child, Standardizer))
    return [
        part for child in own for part in child.modules() if isinstance(part, Standardizer) and part.enabled
    ]


def summary(values: Tensor, weights: Tensor | None = None) -> Tensor:
    """Of (batch, time, channels), the weight, mean, sum of squared deviations and `extremes`, stacked."""
    values = values.to(widest_dtype(values.device))
    weights = values.new_ones(1, 1, 1) if weights is None else weights
    weights, values = weights.expand_as(values), torch.where(weights > 0, values, 0)
    total = weights.sum((0, 1))
    mean = ((weights * values).sum((0, 1)) / total).nan_to_num(0)
    squares = (weights * torch.where(weights > 0, values - mean, 0).square()).sum((0, 1))
    return torch.cat([torch.stack([total, mean, squares]), extremes(values, weights)])


def scale_by(standardizer: Standardizer, found: Tensor, calibration: str, partial: bool = False) -> None:
    """Set a scaling from a float64 `summary` on the host. A constant channel is only shifted."""
    total, mean, squares, low, high = found.numpy()
    deviation = np.sqrt(squares / np.where(total > 0, total, math.inf))
    flat = (high <= low) | (deviation <= 1e-13 * abs(mean))
    rounding = ~flat & is_rounding(low, high)
    complaints = {
        "normalize=True saw only the first batch, where channels {} are constant; call calibrate() on "
        "representative data first": (flat | rounding) & partial,
        "channels {} are constant but for rounding, so normalize=True does not scale them. If they hold a "
        "signal, it varies too little about its offset: subtract that first": rounding,
        "channels {} vary too little to tell from rounding, and normalize=True magnifies them ten billion "
        "times. Leave them out if they are constant": ~(flat | rounding) & (deviation < 1e-10 * abs(mean)),
    }
    for complaint, channels in complaints.items():
        if channels.any():
            warn(complaint.format(np.flatnonzero(channels).tolist()))
    scale = np.where(flat | rounding, 1, deviation)
    standardizer.set_scaling(torch.from_numpy(mean), torch.from_numpy(scale), calibration)


def _merged(left: Tensor | None, right: Tensor) -> Tensor:
    if left is None:
        return right
    total = left[0] + right[0]
    gap, share = right[1] - left[1], (right[0] / total).nan_to_num(0)
    moments = [total, left[1] + share * gap, left[2] + right[2] + left[0] * share * gap.square()]
    return torch.cat([torch.stack(moments), merged_extremes(left[3:], right[3:])])
