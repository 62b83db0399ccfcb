"""The extended Kalman filter over a vector of weights."""

import torch
from torch import Tensor


class KalmanFilter:
    """The measurement update of Jaeger (2002, eq. 5.9 and 5.10), with a block-diagonal covariance P.

        K = P H (I / rate + Hᵀ P H)⁻¹,    w ← w + K ξ,    P ← P - K Hᵀ P + process_noise · I

    Args:
        groups: Index tensors (blocks, weights in a block) that together name every weight once. One
            block of all weights is the full filter.
        covariance: The diagonal of P at the start.
        process_noise: The diagonal of Q.
        dtype: Of P.
    """

    def __init__(self, groups: list[Tensor], covariance: float, process_noise: float, dtype: torch.dtype):
        self.groups, self.process_noise = groups, process_noise
        self.blocks = [group.new_zeros(*group.shape, group.shape[1], dtype=dtype) for group in groups]
        for block in self.blocks:
            block.diagonal(0, 1, 2).fill_(covariance)

    def update(self, jacobian: Tensor, error: Tensor, rate: float) -> Tensor:
        """The change of the weights, from Hᵀ (measurements, weights) and ξ (measurements,)."""
        jacobian, error = jacobian.to(self.blocks[0].dtype), error.to(self.blocks[0].dtype)
        spread = torch.empty_like(jacobian)  # Hᵀ P
        for group, block in zip(self.groups, self.blocks, strict=True):
            spread[:, group] = torch.bmm(jacobian[:, group].transpose(0, 1), block).transpose(0, 1)
        innovation = spread @ jacobian.T
        if not innovation.isfinite().all():
            raise FloatingPointError("the filter's derivatives or covariance left the finite range")
        # A root of the inverse keeps P symmetric. With an infinite rate there may be only a pseudo-inverse.
        variances, directions = torch.linalg.eigh(innovation)
        informative = variances > len(variances) * torch.finfo(variances.dtype).eps * variances.abs().max()
        root = directions * torch.where(informative, (variances + 1 / rate).rsqrt(), 0)
        gain = spread.T @ root
        for group, block in zip(self.groups, self.blocks, strict=True):
            part = gain[group]
            block.baddbmm_(part, part.mT, alpha=-1).diagonal(0, 1, 2).add_(self.process_noise)
        return gain @ (error @ root)
