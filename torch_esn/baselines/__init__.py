"""Recurrent networks trained by their derivatives, to compare with an ESN through the same calls."""

from torch_esn.baselines.baseline import Baseline
from torch_esn.baselines.cells import GRU, LSTM, RNN
from torch_esn.baselines.training import History

__all__ = ["GRU", "LSTM", "RNN", "Baseline", "History"]
