"""The ridge readout."""

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import Any, NamedTuple, Self

import numpy as np
import torch
from torch import Tensor

from torch_esn import _checks
from torch_esn.readouts.accumulators import Accumulator, GramAccumulator, QRAccumulator, RowAccumulator
from torch_esn.readouts.linear import OfflineReadout
from torch_esn.readouts.rows import NonFiniteError, learning
from torch_esn_kernels import BACKENDS

Alpha = str | float | list[float]

_SOLVERS = {"cholesky": GramAccumulator, "qr": QRAccumulator, "pinv": QRAccumulator, "dual": RowAccumulator}


class AlphaScores(NamedTuple):
    """A grid of alphas, scored on held-out rows."""

    alphas: Tensor
    """The grid, (alphas,)."""
    errors: Tensor
    """Mean squared errors, (alphas, out_features)."""
    best: float | list[float]
    """The alpha that the readout now has, or one per output."""


def checked_alpha(alpha: Any, outputs: int) -> Alpha:
    if isinstance(alpha, str):
        if alpha != "auto":
            raise ValueError(f"alpha must be 'auto', a number or one number per output, got {alpha!r}")
        return alpha
    return _collapsed(_checks.per_item("alpha", alpha, outputs, 0).tolist())


def _collapsed(alphas: list[float]) -> float | list[float]:
    return alphas[0] if len(set(alphas)) == 1 else alphas


