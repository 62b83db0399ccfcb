"""What all affine readouts share."""

from abc import abstractmethod
from collections.abc import Callable
from contextlib import nullcontext
from typing import Any, ClassVar

import numpy as np
import torch
from torch import Tensor, nn
from typing_extensions import Self

from torch_esn import _checks
from torch_esn._component import Rules, tensors_of
from torch_esn._rollback import overwrite
from torch_esn._warning import warn
from torch_esn.readouts.base import Readout
from torch_esn.readouts.rows import under_prefix, with_prefix
from torch_esn_kernels import exact_linear


def warn_if_coarse(dtype: torch.dtype) -> None:
    if dtype.itemsize == 2:
        warn(
            f"a readout loses precision in {dtype}: it works on fine differences between its features, and "
            "two or three digits do not hold them. Keep it in float32"
        )


class LinearReadout(Readout):
    """y = weight · x + bias, as in `nn.Linear`, starting from zero.

    Learning writes the parameters in place, so optimisers and compiled models see the new values.
    """

    _fixed: tuple[str, ...] = ("in_features", "out_features", "_has_bias")
    _adopted: tuple[str, ...] = ("_learned",)
    weight: nn.Parameter
    bias: nn.Parameter | None

    def __init__(
        self,
        in_features: int,
        out_features: int,
        bias: bool,
        device: torch.device | str | None,
        dtype: torch.dtype | None,
    ) -> None:
        super().__init__()
        self.in_features = _checks.integer("in_features", in_features)
        self.out_features = _checks.integer("out_features", out_features)
        self._has_bias = _checks.flag("bias", bias)
        self._learned = False
        shape = self.out_features, self.in_features
        zeros = {"weight": np.zeros(shape), "bias": np.zeros(shape[0])}
        with torch.inference_mode(False) if torch.is_inference_mode_enabled() else nullcontext():
            for name, tensor in tensors_of(zeros, _checks.floating(dtype), device).items():
                self.register_parameter(name, nn.Parameter(tensor) if bias or name == "weight" else None)

    def _config(self) -> dict[str, Any]:
        return super()._config() | {"bias": self._has_bias}

    def extra_repr(self) -> str:
        return ", ".join(f"{name}={value!r}" for name, value in self._config().items())

    @property
    def fitted(self) -> bool:
        return self._learned or any(bool(parameter.any()) for parameter in self.parameters())

    def forward(self, x: Tensor) -> Tensor:
        if not isinstance(x, Tensor):
            raise TypeError(f"x must be a tensor, got {type(x).__name__}")
        if x.dim() == 0 or x.shape[-1] != self.in_features:
            raise ValueError(f"x must have shape (..., {self.in_features}), got {tuple(x.shape)}")
        return exact_linear(x, self.weight, self.bias)

    def linear_map(self) -> tuple[Tensor, Tensor | None]:
        return self.weight, self.bias

    def _set_map(self, weight: Tensor, bias: Tensor) -> None:
        dtype = self.weight.dtype
        if not torch.cat([weight, bias[:, None]], 1).to(dtype).isfinite().all():
            raise OverflowError(f"the weights are too large for {dtype}: raise alpha, or use a wider dtype")
        warn_if_coarse(dtype)
        self._write(weight, bias)
        self._learned = True

    def _write(self, weight: Tensor, bias: Tensor | None) -> None:
        overwrite(self.weight, weight)
        if self.bias is not None and bias is not None:
            overwrite(self.bias, bias)

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        before = self.weight.dtype
        super()._apply(fn, recurse)
        if self._learned and self.weight.dtype != before:
            warn_if_coarse(self.weight.dtype)
        return self


class OfflineReadout(LinearReadout):
    """An affine readout that is solved from statistics.

    Those are large. They are saved if `keep_statistics` is set, or rows were added by `accumulate`.
    """

    keep_statistics = False
    _rules: ClassVar[Rules] = {"keep_statistics": _checks.flag}

    def __getstate__(self) -> dict[str, Any]:
        if self.keep_statistics or self._by_hand:
            return super().__getstate__()
        twin = object.__new__(type(self))
        vars(twin).update(super().__getstate__())
        twin.reset()
        return vars(twin) | {"_rows_lost": self._learned}

    @abstractmethod
    def _renew(self) -> None:
        """Bind new, empty statistics, and leave the old objects as they are."""

    def reset(self) -> None:
        """Forget the rows and free their memory. The weights stay."""
        self._renew()
        self._by_hand = self._rows_lost = False

    def _save_to_state_dict(self, destination: dict[str, Any], prefix: str, keep_vars: bool) -> None:
        super()._save_to_state_dict(destination, prefix, keep_vars)
        if self.keep_statistics or self._by_hand:
            destination.update(with_prefix(prefix + "statistics.", self.progress()))

    def _load_from_state_dict(
        self, state_dict: dict[str, Any], prefix: str, *args: Any, **kwargs: Any
    ) -> None:
        inner = prefix + "statistics."
        rest = {name: value for name, value in state_dict.items() if not name.startswith(inner)}
        super()._load_from_state_dict(rest, prefix, *args, **kwargs)
        if prefix + "weight" in rest or prefix + "_extra_state" in rest:
            self.reset()
            self._rows_lost = self._learned
        if progress := under_prefix(inner, state_dict):
            self.restore_progress(progress)
            self._by_hand, self._rows_lost = True, False
