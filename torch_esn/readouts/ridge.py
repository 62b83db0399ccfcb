"""The ridge readout."""

import functools
from collections.abc import Callable, Mapping, Sequence
from typing import Any, ClassVar

import numpy as np
import torch
from torch import Tensor
from typing_extensions import Self

from torch_esn import _checks
from torch_esn._component import Rules, Settings
from torch_esn._rollback import undone_on_error, write_all
from torch_esn._warning import warn
from torch_esn.data.arrays import Data
from torch_esn.readouts.accumulators import Accumulator, GramAccumulator, QRAccumulator, RowAccumulator
from torch_esn.readouts.blocks import BlockedAccumulator
from torch_esn.readouts.products import HasProducts, checked_products
from torch_esn.readouts.rows import learning
from torch_esn.readouts.spectrum import Outputs
from torch_esn.readouts.validation import Folds, PenalisedReadout
from torch_esn_kernels import BACKENDS
from torch_esn_kernels.cpu import arrays
from torch_esn_kernels.products import PRODUCTS

Alpha = str | float | list[float]

_SOLVERS = {"cholesky": GramAccumulator, "qr": QRAccumulator, "pinv": QRAccumulator, "dual": RowAccumulator}
_GATHERING = ("alpha", "solver", "backend", "products")  # the settings that shape new statistics
# An easy problem has few features, and an alpha of this share of their sums of squares. That is over
# 10⁴ times `GramSystem.floor`, so the solve needs none of that class's care.
_EASY_FEATURES, _EASY_ALPHA = 256, 1e-9
_GRAM_ONLY = {"sliced": "products='sliced'", "float32": "products='float32' or float32_products=True"}


def checked_alpha(alpha: Any, outputs: int) -> Alpha:
    if isinstance(alpha, str):
        if alpha not in ("auto", "blocked"):
            raise ValueError(f"alpha must be 'auto', 'blocked', a number or one per output, got {alpha!r}")
        return alpha
    if type(alpha) is float:
        return _checks.not_negative("alpha", alpha)
    return _collapsed(_checks.per_item("alpha", alpha, outputs, 0).tolist())


def _collapsed(alphas: list[float]) -> float | list[float]:
    return alphas[0] if len(set(alphas)) == 1 else alphas


