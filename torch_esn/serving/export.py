"""The call that writes a model as an ONNX file."""

import json

import numpy as np
import torch

from torch_esn._warning import warn
from torch_esn.models.model import Model
from torch_esn.reservoirs import Layer
from torch_esn.serving.translation import ExportError, program_of
from torch_esn.storage.files import PathLike, checked_path, replacing
from torch_esn_kernels.program import as_float64

_DTYPES = (torch.float32, torch.float64)


def export_onnx(model: Layer, path: PathLike, *, input_dtype: torch.dtype | None = None) -> None:
    """Write a fitted `ESN`, or a layer, as an ONNX file that needs only the standard operators of opset 17.

    The file has the inputs "input", (batch, time, features), and "state", (batch, `model.state_size`), which
    is zeros at the start. Its outputs are "output" and "next_state". Batch and time are free, and in that
    order whatever the model's `batch_first`. It computes what `predict` does: it standardises, adds no noise,
    and feeds back its own output. It needs `pip install 'torch-esn[onnx]'`.

    Args:
        model: In float32 or float64, which is then the dtype of the file's inputs and outputs.
        path: The file. It is replaced only if the export succeeds.
        input_dtype: That of "input" alone, if it is to differ. Choose `torch.float64` for raw readings with
            a large offset, which float32 would round before they are standardised.

    Raises:
        ExportError: If the model has a part that cannot be exported, such as a hook or a cell of your own.

    Examples:
        >>> series = torch.sin(torch.arange(300) / 5)[:, None]
        >>> model = ESN(Reservoir(1, 50, seed=0), 1).fit(*forecast_pairs(series), washout=50)
        >>> export_onnx(model, "model.onnx")
    """
    if not isinstance(model, Layer):
        raise ExportError(f"model must be an ESN or a layer, got {type(model).__name__}")
    path = checked_path("path", path)
    if input_dtype not in (None, *_DTYPES):
        raise ValueError(f"input_dtype must be torch.float32 or torch.float64, got {input_dtype!r}")
    program, names = program_of(model), {}
    if program.dtype not in _DTYPES:
        raise ExportError(
            f"model must be in float32 or float64, got {program.dtype}: call model.float() first"
        )
    if isinstance(model, Model):
        model._require_fitted()
        names = {
            "input_columns": model._experience.input_names,
            "output_columns": model._experience.target_names,
        }
        if input_dtype is None and program.dtype == torch.float32:
            _warn_if_rounded(program.offset / as_float64(model.standardizer.scale)[: model.input_size])
    try:
        from torch_esn.serving.onnx_graph import serialized
    except ImportError as error:
        raise ImportError("export_onnx needs onnx: pip install 'torch-esn[onnx]'") from error
    notes = {key: json.dumps(columns) for key, columns in names.items() if columns}
    contents = serialized(program, input_dtype or program.dtype, notes)
    with replacing(path) as draft:
        draft.write_bytes(contents)


def _warn_if_rounded(offsets: np.ndarray) -> None:
    """`offsets` are the channels' means, in deviations."""
    if channels := np.flatnonzero(abs(offsets) * np.finfo(np.float32).eps > 1e-3).tolist():
        warn(
            f"input channels {channels} vary too little about their offset for the precision of float32; "
            "export with input_dtype=torch.float64"
        )
