"""Models that choose their own settings."""

import importlib
from typing import TYPE_CHECKING

from torch_esn.auto.backtests import Backtest
from torch_esn.auto.forecaster import Forecaster
from torch_esn.auto.simulator import Simulator

if TYPE_CHECKING:
    from torch_esn.auto.classifier import Classifier
    from torch_esn.auto.regressor import Regressor

__all__ = ["Backtest", "Classifier", "Forecaster", "Regressor", "Simulator"]


def __getattr__(name: str) -> type:
    """These two import scikit-learn if it is there, which is slow, so they wait until they are asked for."""
    if name not in ("Classifier", "Regressor"):
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(importlib.import_module(f"{__name__}.{name.lower()}"), name)
