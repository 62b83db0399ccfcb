"""Starting a Triton kernel."""

from typing import Any

import numpy as np
import torch
import triton
from torch import Tensor

from torch_esn_kernels.shapes import multiprocessors

__all__ = ["INTERPRETED", "launch", "multiprocessors", "optional"]

INTERPRETED: bool = triton.knobs.runtime.interpret


def launch(kernel: Any, grid: tuple[int, ...], device: torch.device, warps: int, **arguments: Any) -> None:
    """Start `kernel` on the current stream of `device`, and do not wait for it."""
    if 0 in grid:
        return
    # One stage, as a pipelined time loop could fetch the next step's states ahead of the barrier.
    options = {"num_warps": warps, "num_stages": 1, "enable_fp_fusion": True}
    if not torch.version.hip:
        # All the registers that a program can have: left to choose, ptxas spills to fit two programs.
        options["maxnreg"] = min(255, 2**16 // (32 * warps))
    # The interpreter computes with NumPy, which would warn of overflow in values that are then discarded.
    with np.errstate(all="ignore"), torch.cuda.device(device if device.type == "cuda" else -1):
        kernel[grid](**arguments, **options)


def optional(name: str, tensor: Tensor | None, like: Tensor, dtype: torch.dtype | None = None) -> dict:
    """The arguments `name` and `has_name`. A flag, unlike None, does not call for another binary."""
    if tensor is None:
        tensor = like.new_empty(0, dtype=dtype)
    return {name: tensor.contiguous(), f"has_{name}": int(tensor.numel() > 0)}
