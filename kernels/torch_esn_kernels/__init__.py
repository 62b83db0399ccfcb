"""The kernels of torch_esn: tensors in, tensors out. An internal package; use `torch_esn`."""

from torch_esn_kernels.backends import BACKENDS, last_backend
from torch_esn_kernels.circuits import Circuit, Lesson
from torch_esn_kernels.functional import generate, recurrence, step
from torch_esn_kernels.operands import ACTIVATIONS, Activation, Loop, Network, block_diagonal
from torch_esn_kernels.precision import compute_dtype, exact_linear

__all__ = [
    "ACTIVATIONS",
    "BACKENDS",
    "Activation",
    "Circuit",
    "Lesson",
    "Loop",
    "Network",
    "block_diagonal",
    "compute_dtype",
    "exact_linear",
    "generate",
    "last_backend",
    "recurrence",
    "step",
]
