"""Least-squares problems posed by statistics: weights for an alpha, and the alpha of greatest evidence."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from functools import cache, cached_property

import numpy as np
import torch
from torch import Tensor

from torch_esn._warning import warn
from torch_esn.readouts import evidence
from torch_esn.readouts.spectrum import EPS, Outputs, Spectrum, alpha_grid
from torch_esn_kernels import cholesky
from torch_esn_kernels import gram as kernels

_PILOT_FEATURES = 160  # Up to here the evidence is exact; beyond, so many features give the first guess.
_SPECTRUM_FEATURES = 2048  # Beyond, eigenvalues cost too much time and memory for a fallback.


class System(ABC):
    """Minimise |Y − X W|² + alpha |W|²."""

    @abstractmethod
    def finite(self) -> bool: ...

    @property
    @abstractmethod
    def spectrum(self) -> Spectrum: ...

    @abstractmethod
    def best_alpha(self) -> float: ...

    @abstractmethod
    def weights(self, alpha: float, outputs: Outputs) -> tuple[Tensor, float]:
        """The columns `outputs` of W, by the quickest sound route, and the alpha that was used."""


class GramSystem(System):
    """The normal equations. `row`, if given, is one more row [x y] that the sums do not hold."""

    def __init__(
        self,
        storage: Tensor,
        cross: Tensor,
        squares: Tensor,
        row: Tensor | None,
        freedom: float,
        rounding: float,
    ) -> None:
        self.storage, self.freedom, self.rounding = storage, freedom, rounding
        self.cross, self.squares, self.row = cross, squares, None
        self.diagonal = _on_host(storage.diagonal(-1)).copy()
        if row is not None:
            self.row, targets = row[:, : len(cross)], row[0, len(cross) :]
            self.cross, self.squares = cross + self.row.mT * targets, squares + targets.square()
            self.diagonal += _on_host(self.row[0].square())
        self._latest: tuple[float, Tensor | None] | None = None

    def finite(self) -> bool:
        parts = (self.diagonal, _on_host(self.cross), _on_host(self.squares))
        return all(np.isfinite(part).all() for part in parts)

    @cached_property
    def floor(self) -> float:
        """The size of the rounding error in the eigenvalues: smaller alphas mean nothing."""
        count, typical = self.varying
        return 8 * self.rounding * math.sqrt(count) * typical if count else 1.0

    @cached_property
    def varying(self) -> tuple[int, float]:
        """The number of features that vary, and the median of their sums of squares."""
        squares = self.diagonal[self.diagonal > EPS**2 * self.diagonal.max()]
        return len(squares), float(np.sort(squares)[(len(squares) - 1) // 2]) if len(squares) else math.inf

    @cached_property
    def spectrum(self) -> Spectrum:
        return self._spectrum_of(torch.arange(len(self.cross), device=self.cross.device))

    def _spectrum_of(self, features: Tensor) -> Spectrum:
        gram = kernels.symmetric(self.storage[1:][features[:, None], features])
        if self.row is not None:
            gram += self.row[:, features].mT * self.row[:, features]
        return Spectrum.of_gram(gram, self.cross[features], self.squares, self.rounding)

    def _factor(self, alpha: float) -> Tensor | None:
        if self._latest is None or self._latest[0] != alpha:
            self._latest = None
            factor = cholesky.factorise(self.storage, alpha, self.row)
            # A pivot that is all rounding error can be positive by chance.
            if (
                factor is not None
                and not (_on_host(factor.diagonal()) ** 2 > 16 * self.rounding * self.diagonal).all()
            ):
                factor = None
            self._latest = alpha, factor
        return self._latest[1]

    def _factor_from(self, alpha: float) -> tuple[Tensor, float]:
        """The first factor that exists at alpha, 10 alpha, 100 alpha and so on."""
        while (factor := self._factor(alpha)) is None:
            alpha *= 10
            if not math.isfinite(alpha):
                raise ValueError("the statistics are damaged: no alpha makes the Gram matrix positive")
        return factor, alpha

    def weights(self, alpha: float, outputs: Outputs) -> tuple[Tensor, float]:
        if self.rounding > EPS and alpha < 2 * self.floor:
            warn(
                f"alpha={alpha:.2g} is within the rounding error of products='float32', which therefore "
                "limits this fit: gather all the statistics with products='auto'"
            )
        factor = self._factor(alpha)
        # In the directions that no row spans, a tiny alpha would turn rounding errors into weights.
        unspanned = self.freedom < len(self.cross) and alpha < 1e4 * self.floor
        if (factor is None or unspanned) and len(self.cross) <= _SPECTRUM_FEATURES:
            return self.spectrum.weights(alpha, outputs), alpha
        if factor is None:
            factor, raised = self._factor_from(max(10 * alpha, self.floor))
            warn(
                f"alpha={alpha:g} is below the rounding error of the Gram matrix, so {raised:.2g} is used; "
                "solver='qr' can go lower"
            )
            alpha = raised
        return cholesky.solve(factor, self.cross[:, outputs]), alpha

    def best_alpha(self) -> float:
        features, varying = len(self.cross), self.squares > 0
        if features <= _PILOT_FEATURES:
            return self.spectrum.best_alpha(self.freedom, self.floor)
        if not (varying.any() and self.diagonal.any() and self.freedom > 0):
            return 1.0
        cross, squares = self.cross[:, varying], self.squares[varying]
        pilot = torch.linspace(
            0, features - 1, _PILOT_FEATURES, dtype=cross.dtype, device=cross.device
        ).long()
        low, high = self.floor, 1e4 * float(self.diagonal.sum())
        alpha = self._spectrum_of(pilot).best_alpha(self.freedom, low)
        alpha = float(alpha_grid(min(alpha, float(self.diagonal.mean())) + low, 0, cross)[0])
        while True:
            factor, tried = self._factor_from(alpha)
            low = tried if tried > alpha else low
            weights = cholesky.solve(factor, cross)
            penalty = tried * weights.square().sum(0)
            misfit = (squares - (weights * cross).sum(0)).maximum(penalty + self.rounding * squares)
            alphas = alpha_grid(max(low, tried / evidence.REACH), min(high, tried * evidence.REACH), cross)
            deviance = evidence.nearby_deviance(factor, tried, weights, misfit, self.freedom, alphas)
            alpha = float(alphas[deviance.argmin()])
            del factor
            if 1 / 1.5 < alpha / tried < 1.5:
                return tried
            if 2 / evidence.REACH < alpha / tried < evidence.REACH / 2:
                return alpha
            low, high = (2 * tried, high) if alpha > tried else (low, tried / 2)


def _on_host(values: Tensor) -> np.ndarray:
    return values.cpu().numpy()


class RootSystem(System):
    """Rows [x y], or any matrix with the same products of columns."""

    def __init__(self, root: Tensor, features: int, freedom: float) -> None:
        self.x, self.y, self.freedom = root[:, :features], root[:, features:], freedom
        self.dual = len(root) < features

    def finite(self) -> bool:
        return all(torch.linalg.vector_norm(part).square().isfinite() for part in (self.x, self.y))

    @cached_property
    def spectrum(self) -> Spectrum:
        return (Spectrum.of_kernel if self.dual else Spectrum.of_rows)(self.x, self.y)

    def best_alpha(self) -> float:
        floor = (EPS if self.dual else 1e4 * EPS**2) * float(self.spectrum.values.sum())
        return self.spectrum.best_alpha(self.freedom, floor)

    def weights(self, alpha: float, outputs: Outputs) -> tuple[Tensor, float]:
        features = self.x.shape[1]
        if not self.dual and "spectrum" not in vars(self):
            # The penalty is that of extra rows √alpha · I with zero targets.
            rows = torch.cat([self.x, self.y[:, outputs]], 1)
            lower = kernels.zeros(rows.shape[1], rows.shape[1], self.x)
            lower.diagonal()[:features] = math.sqrt(alpha)
            kernels.add_to_factor(lower, rows)
            upper, targets = lower.mT[:features, :features], lower.mT[:features, features:]
            if (upper.diagonal().abs() > 1e3 * EPS * torch.linalg.vector_norm(self.x, dim=0)).all():
                return torch.linalg.solve_triangular(upper, targets, upper=True), alpha
        return self.spectrum.weights(alpha, outputs), alpha


class RefinedSystem(System):
    """The normal equations of float32 rows, and the rows themselves for alphas at the Gram matrix's floor.

    On noise-free data the evidence goes on rising below that floor, until it meets the rounding of the rows
    themselves. At the floor, the Gram matrix's own rounding would move the weights by a tenth.
    """

    def __init__(self, gram: GramSystem, from_rows: Callable[[], System]) -> None:
        self.gram, self.from_rows = gram, cache(from_rows)

    def finite(self) -> bool:
        return self.gram.finite()

    @property
    def spectrum(self) -> Spectrum:
        return self.gram.spectrum

    @property
    def floor(self) -> float:
        """Four times what rounding to float32 adds to a sum of squares, so that little of it is fitted."""
        return 4 * torch.finfo(torch.float32).eps ** 2 / 12 * self.gram.varying[1]

    def _system_for(self, alpha: float) -> System:
        return self.from_rows() if self.floor <= alpha < 2 * self.gram.floor else self.gram

    def best_alpha(self) -> float:
        system = self._system_for(alpha := self.gram.best_alpha())
        return alpha if system is self.gram else system.spectrum.best_alpha(self.gram.freedom, self.floor)

    def weights(self, alpha: float, outputs: Outputs) -> tuple[Tensor, float]:
        return self._system_for(alpha).weights(alpha, outputs)
