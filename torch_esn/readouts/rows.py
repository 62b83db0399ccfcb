"""Checks on the rows that readouts learn from."""

import math
from collections.abc import Iterable, Iterator, Mapping
from contextlib import ExitStack, contextmanager
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torch_esn.data.arrays import Data, as_array
from torch_esn_kernels import blas


class NonFiniteError(ValueError):
    """NaN or infinity in what a readout learns from.

    Attributes:
        name: "x", "y" or "sample_weight"; None if the value was found only in the statistics.
        row: Its row, with leading dimensions flattened, or None.
        column: Its column, or None.
    """

    def __init__(
        self, message: str, name: str | None = None, row: int | None = None, column: int | None = None
    ) -> None:
        super().__init__(message)
        self.name, self.row, self.column = name, row, column


@contextmanager
def learning() -> Iterator[None]:
    """No gradients, no autocast, and no inference tensors: those could not be updated in place later."""
    with ExitStack() as stack:
        if torch.is_inference_mode_enabled():
            stack.enter_context(torch.inference_mode(False))
        for device_type in ("cpu", "cuda"):
            if torch.is_autocast_enabled(device_type):
                stack.enter_context(torch.autocast(device_type, enabled=False))
        with torch.set_grad_enabled(False):
            yield


def float64_device(device: torch.device | str) -> torch.device:
    """Where float64 numbers that belong to `device` live: Apple's MPS has none."""
    device = torch.device(device)
    return torch.device("cpu") if device.type == "mps" else device


def as_tensor(name: str, value: Any) -> Tensor:
    """A detached floating-point tensor, sharing memory with `value` where it can."""
    array = as_array(name, value)
    if isinstance(array, Tensor):
        return array if array.is_floating_point() else array.to(float64_device(array.device)).double()
    if array.dtype not in (np.float32, np.float64):
        array = array.astype(np.float64)
    shareable = array.flags.writeable and all(s >= 0 and s % array.itemsize == 0 for s in array.strides)
    return torch.from_numpy(array if shareable else array.copy())


def as_rows(
    x: Data, y: Data, sample_weight: Data, in_features: int, out_features: int, device: torch.device | None
) -> tuple[Tensor, Tensor, Tensor | None]:
    """`flattened` for tensors or arrays. Values are checked on the CPU only, where that costs no wait."""
    x, y = as_tensor("x", x), as_tensor("y", y)
    weight = None if sample_weight is None else as_tensor("sample_weight", sample_weight)
    rows = flattened(x, y, weight, in_features, out_features, float64_device(device or x.device))
    if blas.serves(rows[0]):
        check_values(*rows)
    return rows


def flattened(
    x: Tensor, y: Tensor, weight: Tensor | None, in_features: int, out_features: int, device: torch.device
) -> tuple[Tensor, Tensor, Tensor | None]:
    """x (n, in), y (n, out) and float64 weights (n, 1) or (n, out). Targets of weight zero become zero."""
    if x.dim() == 0 or x.shape[-1] != in_features:
        raise ValueError(f"x must have shape (..., {in_features}), got {tuple(x.shape)}")
    leading = tuple(x.shape[:-1])
    full = (*leading, out_features)
    if y.shape != full and (out_features != 1 or y.shape != leading):
        raise ValueError(f"y must have shape {full} to match x, got {tuple(y.shape)}")
    x, y = x.reshape(-1, in_features).to(device), y.reshape(-1, out_features).to(device)
    if weight is None:
        return x, y, None
    if weight.shape not in (leading, (*leading, 1), full):
        raise ValueError(f"sample_weight must have shape {leading} or {full}, got {tuple(weight.shape)}")
    weight = weight.reshape(-1, out_features if weight.shape == full else 1).to(device).double()
    return x, y.masked_fill(weight == 0, 0), weight


def check_values(x: Tensor, y: Tensor, weight: Tensor | None) -> None:
    """Refuse NaN, infinity and negative weights, saying where."""
    for name, values in (("sample_weight", weight), ("x", x), ("y", y)):
        if values is None or _surely_finite(values):
            continue
        for row, column in (~values.isfinite()).nonzero()[:1].tolist():
            hint = "; a sample_weight of 0 hides a missing target" if name == "y" else ""
            where = f"at row {row}, column {column}"
            message = f"{name} must be finite, got {values[row, column].item()} {where}{hint}"
            raise NonFiniteError(message, name, row, column)
    if weight is not None and (weight < 0).any():
        row, column = (weight < 0).nonzero()[0].tolist()
        raise ValueError(f"sample_weight must be at least 0, got {weight[row, column].item():g} at row {row}")


def _surely_finite(values: Tensor) -> bool:
    """One quick pass: a sum is finite only if all its terms are."""
    if blas.serves(values) and values.dtype in (torch.float32, torch.float64):
        return math.isfinite(values.sum())
    return bool(values.isfinite().all())


def saved_tensor(saved: Mapping[str, Any], name: str, shape: tuple[int | None, ...]) -> Tensor:
    """An entry of saved progress, checked to be finite float64 of `shape`, where None is any length."""
    tensor = saved.get(name)
    if not isinstance(tensor, Tensor):
        raise ValueError(f"the saved state has no tensor {name}: it is damaged, or from another readout")
    fits = tensor.dim() == len(shape) and all(
        n in (None, m) for n, m in zip(shape, tensor.shape, strict=True)
    )
    if not fits or tensor.dtype != torch.float64:
        raise ValueError(
            f"the saved {name} must be float64 of shape {shape}, got {tensor.dtype} of {tuple(tensor.shape)}"
        )
    if not tensor.isfinite().all():
        raise ValueError(f"the saved {name} must be finite, got NaN or infinity")
    return tensor.detach()


def with_prefix(prefix: str, tensors: Mapping[str, Tensor]) -> dict[str, Tensor]:
    return {prefix + name: tensor for name, tensor in tensors.items()}


def numbered(parts: Iterable[Mapping[str, Tensor]]) -> dict[str, Tensor]:
    """The tensors of all `parts`, each under the prefix of its place: "0.", "1." and so on."""
    return {f"{index}.{name}": tensor for index, part in enumerate(parts) for name, tensor in part.items()}


def under_prefix(prefix: str, tensors: Mapping[str, Tensor]) -> dict[str, Tensor]:
    return {name.removeprefix(prefix): tensor for name, tensor in tensors.items() if name.startswith(prefix)}
