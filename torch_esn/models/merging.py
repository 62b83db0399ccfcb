"""Fitting in separate jobs, and adding up their statistics afterwards."""

import os
from collections.abc import Iterable
from pathlib import Path
from typing import Any, TypeVar

from torch_esn.models.attachment import use_readout_of_format_1
from torch_esn.models.classifier import SequenceClassifier
from torch_esn.models.esn import ESN
from torch_esn.models.experience import Experience
from torch_esn.models.fitting import transaction
from torch_esn.models.learner import feature_fingerprint, starting_experience
from torch_esn.readouts import AveragedRidge, Ridge
from torch_esn.readouts.rows import under_prefix, with_prefix
from torch_esn.storage import files, fingerprint

Fitted = TypeVar("Fitted", bound=ESN | SequenceClassifier)


def save_statistics(model: ESN | SequenceClassifier, path: files.PathLike) -> None:
    """Write what `fit` or `accumulate` has gathered, for `merge_statistics`.

    Every job needs the same reservoir (give it a `seed`) and, with `normalize`, the same scaling (call
    `calibrate` on the same data, or `load` one calibrated model).
    """
    ridges, path = _ridges(model), files.checked_path("path", path)
    if ridges[0].statistics.empty:
        raise ValueError("the model holds no statistics: fit or accumulate first (a load keeps none)")
    if getattr(model, "class_weight", None) == "balanced":
        raise ValueError('class_weight must be numbers, got "balanced", which differs from job to job')
    tensors = model.standardizer.state_dict(prefix="standardizer.")
    for index, ridge in enumerate(ridges):
        tensors |= with_prefix(f"statistics.{index}.", ridge.progress())
    files.write(
        path,
        "statistics",
        {"fingerprint": feature_fingerprint(model), "experience": model._experience.as_json},
        tensors,
    )


def merge_statistics(model: Fitted, paths: Iterable[files.PathLike]) -> Fitted:
    """Fit a model afresh, as if to the data of all the jobs that wrote `paths` with `save_statistics`.

    The model's own `alpha` is used. Unless `calibrate` has fixed its scaling, it takes the jobs'.

    Raises:
        ValueError: If a file is damaged, comes twice, or is of another reservoir or scaling. The model
            is then as it was.
    """
    _ridges(model)
    if isinstance(paths, str | os.PathLike) or not isinstance(paths, Iterable):
        raise TypeError(f"paths must be a list of paths, got {paths!r}")
    own, standardizer = feature_fingerprint(model), model.standardizer
    seen: dict[str, Path] = {}
    experience = starting_experience(model)
    with transaction(model, fresh=True):
        for path in [files.checked_path("each of paths", path) for path in paths]:
            header, tensors, checksum = files.read(path, "statistics")
            with files.interpreting(path):
                if checksum in seen:
                    raise ValueError(f"it is the same as {seen[checksum]}, and would count twice")
                if difference := fingerprint.difference(own, header["fingerprint"]):
                    raise ValueError(f"it holds the statistics of another model, whose {difference}")
                if fingerprint.is_format_1(header["fingerprint"]) and not seen:
                    use_readout_of_format_1(model)
                experience = experience.merged(
                    Experience.of("experience", header.get("experience")), "its data"
                )
                scaling = under_prefix("standardizer.", tensors)
                if not seen and standardizer.calibration != "pinned":
                    standardizer.load_state_dict(scaling)
                elif not standardizer.agrees_with(scaling):
                    raise ValueError("it was gathered with another scaling; calibrate every job alike")
                for index, ridge in enumerate(_ridges(model)):
                    ridge.statistics.merge(
                        ridge._own_statistics(under_prefix(f"statistics.{index}.", tensors))
                    )
            seen[checksum] = path
        if not seen:
            raise ValueError("paths must name at least one file, got none")
        model.readout.solve()
    model._experience = experience
    return model


def _ridges(model: Any) -> tuple[Ridge, ...]:
    if not isinstance(model, ESN | SequenceClassifier):
        raise TypeError(f"model must be an ESN or a SequenceClassifier, got {type(model).__name__}")
    readout = model.readout
    if not isinstance(readout, Ridge | AveragedRidge):
        raise TypeError(
            f"only the statistics of Ridge and AveragedRidge add up, got {type(readout).__name__}"
        )
    return readout.members if isinstance(readout, AveragedRidge) else (readout,)