class Ridge(HasProducts, PenalisedReadout):
    """A linear readout that minimises Σ w (y − weight · x − bias)² + alpha · |weight|².

    The intercept is free, and alpha is not scaled by the number of rows. Rows are reduced to float64
    statistics as they come, so solving again with another alpha needs no second pass.

    Args:
        in_features: Columns of x.
        out_features: Columns of y.
        alpha: A number, one per output, or a rule. "auto" is the alpha of greatest Gaussian evidence.
            "blocked" is for errors that are correlated in time: it keeps the statistics of up to eight
            stretches of the rows apart, and takes the alpha that best predicts each from the others.
        bias: Whether there is an intercept.
        solver: "cholesky" solves the normal equations, and is fastest. "qr" keeps twice the digits, for
            noise-free data. "pinv" is "qr" finished by a singular value decomposition, which gives the
            least norm at alpha 0. "dual" keeps the rows, for when they are fewer than the features.
        backend: See `GramAccumulator`; for "cholesky" only.
        products: "auto", "float64", "sliced" or "float32". See `GramAccumulator`; for "cholesky" only.
        float32_products: The same as `products="float32"`.
        keep_statistics: Whether saving includes the statistics of a `fit`. Those of `accumulate` always are.
        device: Of the parameters, the statistics and the solve.
        dtype: Of the parameters.

    Attributes:
        alpha_: The alpha of the latest solve (a list if it differs between outputs), or None before it.

    Examples:
        >>> x = torch.rand(100, 3)
        >>> ridge = Ridge(3, 1, alpha=1e-6).fit(x, 2 * x[:, :1] + 5)
        >>> round(ridge.weight[0, 0].item(), 3), round(ridge.bias.item(), 3)
        (2.0, 5.0)
    """

    _adopted: tuple[str, ...] = ("_learned", "alpha", "alpha_", "solver", "products", "float32_products")
    _absent_in_format_1: ClassVar[Settings] = {"products": "auto"}
    _rules: ClassVar[Rules] = PenalisedReadout._rules | {
        "alpha": _checks.anything,  # see `_checked`
        "solver": _checks.one_of(_SOLVERS),
        "backend": _checks.one_of(BACKENDS),
        "products": _checks.one_of(PRODUCTS),
    }
    _ungathered: tuple[np.ndarray, ...] = ()  # x and y

    def __init__(
        self,
        in_features: int,
        out_features: int,
        *,
        alpha: Any = "auto",
        bias: bool = True,
        solver: str = "cholesky",
        backend: str = "auto",
        products: str = "auto",
        float32_products: bool = False,
        keep_statistics: bool = False,
        device: torch.device | str | None = None,
        dtype: torch.dtype | None = None,
    ) -> None:
        super().__init__(in_features, out_features, bias, device, dtype)
        self.alpha, self.keep_statistics = alpha, keep_statistics
        self.alpha_: float | list[float] | None = None
        self.solver, self.backend = solver, backend
        self.products = checked_products(products, float32_products)
        self._check_solver()

    @functools.cached_property
    def _statistics(self) -> Accumulator:
        """Made when first needed, which after `_fit_at_once` is mostly never."""
        statistics = self._own_statistics()
        self._bind(statistics.update(*self._ungathered) if self._ungathered else statistics)
        return statistics

    @property
    def statistics(self) -> Accumulator:
        """The rows taken so far. Assigning to it takes a copy."""
        return self._statistics

    @property
    def _unregistered(self) -> list[Accumulator]:
        return [self._statistics]

    def __setattr__(self, name: str, value: Any) -> None:
        if name == "statistics":  # A property's setter never sees a module.
            return self._take([value])
        if name in _GATHERING and "products" in vars(self):  # which the constructor sets last
            with undone_on_error(self):
                super().__setattr__(name, value)
                statistics = self._own_statistics()
            return self._bind(statistics if self._statistics.empty else self._statistics)
        super().__setattr__(name, value)

    def _checked(self, name: str, value: Any) -> Any:
        return checked_alpha(value, self.out_features) if name == "alpha" else super()._checked(name, value)

    def _read_settings(self, state: Tensor) -> Settings:
        settings = super()._read_settings(state)
        return settings | {"products": checked_products(settings["products"], settings["float32_products"])}

    def new_statistics(self) -> Accumulator:
        """An empty accumulator of the kind that this readout's solver takes, on its device."""
        self._check_solver()
        options: dict[str, Any] = {"device": self.weight.device}
        if self.solver == "cholesky":
            options |= {"backend": self.backend, "products": self.products}
        return _SOLVERS[self.solver](self.in_features, self.out_features, **options)

    def _check_solver(self) -> None:
        if self.solver != "cholesky" and (self.products in _GRAM_ONLY or self.backend == "triton"):
            option = _GRAM_ONLY.get(self.products, "backend='triton'")
            raise ValueError(
                f"{option} needs the Gram matrix of solver='cholesky', got solver={self.solver!r}"
            )

    def _own_statistics(self, saved: Mapping[str, Tensor] | None = None) -> Accumulator:
        """An accumulator for this readout's rows: empty, or with those of a `progress`."""
        blocked = self.alpha == "blocked" if saved is None else BlockedAccumulator.wrote(saved)
        statistics = BlockedAccumulator(self.new_statistics()) if blocked else self.new_statistics()
        if saved is not None:
            statistics.load_state_dict(saved)
        return statistics

    def _bind(self, statistics: Accumulator) -> None:
        vars(self)["_statistics"] = statistics  # Not as a submodule, which would always be saved.
        vars(self).pop("_ungathered", None)

    def _renew(self) -> None:
        self._bind(self._own_statistics())

    def _merged(self, folds: Folds) -> Accumulator:
        return functools.reduce(Accumulator.merge, folds, self.new_statistics())

    def _take(self, folds: Folds) -> None:
        self._bind(self._merged(folds))
        self._rows_lost = False

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        statistics = self._statistics
        super()._apply(fn, recurse)
        statistics.to(self.weight.device)
        return self

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        self._statistics.to(self.weight.device)

    def accumulate(self, x: Data, y: Data, sample_weight: Data = None) -> None:
        """Take rows; see `Accumulator.update`."""
        self._statistics.update(*self._by_name(x, y), sample_weight)
        self._note_rows()

    def _fit_at_once(self, x: np.ndarray, y: np.ndarray) -> None:
        """`fit`, to rows that nobody will change. The C++ extension solves an easy problem in one call."""
        plain = (self.solver, self.products) == ("cholesky", "auto") and self.backend in ("auto", "cpu")
        easy = plain and type(self.alpha) is float and self._has_bias and self.in_features <= _EASY_FEATURES
        if not (easy and (solution := arrays.ridge(x, y, self.alpha, _EASY_ALPHA))):
            self.fit(x, y)
            return
        after = vars(self) | {"_learned": True, "alpha_": self.alpha, "_ungathered": (x, y)}
        for name in ("_statistics", "_names", "_by_hand", "_rows_lost"):  # The class has what a fit leaves.
            after.pop(name, None)
        write_all(self, {"weight": solution[0], "bias": solution[1]}, after)

    def get_extra_state(self) -> Tensor:
        if not (self._learned or self._by_hand or self.keep_statistics or self._statistics.empty):
            warn("this Ridge is saved without its statistics, which are unsolved: set keep_statistics = True")
        return super().get_extra_state()

    def _reserve(self) -> None:
        if self._statistics.empty:
            self._statistics._check_memory(1, self._statistics._home() or self.weight.device)

    def all_reduce(self, group: Any = None) -> None:
        self._statistics.all_reduce(group)

    def progress(self) -> dict[str, Tensor]:
        return dict(self._statistics.state_dict())

    def restore_progress(self, progress: Mapping[str, Tensor]) -> None:
        if "_extra_state" not in progress:
            raise ValueError("the saved progress has no _extra_state: it is damaged, or not that of a Ridge")
        self._bind(self._own_statistics(progress))

    def solve(self, alpha: Any = None) -> Self:
        """Set the weights from the rows taken so far, with `alpha` if given, else the readout's own."""
        alpha = checked_alpha(self.alpha if alpha is None else alpha, self.out_features)
        statistics = self._statistics.pooled()
        if not isinstance(statistics, _SOLVERS[self.solver]):
            raise ValueError(
                f"solver={self.solver!r} cannot use the statistics that another solver gathered: fit again"
            )
        if alpha == "blocked":
            least = float(self._solutions(statistics, ["auto"])[2].min())
            if not isinstance(self._statistics, BlockedAccumulator):
                raise ValueError("alpha='blocked' must be set before the rows come, to keep them in blocks")
            alpha = self._blocked_alpha(self._statistics.blocks, least)
        weights, biases, used = self._solutions(statistics, [alpha])
        self._set_map(weights[0], biases[0])
        self.alpha_ = _collapsed(used[0].tolist())
        return self

    def _maps(self, alphas: Sequence[float], folds: Folds | None) -> tuple[Tensor, Tensor]:
        return self._solutions(self._statistics if folds is None else self._merged(folds), alphas)[:2]

    @learning()
    @np.errstate(all="ignore")
    def _solutions(
        self, statistics: Accumulator, alphas: Sequence[Alpha]
    ) -> tuple[Tensor, Tensor, np.ndarray]:
        """Weights (alphas, out, in), biases (alphas, out), and the alphas used (alphas, out)."""
        shape = len(alphas), self.out_features
        weights = torch.zeros(*shape, self.in_features, dtype=torch.float64, device=statistics._home())
        biases, used = weights.new_zeros(shape), np.zeros(shape)
        for outputs, moments in statistics._problems():
            system = moments.system(self._has_bias)
            if not moments.total:
                which = "" if outputs.start is None else f" of output {outputs.start}"
                raise ValueError(f"every row{which} has a sample_weight of 0: there is nothing to fit")
            for index, alpha in enumerate(alphas):
                wanted: Any = system.best_alpha() if alpha == "auto" else alpha
                for value, alike in _alike(wanted[outputs] if isinstance(wanted, list) else [wanted]):
                    if self.solver == "pinv":
                        solution, actual = system.spectrum.weights(value, alike), value
                    else:
                        solution, actual = system.weights(value, alike)
                    weights[index, outputs][alike], used[index, outputs][alike] = solution.mT, actual
            if self._has_bias:
                feature_mean, target_mean = moments.mean.tensor_split([self.in_features])
                biases[:, outputs] = target_mean - weights[:, outputs] @ feature_mean
        return weights, biases, used


def _alike(alphas: list[float]) -> list[tuple[float, Outputs]]:
    """Each distinct alpha, with the outputs that have it."""
    if len(set(alphas)) == 1:
        return [(alphas[0], slice(None))]
    return [(value, np.flatnonzero(np.equal(alphas, value)).tolist()) for value in sorted(set(alphas))]
