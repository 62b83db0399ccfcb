"""Estimators for scikit-learn, which need the `sklearn` extra."""

import copy
from abc import abstractmethod
from typing import Any

import numpy as np
import torch
from narwhals import from_native
from typing_extensions import Self

from torch_esn import _checks
from torch_esn.data.arrays import Data, as_array, has_axes, is_frame, warn_if_unsorted
from torch_esn.data.sequences import Sequences
from torch_esn.models import ESN, SequenceClassifier
from torch_esn.reservoirs import Reservoir

try:
    from sklearn.base import BaseEstimator, ClassifierMixin, RegressorMixin
    from sklearn.utils import Tags, check_consistent_length, check_random_state, column_or_1d
    from sklearn.utils.class_weight import compute_sample_weight
    from sklearn.utils.multiclass import check_classification_targets
    from sklearn.utils.validation import check_array, check_is_fitted, validate_data
except ImportError as error:
    raise ImportError(
        "torch_esn.sklearn needs scikit-learn 1.6 or later: pip install 'torch-esn[sklearn]'"
    ) from error

__all__ = ["ESNClassifier", "ESNRegressor"]

_FLOATS = (np.float64, np.float32)
_RESERVOIR_PARAMS = ("hidden_size", "spectral_radius", "leak_rate", "input_scaling", "bias_scaling", "device")


class _Estimator(BaseEstimator):
    random_state: Any
    reservoir_options: dict[str, Any] | None

    def __sklearn_is_fitted__(self) -> bool:
        return hasattr(self, "model_")

    def fit(self, X: Data, y: Data, sample_weight: Data = None) -> Self:
        """Fit afresh, with one row or label of y for each sample of X. An error leaves the earlier fit."""
        fresh = copy.copy(self)
        for name in ("n_features_in_", "feature_names_in_"):  # which not every X sets anew
            fresh.__dict__.pop(name, None)
        fresh._fit(X, y, sample_weight)
        self.__dict__ = fresh.__dict__
        return self

    @abstractmethod
    def _fit(self, X: Data, y: Data, sample_weight: Data) -> None: ...

    def _reservoir(self, channels: int, dtype: Any) -> Reservoir:
        seed = self.random_state
        if not isinstance(seed, int | np.integer):
            seed = check_random_state(seed).randint(2**31 - 1)
        options: dict[str, Any] = {name: getattr(self, name) for name in _RESERVOIR_PARAMS} | {"seed": seed}
        extra = self.reservoir_options or {}
        if taken := sorted(extra.keys() & {*options, "batch_first", "feedback_size"}):
            raise ValueError(f"reservoir_options must not hold {taken[0]}, which the estimator sets")
        precision = torch.float32 if dtype in (np.float32, torch.float32) else torch.float64
        options["dtype"] = precision
        return Reservoir(channels, **options | extra)


