"""The base of readouts that learn row by row."""

import math
from abc import abstractmethod
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from typing import Any, ClassVar

import torch
from torch import Tensor
from typing_extensions import Self

from torch_esn._warning import warn
from torch_esn.data.arrays import Data
from torch_esn.readouts.linear import LinearReadout
from torch_esn.readouts.rows import NonFiniteError, as_rows, as_tensor, check_values, float64_device, learning
from torch_esn_kernels import blas

_SOUND, _BAD_ROWS, _DIVERGED = range(3)
_ROWS_TO_JUDGE = 16


class OnlineReadout(LinearReadout):
    """An affine readout that predicts each row and then learns from it.

    A rule keeps its state in float64 buffers whatever the module's dtype, the weights included, so that
    small updates are not rounded away. Changes made to `weight` or `bias` from outside are taken over.

    Attributes:
        feedback_columns: The columns of x that hold the previous output, if any. `ESN` sets it.
    """

    feedback_columns: slice | None = None
    _divergence_remedy: ClassVar[str]
    _first_fault: Tensor | None = None  # Within a transaction, it stays on the device until the end.
    exact_map: Tensor

    def _start(self) -> dict[str, Tensor]:
        """The state before the first row. `exact_map` is [weight bias]."""
        return {"exact_map": self._zeros(self.out_features, self.in_features + 1)}

    @abstractmethod
    def _learn(self, state: dict[str, Tensor], x: Tensor, y: Tensor, weight: Tensor | None) -> Tensor:
        """Predict and learn float64 rows, binding new tensors in `state` and changing none in place."""

    def _zeros(self, *shape: int) -> Tensor:
        return torch.zeros(shape, dtype=torch.float64, device=float64_device(self.weight.device))

    def adapt(self, x: Data, y: Data, sample_weight: Data = None) -> Tensor:
        """Learn from the rows in order, and return the prediction made for each before its update.

        If the call raises, nothing has changed. To know that, it waits once for a GPU. Inside a
        `transaction()` only the end of the block waits, and raises.

        Args:
            x: (..., in_features), a tensor or an array. One row may be (in_features,).
            y: (..., out_features).
            sample_weight: (...) or (..., out_features). A weight of 0 hides its target, even a NaN.
        """
        with learning():
            x, y = self._by_name(x, y)
            x = as_tensor("x", x)
            rows, y, weight = as_rows(
                x, y, sample_weight, self.in_features, self.out_features, self.weight.device
            )
            shape = (*x.shape[:-1], self.out_features)
            if len(rows) == 0:
                return self.weight.new_empty(shape)
            state = self._working_state()
            predictions = self._learn(state, rows.double(), y.double(), weight)
            self._commit(state, rows, y, weight, predictions)
            return predictions.to(self.weight).reshape(shape)

    def _working_state(self) -> dict[str, Any]:
        return dict(self._buffers) | {"exact_map": self._current_map()}

    def _commit(
        self,
        state: dict[str, Tensor],
        x: Tensor,
        y: Tensor,
        weight: Tensor | None,
        predictions: Tensor | None,
    ) -> None:
        """Adopt the state that these rows have led to, unless they or it are unsound."""
        rounded = state["exact_map"].to(self.weight.dtype)
        self._check_step(x, y, weight, rounded)
        if predictions is not None and blas.serves(x) and len(x) >= _ROWS_TO_JUDGE:
            self._warn_if_diverging(predictions, y)
        self._buffers.update(state)
        self._write(rounded[:, :-1], rounded[:, -1])
        vars(self)["_learned"] = True

    def _warn_if_diverging(self, predictions: Tensor, y: Tensor) -> None:
        latest, usual = predictions[-1].abs().max(), max(y.abs().max(), predictions[0].abs().max())
        if latest > 1e4 * usual > 0:
            kind = type(self).__name__
            warn(f"{kind} is diverging, and predicts {latest:.1e}: {self._divergence_remedy}")

    def _check_step(self, x: Tensor, y: Tensor, weight: Tensor | None, learned: Tensor) -> None:
        if blas.serves(x):  # Its rows were checked as they came.
            return self._raise(_SOUND if math.isfinite(learned.abs().max()) else _DIVERGED)
        clean = x.isfinite().all() & y.isfinite().all()
        if weight is not None:
            clean &= (weight.isfinite() & (weight >= 0)).all()
        fault = torch.where(clean, ~learned.isfinite().all() * _DIVERGED, _BAD_ROWS)
        if self._first_fault is not None:
            self._first_fault = torch.where(self._first_fault == _SOUND, fault, self._first_fault)
        elif (found := int(fault)) != _SOUND:
            check_values(x, y, weight)
            self._raise(found)

    def _raise(self, fault: int) -> None:
        if fault == _BAD_ROWS:
            raise NonFiniteError("x, y or sample_weight held NaN, infinity or a negative weight")
        if fault == _DIVERGED:
            raise OverflowError(f"{type(self).__name__} diverged: {self._divergence_remedy}")

    def _raise_first_fault(self) -> None:
        if self._first_fault is not None:
            self._raise(int(self._first_fault))

    @contextmanager
    def transaction(self, *, fresh: bool = False) -> Iterator[None]:
        with super().transaction(fresh=fresh):
            outer, self._first_fault = self._first_fault, self._zeros().long()
            yield
            self._raise_first_fault()
            self._first_fault = outer

    def _current_map(self) -> Tensor:
        bias = self.weight.new_zeros(self.out_features) if self.bias is None else self.bias
        visible = torch.cat([self.weight, bias[:, None]], 1).to(self.exact_map.device)
        return torch.where(self.exact_map.to(visible.dtype) == visible, self.exact_map, visible)

    def accumulate(self, x: Data, y: Data, sample_weight: Data = None) -> None:
        """`adapt`, without its result."""
        self.adapt(x, y, sample_weight)

    def solve(self, alpha: Any = None) -> Self:
        """Do nothing: the weights are always up to date."""
        if alpha is not None:
            raise ValueError(f"{type(self).__name__} cannot solve again with alpha={alpha!r}; use Ridge")
        return self

    @learning()
    def reset(self, *, keep_weights: bool = False) -> None:
        """Start again from zero weights, or from the present ones."""
        for name, tensor in self._start().items():
            self.register_buffer(
                name, self._current_map() if keep_weights and name == "exact_map" else tensor
            )
        self._write(self.exact_map[:, :-1], self.exact_map[:, -1])
        self._learned = self._learned and keep_weights

    def _copy_on_write(self) -> None:
        """The buffers are only ever replaced."""

    def progress(self) -> dict[str, Tensor]:
        self._raise_first_fault()
        return {name: tensor.clone() for name, tensor in self.state_dict().items()}

    def restore_progress(self, progress: Mapping[str, Tensor]) -> None:
        self.load_state_dict(progress)

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state | {"_first_fault": None})  # A copy is in no transaction.

    def _prepare_load(self, settings: dict[str, Any], tensors: dict[str, Tensor]) -> None:
        with learning():
            for name, own in self._buffers.items():
                if own is not None and name in tensors:
                    if tensors[name].dtype != own.dtype:
                        raise ValueError(f"the saved {name} must be {own.dtype}, got {tensors[name].dtype}")
                    self._buffers[name] = own.clone()  # Loading writes in place.

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        state: dict[str, Any] = dict(self._buffers)
        self._buffers.clear()
        try:
            super()._apply(fn, recurse)
        finally:
            device = float64_device(self.weight.device)
            for name, tensor in state.items():
                self._buffers[name] = (
                    torch.empty_like(tensor, device=device) if tensor.is_meta else tensor.to(device)
                )
        return self
