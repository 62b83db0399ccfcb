"""Fitted models in production: a step at a time, and outside Python."""

from torch_esn.serving.export import export_onnx
from torch_esn.serving.stream import Stream
from torch_esn.serving.translation import ExportError

__all__ = ["ExportError", "Stream", "export_onnx"]