class ESNRegressor(RegressorMixin, _Estimator):
    """An `ESN` whose samples are the successive steps of one series.

    X is `(time, features)`, and y `(time,)` or `(time, outputs)`. The order of the rows matters, so validate
    with `TimeSeriesSplit` and never shuffle. It computes in float32 if X is that, and otherwise in float64.

    Args:
        hidden_size: As for `Reservoir`.
        spectral_radius: As for `Reservoir`.
        leak_rate: As for `Reservoir`.
        input_scaling: As for `Reservoir`.
        bias_scaling: As for `Reservoir`.
        reservoir_options: Further arguments of `Reservoir`, such as `{"noise": 1e-4}`.
        alpha: As for `ESN`.
        normalize: As for `ESN`, but on by default.
        squares: As for `ESN`.
        washout: As for `ESN.fit`.
        continuous: Whether `predict` starts from the state in which the training rows ended, not from
            zero. Set it when the rows to predict follow those, as in `TimeSeriesSplit`.
        random_state: An integer is the reservoir's `seed`.
        device: Where to compute. Results are NumPy arrays.

    Attributes:
        model_: The fitted `ESN`.
    """

    def __init__(
        self,
        hidden_size: int = 200,
        *,
        spectral_radius: float = 0.9,
        leak_rate: Any = 1.0,
        input_scaling: Any = 1.0,
        bias_scaling: float = 0.2,
        reservoir_options: dict[str, Any] | None = None,
        alpha: Any = "auto",
        normalize: bool = True,
        squares: bool = False,
        washout: int = 0,
        continuous: bool = False,
        random_state: Any = None,
        device: torch.device | str | None = None,
    ) -> None:
        self.hidden_size = hidden_size
        self.spectral_radius = spectral_radius
        self.leak_rate = leak_rate
        self.input_scaling = input_scaling
        self.bias_scaling = bias_scaling
        self.reservoir_options = reservoir_options
        self.alpha = alpha
        self.normalize = normalize
        self.squares = squares
        self.washout = washout
        self.continuous = continuous
        self.random_state = random_state
        self.device = device

    def _fit(self, X: Data, y: Data, sample_weight: Data) -> None:
        X, y = validate_data(self, _numeric(X), y, dtype=_FLOATS, multi_output=True, y_numeric=True)
        continuous, outputs = _checks.flag("continuous", self.continuous), y[0].size
        reservoir = self._reservoir(X.shape[1], X.dtype)
        model = ESN(reservoir, outputs, alpha=self.alpha, normalize=self.normalize, squares=self.squares)
        model.fit(X, y, washout=self.washout, sample_weight=_weights(sample_weight, len(X)))
        self._state = _predict(model, X, None)[1] if continuous else None
        self.model_, self._row_shape = model, y.shape[1:]

    def predict(self, X: Data) -> np.ndarray:
        """One output for each row, shaped as y was. No state is kept from one call to the next."""
        check_is_fitted(self)
        X = validate_data(self, _numeric(X), dtype=_FLOATS, reset=False)
        output, _ = _predict(self.model_, X, self._state)
        return output.cpu().numpy().reshape(len(X), *self._row_shape)

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.target_tags.multi_output = True
        return tags


