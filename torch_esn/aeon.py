"""`auto.Classifier` and `auto.Regressor` as estimators of aeon, which must be installed.

aeon's pipelines and ensembles pass several channels, unequal lengths and gaps only to its own estimators.
"""

from typing import Any

import numpy as np
from aeon.classification import BaseClassifier
from aeon.regression import BaseRegressor

from torch_esn import auto
from torch_esn.auto.adapter import Adapter

__all__ = ["Classifier", "Regressor"]

_TAGS = {
    "X_inner_type": ["numpy3D", "np-list"],
    "capability:multivariate": True,
    "capability:unequal_length": True,
    "capability:missing_values": True,
}


class Classifier(Adapter, BaseClassifier):
    """See `torch_esn.auto.Classifier`. `random_state` gives its seed."""

    _kind, _tags = auto.Classifier, _TAGS

    def _predict_proba(self, X: Any) -> np.ndarray:
        return self._model.predict_proba(X)


class Regressor(Adapter, BaseRegressor):
    """See `torch_esn.auto.Regressor`. `random_state` gives its seed."""

    _kind, _tags = auto.Regressor, _TAGS
