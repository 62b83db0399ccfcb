"""A number for each sequence, with nothing to tune."""

from typing import Any

import numpy as np
from typing_extensions import Self

from torch_esn.auto.estimator import Estimator, RegressorMixin, also_takes_x, check_count, in_kind
from torch_esn.data.arrays import Data, as_numpy

# In deviations. It is wider than a classifier's, since the most extreme cases have the most extreme targets.
_FEATURE_LIMIT = 4.0


class Regressor(RegressorMixin, Estimator):
    """Predicts a target, or several, for each whole sequence, from the features of `Classifier`.

    It takes sequences and settings as `Classifier` does, but for `class_weight`. For a target at every
    step, use `ESN`.

    Examples:
        >>> import numpy as np
        >>> from torch_esn.auto import Regressor
        >>> pitches = np.linspace(0.2, 0.6, 41)
        >>> tones = np.sin(np.outer(pitches, np.arange(100)))
        >>> Regressor().fit(tones[::2], pitches[::2]).predict(tones[[11, 29]]).round(2)
        array([0.31, 0.49])
    """

    @also_takes_x
    def fit(self, sequences: Data, y: Data) -> Self:
        """Learn afresh from sequences and their targets, `(cases,)` or `(cases, targets)`."""
        cases = self._training_cases(sequences, "targets", y)
        targets = as_numpy("y", y.astype(float) if isinstance(y, np.ndarray) and y.dtype == object else y)
        check_count("y", targets, cases, 2)
        columns = targets.reshape(len(cases), -1)
        for index in np.flatnonzero(~np.isfinite(columns).all(1))[:1]:
            raise ValueError(f"y must be finite, got {targets[index]} for sequence {index}")
        # Targets share one alpha, and so get an equal say in it.
        mean, scale = columns.mean(0), np.where(np.ptp(columns, axis=0) > 0, columns.std(0), 1)
        pipeline = self._new_pipeline(cases, lambda rows: (columns[rows] - mean) / scale, _FEATURE_LIMIT)
        single = str(getattr(y, "dtype", "")).lower().endswith("float32")
        shape = [-1, *targets.shape[1:]]
        self._keep(pipeline, cases, mean=mean.tolist(), scale=scale.tolist(), shape=shape, single=single)
        return self

    @also_takes_x
    def predict(self, sequences: Data) -> Any:
        """The targets of each sequence, in the shape and precision of those in `fit`."""
        (scores, cases), learnt = self._scores(sequences), self._learnt()
        targets = (scores * learnt["scale"] + learnt["mean"]).reshape(learnt["shape"])
        return in_kind(targets.astype(np.float32 if learnt["single"] else np.float64), cases)

    forward = predict

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.target_tags.multi_output = True
        return tags