class ESNClassifier(ClassifierMixin, _Estimator):
    """A classifier of whole sequences, or of each step of one series. Labels may be of any kind.

    Args:
        hidden_size: As for `Reservoir`.
        samples: What a sample of X is. With "sequences", X is `(sequences, time)`, `(sequences, time,
            channels)`, or a list of sequences of any lengths, and the model is a `SequenceClassifier`.
            With "steps", X is `(time, features)` in order, and the model is an `ESN` on one-hot targets.
        spectral_radius: As for `Reservoir`.
        leak_rate: As for `Reservoir`.
        input_scaling: As for `Reservoir`.
        bias_scaling: As for `Reservoir`.
        reservoir_options: As for `ESNRegressor`.
        alpha: As for `ESN`.
        normalize: As for `ESN`, but on by default.
        segments: For "sequences", as for `SequenceClassifier`.
        pooling: For "sequences", as for `SequenceClassifier`.
        washout: For "steps", as for `ESN.fit`.
        class_weight: A dict from label to weight, or "balanced".
        random_state: An integer is the reservoir's `seed`.
        device: Where to compute. Results are NumPy arrays.

    Attributes:
        model_: The fitted model, whose class i is `classes_[i]`.
        classes_: The labels, sorted.
    """

    def __init__(
        self,
        hidden_size: int = 200,
        *,
        samples: str = "sequences",
        spectral_radius: float = 0.9,
        leak_rate: Any = 1.0,
        input_scaling: Any = 1.0,
        bias_scaling: float = 0.2,
        reservoir_options: dict[str, Any] | None = None,
        alpha: Any = "auto",
        normalize: bool = True,
        segments: int = 1,
        pooling: str = "mean",
        washout: int = 0,
        class_weight: Any = None,
        random_state: Any = None,
        device: torch.device | str | None = None,
    ) -> None:
        self.hidden_size = hidden_size
        self.samples = samples
        self.spectral_radius = spectral_radius
        self.leak_rate = leak_rate
        self.input_scaling = input_scaling
        self.bias_scaling = bias_scaling
        self.reservoir_options = reservoir_options
        self.alpha = alpha
        self.normalize = normalize
        self.segments = segments
        self.pooling = pooling
        self.washout = washout
        self.class_weight = class_weight
        self.random_state = random_state
        self.device = device

    def _fit(self, X: Data, y: Data, sample_weight: Data) -> None:
        stepwise = _checks.choice("samples", self.samples, ("sequences", "steps")) == "steps"
        for name, unset in ({"segments": 1, "pooling": "mean"} if stepwise else {"washout": 0}).items():
            _checks.choice(f"{name}, with samples={self.samples!r},", getattr(self, name), [unset])
        y = column_or_1d(validate_data(self, y=y), warn=True)
        X = self._read(X, stepwise, reset=True)
        check_consistent_length(X, y)
        check_classification_targets(y)
        classes, labels = np.unique(y, return_inverse=True)
        if len(classes) < 2:
            raise ValueError(f"y must hold at least 2 classes, got one class: {classes[0]}")
        weights = _weights(sample_weight, len(y))
        if self.class_weight is not None:
            weights = compute_sample_weight(self.class_weight, y) * (1 if weights is None else weights)
        reservoir = self._reservoir(X[0].shape[-1], X[0].dtype)
        options = {"alpha": self.alpha, "normalize": self.normalize}
        model: ESN | SequenceClassifier
        if stepwise:
            model = ESN(reservoir, len(classes), **options)
            model.fit(X, np.eye(len(classes))[labels], washout=self.washout, sample_weight=weights)
        else:
            model = SequenceClassifier(
                reservoir, len(classes), segments=self.segments, pooling=self.pooling, **options
            )
            model.fit(X, labels, sample_weight=weights)
        self.model_, self.classes_ = model, classes

    def decision_function(self, X: Data) -> np.ndarray:
        """Scores `(samples, classes)`; for two classes `(samples,)`, positive for the second."""
        scores = self._scores(X)
        return scores[:, 1] - scores[:, 0] if scores.shape[1] == 2 else scores

    def predict(self, X: Data) -> np.ndarray:
        """The label of each sample."""
        best = self._scores(X).argmax(1)
        return self.classes_[best]

    def _scores(self, X: Data) -> np.ndarray:
        check_is_fitted(self)
        model = self.model_
        X = self._read(X, isinstance(model, ESN), reset=False)
        return (model.predict(X) if isinstance(model, ESN) else model.decision_function(X)).cpu().numpy()

    def _read(self, X: Data, stepwise: bool, reset: bool) -> Any:
        """A table gets scikit-learn's checks, which fix its width. Other sequences may have any length."""
        if stepwise or _is_table(X):
            table = validate_data(self, _numeric(X, stepwise), dtype=_FLOATS, reset=reset)
            return table if stepwise else table[..., None]
        return Sequences.of_list("X", X).unwrap()

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.three_d_array = self.samples == "sequences"
        return tags


def _predict(
    model: ESN, X: np.ndarray, state: torch.Tensor | None
) -> tuple[torch.Tensor, torch.Tensor | None]:
    batch = model._reader(model._experience).inputs(X)
    return model._predict(batch, model._plan(), state=state, keep_state=True)


def _numeric(X: Data, steps: bool = True) -> Any:
    """X, unless it is a frame with dates, which scikit-learn would turn into numbers for some libraries."""
    if is_frame(X) and any(dtype.is_temporal() for dtype in from_native(X).schema.values()):
        as_array("X", X)
    if steps:
        warn_if_unsorted("X", X)
    return X


def _is_table(X: Data) -> bool:
    """Whether X is anything but a batch with a channel axis, a list of arrays, or ragged."""
    ndim = getattr(X, "ndim", None)
    if not isinstance(X, list | tuple) and not (ndim == 1 and X.dtype == object):
        return ndim != 3
    if any(has_axes(item) for item in X):
        return False
    shapes = {np.shape(item) for item in X}
    return len(shapes) <= 1 and all(len(shape) <= 1 for shape in shapes)


def _weights(sample_weight: Data, count: int) -> np.ndarray | None:
    if sample_weight is None:
        return None
    given = sample_weight if np.isscalar(sample_weight) else check_array(sample_weight, ensure_2d=False)
    weights = _checks.per_item("sample_weight", given, count, 0)
    if not weights.any():
        raise ValueError("sample_weight must hold a weight above zero, got only zeros")
    return weights
