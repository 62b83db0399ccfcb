"""Ridge regression as a differentiable function."""

import torch
from torch import Tensor

from torch_esn import _checks
from torch_esn.readouts.rows import check_values, flattened, float64_device
from torch_esn_kernels import blas


def ridge_solve(
    x: Tensor, y: Tensor, alpha: float | Tensor, *, bias: bool = True, sample_weight: Tensor | None = None
) -> tuple[Tensor, Tensor | None]:
    """The weight and bias of `Ridge`, with gradients to `x`, `y`, `alpha` and `sample_weight`.

    Use it to train what comes before a readout through the readout's closed form. It holds all rows,
    computes in float64, and takes the dual form when rows are fewer than features.

    Args:
        x: (..., in_features); the leading dimensions count rows.
        y: (..., out_features).
        alpha: Above 0: a number, or a tensor of shape () or (out_features,).
        bias: Whether there is a free intercept.
        sample_weight: (...) or (..., out_features). A weight of 0 hides its target, even a NaN.

    Returns:
        weight (out_features, in_features) and bias (out_features,) or None, in the dtype of `x`.
    """
    for name, value in {
        "x": x,
        "y": y,
        "sample_weight": x if sample_weight is None else sample_weight,
    }.items():
        if not isinstance(value, Tensor) or value.is_complex():
            raise TypeError(
                f"{name} must be a real tensor, got {getattr(value, 'dtype', type(value).__name__)}"
            )
    if x.dim() < 2 or x.numel() == 0 or y.numel() == 0 or not x.is_floating_point():
        raise ValueError(
            f"x must be floating-point rows (..., in_features), got {x.dtype} of {tuple(x.shape)}"
        )
    bias = _checks.flag("bias", bias)
    outputs, device = y.shape[-1] if y.dim() == x.dim() else 1, float64_device(x.device)
    rows, targets, weight = flattened(x, y, sample_weight, x.shape[-1], outputs, device)
    on_host = not torch.compiler.is_compiling() and blas.serves(rows)
    if on_host or not (isinstance(alpha, Tensor) or torch.compiler.is_compiling()):
        _checks.per_item("alpha", alpha, outputs, 0, above=True)
    if on_host:
        check_values(rows.detach(), targets.detach(), None if weight is None else weight.detach())
        if weight is not None and not weight.any(0).all():
            raise ValueError("every row of an output has a sample_weight of 0: there is nothing to fit")
    alphas = torch.as_tensor(alpha, dtype=torch.float64, device=device).reshape(-1, 1, 1)
    rows, targets = rows.double(), targets.double()
    # One problem for all outputs, or a batch with one for each.
    weight = rows.new_ones(1, len(rows), 1) if weight is None else weight.mT[:, :, None]
    targets = targets[None] if len(alphas) == len(weight) == 1 else targets.mT[:, :, None]
    shares = bias * weight.mT / weight.sum(1, keepdim=True)
    row_mean, target_mean = shares @ rows, shares @ targets
    rows, targets = rows - row_mean, targets - target_mean
    weighted = (weight * rows).mT
    penalty = alphas * torch.eye(min(rows.shape[1:]), dtype=torch.float64, device=device)
    if rows.shape[1] < rows.shape[2]:
        solution = weighted @ torch.linalg.solve(rows @ weighted + penalty, targets)
    else:
        solution = torch.linalg.solve(weighted @ rows + penalty, weighted @ targets)
    intercept = (target_mean - row_mean @ solution).reshape(outputs).to(x) if bias else None
    return solution.mT.reshape(outputs, -1).to(x), intercept
