"""Ridge regression whose alpha is chosen by the exact leave-one-out error (Rifkin and Lippert 2007)."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import torch
from torch import Tensor
from typing_extensions import Self

from torch_esn import _checks
from torch_esn.data.arrays import Data
from torch_esn.readouts import memory
from torch_esn.readouts.accumulators import GramAccumulator
from torch_esn.readouts.linear import LinearReadout
from torch_esn.readouts.rows import NonFiniteError, as_rows, float64_device, learning
from torch_esn.readouts.spectrum import alpha_grid

Rows = tuple[Tensor, Tensor, Tensor]  # x, y and weights

# The alphas that are tried, relative to the mean eigenvalue of the centred rows' Gram matrix.
_LOWEST, _HIGHEST = 1e-5, 1e3
_BLOCK, _BAND = 512, 128
_MOST_HELD_OUT = 4096


class HeldOut(NamedTuple):
    """Rows as a fit on all the other rows predicts them."""

    predictions: Tensor
    targets: Tensor


@dataclass(frozen=True)
class _Trial:
    """What every alpha has done on the rows scored so far."""

    alphas: Tensor
    errors: Tensor  # (alphas,): Σ weight · |y − prediction|²
    residuals: tuple[Tensor, ...] = ()  # (rows, alphas, outputs), of every `stride`th row
    targets: tuple[Tensor, ...] = ()
    stride: int = 1
    seen: int = 0

    def after(self, residuals: Tensor, y: Tensor, weight: Tensor) -> "_Trial":
        kept = slice(-self.seen % self.stride, None, self.stride)
        return replace(
            self,
            errors=self.errors + weight @ residuals.square().sum(2),
            residuals=(*self.residuals, residuals[kept].clone()),
            targets=(*self.targets, y[kept].clone()),
            seen=self.seen + len(y),
        )


class LeaveOneOutRidge(LinearReadout):
    """A ridge readout, with a free intercept, at the alpha that best predicts each row from all the others.

    Use it where rows are independent cases, such as pooled sequences. For steps of a series, whose
    neighbours give each other away, use `Ridge`.

    While rows are no more than features it keeps them, and solves in the dual. Beyond that they stream
    through a `GramAccumulator`, and a second pass over the same rows scores every alpha. Either way one
    eigendecomposition serves all alphas, and memory stays within a few matrices of `in_features` squared.

    Args:
        in_features: Columns of x.
        out_features: Columns of y. They share one alpha.
        alphas: Those to choose from; by default four a decade, over eight decades that suit the rows.
        device: Of the parameters, the statistics and the solve.
        dtype: Of the parameters.

    Attributes:
        alpha_: The chosen alpha, or None before a fit.
        errors_: For each alpha of the latest fit, the weighted mean squared leave-one-out error.
        held_out_: Leave-one-out predictions and their targets, for up to 4096 evenly spaced rows.

    Examples:
        >>> x = torch.rand(30, 100)
        >>> ridge = LeaveOneOutRidge(100, 1, alphas=[0.1, 1e6]).fit(x + x[:, :1], x[:, :1])
        >>> ridge.alpha_, ridge.held_out_.predictions.shape
        (0.1, torch.Size([30, 1]))
    """

    _fixed = ("in_features", "out_features", "alphas")
    _adopted = ("_learned", "alpha_")

    def __init__(
        self,
        in_features: int,
        out_features: int,
        *,
        alphas: Sequence[float] | None = None,
        device: torch.device | str | None = None,
        dtype: torch.dtype | None = None,
    ) -> None:
        super().__init__(in_features, out_features, True, device, dtype)
        if alphas is not None and not (hasattr(alphas, "__len__") and len(alphas)):
            raise ValueError(f"alphas must be None or a list of positive numbers, got {alphas!r}")
        self.alphas = None if alphas is None else [_checks.positive("alphas", alpha) for alpha in alphas]
        self.alpha_: float | None = None
        self.errors_: dict[float, float] = {}
        self.held_out_: HeldOut | None = None
        self.reset()

    def reset(self) -> None:
        """Forget the rows and free their memory. The weights stay."""
        device = float64_device(self.weight.device)
        self._unregistered = [GramAccumulator(self.in_features, self.out_features, device=device)]
        self._rows: tuple[Rows, ...] = ()
        self._second_pass: tuple[_Primal, _Trial] | None = None

    @property
    def wants_another_pass(self) -> bool:
        return self._second_pass is not None

    @learning()
    def accumulate(self, x: Data, y: Data, sample_weight: Data = None) -> None:
        """Take rows, with one weight for each."""
        rows, (statistics,) = self._checked_rows(x, y, sample_weight), self._unregistered
        if self._second_pass:
            primal, trial = self._second_pass
            for x, y, weight in zip(*(part.split(_BLOCK) for part in rows), strict=True):
                trial = trial.after(primal.residuals(x, y, weight, trial.alphas), y, weight)
            self._second_pass = primal, trial
            return
        self._rows = (*self._rows, rows)
        if not statistics.empty or sum(len(x) for x, _, _ in self._rows) > self.in_features:
            for part in self._rows:
                statistics.update(*part)
            self._rows = ()

    @learning()
    def solve(self, alpha: Any = None) -> Self:
        """Set the weights and forget the rows, or else ask for the second pass."""
        _checks.choice("alpha, which this readout chooses from its alphas,", alpha, [None])
        (statistics,) = self._unregistered
        system: _Primal | _Dual
        if self._second_pass:
            system, trial = self._second_pass
            if trial.seen != system.count:
                raise ValueError(f"the second pass must bring the same {system.count} rows, got {trial.seen}")
        elif statistics.empty:
            system = _Dual(self._rows)
            trial = self._new_trial(system)
            trial = trial.after(system.residuals(trial.alphas), system.y, system.weight)
        else:
            system = _Primal(statistics)
            self.reset()
            self._second_pass = system, self._new_trial(system)
            return self
        best = int(trial.errors.argmin())
        weight = system.weights(trial.alphas[best]).mT
        self._set_map(weight, system.target_mean - weight @ system.feature_mean)
        errors, targets = trial.errors / system.total / self.out_features, torch.cat(trial.targets)
        self.alpha_ = float(trial.alphas[best])
        self.errors_ = dict(zip(trial.alphas.tolist(), errors.tolist(), strict=True))
        self.held_out_ = HeldOut(targets - torch.cat([part[:, best] for part in trial.residuals]), targets)
        self.reset()
        return self

    def _checked_rows(self, x: Data, y: Data, sample_weight: Data) -> Rows:
        """Copies of the rows that have any weight."""
        device = float64_device(self.weight.device)
        x, y, weight = as_rows(x, y, sample_weight, self.in_features, self.out_features, device)
        if weight is not None and weight.shape[1] > 1:
            raise ValueError(f"sample_weight must hold one weight a row, got {weight.shape[1]}: use Ridge")
        weight = x.new_ones(len(x), dtype=torch.float64) if weight is None else weight[:, 0].double()
        kept = weight.nonzero()[:, 0]
        return x.index_select(0, kept), y[kept].double(), weight[kept]

    def _new_trial(self, system: "_Primal | _Dual") -> _Trial:
        values, scale = system.values, float(system.values.mean()) or 1.0
        grid = alpha_grid(_LOWEST * scale, _HIGHEST * scale, values)[::2]
        alphas = grid if self.alphas is None else values.new_tensor(self.alphas)
        return _Trial(alphas, torch.zeros_like(alphas), stride=-(-system.count // _MOST_HELD_OUT))

    def _config(self) -> dict[str, Any]:
        return {name: getattr(self, name) for name in self._fixed}


class _Dual:
    """The eigenvectors of X Xᵀ, for rows that are centred and scaled by the roots of their weights."""

    def __init__(self, rows: Sequence[Rows]) -> None:
        self.count = sum(len(x) for x, _, _ in rows)
        if self.count < 2:
            raise ValueError(f"leaving one out needs at least 2 rows of positive weight, got {self.count}")
        self._parts = [x for x, _, _ in rows]
        self.y, self.weight = (torch.cat([row[place] for row in rows]) for place in (1, 2))
        self.total, self._roots = self.weight.sum(), self.weight.sqrt()[:, None]
        self.target_mean = self.weight @ self.y / self.total
        _require_room(self.count, self.y.device)
        kernel, means = self.y.new_zeros(self.count, self.count), []
        for columns in zip(*(x.split(_BLOCK, 1) for x in self._parts), strict=True):
            block = torch.cat(columns).double()
            means.append(self.weight @ block / self.total)
            _add_lower_products(kernel, block.sub_(means[-1]))
        self.feature_mean = torch.cat(means)
        if not (kernel.diagonal().isfinite().all() and self.y.isfinite().all()):
            raise NonFiniteError("x and y must be finite, got NaN or infinity")
        # Centring has emptied the intercept's direction. Lifted above all others, it is last, and is dropped.
        lift = (2 * float(self.weight @ kernel.diagonal()) or 1.0) / self.total
        values, vectors = torch.linalg.eigh(kernel.add_(lift).mul_(self._roots).mul_(self._roots.mT))
        rounding = self.count * torch.finfo(values.dtype).eps * values[-1]
        self.values, self._vectors = values.where(values > rounding, 0)[:-1], vectors[:, :-1]
        self._targets = self._vectors.mT @ (self._roots * (self.y - self.target_mean))

    def residuals(self, alphas: Tensor) -> Tensor:
        """(rows, alphas, outputs): each row's target less its prediction from the others."""
        inverse = 1 / (self.values[:, None] + alphas)
        duals = self._vectors @ (inverse[..., None] * self._targets[:, None]).flatten(1)
        return (
            duals.unflatten(1, (len(alphas), -1))
            / (self._vectors.square() @ inverse * self._roots)[..., None]
        )

    def weights(self, alpha: Tensor) -> Tensor:
        duals = self._roots * (self._vectors @ (self._targets / (self.values[:, None] + alpha)))
        blocks = [block for x in self._parts for block in x.split(64)]
        product = -duals.sum(0)[:, None] * self.feature_mean
        for block, own in zip(blocks, duals.split([len(block) for block in blocks]), strict=True):
            product.addmm_(own.mT, block.double())
        return product.mT


