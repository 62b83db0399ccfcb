"""What `Classifier` and `Regressor` share: settings, input, saving, and the manners of scikit-learn."""

import functools
import inspect
from collections.abc import Callable
from typing import Any, ClassVar, Literal, TypeVar, cast

import numpy as np
import torch
from torch import Tensor

from torch_esn import _checks, models
from torch_esn._component import Component, Rules, Settings, placement
from torch_esn.auto.cases import Cases, read_cases, warn_if_turned
from torch_esn.auto.pipeline import Pipeline
from torch_esn.data.arrays import Data
from torch_esn.readouts.rows import learning
from torch_esn.storage import blueprint

try:  # aeon and sktime know an estimator by these bases.
    from sklearn.base import BaseEstimator, ClassifierMixin, RegressorMixin
    from sklearn.exceptions import DataConversionWarning
    from sklearn.exceptions import NotFittedError as _Unfitted
except ImportError:
    BaseEstimator, ClassifierMixin, RegressorMixin = (
        type(name, (), {}) for name in ("Base", "Mixin", "Mixin")
    )
    DataConversionWarning, _Unfitted = UserWarning, ValueError

__all__ = ["ClassifierMixin", "DataConversionWarning", "Estimator", "RegressorMixin"]

_Method = TypeVar("_Method", bound=Callable[..., Any])
_SETTINGS = ("hidden_size", "channels_first", "seed", "device")


class NotFittedError(models.NotFittedError, _Unfitted):
    """Ours, and scikit-learn's where that is installed."""


class Estimator(Component, BaseEstimator):
    """As in scikit-learn, settings are kept as they are given, and checked by `fit`."""

    _adopted: tuple[str, ...] = ("hidden_size", "channels_first", "seed", "_fitted")
    _rules: ClassVar[Rules] = dict.fromkeys(_SETTINGS, _checks.anything)

    def __init__(
        self,
        *,
        hidden_size: int | Literal["auto"] = "auto",
        channels_first: bool = False,
        seed: int | None = 0,
        device: torch.device | str | None = None,
    ) -> None:
        super().__init__()
        self.hidden_size, self.channels_first = hidden_size, channels_first
        self.seed, self.device = seed, device
        self.pipeline_: Pipeline
        # What rebuilds the pipeline, and what else a fit has learnt, as JSON values.
        self._fitted: dict[str, Any] | None = None

    @property
    def training(self) -> bool:
        """Kept under a private name, since scikit-learn takes a public attribute for a setting."""
        return self._training

    @training.setter
    def training(self, mode: bool) -> None:
        self._training = mode

    @property
    def alpha_(self) -> float:
        """The ridge penalty that leave-one-out chose."""
        return cast("float", self.pipeline_.readout.alpha_)

    @property
    def n_features_in_(self) -> int:
        """The length of the training sequences, if they could stand in a table `(cases, time)`."""
        if not (self._fitted and self._fitted["width"]):
            raise AttributeError("n_features_in_")
        return self._fitted["width"]

    def __sklearn_is_fitted__(self) -> bool:
        return self._fitted is not None

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.three_d_array = tags.input_tags.allow_nan = True
        return tags

    def __repr__(self) -> str:
        defaults = {name: one.default for name, one in inspect.signature(type(self)).parameters.items()}
        changed = [
            name for name, value in defaults.items() if repr(getattr(self, name, value)) != repr(value)
        ]
        return f"{type(self).__name__}({', '.join(f'{name}={getattr(self, name)!r}' for name in changed)})"

    def _training_cases(self, sequences: Data, name: str, y: Data) -> Cases:
        if y is None:
            raise ValueError(f"fit requires y to be passed, but the target y is None: give the {name}")
        cases = read_cases(sequences, _checks.flag("channels_first", self.channels_first))
        if len(cases) < 2:
            raise ValueError("sequences must hold at least 2 cases to learn from, got 1 sample")
        warn_if_turned(cases, self.channels_first)
        check_order(name, y, cases)
        return cases

    def _new_pipeline(
        self, cases: Cases, targets: Callable[[np.ndarray], np.ndarray], limit: float
    ) -> Pipeline:
        automatic = isinstance(self.hidden_size, str) and self.hidden_size == "auto"
        units = None if automatic else _checks.integer('hidden_size, unless "auto",', self.hidden_size)
        device = torch.device(self.device or (placement(self)[0] if self._fitted else "cpu"))
        if device.type == "cuda" and not torch.cuda.is_available():
            raise ValueError(f"device must be one that torch can use here, got {self.device!r}")
        with learning():
            return Pipeline.fitted(cases, targets, limit, units, _checks.seed(self.seed), device)

    def _keep(self, pipeline: Pipeline, cases: Cases, **learnt: Any) -> None:
        """The last step of a fit, so that one that fails changes nothing."""
        tabular = cases.channels == 1 and not np.ptp(cases.steps)
        layout = {
            "width": int(cases.steps[0]) if tabular else None,
            "names": cases.names and list(cases.names),
        }
        self._fitted = {"pipeline": blueprint.describe(pipeline), **layout, **learnt}
        self.pipeline_ = pipeline

    def _learnt(self) -> dict[str, Any]:
        if self._fitted is None:
            raise NotFittedError(f"this {type(self).__name__} is not fitted: call fit() first")
        return self._fitted

    def _scores(self, sequences: Data) -> tuple[np.ndarray, Cases]:
        names, width = self._learnt()["names"], self._learnt()["width"]
        cases = read_cases(
            sequences, _checks.flag("channels_first", self.channels_first), names and tuple(names)
        )
        if cases.channels != (channels := self.pipeline_.pooled.layer.input_size):
            advice = (
                "One sequence goes in a list"
                if cases.width
                else "Their axes look swapped: see channels_first"
            )
            hint = f". {advice}" if cases.width or (cases.steps == channels).all() else ""
            raise ValueError(
                f"sequences must have {channels} channels, as in fit, got {cases.channels}{hint}"
            )
        # A table of a very different width is more likely transposed, or the wrong one, than meant.
        if width and cases.width and not width / 2 < cases.width < 2 * width:
            raise ValueError(
                f"X has {cases.width} features, but {type(self).__name__} is expecting {width} features as "
                "input. If its rows are sequences of so different a length, pass them as a list"
            )
        with learning():
            return self.pipeline_(cases), cases

    def _settings(self) -> Settings:
        plain = super()._settings().items()
        return {name: value.item() if isinstance(value, np.generic) else value for name, value in plain}

    def _prepare_load(self, settings: Settings, tensors: dict[str, Tensor]) -> None:
        if settings and settings["_fitted"]:
            pipeline = cast("Pipeline", blueprint.build(settings["_fitted"]["pipeline"]))
            pipeline.readout.double()
            self.pipeline_ = pipeline.to(self.device or "cpu")
        elif settings:
            self._modules.pop("pipeline_", None)


