"""The Triton back end: the functions of `reference`, and the Gram update. None waits for the device."""

import torch

from torch_esn_kernels import shapes
from torch_esn_kernels.operands import Loop, Network
from torch_esn_kernels.shapes import Shape
from torch_esn_kernels.triton import launch
from torch_esn_kernels.triton.backward import adjoint, weight_gradient
from torch_esn_kernels.triton.circuit import run_circuit
from torch_esn_kernels.triton.closed_loop import generate
from torch_esn_kernels.triton.forward import advance, recurrence
from torch_esn_kernels.triton.gram import gram_update, narrow_update
from torch_esn_kernels.triton.gram_sliced import sliced_update
from torch_esn_kernels.triton.pooled_bank import pooled_bank
from torch_esn_kernels.triton.pooled_sums import pooled_sums

__all__ = [
    "SHAPES_OF",
    "adjoint",
    "advance",
    "generate",
    "gram_update",
    "loops_on_device",
    "narrow_update",
    "pooled_bank",
    "pooled_sums",
    "recurrence",
    "run_circuit",
    "sliced_update",
    "takes",
    "unavailable",
    "weight_gradient",
]

# The shapes of each function that has any.
SHAPES_OF = {
    "recurrence": tuple(shapes.SHAPES.values()),
    "adjoint": tuple(shapes.SHAPES.values()),
    "generate": (shapes.SINGLE, shapes.SPREAD, shapes.DENSE),
}


def unavailable(device: torch.device) -> str | None:
    """Why this back end cannot serve `device`, or None if it can."""
    if device.type == "cuda" or (device.type == "cpu" and launch.INTERPRETED):
        return None
    return (
        "Triton needs tensors on a CUDA or ROCm device; to run it slowly on the CPU, "
        "set TRITON_INTERPRET=1 before Python starts"
    )


def takes(function: str, shape: Shape | None, network: Network, loop: Loop | None = None) -> bool:
    """Whether `function` runs in `shape`. No network is too large."""
    return shape in SHAPES_OF.get(function, (None,))


def loops_on_device(shape: Shape) -> bool:
    """Whether one launch runs all the steps. Triton's programs never wait for each other."""
    return not shape.spread