class _Primal:
    """The eigenvectors of XᵀX, in whose basis a row's leverage is cheap for every alpha."""

    def __init__(self, statistics: GramAccumulator) -> None:
        self.count, self.total = statistics.count, statistics.total_weight
        self.feature_mean, self.target_mean = statistics.feature_mean, statistics.target_mean
        _require_room(statistics.in_features, self.total.device)
        matrix, cross = statistics.gram, statistics.cross
        if not (matrix.diagonal().isfinite().all() and cross.isfinite().all()):
            raise NonFiniteError("x and y must be finite, got NaN or infinity")
        values, self._vectors = torch.linalg.eigh(matrix)
        self.values, self._targets = values.clamp(min=0), self._vectors.mT @ cross.mT

    def residuals(self, x: Tensor, y: Tensor, weight: Tensor, alphas: Tensor) -> Tensor:
        """As for `_Dual`, for some of the rows."""
        rotated, inverse = (x - self.feature_mean) @ self._vectors, 1 / (self.values[:, None] + alphas)
        fitted = rotated @ (inverse[..., None] * self._targets[:, None]).flatten(1)
        leverage = weight[:, None] * (1 / self.total + rotated.square() @ inverse)
        misfit = (y - self.target_mean)[:, None] - fitted.unflatten(1, (len(alphas), -1))
        return misfit / (1 - leverage).clamp(min=1e-15)[..., None]

    def weights(self, alpha: Tensor) -> Tensor:
        return self._vectors @ (self._targets / (self.values[:, None] + alpha))


def _add_lower_products(lower: Tensor, rows: Tensor) -> None:
    """lower += rows rowsᵀ, up to the diagonal. SciPy has a routine, but its threads would fight torch's."""
    for start in range(0, len(rows), _BAND):
        stop = start + _BAND
        lower[start:stop, :stop].addmm_(rows[start:stop], rows[:stop].mT)


def _require_room(size: int, device: torch.device) -> None:
    what = f"an eigendecomposition of size {size:,}"
    memory.require(4 * 8 * size**2, device, what, "Use fewer features: that size is at most their number.")