class Ridge(OfflineReadout):
    """A linear readout that minimises Σ w (y − weight · x − bias)² + alpha · |weight|².

    The intercept is free, and alpha is not scaled by the number of rows. Rows are reduced to float64
    statistics as they come, so solving again with another alpha needs no second pass.

    Args:
        in_features: Columns of x.
        out_features: Columns of y.
        alpha: A number, one per output, or "auto" for the alpha of greatest Gaussian evidence.
        bias: Whether there is an intercept.
        solver: "cholesky" solves the normal equations, and is fastest. "qr" keeps twice the digits, for
            noise-free data. "pinv" is "qr" finished by a singular value decomposition, which gives the
            least norm at alpha 0. "dual" keeps the rows, for when they are fewer than the features.
        backend: See `GramAccumulator`; for "cholesky" only.
        float32_products: See `GramAccumulator`; for "cholesky" only.
        keep_statistics: Whether `state_dict` and pickles include the statistics. It can be set later.
        device: Of the parameters, the statistics and the solve.
        dtype: Of the parameters.

    Attributes:
        alpha_: The alpha of the latest solve (a list if it differs between outputs), or None before it.
    """

    _adopted: tuple[str, ...] = ("_learned", "alpha", "alpha_", "solver", "float32_products")
    _statistics: Accumulator

    def __init__(
        self,
        in_features: int,
        out_features: int,
        *,
        alpha: Any = "auto",
        bias: bool = True,
        solver: str = "cholesky",
        backend: str = "auto",
        float32_products: bool = False,
        keep_statistics: bool = False,
        device: torch.device | str | None = None,
        dtype: torch.dtype | None = None,
    ) -> None:
        super().__init__(in_features, out_features, bias, device, dtype)
        self.alpha = checked_alpha(alpha, self.out_features)
        self.alpha_: float | list[float] | None = None
        self.solver = _checks.choice("solver", solver, _SOLVERS)
        self.backend = _checks.choice("backend", backend, BACKENDS)
        self.float32_products = _checks.flag("float32_products", float32_products)
        self.keep_statistics = _checks.flag("keep_statistics", keep_statistics)
        if solver != "cholesky" and (float32_products or backend == "triton"):
            option = "float32_products" if float32_products else "backend='triton'"
            raise ValueError(f"{option} needs the Gram matrix of solver='cholesky', got solver={solver!r}")
        self._renew()

    @property
    def statistics(self) -> Accumulator:
        """The rows taken so far. Assigning to it takes a copy."""
        return self._statistics

    def __setattr__(self, name: str, value: Any) -> None:
        if name == "statistics":  # A property's setter never sees a module.
            self._bind(self.new_statistics().merge(value))
        else:
            super().__setattr__(name, value)

    def new_statistics(self) -> Accumulator:
        """An empty accumulator of the kind that this readout's solver takes, on its device."""
        options: dict[str, Any] = {"device": self.weight.device}
        if self.solver == "cholesky":
            options |= {"backend": self.backend, "float32_products": self.float32_products}
        return _SOLVERS[self.solver](self.in_features, self.out_features, **options)

    def _bind(self, statistics: Accumulator) -> None:
        vars(self)["_statistics"] = statistics  # Not as a submodule, which would always be saved.

    def _renew(self) -> None:
        self._bind(self.new_statistics())

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        super()._apply(fn, recurse)
        self._statistics.to(self.weight.device)
        return self

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        self._statistics.to(self.weight.device)

    def _prepare_load(self, settings: dict[str, Any], tensors: dict[str, Tensor]) -> None:
        if settings:
            checked_alpha(settings["alpha"], self.out_features)
            _checks.choice("solver", settings["solver"], _SOLVERS)

    def accumulate(self, x: Any, y: Any, sample_weight: Any = None) -> None:
        """Take rows; see `Accumulator.update`."""
        self._statistics.update(x, y, sample_weight)

    @contextmanager
    def transaction(self, *, fresh: bool = False) -> Iterator[None]:
        with self._undone_on_error():
            if fresh:
                self._renew()
            if self._statistics.empty:
                self._statistics._check_memory(1, self._statistics.device or self.weight.device)
            with self._statistics._transaction():
                yield

    def all_reduce(self, group: Any = None) -> None:
        self._statistics.all_reduce(group)

    def progress(self) -> dict[str, Tensor]:
        return dict(self._statistics.state_dict())

    def restore_progress(self, progress: Mapping[str, Tensor]) -> None:
        if "_extra_state" not in progress:
            raise ValueError("the saved progress has no _extra_state: it is damaged, or not that of a Ridge")
        statistics = self.new_statistics()
        statistics.load_state_dict(progress)
        self._bind(statistics)

    def solve(self, alpha: Any = None) -> Self:
        """Set the weights from the rows taken so far, with `alpha` if given, else the readout's own."""
        alpha = checked_alpha(self.alpha if alpha is None else alpha, self.out_features)
        weights, biases, used = self._solutions(self._statistics, [alpha])
        with self._undone_on_error():
            self._set_map(weights[0], biases[0])
            self.alpha_ = _collapsed(used[0].tolist())
        return self

    @learning()
    def _solutions(
        self, statistics: Accumulator, alphas: Sequence[Alpha]
    ) -> tuple[Tensor, Tensor, np.ndarray]:
        """Weights (alphas, out, in), biases (alphas, out), and the alphas used (alphas, out)."""
        shape = len(alphas), self.out_features
        weights = torch.zeros(*shape, self.in_features, dtype=torch.float64, device=statistics._home())
        biases, used = weights.new_zeros(shape), np.zeros(shape)
        for outputs, moments in statistics._problems():
            system = moments.system(self._has_bias)
            if moments.total == 0:
                which = "" if outputs.start is None else f" of output {outputs.start}"
                raise ValueError(f"every row{which} has a sample_weight of 0: there is nothing to fit")
            for index, alpha in enumerate(alphas):
                wanted = np.broadcast_to(system.best_alpha() if alpha == "auto" else alpha, shape[1])[outputs]
                for value in np.unique(wanted).tolist():
                    alike = torch.tensor(np.flatnonzero(wanted == value), device=weights.device)
                    if self.solver == "pinv":
                        solution, actual = system.spectrum.weights(value, alike), value
                    else:
                        solution, actual = system.weights(value, alike)
                    weights[index, outputs][alike] = solution.mT
                    used[index, outputs][wanted == value] = actual
            if self._has_bias:
                feature_mean, target_mean = moments.mean.tensor_split([self.in_features])
                biases[:, outputs] = target_mean - weights[:, outputs] @ feature_mean
        return weights, biases, used

    def validate(
        self, validation: Accumulator, alphas: Any = None, *, per_output: bool = False
    ) -> AlphaScores:
        """Score a grid of alphas on held-out rows, and solve with the best.

        Args:
            validation: The statistics of the held-out rows, of any kind.
            alphas: The grid; by default the powers of ten from 1e-10 to 1e4.
            per_output: Choose an alpha for each output, rather than the one of least mean error.
        """
        self._check_held_out("validation", validation)
        scores = self._scores([(self._statistics, validation)], alphas, per_output)
        self.solve(scores.best)
        return scores

    def cross_validate(
        self, folds: Sequence[Accumulator], alphas: Any = None, *, per_output: bool = False
    ) -> AlphaScores:
        """Score a grid of alphas by holding out each fold in turn, then fit all folds with the best.

        Args:
            folds: The statistics of two or more blocks of rows. They replace the readout's own.
            alphas: As in `validate`.
            per_output: As in `validate`.
        """
        if not isinstance(folds, Sequence) or len(folds) < 2:
            raise ValueError(f"folds must be a list of at least 2 accumulators, got {folds!r}")
        for index, fold in enumerate(folds):
            self._check_held_out(f"folds[{index}]", fold)

        def merged(without: int | None) -> Accumulator:
            statistics = self.new_statistics()
            for index, fold in enumerate(folds):
                if index != without:
                    statistics.merge(fold)
            return statistics

        scores = self._scores(((merged(k), fold) for k, fold in enumerate(folds)), alphas, per_output)
        with self._undone_on_error():
            self._bind(merged(None))
            self.solve(scores.best)
        return scores

    def _check_held_out(self, name: str, statistics: Accumulator) -> None:
        if not isinstance(statistics, Accumulator):
            raise TypeError(f"{name} must be an accumulator of statistics, got {type(statistics).__name__}")
        if (statistics.in_features, statistics.out_features) != (self.in_features, self.out_features):
            raise ValueError(
                f"{name} must have {self._statistics.extra_repr()}, got {statistics.extra_repr()}"
            )
        if statistics.empty:
            raise ValueError(f"{name} must hold rows, got empty statistics")

    @learning()
    def _scores(
        self, splits: Iterable[tuple[Accumulator, Accumulator]], alphas: Any, per_output: bool
    ) -> AlphaScores:
        per_output = _checks.flag("per_output", per_output)
        alphas = [10.0**power for power in range(-10, 5)] if alphas is None else alphas
        if isinstance(alphas, str) or not hasattr(alphas, "__len__") or len(alphas) == 0:
            raise ValueError(f"alphas must be a list of at least one number, got {alphas!r}")
        grid = torch.from_numpy(_checks.per_item("alphas", alphas, len(alphas), 0))
        errors, totals = grid.new_zeros(len(grid), self.out_features), grid.new_zeros(self.out_features)
        for training, held_out in splits:
            error, total = held_out._squared_errors(*self._solutions(training, grid.tolist())[:2])
            errors, totals = errors + error.cpu(), totals + total.cpu()
        if (totals == 0).any():
            raise ValueError(f"output {int(totals.argmin())} has no held-out row of positive sample_weight")
        errors /= totals
        if not errors.isfinite().all():
            raise NonFiniteError("the held-out statistics are not finite: their rows held NaN or infinity")
        best = grid[errors.argmin(0)].tolist() if per_output else float(grid[errors.mean(1).argmin()])
        return AlphaScores(grid, errors, best)
