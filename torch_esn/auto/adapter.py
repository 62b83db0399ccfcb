"""What the estimators for aeon and for sktime share."""

from typing import Any, ClassVar

import numpy as np
from sklearn.utils import check_random_state


class Adapter:
    """Serves a model of `_kind` through the hooks that both toolkits call."""

    _kind: ClassVar[type]

    def __init__(self, hidden_size: Any = "auto", random_state: Any = 0, device: Any = None) -> None:
        self.hidden_size, self.random_state, self.device = hidden_size, random_state, device
        super().__init__()

    def _fit(self, X: Any, y: np.ndarray) -> Any:
        state = self.random_state
        seed = state if isinstance(state, int | np.integer) else check_random_state(state).randint(2**31 - 1)
        model = self._kind(hidden_size=self.hidden_size, channels_first=True, seed=seed, device=self.device)
        self._model = model.fit(X, y)
        return self

    def _predict(self, X: Any) -> np.ndarray:
        return self._model.predict(X)

    @classmethod
    def get_test_params(cls, parameter_set: str = "default") -> list[dict[str, Any]]:
        """Small settings, for the toolkit's own checks."""
        return [{"hidden_size": 32}, {"hidden_size": 16, "random_state": 1}]

    _get_test_params = get_test_params  # aeon's name for it
