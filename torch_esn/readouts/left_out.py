"""The ridge solutions of a whole cross-validation, as one batch."""

from collections.abc import Sequence

import torch
from torch import Tensor

from torch_esn_kernels.precision import exact_svd


def maps_without_each(
    x: Sequence[Tensor], y: Sequence[Tensor], alphas: Sequence[float], *, precise: bool
) -> tuple[Tensor, Tensor]:
    """What `Ridge` finds without each block of float64 rows in turn, at each positive alpha.

    Args:
        x: The features of each block.
        y: Its targets.
        alphas: As for `Ridge`.
        precise: Whether to keep the digits that `solver="qr"` does. One decomposition of all rows then makes
            the features nearly orthonormal, so that their normal equations lose nothing.

    Returns:
        Weights (blocks, alphas, outputs, features) and biases (blocks, alphas, outputs); NaN where an alpha
        is lost in rounding.
    """
    features, targets = torch.cat(list(x)), torch.cat(list(y))
    mean, width = features.mean(0), features.shape[1]
    features, penalties = features - mean, features.new_tensor(alphas)[:, None].expand(-1, width)
    if precise:
        _, singular, directions = exact_svd(torch.linalg.qr(features, mode="r").R)
        squares = singular.square() + min(alphas)
        basis = directions.mT * squares.rsqrt()
        features, penalties = features @ basis, penalties[:, :1] / squares

    rows = torch.cat([features, torch.ones_like(targets[:, :1]), targets], 1)
    unknowns = features.shape[1] + 1
    sums = torch.stack([block[:, :unknowns].mT @ block for block in rows.split(list(map(len, x)))])
    others = torch.einsum("ij,jkl->ikl", 1 - torch.eye(len(sums)).to(sums), sums)  # No differences to cancel.
    solutions = torch.stack([_solved(one[:, :unknowns], one[:, unknowns:], penalties) for one in others]).mT
    weights = solutions[..., :-1] @ basis.mT if precise else solutions[..., :-1]
    return weights, solutions[..., -1] - weights @ mean


def _solved(gram: Tensor, cross: Tensor, penalties: Tensor) -> Tensor:
    """A solution for each row of `penalties`, which spare the last unknown."""
    systems = gram.repeat(len(penalties), 1, 1)
    systems.diagonal(dim1=1, dim2=2)[:, :-1] += penalties
    factors, failed = torch.linalg.cholesky_ex(systems)
    half = torch.linalg.solve_triangular(factors, cross, upper=False)
    solutions = torch.linalg.solve_triangular(factors.mT, half, upper=True)
    return solutions.masked_fill(failed[:, None, None] != 0, torch.nan)
