"""Echo state networks for PyTorch."""

from torch_esn import analysis, auto, baselines, data, datasets, metrics, plots, readouts, reservoirs
from torch_esn.data import collate, forecast_pairs, prefetch, shard
from torch_esn.models import (
    ESN,
    DivergenceError,
    HybridESN,
    LocalESN,
    NotFittedError,
    SequenceClassifier,
    StartState,
    merge_statistics,
    refit_on_own_output,
    relearn_weights,
    save_statistics,
)
from torch_esn.readouts import BPDC, LMS, RLS, GramAccumulator, IterativeRidge, Ridge, ridge_solve
from torch_esn.reservoirs import (
    ES2N,
    NVAR,
    Bidirectional,
    Cell,
    Ensemble,
    LastPool,
    Layer,
    Liquid,
    MeanPool,
    Parallel,
    Reservoir,
    Stack,
)
from torch_esn.serving import ExportError, Stream, export_onnx
from torch_esn.storage import load, save
from torch_esn_kernels import last_backend

__version__ = "0.1.0"

__all__ = [
    "BPDC",
    "ES2N",
    "ESN",
    "LMS",
    "NVAR",
    "RLS",
    "Bidirectional",
    "Cell",
    "DivergenceError",
    "Ensemble",
    "ExportError",
    "GramAccumulator",
    "HybridESN",
    "IterativeRidge",
    "LastPool",
    "Layer",
    "Liquid",
    "LocalESN",
    "MeanPool",
    "NotFittedError",
    "Parallel",
    "Reservoir",
    "Ridge",
    "SequenceClassifier",
    "Stack",
    "StartState",
    "Stream",
    "analysis",
    "auto",
    "baselines",
    "collate",
    "data",
    "datasets",
    "export_onnx",
    "forecast_pairs",
    "last_backend",
    "load",
    "merge_statistics",
    "metrics",
    "plots",
    "prefetch",
    "readouts",
    "refit_on_own_output",
    "relearn_weights",
    "reservoirs",
    "ridge_solve",
    "save",
    "save_statistics",
    "shard",
]
