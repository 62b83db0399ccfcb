"""Models that choose their own settings."""

from torch_esn.auto.backtests import Backtest
from torch_esn.auto.forecaster import Forecaster
from torch_esn.auto.simulator import Simulator

__all__ = ["Backtest", "Forecaster", "Simulator"]
