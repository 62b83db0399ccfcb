"""Classifying sequences with nothing to tune."""

import warnings
from typing import Any, ClassVar, Literal

import numpy as np
import torch
from scipy import special
from typing_extensions import Self

from torch_esn import _checks
from torch_esn._component import Rules
from torch_esn._warning import warn
from torch_esn.auto import labels as labelling
from torch_esn.auto.cases import Cases
from torch_esn.auto.estimator import (
    ClassifierMixin,
    DataConversionWarning,
    Estimator,
    also_takes_x,
    check_count,
    check_order,
    in_kind,
)
from torch_esn.auto.probabilities import calibration
from torch_esn.data.arrays import Data

# In deviations. Many features have long tails, which would let a few cases rule the fit.
_FEATURE_LIMIT = 1.25


class Classifier(ClassifierMixin, Estimator):
    """Tells whole sequences apart, choosing its time scales, penalty and probabilities by itself.

    Use it when you want the class of each recording. To design a model yourself, use `SequenceClassifier`.
    It pools a `Bank` of small reservoirs with `ThresholdPool`, and fits a `LeaveOneOutRidge`. Where
    scikit-learn is installed it is one of its estimators, with `get_params` and `set_params`.

    Sequences are `(cases, time)`, `(cases, time, channels)`, or a list of `(time,)` or `(time, channels)` of
    any lengths. NaN is a missing value, or at the end of a sequence, padding. Tensors give tensors.

    Args:
        hidden_size: The units of the bank, rounded up to a multiple of 16. Each gives four features.
            "auto" is 2048 for one channel and 4096 for several, or 1024 for more than 4096 cases.
        channels_first: Whether a sequence is `(channels, time)`, as in aeon and sktime.
        class_weight: "balanced" answers as if all classes were equally common, which finds more of a rare
            one at the price of false alarms. A dict multiplies the odds of the labels that it names. Either
            way, the probabilities are no longer those of the training data.
        seed: Fixes the bank and its thresholds. With None, `torch.manual_seed` does.
        device: Where features are made and the readout is fitted; by default the CPU.

    Attributes:
        classes_: The labels, in the order of the columns of `predict_proba`.
        accuracy_: The share of training cases that a readout fitted on the others gets right.

    Examples:
        >>> import numpy as np
        >>> from torch_esn.auto import Classifier
        >>> tones = [np.sin(np.arange(40 + case) * (0.3, 0.5)[case % 2] + case) for case in range(22)]
        >>> Classifier().fit(tones[:20], ["low", "high"] * 10).predict(tones[20:]).tolist()
        ['low', 'high']
    """

    classes_: np.ndarray
    _adopted = (*Estimator._adopted, "_class_weight", "_classes")
    _rules: ClassVar[Rules] = Estimator._rules | {"class_weight": _checks.anything}

    def __init__(
        self,
        *,
        hidden_size: int | Literal["auto"] = "auto",
        channels_first: bool = False,
        class_weight: Literal["balanced"] | dict[Any, float] | None = None,
        seed: int | None = 0,
        device: torch.device | str | None = None,
    ) -> None:
        super().__init__(hidden_size=hidden_size, channels_first=channels_first, seed=seed, device=device)
        self.class_weight = class_weight

    @property
    def accuracy_(self) -> float:
        return self._learnt()["accuracy"]

    @also_takes_x
    def fit(self, sequences: Data, y: Data = None, *, labels: Data = None) -> Self:
        """Learn afresh from sequences and a label of any type for each, which scikit-learn calls `y`."""
        if y is not None and labels is not None:
            raise TypeError("labels and y are one argument: pass either")
        given = y if labels is None else labels
        cases = self._training_cases(sequences, "labels", given)
        classes, indices = labelling.encoded(_one_each(given, cases))
        counts = np.bincount(indices)
        weights = _class_weights(self.class_weight, classes, counts)
        pipeline = self._new_pipeline(
            cases, lambda rows: 1.0 * (indices[rows, None] == np.arange(len(classes))), _FEATURE_LIMIT
        )
        assert pipeline.readout.held_out_ is not None
        scores, targets = (part.detach().cpu().numpy() for part in pipeline.readout.held_out_)
        truth = targets.argmax(1)
        # Leaving a case out makes its class rarer. Where little else tells, that alone would make it wrong.
        scores = scores + (targets - counts / len(cases)) / (len(cases) - 1)
        if counts.max() == 1:
            warn("every class has one case, so the probabilities and accuracy_ could not be estimated")
        sharpness, offsets = calibration(scores, truth, counts)
        offsets += np.log(weights)
        accuracy = float(np.mean((sharpness * scores + offsets).argmax(1) == truth))
        self._keep(pipeline, cases, sharpness=sharpness, offsets=offsets.tolist(), accuracy=accuracy)
        self.classes_ = classes
        return self

    @also_takes_x
    def predict(self, sequences: Data) -> Any:
        """The most probable label of each sequence."""
        probabilities, cases = self._probabilities(sequences)
        return in_kind(self.classes_[probabilities.argmax(1)], cases)

    @also_takes_x
    def predict_proba(self, sequences: Data) -> Any:
        """`(cases, classes)`, in the order of `classes_`; float32 for float32 sequences."""
        return in_kind(*self._probabilities(sequences))

    forward = predict_proba

    @also_takes_x
    def score(self, sequences: Data, y: Data, sample_weight: Data = None) -> float:
        """The share of sequences whose label is predicted."""
        probabilities, cases = self._probabilities(sequences)
        check_order("labels", y, cases)
        pairs = zip(self.classes_[probabilities.argmax(1)], _one_each(y, cases), strict=True)
        return float(np.average([predicted == label for predicted, label in pairs], weights=sample_weight))

    def _probabilities(self, sequences: Data) -> tuple[np.ndarray, Cases]:
        (scores, cases), learnt = self._scores(sequences), self._learnt()
        probabilities = special.softmax(learnt["sharpness"] * scores + learnt["offsets"], 1)
        return probabilities.astype(np.float32 if cases.items[0].dtype == np.float32 else np.float64), cases

    @property
    def _classes(self) -> dict[str, Any] | None:
        return labelling.to_json(self.classes_) if "classes_" in vars(self) else None

    @property
    def _class_weight(self) -> Any:
        """With a dict as pairs, since the keys of JSON are only text."""
        weight = self.class_weight
        return [labelling.plain(pair) for pair in weight.items()] if isinstance(weight, dict) else weight

    def _adopt(self, name: str, value: Any) -> None:
        if name == "_class_weight":
            self.class_weight = dict(labelling.hashable(value)) if isinstance(value, list) else value
        elif name != "_classes":
            super()._adopt(name, value)
        elif value is None:
            del self.classes_
        else:
            self.classes_ = labelling.from_json(value)


def _class_weights(setting: Any, classes: np.ndarray, counts: np.ndarray) -> np.ndarray:
    if not isinstance(setting, dict):
        balanced = _checks.choice("class_weight, unless it is a dict,", setting, (None, "balanced"))
        return 1 / counts if balanced else np.ones(len(counts))
    known = classes.tolist()
    if strangers := [label for label in setting if label not in known]:
        raise ValueError(f"class_weight must name labels among {known}, got {strangers}")
    return np.array([_checks.positive("class_weight", setting.get(label, 1.0)) for label in known])


def _one_each(labels: Data, cases: Cases) -> np.ndarray:
    vector = labelling.as_vector(labels)
    if vector.shape[1:] == (1,):
        message = "A column-vector y was passed when a 1d array was expected. It is read as one label a row"
        warnings.warn(message, DataConversionWarning, stacklevel=4)
        vector = vector[:, 0]
    check_count("labels", vector, cases, 1)
    return vector
