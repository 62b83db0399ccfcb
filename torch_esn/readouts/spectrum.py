"""Ridge regression in the eigenbasis of XᵀX, where every alpha costs next to nothing."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor
from typing_extensions import Self

from torch_esn_kernels.precision import exact_svd

Outputs = list[int] | slice  # which columns of Y

EPS = torch.finfo(torch.float64).eps
STEPS_PER_DECADE = 8


def alpha_grid(low: float, high: float, like: Tensor) -> Tensor:
    """The powers of 10^(1/8) from `low` up to `high`, and at least one.

    On a fixed grid, statistics that differ by rounding (other chunks, other ranks) give the same alpha.
    """
    first, last = (math.ceil(STEPS_PER_DECADE * math.log10(end) - 1e-6) for end in (low, max(low, high)))
    return like.new_tensor([10 ** (step / STEPS_PER_DECADE) for step in range(first, last + 1)])


def deviance(misfit: Tensor, log_determinant: Tensor, freedom: float) -> Tensor:
    """−2 log evidence per output, up to a constant, for each alpha.

    Weights are Gaussian with variance σ²/alpha, and each output has the noise variance σ² that suits it
    best. So an output's scale only adds a constant.

    Args:
        misfit: (alphas, outputs), the minimum of |y − Xw|² + alpha |w|².
        log_determinant: (alphas,), of I + XᵀX / alpha.
        freedom: The number of rows, less one for an intercept.
    """
    return freedom * misfit.log().mean(1) + log_determinant


@dataclass
class Spectrum:
    """X = U diag(√values) Vᵀ, without the directions that are lost in rounding."""

    values: Tensor  # (rank,)
    directions: Tensor  # (features, rank): Xᵀ U
    targets: Tensor  # (rank, outputs): Uᵀ Y
    residual: Tensor  # (outputs,): what no weights can explain

    @classmethod
    def of_rows(cls, x: Tensor, y: Tensor) -> Self:
        """By the singular values of X, which keeps all its digits."""
        left, singular, right = exact_svd(x)
        kept = singular > EPS * max(4.0, math.sqrt(max(x.shape))) * singular[:1].sum()
        return cls._projected(singular[kept] ** 2, right[kept].mT * singular[kept], left[:, kept], y)

    @classmethod
    def of_kernel(cls, x: Tensor, y: Tensor) -> Self:
        """By the eigenvalues of X Xᵀ: the dual form, for fewer rows than features."""
        values, left = sound_eigenpairs(x @ x.mT, EPS)
        return cls._projected(values, x.mT @ left, left, y)

    @classmethod
    def of_gram(cls, gram: Tensor, cross: Tensor, squares: Tensor, rounding: float) -> Self:
        """From XᵀX scaled to a unit diagonal, so that one large feature does not drown the rest."""
        scale = gram.diagonal().sqrt()
        scale = scale.masked_fill(scale <= EPS * scale.max(), math.inf)
        values, vectors = sound_eigenpairs(gram / scale / scale[:, None], rounding)
        x = (vectors * values.sqrt()).mT * scale.nan_to_num(posinf=0)
        y = (vectors / values.sqrt()).mT @ (cross / scale[:, None])
        spectrum = cls.of_rows(x, y)
        spectrum.residual += (squares - y.square().sum(0)).maximum(rounding * squares)
        return spectrum

    @classmethod
    def _projected(cls, values: Tensor, directions: Tensor, left: Tensor, y: Tensor) -> Self:
        targets = left.mT @ y
        return cls(values, directions, targets, (y - left @ targets).square().sum(0))

    def weights(self, alpha: float, outputs: Outputs) -> Tensor:
        """The solution of least norm, (features, outputs)."""
        return self.directions @ (self.targets[:, outputs] / (self.values[:, None] + alpha))

    def inverse_root(self, alpha: float) -> Tensor:
        """S with S Sᵀ = (XᵀX + alpha · I)⁻¹."""
        basis, _ = torch.linalg.qr(self.directions[:, self.values.argsort(descending=True)], mode="complete")
        values = torch.nn.functional.pad(
            self.values.sort(descending=True).values, (0, len(basis) - len(self.values))
        )
        return (basis * (values + alpha).rsqrt()).contiguous()

    def best_alpha(self, freedom: float, floor: float) -> float:
        """The alpha of greatest evidence, from `floor` up."""
        squares = self.residual + self.targets.square().sum(0)
        varying = squares > 0
        if not (len(self.values) and varying.any() and freedom > 0):
            return 1.0
        alphas = alpha_grid(floor, 1e4 * float(self.values.max()), self.values)
        gains = self.values / alphas[:, None]
        misfit = (1 + gains).reciprocal() @ self.targets.square() + self.residual + EPS**2 * squares
        return float(alphas[deviance(misfit[:, varying], gains.log1p().sum(1), freedom).argmin()])


def sound_eigenpairs(matrix: Tensor, rounding: float) -> tuple[Tensor, Tensor]:
    """The eigenvalues of a semi-definite matrix that stand clear of its rounding error, and their vectors."""
    values, vectors = torch.linalg.eigh(matrix)
    # A negative eigenvalue is pure rounding error, and so shows how large that is.
    noise = torch.maximum(rounding * (values[-1] + 8 * matrix.diagonal().max()), -2 * values[0])
    return values[values > noise], vectors[:, values > noise]
