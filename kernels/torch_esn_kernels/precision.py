"""Products that keep their digits whatever autocast and TF32 are set to."""

from contextlib import AbstractContextManager, nullcontext

import torch
from torch import Tensor

from torch_esn_kernels.compat import rounds_float32_products as _rounds_float32_products


def compute_dtype(dtype: torch.dtype) -> torch.dtype:
    """Half and bfloat16 are storage formats: arithmetic runs in float32 at least."""
    return torch.float64 if dtype == torch.float64 else torch.float32


def without_autocast(device: torch.device) -> AbstractContextManager:
    if device.type == "meta":
        return nullcontext()
    return torch.autocast(device.type, enabled=False)


def exact_linear(input: Tensor, weight: Tensor, bias: Tensor | None = None) -> Tensor:
    """`torch.nn.functional.linear` at full precision, in the dtype of `weight`.

    Readouts cancel large weights against each other, so the ten bits of TF32 would leave noise. The
    global setting is read and never changed: where it allows rounding, the product runs in float64.
    """
    dtype = compute_dtype(weight.dtype)
    if _rounds_float32_products("cpu" if weight.is_cpu else weight.device.type):
        dtype = torch.float64
    ready = input.dtype == weight.dtype == dtype and (bias is None or bias.dtype == dtype)
    if ready and weight.is_cpu and not torch.compiler.is_compiling() and not torch.is_autocast_enabled("cpu"):
        return torch.nn.functional.linear(input, weight, bias)  # the casts below would double a step's time
    with without_autocast(weight.device):
        offset = None if bias is None else bias.to(dtype)
        return torch.nn.functional.linear(input.to(dtype), weight.to(dtype), offset).to(weight.dtype)


def exact_batched_product(left: Tensor, right: Tensor) -> Tensor:
    """`torch.bmm` at full precision, in the same way."""
    dtype = torch.float64 if _rounds_float32_products(left.device.type) else left.dtype
    with without_autocast(left.device):
        return torch.bmm(left.to(dtype), right.to(dtype)).to(left.dtype)


def exact_svd(matrix: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """The reduced `torch.linalg.svd`, by the driver that torch advises for ill-conditioned matrices.

    Left to itself, cuSOLVER tries Jacobi's method first, which is meant for well-conditioned ones.
    """
    cusolver = matrix.is_cuda and "Magma" not in str(torch.backends.cuda.preferred_linalg_library())
    driver = "gesvd" if cusolver and not torch.version.hip else None
    return torch.linalg.svd(matrix, full_matrices=False, driver=driver)
