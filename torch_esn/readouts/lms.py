"""Online rules that cost O(features) a row."""

from typing import ClassVar

import torch
from torch import Tensor

from torch_esn import _checks
from torch_esn._component import Rules
from torch_esn.readouts.online import OnlineReadout

_BLOCK_ROWS = 64
_RULES: Rules = {"learning_rate": _checks.positive, "epsilon": _checks.positive}


def _with_constant(x: Tensor, bias: bool) -> Tensor:
    return torch.nn.functional.pad(x, (0, 1), value=float(bias))


class LMS(OnlineReadout):
    """Least mean squares: a gradient step on each row's error e = y − weight · x − bias.

        weight += learning_rate · e xᵀ                        (plain)
        weight += learning_rate · e xᵀ / (epsilon + |x|²)     (normalized)

    The bias is the weight of a constant 1 in x, and a sample weight scales the step. A row is cheap, but
    on features as correlated as a reservoir's it takes far more rows than `RLS`.

    Args:
        in_features: Columns of x.
        out_features: Columns of y.
        learning_rate: Stable below 2 if normalized, and otherwise below about 2 / |x|².
        normalized: Divide each step by the row's squared length.
        epsilon: Bounds the normalized step for rows near zero.
        bias: Whether there is an intercept.
        device: Of the parameters.
        dtype: Of the parameters.
    """

    _adopted: tuple[str, ...] = ("_learned", "learning_rate", "normalized", "epsilon")
    _rules: ClassVar[Rules] = _RULES | {"normalized": _checks.flag}
    _divergence_remedy = "lower learning_rate, or set normalized=True"

    def __init__(
        self,
        in_features: int,
        out_features: int,
        *,
        learning_rate: float = 0.01,
        normalized: bool = False,
        epsilon: float = 1e-8,
        bias: bool = True,
        device: torch.device | str | None = None,
        dtype: torch.dtype | None = None,
    ) -> None:
        super().__init__(in_features, out_features, bias, device, dtype)
        self.learning_rate, self.normalized, self.epsilon = learning_rate, normalized, epsilon
        self.reset()

    def _learn(self, state: dict[str, Tensor], x: Tensor, y: Tensor, weight: Tensor | None) -> Tensor:
        x = _with_constant(x, self._has_bias)
        rates = self.learning_rate * (x.new_ones(len(x), 1) if weight is None else weight)
        if self.normalized:
            rates = rates / (self.epsilon + x.square().sum(1, keepdim=True))
        predictions = []
        for rows, targets, rate in zip(*(part.split(_BLOCK_ROWS) for part in (x, y, rates)), strict=True):
            # Row j's step moves a later prediction by (xᵢ · xⱼ) rateⱼ eⱼ: a triangular system in the errors.
            first, overlap = rows @ state["exact_map"].mT, (rows @ rows.mT).tril_(-1)
            coupling, right = overlap * rate.mT[:, None], (targets - first).mT[:, :, None]
            errors = torch.linalg.solve_triangular(coupling, right, upper=False, unitriangular=True)
            steps = rate * errors[:, :, 0].mT
            predictions.append(first + overlap @ steps)
            state["exact_map"] = state["exact_map"].addmm(steps.mT, rows)
        return torch.cat(predictions)


class BPDC(OnlineReadout):
    """Backpropagation-decorrelation (Steil 2004), for linear outputs and a time step of 1.

        weight += learning_rate · (e[t] − V e[t−1]) xᵀ / (epsilon + |x|²)

    Here e = y − weight · x − bias, and V is the part of `weight` on `feedback_columns`. The error that was
    fed back is thus not charged to this step. It is made for real feedback on one stream; without
    `feedback_columns` it is normalized `LMS`. It follows quick changes, and forgets as quickly.

    Args:
        in_features: Columns of x.
        out_features: Columns of y.
        learning_rate: The step size.
        epsilon: Bounds the step for rows near zero.
        bias: Whether there is an intercept: the weight of a constant 1 in x.
        device: Of the parameters.
        dtype: Of the parameters.
    """

    _adopted: tuple[str, ...] = ("_learned", "learning_rate", "epsilon")
    _rules: ClassVar[Rules] = _RULES
    _divergence_remedy = "lower learning_rate"

    def __init__(
        self,
        in_features: int,
        out_features: int,
        *,
        learning_rate: float = 0.2,
        epsilon: float = 2e-3,
        bias: bool = True,
        device: torch.device | str | None = None,
        dtype: torch.dtype | None = None,
    ) -> None:
        super().__init__(in_features, out_features, bias, device, dtype)
        self.learning_rate, self.epsilon = learning_rate, epsilon
        self.reset()

    def _start(self) -> dict[str, Tensor]:
        return super()._start() | {"last_error": self._zeros(self.out_features)}

    def _learn(self, state: dict[str, Tensor], x: Tensor, y: Tensor, weight: Tensor | None) -> Tensor:
        columns = self.feedback_columns
        if columns is not None and len(range(self.in_features)[columns]) != self.out_features:
            raise ValueError(f"feedback_columns must pick {self.out_features} columns of x, got {columns}")
        x = _with_constant(x, self._has_bias)
        weight = x.new_ones(len(x), 1) if weight is None else weight
        rates = self.learning_rate * weight / (self.epsilon + x.square().sum(1, keepdim=True))
        exact_map, error, predictions = state["exact_map"].clone(), state["last_error"], torch.empty_like(y)
        for row, target, rate, known, prediction in zip(x, y, rates, weight > 0, predictions, strict=True):
            inherited = 0 if columns is None else exact_map[:, :-1][:, columns] @ error
            error = (target - torch.mv(exact_map, row, out=prediction)) * known
            exact_map.addr_(rate * (error - inherited), row)
        state.update(exact_map=exact_map, last_error=error)
        return predictions
