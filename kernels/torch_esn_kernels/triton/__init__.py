"""The Triton back end: the functions of `reference`, and the Gram update. None waits for the device."""

import torch

from torch_esn_kernels.triton import launch
from torch_esn_kernels.triton.backward import adjoint, weight_gradient
from torch_esn_kernels.triton.closed_loop import generate
from torch_esn_kernels.triton.forward import recurrence
from torch_esn_kernels.triton.gram import gram_update
from torch_esn_kernels.triton.gram_sliced import sliced_update

__all__ = [
    "adjoint",
    "generate",
    "gram_update",
    "recurrence",
    "sliced_update",
    "unavailable",
    "weight_gradient",
]


def unavailable(device: torch.device) -> str | None:
    """Why this back end cannot serve `device`, or None if it can."""
    if device.type == "cuda" or (device.type == "cpu" and launch.INTERPRETED):
        return None
    return (
        "Triton needs tensors on a CUDA or ROCm device; to run it slowly on the CPU, "
        "set TRITON_INTERPRET=1 before Python starts"
    )