def also_takes_x(method: _Method) -> _Method:
    """aeon passes the sequences under scikit-learn's name for them, `X`."""

    @functools.wraps(method)
    def renaming(self: Estimator, *arguments: Any, **options: Any) -> Any:
        sequences = [options.pop("X")] if "X" in options else []
        return method(self, *sequences, *arguments, **options)

    return cast("_Method", renaming)


def in_kind(answer: np.ndarray, cases: Cases) -> Any:
    """A tensor for tensors, beside them, if the answer is numbers; else the array."""
    if cases.device is None or answer.dtype.kind not in "biuf":
        return answer
    return torch.from_numpy(answer).to(cases.device)


def check_order(name: str, y: Data, cases: Cases) -> None:
    """Entries go by position. An index that says otherwise may be meant or not, so it is not followed."""
    index = list(y.index) if cases.ids and hasattr(y, "iloc") else None
    if index and cases.ids and index != cases.ids and set(index) == set(cases.ids):
        raise ValueError(
            f"{name} must be in the order in which the cases first appear, {cases.ids[:3]}..., got the index "
            f"{index[:3]}... Pass y.loc[sequences.index.unique(0)], or y.to_numpy() if the order is right"
        )


def check_count(name: str, values: np.ndarray, cases: Cases, most_axes: int) -> None:
    if not 1 <= values.ndim <= most_axes or len(values) != len(cases) or not values.size:
        raise ValueError(
            f"{name} must have one entry for each of {len(cases)} sequences, got shape {values.shape}"
        )
