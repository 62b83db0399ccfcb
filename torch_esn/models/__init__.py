"""Reservoirs joined to readouts."""

from torch_esn.models.classifier import SequenceClassifier
from torch_esn.models.esn import ESN
from torch_esn.models.hybrid import HybridESN
from torch_esn.models.local import LocalESN
from torch_esn.models.merging import merge_statistics, save_statistics
from torch_esn.models.model import DivergenceError, NotFittedError
from torch_esn.models.stability import refit_on_own_output, relearn_weights
from torch_esn.models.start_state import StartState

__all__ = [
    "ESN",
    "DivergenceError",
    "HybridESN",
    "LocalESN",
    "NotFittedError",
    "SequenceClassifier",
    "StartState",
    "merge_statistics",
    "refit_on_own_output",
    "relearn_weights",
    "save_statistics",
]
