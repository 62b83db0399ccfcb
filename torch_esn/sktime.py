"""`auto.Classifier` and `auto.Regressor` as estimators of sktime, which must be installed."""

from typing import Any

import numpy as np
from sktime.classification.base import BaseClassifier
from sktime.regression.base import BaseRegressor

from torch_esn import auto
from torch_esn.auto.adapter import Adapter

__all__ = ["Classifier", "Regressor"]

_TAGS = {
    "X_inner_mtype": "df-list",
    "capability:multivariate": True,
    "capability:unequal_length": True,
    "capability:missing_values": True,
    "capability:random_state": True,
    "property:randomness": "derandomized",
}


class Classifier(Adapter, BaseClassifier):
    """See `torch_esn.auto.Classifier`. `random_state` gives its seed."""

    _kind, _tags = auto.Classifier, _TAGS | {"capability:predict_proba": True}

    def _predict_proba(self, X: Any) -> np.ndarray:
        return self._model.predict_proba(X)


class Regressor(Adapter, BaseRegressor):
    """See `torch_esn.auto.Regressor`. `random_state` gives its seed."""

    _kind, _tags = auto.Regressor, _TAGS
