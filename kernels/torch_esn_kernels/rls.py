"""Recursive least squares on a square root S of the inverse correlation matrix, P = S Sᵀ.

Whatever rounding does to S, P stays symmetric and positive. Nothing is changed in place. Off the
CPU nothing branches on a value, so the host never waits for the device.
"""

import torch
from torch import Tensor

from torch_esn_kernels import blas

Number = float | Tensor

_BLOCK_ROWS = 64
_CONDITION = 1e10  # Up to this condition number, the normal equations keep enough digits.
_CANCELLATION = 1e4  # The most by which a Cholesky pivot may fall short of its diagonal entry.
_SURPRISE = 1e6  # Beyond this variance, a row shrinks S by so much that what is left needs QR's digits.


def number(value: Tensor) -> Number:
    """A float on the CPU, where its arithmetic is quicker. Elsewhere the tensor, which is not waited for."""
    return float(value) if blas.serves(value) else value


def learn_row(root: Tensor, x: Tensor, strength: Number, growth: float) -> tuple[Tensor, Tensor]:
    """Potter's update for one row of weight `strength`, after which S is multiplied by `growth`.

    Returns the new S, and the gain by which the row's error moves the weights.
    """
    z = x @ root
    variance = 1 + strength * number(z @ z)
    gain = (root @ z).mul_(strength / variance)
    return torch.addr(root, gain, z.mul_(-growth / (1 + variance**-0.5)), beta=growth), gain


def learn_rows(
    root: Tensor, x: Tensor, errors: Tensor, strengths: Tensor, growth: float
) -> tuple[Tensor, Tensor, Tensor]:
    """`learn_row` for rows (n, features) in order, given their `errors` under the weights before the first.

    Returns the new S, the change of the weights (features, outputs), and how far the earlier rows moved
    each row's prediction (n, outputs).
    """
    if blas.serves(root) and len(x) >= len(root) >= 2 * _BLOCK_ROWS:
        learned = _by_normal_equations(root, x, errors, strengths.sqrt()[:, None])
        if learned is not None:
            root, change, moved = learned
            return root * growth, change, moved
    change, moves = x.new_zeros(len(root), errors.shape[1]), []
    for rows, error, strength in zip(
        *(part.split(_BLOCK_ROWS) for part in (x, errors, strengths)), strict=True
    ):
        earlier = rows @ change
        root, step, moved = _learn_block(root, rows, error - earlier, strength)
        change += step
        moves.append(earlier + moved)
    return root.mul_(growth), change, torch.cat(moves)


def _learn_block(root: Tensor, x: Tensor, errors: Tensor, strengths: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """`learn_rows` for a few rows, by matrix products.

    With Z the weighted rows times S, the Cholesky factor L of I + Z Zᵀ makes each row's error independent
    of the rows before it. So L⁻¹ turns `errors` under the block's first weights into those row by row.
    """
    scale = strengths.sqrt()[:, None]
    unweighted = x @ root
    z = scale * unweighted
    identity = torch.eye(len(x), dtype=x.dtype, device=x.device)
    overlap = unweighted @ z.mT if blas.serves(x) else None  # Telling whether it is sound takes a wait.
    if overlap is not None and (lower := _sound_factor(torch.addcmul(identity, scale, overlap))) is not None:
        inverse = _solve(lower, identity)
        whitened, influence = inverse @ z, overlap @ inverse.mT
    else:
        # Under a weak prior Z Zᵀ rounds the identity away. QR gives L and L⁻¹ Z without forming it.
        basis, upper = torch.linalg.qr(torch.cat([z, identity], 1).mT)
        signs = upper.diagonal().sign()
        lower, whitened = upper.mT * signs, (basis[: len(root)] * signs).mT
        influence = unweighted @ whitened.mT
    innovations = _solve(lower, scale * errors)
    gains = root @ whitened.mT
    shrink = _solve(lower + identity, identity) @ z
    return root.addmm(gains, shrink, alpha=-1), gains @ innovations, influence.tril_(-1) @ innovations


def _sound_factor(covariance: Tensor) -> Tensor | None:
    """The Cholesky factor, if it has kept enough digits."""
    lower, failed = torch.linalg.cholesky_ex(covariance)
    limits = (_CANCELLATION * lower.diagonal().square()).clamp(max=_SURPRISE)
    return lower if (failed == 0) & (covariance.diagonal() < limits).all() else None


def _by_normal_equations(
    root: Tensor, x: Tensor, errors: Tensor, scale: Tensor
) -> tuple[Tensor, Tensor, Tensor] | None:
    """`learn_rows` on P⁻¹, which takes fewer and larger products; None if it is too ill-conditioned.

    SciPy has symmetric products, but its threads would spin against torch's and lose more than they save.
    """
    covariance = root @ root.mT
    factor, failed = torch.linalg.cholesky_ex(covariance)
    if failed:
        return None
    information = torch.cholesky_inverse(factor)
    trace = information.trace() + (torch.linalg.vector_norm(x, dim=1) * scale[:, 0]).square().sum()
    if not trace * covariance.diagonal().max() < _CONDITION:
        return None
    factor = torch.linalg.cholesky(information)
    change, moves = x.new_zeros(len(root), errors.shape[1]), []
    step = min(512, len(root) // 2)
    for rows, error, weights in zip(*(part.split(step) for part in (x, errors, scale)), strict=True):
        earlier = rows @ change
        error = weights * (error - earlier)
        whitened = _solve(factor, rows.mT)
        overlap = (whitened.mT @ whitened).mul_(weights.mT)
        inner = weights * overlap
        inner.diagonal().add_(1)
        lower = torch.linalg.cholesky(inner)
        influence = _solve(lower, overlap.mT).mT.tril_(-1)
        moves.append(earlier.addmm_(influence, _solve(lower, error)))
        weighted = weights * rows
        factor = torch.linalg.cholesky(information.addmm_(weighted.mT, weighted))
        # torch.cholesky_solve gives the same, more slowly.
        change += torch.linalg.solve_triangular(factor.mT, _solve(factor, weighted.mT @ error), upper=True)
    identity = torch.eye(len(root), dtype=x.dtype, device=x.device)
    return _solve(factor, identity).mT.contiguous(), change, torch.cat(moves)


def _solve(lower: Tensor, right: Tensor) -> Tensor:
    return torch.linalg.solve_triangular(lower, right, upper=False)


def held_back(root: Tensor, alpha: float) -> Tensor:
    """The root of (P⁻¹ + alpha · I)⁻¹ if the mean of P's diagonal is above 1 / alpha, else `root`."""
    inflated = torch.linalg.vector_norm(root).square() * alpha > len(root)
    if blas.serves(root) and not inflated:
        return root
    inner = (root.mT @ root).mul_(alpha)
    inner.diagonal().add_(1)
    return torch.where(inflated, _solve(torch.linalg.cholesky_ex(inner).L, root.mT).mT, root).contiguous()
